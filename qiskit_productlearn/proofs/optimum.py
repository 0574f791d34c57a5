"""Rigorous upper bounds on the best fidelity with a product state.

docs/explanation/guarantees.md has more.
"""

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


def local_gap(fidelity: float, z_norm: float) -> float:
    """A bound on OPT − F for a product state whose fidelity F is at least ``fidelity``.

    In the state's frame zᵢ = ⟨eᵢ|ρ|0…0⟩. Put α = √F, t = ‖z‖/α and κ = α − √(2 − 2α²), which is
    positive above F = 2/3. Take any product state with weight p outside |0…0⟩. The proof of the
    paper's ``thm:local_opt_works_better``, before it weakens κ by ``lem:alpha_c``, bounds the root
    of its fidelity by α + t√p − κp/2. Over p ≤ 1 that is at most α + r, where r = t²/2κ if t ≤ κ
    and r = t − κ/2 otherwise. So OPT − F ≤ 2αr + r².

    Both r and αr = max(‖z‖√p − ακp/2) fall as α grows, so a lower bound on F suffices.
    """
    if not fidelity > 2 / 3:
        return 1.0
    amplitude = math.sqrt(fidelity)
    slope, curvature = z_norm / amplitude, amplitude - math.sqrt(max(0.0, 2 - 2 * fidelity))
    rise = slope**2 / (2 * curvature) if slope < curvature else slope - curvature / 2
    return min(1.0, rise * (2 * amplitude + rise))


def local_bound(fidelity: float, z_norm: float) -> float:
    """The bound on OPT from one product state with fidelity above 2/3, and 1.0 below that."""
    return local_bound_over((fidelity, fidelity), z_norm)


def local_bound_over(fidelity: tuple[float, float], z_norm: float) -> float:
    """The same for a fidelity that is known only to lie in an interval."""
    low, high = fidelity
    return min(1.0, high + local_gap(low, z_norm)) if low > 2 / 3 else 1.0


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
