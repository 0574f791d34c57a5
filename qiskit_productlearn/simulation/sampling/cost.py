"""About the seconds that sampling takes, fitted to measurements. They only choose a method."""

import numpy as np

from qiskit_productlearn.simulation.sampling.dense import WHOLE_VECTOR_QUBITS


def vector_seconds(width: int, shots: int) -> float:
    """One setting of a state vector."""
    if width <= WHOLE_VECTOR_QUBITS:
        return 5e-6 + 3e-8 * 2.0**width + 1e-8 * width * shots
    return 2e-4 + 2e-8 * 2.0 ** min(width, 64) + 3e-8 * width * shots


def chain_seconds(bonds: np.ndarray, shots: int) -> float:
    """One setting of a chain."""
    return shots * float(np.sum(6e-8 + 1e-8 * bonds + 4e-10 * bonds**2))


def conversion_seconds(width: int) -> float:
    """Turning a state vector into a chain."""
    return 1e-4 * width + 1e-8 * 2 ** (1.5 * width)
