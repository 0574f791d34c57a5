"""Rigorous upper bounds on the best fidelity with a product state. docs/guarantees.md has more."""

import math

import numpy as np

from qiskit_productlearn.optimization.small_matrices import pauli_coefficients
from qiskit_productlearn.proofs.branch_and_bound import prove_bound

# The open cells that branch and bound may carry, by the number of qubits: a few seconds' work.
MAX_CELLS = {3: 400_000, 4: 400_000, 5: 100_000}
# Above this the partial transposes, one for each cut, cost more than they are worth.
MAX_TRANSPOSED_QUBITS = 6
# Added to a bound, relative to the matrix's norm, to cover the rounding of its computation.
ROUNDING = 1e-12


def local_bound(fidelity: float, z_norm: float) -> float:
    """The bound on OPT from one product state with fidelity F above 2/3, and 1.0 below that.

    OPT ≤ (α + min(t, √(2/27)·t²/c))², with α² = F, c = F − 2/3 and t = ‖z‖/α. In the frame of the
    product state, zᵢ = ⟨eᵢ|ρ|0…0⟩. The bound grows with ‖z‖ but is not monotone in F.
    """
    excess = fidelity - 2 / 3
    if not excess > 0:
        return 1.0
    amplitude = math.sqrt(fidelity)
    slope = z_norm / amplitude
    return min(1.0, (amplitude + min(slope, math.sqrt(2 / 27) * slope**2 / excess)) ** 2)


def local_bound_over(fidelity: tuple[float, float], z_norm: float) -> float:
    """The bound above 2/3 at its worst over an interval: α at the top, t and c at the bottom."""
    low, high = fidelity
    rise = math.sqrt(local_bound(low, z_norm)) - math.sqrt(low)
    return min(1.0, (math.sqrt(max(low, high)) + rise) ** 2)


def operator_bound(matrix: np.ndarray, *, tolerance: float, attained: float = -math.inf) -> float:
    """An upper bound on ⟨π|M|π⟩ over all product states of qubits, never above λ_max(M).

    Up to five qubits it aims at the maximum plus ``tolerance``, and settles for more only where
    the proof would outgrow ``MAX_CELLS``. Six qubits get the least λ_max of a partial transpose.

    Args:
        matrix: A Hermitian 2ᵏ × 2ᵏ matrix, not necessarily positive; qubit 0 is the lowest bit.
        tolerance: How far above the maximum the bound may lie.
        attained: A value that a product state is known to reach, if there is one.
    """
    if not tolerance > 0:
        raise ValueError(f"tolerance must be above 0, got {tolerance!r}")
    if len(matrix) == 4:
        matrix = np.kron(np.eye(2), matrix)  # An idle qubit gives the search something to split.
    count = len(matrix).bit_length() - 1
    cuts = 2 ** (count - 1) if count <= MAX_TRANSPOSED_QUBITS else 1
    # Transposing some qubits maps product states to product states.
    spectra = np.array([np.linalg.eigvalsh(_transpose(matrix, cut)) for cut in range(cuts)])
    bound, margin = float(spectra[:, -1].min()), ROUNDING * float(abs(spectra).max())
    if count in MAX_CELLS:
        bound = prove_bound(
            pauli_coefficients(matrix),
            floor=spectra[:, 0].max(),
            ceiling=bound,
            attained=attained,
            tolerance=max(tolerance - 2 * margin, margin),
            max_cells=MAX_CELLS[count],
        )
    return float(bound + margin)


def _transpose(matrix: np.ndarray, mask: int) -> np.ndarray:
    """The partial transpose on the qubits whose bits are set in ``mask``."""
    rows, columns = np.indices(matrix.shape)
    swapped = (rows ^ columns) & mask
    return matrix[rows ^ swapped, columns ^ swapped]
