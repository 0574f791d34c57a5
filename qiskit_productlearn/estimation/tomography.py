"""Pauli tomography of a few qubits."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qiskit_productlearn.protocol.batch import Batch, Experiment
from qiskit_productlearn.protocol.run import Planner, Run
from qiskit_productlearn.states.qubits import PAULI_BASES, PAULIS


@dataclass(frozen=True, eq=False)
class Marginal:
    """An unbiased estimate of the state of ``qubits``; ``qubits[0]`` is the lowest bit.

    Attributes:
        repeats: The shots of each setting.
    """

    qubits: np.ndarray
    matrix: np.ndarray
    shots: int
    repeats: int = 1

    def restricted(self, keep: Sequence[int]) -> "Marginal":
        """The estimate for the qubits at the increasing positions ``keep``, from the same shots."""
        size = len(self.qubits)
        rows = list(range(size))[::-1]
        columns = [size + k if k in keep else k for k in rows]
        kept = list(keep)[::-1]
        tensor = self.matrix.reshape((2,) * 2 * size)
        matrix = np.einsum(tensor, rows + columns, kept + [size + k for k in kept])
        return replace(
            self, qubits=self.qubits[list(keep)], matrix=matrix.reshape(2 ** len(kept), -1)
        )


def pauli_settings(size: int) -> np.ndarray:
    """All (3^size, size) settings, as indices into ``PAULI_BASES``; column 0 changes slowest."""
    return np.array(list(itertools.product(range(3), repeat=size)))


def outcome_signs(run: Run, wires: np.ndarray) -> np.ndarray:
    """A (wires, 2) table: for each bit read, an unbiased value of the measured ±1 observable."""
    if run.readout is None:
        return np.tile([1.0, -1.0], (len(wires), 1))
    inverse = run.readout.inverse[wires]
    return inverse[:, 0] - inverse[:, 1]


def invert(
    run: Run, bits: np.ndarray, wires: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """The linear-inversion estimate of the state of ``wires``; ``wires[0]`` is the lowest bit.

    Args:
        bits: (settings, shots, all wires). The wires were measured in the first columns of
            ``pauli_settings(k)``, for some k ≥ len(wires).
        weights: A (settings, shots) weight for each shot. Post-selecting with it gives the
            sub-normalised state.
    """
    size = len(wires)
    outcomes = (bits[..., wires] @ (1 << np.arange(size)[::-1])).reshape(3**size, -1)
    cells = outcomes + (np.arange(3**size) << size)[:, None]
    counts = np.bincount(cells.ravel(), None if weights is None else weights.ravel(), 6**size)
    tensor = counts.reshape((3,) * size + (2,) * size) / outcomes.size
    for done, signs in enumerate(outcome_signs(run, wires)):
        snapshots = (np.eye(2) + 3 * signs[None, :, None, None] * PAULIS[:, None]) / 2
        tensor = np.tensordot(tensor, snapshots, ([0, size - done], [0, 1]))
    rows = 2 * np.arange(size)[::-1]
    return tensor.transpose(*rows, *(rows + 1)).reshape(2**size, 2**size)


def measure_marginals(
    run: Run, blocks: Sequence[np.ndarray], shots: int
) -> Planner[list[Marginal]]:
    """Tomography of disjoint blocks of qubits, all from the same ``shots`` or so, in one job."""
    settings = pauli_settings(max(map(len, blocks)))
    axes = np.full((len(settings), run.num_qubits), 2)
    for block in blocks:
        axes[:, block] = settings[:, : len(block)]
    each = min(math.ceil(shots / len(settings)), run.budget.spendable / len(settings))
    experiments = (Experiment(PAULI_BASES[axes]),)
    (bits,) = yield Batch(experiments, max(1, int(each)), independent=True, span=settings.shape[1])
    total, repeats = bits[..., 0].size, bits.shape[1]
    return [Marginal(block, invert(run, bits, block), total, repeats) for block in blocks]
