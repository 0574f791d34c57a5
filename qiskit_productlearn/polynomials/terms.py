"""Polynomials in x and x*, evaluated with their gradients at many points at once."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

# The tensor of bidegree (j, k) has j axes that meet x* and then k axes that meet x.
Tensors: TypeAlias = Mapping[tuple[int, int], np.ndarray]


class Monomials:
    """Products of variables, each given as the tuple of its factors' indices."""

    def __init__(self, num_variables: int, factors: Sequence[tuple[int, ...]]) -> None:
        degree = max(1, *map(len, factors))
        # Short products are padded with one more variable, which is always 1.
        self._table = np.array([(*f, *[num_variables] * (degree - len(f))) for f in factors]).T
        size = self._table.size
        self._collect = sparse.csr_array(
            (np.ones(size, dtype=complex), (self._table.ravel(), np.arange(size))),
            shape=(num_variables + 1, size),
        )[:-1]

    def expand(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (monomials, points) values, and for each factor the product of the others."""
        factors = np.concatenate([points.T, np.ones((1, len(points)))])[self._table]
        others = np.ones_like(factors)
        for kept, left_out in itertools.permutations(range(len(factors)), 2):
            others[left_out] *= factors[kept]
        return factors[0] * others[0], others

    def derivative(self, others: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The (points, variables) derivative of Σ weights·monomials, weights held fixed."""
        return (self._collect @ (others * weights).reshape(-1, weights.shape[1])).T


@dataclass(frozen=True, eq=False)
class HermitianForm:
    """The real polynomial μ(x)†·matrix·μ(x), for the monomials μ."""

    monomials: Monomials
    matrix: np.ndarray

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, and the gradients g for which df = Re(g†dx)."""
        values, others = self.monomials.expand(points)
        weights = (self.matrix @ values).conj()
        gradient = 2 * self.monomials.derivative(others, weights).conj()
        return np.sum(weights * values, axis=0).real, gradient


class Polynomial:
    """Σ ⟨T, x*^⊗j ⊗ x^⊗k⟩ over tensors that :func:`symmetrized` has returned."""

    def __init__(self, num_variables: int, tensors: Tensors) -> None:
        self._monomials = {}
        places, counts = {}, {}
        for degree in set(itertools.chain(*tensors)):
            factors = list(itertools.combinations_with_replacement(range(num_variables), degree))
            self._monomials[degree] = Monomials(num_variables, factors)
            digits = np.array(factors, dtype=int).reshape(len(factors), degree)
            places[degree] = digits @ num_variables ** np.arange(degree)
            counts[degree] = np.array([_orderings(f) for f in factors])
        self._matrices = {
            (j, k): tensor.reshape(num_variables**j, -1)[np.ix_(places[j], places[k])]
            * np.outer(counts[j], counts[k])
            for (j, k), tensor in tensors.items()
        }

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """f, ∂f/∂x and ∂f/∂x* at each row of ``points``."""
        expanded = {degree: table.expand(points) for degree, table in self._monomials.items()}
        total = np.zeros(len(points), dtype=complex)
        plain, starred = np.zeros((2, *points.shape), dtype=complex)
        for (j, k), matrix in self._matrices.items():
            (left, left_others), (right, right_others) = expanded[j], expanded[k]
            image = matrix @ right
            total += np.sum(left.conj() * image, axis=0)
            plain += self._monomials[k].derivative(right_others, matrix.T @ left.conj())
            starred += self._monomials[j].derivative(left_others, image.conj()).conj()
        return total, plain, starred


def score(
    values: np.ndarray, plain: np.ndarray, starred: np.ndarray, modulus: bool
) -> tuple[np.ndarray, np.ndarray]:
    """|f| or Re f and its gradient, from what a :class:`Polynomial` returns."""
    turn = np.exp(-1j * np.angle(values)) if modulus else np.ones(len(values))
    return (turn * values).real, (turn[:, None] * plain).conj() + turn[:, None] * starred


def symmetrized(tensor: np.ndarray, starred: int) -> np.ndarray:
    """The same term's tensor that is symmetric in its first ``starred`` axes and in the rest."""
    for axes in (range(starred), range(starred, tensor.ndim)):
        for count, last in enumerate(axes[1:], start=2):
            swaps = (tensor.swapaxes(axis, last) for axis in axes[: count - 1])
            tensor = functools.reduce(np.add, swaps, tensor) / count
    return tensor


def restricted(tensors: Tensors, basis: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
    """The tensors of y ↦ f(basis·y)."""
    result = {}
    for (j, k), tensor in tensors.items():
        for matrix in [basis.conj()] * j + [basis] * k:
            tensor = np.tensordot(tensor, matrix, axes=(0, 0))
        result[j, k] = tensor
    return result


def _orderings(factors: tuple[int, ...]) -> int:
    repeats = (math.factorial(factors.count(index)) for index in set(factors))
    return math.factorial(len(factors)) // math.prod(repeats)
