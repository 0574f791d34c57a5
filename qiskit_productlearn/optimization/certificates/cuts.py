"""Σ_S (V_S V_S†)^{T_S} and its gradient, as fast as NumPy allows."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg

Cut = tuple[int, ...]

# Cuts are handled together until their matrices have this many entries, which fit the cache.
GROUP_ENTRIES = 2**16
# The tables of indices are kept while they have no more entries than this: 128 MiB.
MAX_KEPT_ENTRIES = 2**24
# Beyond this share of the eigenvectors it is quicker to find them all.
FEW_EIGENPAIRS = 0.12


class TransposedSum:
    """The sum for some cuts of sites with ``dims`` levels, site 0 being the lowest digit.

    The V_S come as one (cuts, size, columns) array.
    """

    def __init__(self, dims: Sequence[int], cuts: Sequence[Cut]) -> None:
        self.size = size = math.prod(dims)
        index = np.arange(size)
        strides = np.cumprod([1, *dims[:-1]])[:, None]
        digits = index // strides % np.array(dims)[:, None] * strides
        inside = np.array([digits[list(cut)].sum(axis=0) for cut in cuts])
        # The digits below every cut stay in place, so their entries are moved in runs.
        self._run = run = math.prod(dims[: min(itertools.chain(*cuts), default=len(dims))])
        # Run (r, c) of a partial transpose is run rows[r] + columns[c] of the flat matrix.
        self._rows = ((index - inside) * size + inside) // run
        self._columns = (inside * size + index - inside)[:, ::run] // run
        self._group = max(1, GROUP_ENTRIES // size**2)
        self._kept = list(self._build()) if len(cuts) * size**2 <= MAX_KEPT_ENTRIES else None

    def add_to(self, matrix: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """``matrix`` plus the sum."""
        total, adjoints = matrix.copy(), np.ascontiguousarray(factors.conj().mT)
        for part, table in self._kept or self._build():
            terms = self._take(factors[part] @ adjoints[part], table)
            total += terms[0] if len(table) == 1 else terms.sum(axis=0)
        return total

    def gradient(self, weights: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """The gradient by the V_S of tr(``weights``·sum), which is 2·``weights``^{T_S}·V_S."""
        result = np.empty_like(factors)
        for part, transposes in self.transposes(weights):
            np.matmul(transposes, factors[part], out=result[part])
        return 2 * result

    def transposes(self, matrix: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Groups of cuts, each with the (cuts, size, size) transposes of ``matrix``."""
        for part, table in self._kept or self._build():
            copies = matrix[None] if len(table) == 1 else matrix[None].repeat(len(table), axis=0)
            yield part, self._take(copies, table)

    def _take(self, matrices: np.ndarray, table: np.ndarray) -> np.ndarray:
        runs = matrices.reshape(table.size, self._run)
        return runs.take(table, axis=0, mode="wrap").reshape(matrices.shape)

    def _build(self) -> Iterator[tuple[slice, np.ndarray]]:
        for first in range(0, len(self._rows), self._group):
            part = slice(first, first + self._group)
            offsets = np.arange(len(self._rows[part]))[:, None] * (self.size**2 // self._run)
            yield part, (self._rows[part] + offsets)[:, :, None] + self._columns[part, None]


def eigenpairs_above(
    matrix: np.ndarray, level: float, expected: int
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues above ``level``, rising, and their vectors; about ``expected`` of them."""
    if expected < FEW_EIGENPAIRS * len(matrix):
        with contextlib.suppress(np.linalg.LinAlgError):  # It can fail on clusters of eigenvalues.
            return scipy.linalg.eigh(
                matrix, subset_by_value=(level, np.inf), check_finite=False, driver="evx"
            )
    values, vectors = scipy.linalg.eigh(matrix, check_finite=False, driver="evd")
    return values[values > level], vectors[:, values > level]


def random_factors(
    rng: np.random.Generator, shape: tuple[int, ...], weight: float, kind: type
) -> np.ndarray:
    """(..., cuts, size, columns) factors whose sum is about ``weight`` times the identity."""
    real = kind is np.float32
    entries = rng.standard_normal((*shape[:-1], shape[-1] * (2 - real)), dtype=np.float32)
    return (entries * math.sqrt(weight / (shape[-3] * entries.shape[-1]))).view(kind)
