"""Circuits that measure a group of qubits in a given orthonormal set."""

import numpy as np
from qiskit import QuantumCircuit, transpile

from qiskit_productlearn.states.mps import MatrixProductState
from qiskit_productlearn.states.product import ProductState


def site_measurement(vectors: np.ndarray) -> QuantumCircuit:
    """A circuit that turns row x of the orthonormal ``vectors`` into ``|x⟩``, up to a phase."""
    if len(vectors) == 1:
        return MatrixProductState.from_statevector(vectors[0]).to_circuit().inverse()
    circuit = QuantumCircuit(vectors.shape[1].bit_length() - 1)
    unitary = np.linalg.qr(vectors.T, mode="complete")[0]
    circuit.unitary(unitary.conj().T, circuit.qubits)
    return transpile(
        circuit, basis_gates=["u", "cx"], optimization_level=1, qubits_initially_zero=False
    )


def own_basis(state: ProductState) -> tuple[np.ndarray, tuple[QuantumCircuit, ...]]:
    """The qubit bases and the stages under which ``state``, of equal sites, reads as all zeros."""
    if state.num_sites == state.num_qubits:
        return state.vectors, ()
    stage = QuantumCircuit(state.num_qubits)
    for vector, wires in zip(
        state.vectors, np.arange(state.num_qubits).reshape(state.num_sites, -1), strict=True
    ):
        stage.compose(site_measurement(vector[None]), wires.tolist(), inplace=True)
    return np.tile([1, 0j], (state.num_qubits, 1)), (stage,)
