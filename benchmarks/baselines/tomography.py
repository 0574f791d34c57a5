"""Tomography of each qubit, and of the whole state."""

import functools

import numpy as np

from benchmarks.baselines.problems import Problem
from qiskit_productlearn.states.qubits import (
    PAULI_BASES,
    PAULIS,
    from_bloch,
    orthogonal,
    random_vectors,
)

# Beyond this the 3ⁿ settings outnumber the shots of a default run.
MOST_QUBITS = 8
# The shots that qiskit-experiments gives each setting on Aer.
DEFAULT_SHOTS = 4096
STARTS, SWEEPS = 32, 20
# Row 2·axis + outcome: the bra of that outcome, and its share of the linear-inversion estimate.
BRAS = np.stack([PAULI_BASES, orthogonal(PAULI_BASES)], axis=1).conj().reshape(6, 2)
DUALS = np.array([np.eye(2) / 6 + sign * pauli / 2 for pauli in PAULIS for sign in (1, -1)])


def marginal_tops(problem: Problem, shots: int, rng: np.random.Generator) -> np.ndarray:
    """The top eigenvector of each qubit's marginal, from ``shots`` shots in each of X, Y and Z."""
    bits = problem.measure(rng, PAULI_BASES[:, None].repeat(problem.n, 1), shots)
    return from_bloch(1 - 2 * bits.mean(axis=1).T)


def pauli_counts(problem: Problem, shots: int, rng: np.random.Generator) -> np.ndarray:
    """(3ⁿ, 2ⁿ) counts of all Pauli settings. Qubit 0 is the leading digit of both indices."""
    n, amplitudes = problem.n, np.ones((1, 1))
    for tensor in problem.tensors:
        amplitudes = np.tensordot(amplitudes, BRAS @ tensor, 1).reshape(-1, tensor.shape[2])
    chances = _gathered(abs(amplitudes.reshape((3, 2) * n)) ** 2)
    return rng.multinomial(shots, chances / chances.sum(axis=1, keepdims=True))


def _gathered(array: np.ndarray) -> np.ndarray:
    """The matrix whose rows are the even axes."""
    rows = int(np.prod(array.shape[::2]))
    return array.transpose(*range(0, array.ndim, 2), *range(1, array.ndim, 2)).reshape(rows, -1)


def estimate(counts: np.ndarray) -> np.ndarray:
    """Rows with ρ = Σ |row⟩⟨row|, the heaviest first: ``StateTomography``'s default estimate.

    That is linear inversion, then the nearest positive matrix of unit trace.
    """
    n = counts.shape[1].bit_length() - 1
    array = (counts / counts.sum(axis=1, keepdims=True)).reshape((3,) * n + (2,) * n)
    array = array.transpose(np.arange(2 * n).reshape(2, n).T.ravel())
    for _ in range(n):
        array = array.reshape(6, -1).T @ DUALS.reshape(6, 4)
    values, vectors = np.linalg.eigh(_gathered(array.reshape((2,) * 2 * n)))
    values, vectors = values[::-1], vectors.T[::-1]
    values = values - np.max((values.cumsum() - 1) / np.arange(1, 2**n + 1))
    return np.sqrt(values[values > 0, None]) * vectors[values > 0]


def best_product(rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Set each qubit in turn to its best state under Σ |row⟩⟨row|, from random starts."""
    n = rows.shape[1].bit_length() - 1
    states = random_vectors(rng, STARTS, n, 2)

    def kron(left, right):
        return (left[:, :, None] * right[:, None]).reshape(STARTS, -1)

    for _ in range(SWEEPS):
        reduced = rows[None]
        for site in range(n):
            rest = functools.reduce(kron, states.swapaxes(0, 1)[site + 1 :], np.ones((STARTS, 1)))
            reduced = reduced.reshape(len(reduced), 2 * len(rows), -1)
            field = (reduced @ rest.conj()[..., None]).reshape(STARTS, -1, 2)
            values, tops = np.linalg.eigh(field.swapaxes(1, 2) @ field.conj())
            states[:, site] = tops[..., 1]
            bras = states[:, None, None, site].conj()
            reduced = bras @ reduced.reshape(len(reduced), len(rows), 2, -1)
    return states[values[:, 1].argmax()]


def full_tomography(
    problem: Problem, shots: int, rng: np.random.Generator, *, pure: bool = False
) -> np.ndarray:
    """The best product state of the estimate from ``shots`` shots a setting.

    With ``pure``, of its top eigenvector, which is better for a state that is known to be pure.
    """
    rows = estimate(pauli_counts(problem, shots, rng))
    return best_product(rows[:1] if pure else rows, rng)
