"""The state of a few qubits, given that freed ones read 0 (``lem:subnormalized_tomography``)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit

from qiskit_productlearn.estimation.fidelity import zero_scores
from qiskit_productlearn.estimation.tomography import invert, pauli_settings
from qiskit_productlearn.protocol.batch import Batch, Experiment
from qiskit_productlearn.protocol.run import Planner, Run
from qiskit_productlearn.states.qubits import PAULI_BASES


@dataclass(frozen=True, eq=False)
class Windows:
    """Unbiased estimates from one job.

    Attributes:
        matrices: For each window, the marginal of ⟨0…0|UρU†|0…0⟩, where the zeros are on the freed
            qubits. The window's first wire is the lowest bit.
        discarded: For each freed qubit, the chance that it is the first to read 1.
        shots: The shots behind each estimate.
    """

    matrices: list[np.ndarray]
    discarded: np.ndarray
    shots: int


def measure_windows(
    run: Run,
    stages: tuple[QuantumCircuit, ...],
    freed: Sequence[int],
    windows: Sequence[np.ndarray],
    shots: float,
) -> Planner[Windows]:
    """Pauli tomography of disjoint ``windows`` after ``stages``, from the same ``shots`` or so."""
    settings = pauli_settings(max(map(len, windows)))
    axes = np.full((len(settings), run.num_qubits), 2)
    for window in windows:
        axes[:, window] = settings[:, : len(window)]
    each = max(1, math.floor(shots / len(settings)))
    (bits,) = yield Batch((Experiment(PAULI_BASES[axes], stages),), each)

    weights = np.ones(bits.shape[:2])
    survival = [1.0]
    for wire in freed:
        weights *= zero_scores(run, bits, np.array([wire]))
        survival.append(weights.mean())
    matrices = [invert(run, bits, window, weights) for window in windows]
    return Windows(matrices, -np.diff(survival), weights.size)
