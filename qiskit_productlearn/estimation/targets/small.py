"""A small state's fidelity, from the Pauli scores of least variance.

A table of one term for each setting and outcome is unbiased if its sum against the signs of each
Pauli string is that string's coefficient in |ψ⟩⟨ψ|. These are 4ⁿ conditions on 6ⁿ terms. The rest
of the freedom goes to a small variance on states near the target.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from qiskit_productlearn.estimation.targets.design import TabulatedDesign, importance
from qiskit_productlearn.estimation.targets.frames import (
    letters,
    on_each_site,
    pauli_table,
    principal_bases,
)

# The table of eight qubits takes a second, and each further qubit six times as long.
MAX_SMALL_QUBITS = 8
# Scores and shares of the settings are improved in turn. More rounds or steps gain a few percent.
ROUNDS, STEPS = 3, 6
# The variance is made least for the target with this much white noise, which also limits the range.
WHITE_NOISE = 0.3

# The sign that each of a qubit's six outcomes gives to 1, X, Y and Z, and 0 if it does not see one.
SIGNS = np.hstack([np.ones((6, 1)), np.kron(np.eye(3), [[1], [-1]])])


class SmallDesign(TabulatedDesign):
    """For right-canonical (left, 2, right) tensors; qubit i is their site ``order[i]``."""

    def __init__(self, tensors: Sequence[np.ndarray], order: Sequence[int]) -> None:
        self._order, self._size = np.array(order), len(tensors)
        self._axes = principal_bases(tensors)
        means = pauli_table(tensors, letters(self._axes)).real.ravel()
        chances = self._by_setting(self._spread(means)) / 2**self._size
        noisy = (1 - WHITE_NOISE) * chances + WHITE_NOISE / 2**self._size
        shares = np.ones((len(chances), 1))
        for _ in range(ROUNDS):
            terms = self._lightest(means, self._by_qubit(shares / noisy))
            # With weights that are even in each setting, the conditions are met in one exact step.
            even = self._by_qubit(shares * np.ones_like(noisy))
            terms += even * self._spread((means - self._gather(terms)) / self._diagonal(even))
            terms = self._by_setting(terms)
            shares = importance(terms - np.vecdot(chances, terms)[:, None], chances)[:, None]
        super().__init__(terms, chances)

    def _bases(self, rows: np.ndarray) -> np.ndarray:
        axes = np.stack(np.unravel_index(rows, (3,) * self._size), axis=1)
        return self._axes[self._order, axes[:, self._order]]

    def _columns(self, bits: np.ndarray) -> np.ndarray:
        return bits @ (1 << (self._size - 1 - self._order))

    def _lightest(self, means: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Nearly the terms of least Σ term²/weight that meet the conditions."""
        shape, diagonal = (len(means),) * 2, self._diagonal(weights)
        normal = LinearOperator(
            shape, lambda y: self._gather(weights * self._spread(y)), dtype=float
        )
        jacobi = LinearOperator(shape, lambda y: y / diagonal, dtype=float)
        return weights * self._spread(cg(normal, means, maxiter=STEPS, M=jacobi)[0])

    def _spread(self, strings: np.ndarray) -> np.ndarray:
        return on_each_site([SIGNS] * self._size, strings)

    def _gather(self, terms: np.ndarray) -> np.ndarray:
        return on_each_site([SIGNS.T] * self._size, terms)

    def _diagonal(self, weights: np.ndarray) -> np.ndarray:
        return on_each_site([abs(SIGNS.T)] * self._size, weights)

    def _by_setting(self, flat: np.ndarray) -> np.ndarray:
        axes = np.arange(2 * self._size).reshape(-1, 2).T.ravel()
        return flat.reshape((3, 2) * self._size).transpose(axes).reshape(3**self._size, -1)

    def _by_qubit(self, table: np.ndarray) -> np.ndarray:
        axes = np.arange(2 * self._size).reshape(2, -1).T.ravel()
        return table.reshape((3,) * self._size + (2,) * self._size).transpose(axes).ravel()
