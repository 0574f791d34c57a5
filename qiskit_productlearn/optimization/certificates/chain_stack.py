"""The residuals of neighbouring sites of one shape, with their gradients and eigenvalues."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg

from qiskit_productlearn.optimization.certificates.chain_gauge import GaugedChain
from qiskit_productlearn.optimization.certificates.chain_products import SiteProducts
from qiskit_productlearn.optimization.certificates.cuts import random_factors
from qiskit_productlearn.optimization.certificates.tiles import (
    adjoints,
    aligned,
    mirror,
    tiled,
    untiled,
)

# R is CC† plus this much of the identity. More loosens the bound; less magnifies the last errors.
FLOOR = 0.02
# CC† and the sum over the cuts start at these multiples of the identity. Smaller R have smaller
# residuals, so they sag in the middle of a long chain, and recover slowly if they start too low.
FIRST_BOUND, FIRST_WEIGHT = 0.75, 0.35
# The gradient by a factor F is scaled by pace·(F†F + DAMPER)⁻¹, so that its large columns do not
# set the step for its small ones. The paces are those of C and of the V_S.
PACES, DAMPER = (0.8, 1.36), 0.04
# The multipliers keep this share of themselves at a time, without which they overshoot on a long
# chain, and gain that share of the residuals.
MULTIPLIER_MEMORY, MULTIPLIER_GAIN = 0.9, 0.45
# A concession asks for a slack of this share of the excess in every direction. That costs little,
# and absorbs the last errors, which would be magnified wherever R is small.
MARGIN = 0.08


class SiteStack:
    """A point holds each site's C, and then each site's V_S, from the entry ``start`` to ``end``.

    Bonds are padded to whole tiles with zeros, which no gradient moves.

    Args:
        shared: Three (tiles, side, side) arrays that the neighbours see too, from the R before the
            first site onwards: each R, and the gradient by it of its own and of the next residual.
    """

    def __init__(
        self,
        chain: GaugedChain,
        sites: range,
        products: SiteProducts,
        start: int,
        shared: Sequence[np.ndarray],
    ) -> None:
        self.sites, self._chain, self._products = sites, chain, products
        self.shape = shape = products.shape
        count, side, before = len(sites), shape.side, shape.earlier_rows**2
        self._earlier, _, self._earlier_pull = (
            each[: count * before].reshape(count, -1, side, side) for each in shared
        )
        self._bounds, self._pull, self._later_pull = (
            each[before:][: count * shape.bound_rows**2].reshape(count, -1, side, side)
            for each in shared
        )
        size, width = shape.rows * side, shape.bound_rows * side
        self._shapes = [(width, width), (len(shape.cuts), size, shape.right * side)]
        ends = list(
            itertools.accumulate((count * math.prod(s) for s in self._shapes), initial=start)
        )
        self._parts, self.end = list(itertools.starmap(slice, itertools.pairwise(ends))), ends[-1]
        self._read_chain()
        self.excesses = np.zeros(count)
        self._multipliers = self._diagonal(0 * self._used)
        self.insist()

    def _read_chain(self) -> None:
        chain, shape, window = self._chain, self.shape, len(self.shape.levels) - 1
        bonds = [chain.shapes[site][::3] for site in self.sites]
        operators = [
            padded(chain.operators[site], right, left, shape.side)
            for site, (left, right) in zip(self.sites, bonds, strict=True)
        ]
        self._operators = tiled(np.array(operators), shape.side)
        self._adjoints = adjoints(self._operators)
        bond = shape.right * shape.side
        self._used = np.arange(shape.rows * shape.side) % bond < np.array(bonds)[:, 1:]
        self._oldest = np.array([chain.identities[site - window] for site in self.sites], "f")
        identities = np.array([chain.identity(range(i + 1 - window, i + 1)) for i in self.sites])
        self._identities = identities.repeat(bond, axis=1) * self._used[:, : self._shapes[0][0]]
        # The last R is the identity: all floor, with a C of zero, which no gradient moves.
        self._last = np.array(self.sites)[:, None] == len(chain.shapes) - 1
        self._floors = self._diagonal(np.where(self._last, 1, FLOOR) * self._identities)

    def start(self, point: np.ndarray, rng: np.random.Generator) -> None:
        roots, factors = self._split(point)
        roots[...] = self._diagonal(np.sqrt(FIRST_BOUND * ~self._last * self._identities))
        drawn = random_factors(rng, (len(roots), *self._shapes[1]), FIRST_WEIGHT, np.complex64)
        factors[...] = tiled(drawn * self._used[:, None, :, None], self.shape.side)

    def terms(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each site with its R′ and its V_S, without their padding."""
        bounds, factors = map(untiled, (self._bounds, self._factors), self._shapes)
        for site, used, bound, factor in zip(self.sites, self._used, bounds, factors, strict=True):
            yield site, _unpadded(bound, used), factor[:, used]

    def place(self, point: np.ndarray) -> None:
        """Move to this point. Every stack must, before any is asked for more."""
        self._roots, self._factors = self._split(point)
        self._bounds[...] = self._floors
        self._products.root_squared(self._bounds, self._roots, adjoints(self._roots), add=True)
        mirror(self._bounds)

    def descend(self, out: np.ndarray) -> float:
        """The loss. Its gradient by the V_S goes to ``out``, and by each R to the shared arrays."""
        products, residuals = self._products, self._sum(self._offsets)
        products.times_factors(self._split(out)[1], residuals, self._factors)
        half = products.pull_right(self._empty(products.half_tiles), residuals, self._operators)
        products.pull_left(self._earlier_pull, self._adjoints, half)
        products.trace(self._pull, self._weights, residuals)
        return float(np.vdot(residuals, residuals).real) / 4

    def pull_roots(self, out: np.ndarray) -> None:
        """The gradient by each C, once every stack has descended."""
        self._pull += self._later_pull
        self._products.times_root(self._split(out)[0], mirror(self._pull), self._roots)

    def rescale(self, point: np.ndarray) -> None:
        self._scalings = []
        for each, pace in zip(map(untiled, self._split(point), self._shapes), PACES, strict=True):
            gram = each.conj().mT @ each + DAMPER * np.eye(each.shape[-1], dtype="f")
            self._scalings.append(tiled(pace * np.linalg.inv(gram), self.shape.side))

    def precondition(self, gradient: np.ndarray, out: np.ndarray) -> None:
        (by_roots, by_factors), (roots, factors) = self._split(gradient), self._split(out)
        self._products.times_root(roots, by_roots, self._scalings[0])
        self._products.scale_factors(factors, by_factors, self._scalings[1])

    def remember(self) -> None:
        self._multipliers *= MULTIPLIER_MEMORY
        self._multipliers += MULTIPLIER_GAIN * self._sum(0)

    def insist(self) -> None:
        self._aim_at(np.ones(len(self.sites)))
        self._offsets = self._multipliers

    def concede(self, share: float, mean_excess: float) -> None:
        if self._offsets is self._multipliers:
            self._offsets = self._diagonal(MARGIN * mean_excess * self._used)
        self._aim_at(self._levels + share * self.excesses)

    def excess(self) -> float:
        for index, (matrix, metric) in enumerate(self._pencils()):
            value, vector = _top_eigenpair(matrix)
            self.excesses[index] = value / np.vdot(vector, metric @ vector).real
        return float(np.log(self._levels + self.excesses).sum())

    def gap(self) -> float:
        tops = [scipy.linalg.eigvalsh(*pair, check_finite=False)[-1] for pair in self._pencils()]
        return float(np.log(self._levels + tops).sum())

    def _aim_at(self, levels: np.ndarray) -> None:
        self._levels, side = levels, self.shape.side
        weights = -levels[:, None] * self._oldest
        self._weights = tiled(weights[:, :, None, None] * np.eye(side), side)

    def _split(self, point: np.ndarray) -> list[np.ndarray]:
        """The stacks of the C and of the V_S, as views."""
        flat, side = point.view(np.complex64), self.shape.side
        return [flat[part].reshape(len(self.sites), -1, side, side) for part in self._parts]

    def _diagonal(self, entries: np.ndarray) -> np.ndarray:
        return tiled(entries[:, None] * np.eye(entries.shape[1], dtype="f"), self.shape.side)

    def _empty(self, tiles: int) -> np.ndarray:
        return aligned((len(self.sites), tiles, self.shape.side, self.shape.side))

    def _sum(self, offsets: np.ndarray | float, *, slack: bool = True) -> np.ndarray:
        """The residuals plus ``offsets``. Without slack they should have no positive eigenvalue."""
        products, total = self._products, self._empty(self.shape.rows**2)
        total[...] = offsets
        half = products.carry_left(self._empty(products.half_tiles), self._operators, self._earlier)
        products.carry_right(total, half, self._adjoints, add=True)
        products.embed(total, self._weights, self._bounds, add=True)
        factors = self._factors, adjoints(self._factors)
        products.add_cuts(total, *factors, add=True)
        if slack:
            products.add_slack(total, *factors, add=True)
        return mirror(total)

    def _pencils(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each site's residual without slack, with the 1 ⊗ R′ that its λ multiplies."""
        totals = untiled(self._sum(0, slack=False), self._used.shape[1:] * 2)
        bounds = untiled(self._bounds, self._shapes[0])
        for total, oldest, bound, used in zip(
            totals, self._oldest, bounds, self._used, strict=True
        ):
            yield _unpadded(total, used), np.kron(np.diag(oldest), _unpadded(bound, used))


def padded(matrix: np.ndarray, row_bond: int, column_bond: int, side: int) -> np.ndarray:
    """With zeros that fill the lowest digits of its rows and of its columns to whole tiles."""
    *batch, rows, columns = matrix.shape
    split = matrix.reshape(-1, row_bond, columns // column_bond, column_bond)
    filled = np.pad(split, [(0, 0), (0, -row_bond % side), (0, 0), (0, -column_bond % side)])
    return filled.reshape(*batch, rows // row_bond * filled.shape[1], -1)


def _unpadded(matrix: np.ndarray, used: np.ndarray) -> np.ndarray:
    used = used[: len(matrix)]
    return matrix if used.all() else matrix[used][:, used]


def _top_eigenpair(matrix: np.ndarray) -> tuple[float, np.ndarray]:
    with contextlib.suppress(np.linalg.LinAlgError, IndexError):  # On a cluster of eigenvalues.
        values, vectors = scipy.linalg.eigh(
            matrix, subset_by_index=[len(matrix) - 1] * 2, check_finite=False
        )
        return values[0], vectors[:, 0]
    values, vectors = np.linalg.eigh(matrix)
    return values[-1], vectors[:, -1]
