"""Where the copies of the state come from."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import BaseSamplerV2
from qiskit_aer.primitives import SamplerV2

from qiskit_productlearn.circuits.rotations import basis_angles, basis_layer
from qiskit_productlearn.execution.batch import Batch, Usage


class StateSource:
    """Copies of the state that ``circuit`` prepares."""

    def __init__(
        self,
        circuit: QuantumCircuit,
        sampler: BaseSamplerV2 | None = None,
        *,
        max_shots: int | None = None,
    ) -> None:
        self.num_qubits = circuit.num_qubits
        self.max_shots = max_shots
        self._circuit = _standard(circuit)
        self._sampler = sampler

    @contextlib.contextmanager
    def _open(
        self, seed: int | np.random.Generator | None, problem: Mapping[str, object]
    ) -> Iterator[Runner]:
        yield Runner(self, np.random.default_rng(seed))


class Runner:
    """Runs the batches of one learner call."""

    def __init__(self, source: StateSource, rng: np.random.Generator) -> None:
        self._source = source
        self.planner_rng, self._rng = rng.spawn(2)
        self.usage = Usage()

    @property
    def shots_left(self) -> float:
        """What ``max_shots`` still allows."""
        return (self._source.max_shots or math.inf) - self.usage.shots

    def run(self, batch: Batch) -> list[np.ndarray]:
        """Run one job."""
        pubs = []
        for experiment in batch.experiments:
            wires = experiment.bases.shape[1]
            circuit = QuantumCircuit(wires)
            if experiment.prepare:
                circuit.compose(self._source._circuit, inplace=True)
            for stage in experiment.stages:
                circuit.compose(_standard(stage), inplace=True)
            circuit.compose(basis_layer(wires), inplace=True)
            circuit.measure_all()
            pubs.append((circuit, basis_angles(experiment.bases)))
        method = "statevector" if wires <= 12 else "matrix_product_state"
        sampler = self._source._sampler or SamplerV2(
            seed=int(self._rng.integers(2**62)), options={"backend_options": {"method": method}}
        )
        results = sampler.run(pubs, shots=batch.shots).result()
        self.usage += Usage(batch.total_shots, batch.settings, 1)
        return [result.data.meas.to_bool_array(order="little") for result in results]


def _standard(circuit: QuantumCircuit) -> QuantumCircuit:
    return transpile(
        circuit, basis_gates=["u", "cx"], optimization_level=1, qubits_initially_zero=False
    )
