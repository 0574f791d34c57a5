"""The layer of single-qubit rotations that ends every experiment."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector


def basis_layer(wires: int) -> QuantumCircuit:
    """A circuit that turns any product state to ``|0…0⟩``, given :func:`basis_angles`."""
    angles = ParameterVector("basis", 2 * wires)
    circuit = QuantumCircuit(wires)
    for wire in range(wires):
        circuit.rz(angles[2 * wire], wire)
        circuit.sx(wire)
        circuit.rz(angles[2 * wire + 1], wire)
        circuit.sx(wire)
    return circuit


def basis_angles(bases: np.ndarray) -> np.ndarray:
    """The (settings, 2·wires) parameter values for (settings, wires, 2) unit vectors."""
    up, down = bases[..., 0], bases[..., 1]
    azimuth = np.angle(down * up.conj())
    polar = 2 * np.arctan2(abs(down), abs(up))
    return np.stack([-azimuth, np.pi - polar], axis=-1).reshape(len(bases), -1)
