"""The loss whose zeros are a chain's certificates, for one width of window.

A site's inequality holds with λ = its level if, for some W, this residual vanishes:

    A·R·A† + Σ_S (V_S V_S†)^{T_S} + WW† − level·(1 ⊗ R′).

The loss is half the sum of their squares, so a step needs matrix products and no eigenvectors.
"""

import contextlib
import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg

from qiskit_productlearn._threads import Map
from qiskit_productlearn.optimization.certificates.chain_gauge import GaugedChain
from qiskit_productlearn.optimization.certificates.cuts import (
    Cut,
    PackedSum,
    packed,
    random_factors,
    unpacked,
)
from qiskit_productlearn.tensors.transfer import sandwich

# R is CC† plus this much of the identity. More loosens the bound; less magnifies the last errors.
FLOOR = 0.06
# The columns of each V_S, and the least of W as a share of its rows. W gets more where the cuts are
# too few to fill the rest.
COLUMNS, SLACK_COLUMNS = 16, 0.5
# CC†, the sum over the cuts and WW† start at these multiples of the identity.
FIRST_BOUND, FIRST_WEIGHT, FIRST_SLACK = 0.64, 0.1, 0.25
# The gradient by a factor F is scaled by pace·(F†F + DAMPER)⁻¹, so that its large columns do not
# set the step for its small ones. The paces are those of C, the V_S and W.
PACES, DAMPER = (0.38, 0.68, 0.9), 0.05
# The multipliers gain this share of the residuals at a time, and keep that share at a concession.
# Dropping them at once undoes some of their work.
MULTIPLIER_GAIN, MULTIPLIER_FADING = 0.5, 0.3
# Sites are stacked until their cuts' matrices have this many entries, which fit the cache.
STACK_ENTRIES = 2**16

# For each site after the window's first filling: R, and the cuts with their V_S.
Links = list[tuple[np.ndarray, list[tuple[Cut, np.ndarray]]]]


def window_cuts(window: int) -> list[Cut]:
    """Those that hold the newest site, digit 1. The earlier inequalities stand in for the rest."""
    older = range(2, window + 2)
    return [(1, *cut) for size in range(window + 1) for cut in itertools.combinations(older, size)]


class ChainLoss:
    """A point holds every site's C, V_S and W in one flat real array."""

    def __init__(self, chain: GaugedChain, window: int, spread: Map) -> None:
        self.chain, self.window, self.spread = chain, window, spread
        alike = defaultdict(list)
        for site in range(window, len(chain.dims)):
            alike[chain.operators[site].shape, *chain.dims[site - window : site + 1]].append(site)
        self._stacks: list[_SiteStack] = []
        sums = functools.cache(lambda dims: PackedSum(dims, window_cuts(window)))
        for sites in alike.values():
            digits = chain.dims[sites[0] - window : sites[0] + 1][::-1]
            transposed = sums((len(chain.gauges[sites[0] + 1]), *digits))
            count = max(1, STACK_ENTRIES // (2**window * transposed.size**2))
            for first in range(0, len(sites), count):
                start = self._stacks[-1].end if self._stacks else 0
                stack = _SiteStack(chain, window, sites[first : first + count], transposed, start)
                self._stacks.append(stack)
        # Each site's R, and what the next site's residual adds to the gradient by it.
        first_bound = functools.reduce(sandwich, chain.operators[:window], np.eye(1, dtype="F"))
        self._bounds = {window - 1: first_bound}
        self._pulls: dict[int, np.ndarray] = {}
        self._concessions = 0

    def start(self) -> np.ndarray:
        rng, point = np.random.default_rng(0), np.empty(self._stacks[-1].end, np.complex64)
        for stack in self._stacks:
            stack.start(point, rng)
        self.rescale(point)
        return point.view(np.float32)

    def gradient(self, point: np.ndarray, out: np.ndarray) -> float:
        self._place(point)
        losses = self.spread(lambda s: s.descend(self._bounds, self._pulls, out), self._stacks)
        self.spread(lambda stack: stack.pull_roots(self._pulls, out), self._stacks)
        return sum(losses)

    def precondition(self, gradient: np.ndarray, out: np.ndarray) -> None:
        self.spread(lambda stack: stack.precondition(gradient, out), self._stacks)

    def rescale(self, point: np.ndarray) -> None:
        """Fit the preconditioner to this point."""
        self.spread(lambda stack: stack.rescale(point), self._stacks)

    def remember(self, point: np.ndarray) -> None:
        """Add part of the residuals to all later ones: an augmented Lagrangian's multipliers."""
        self._place(point)
        self.spread(lambda stack: stack.remember(self._bounds), self._stacks)

    def excess(self, point: np.ndarray) -> float:
        """Σ ln λ if only the worst direction of each residual counted: at most :meth:`gap`."""
        self._place(point)
        return sum(self.spread(lambda stack: stack.excess(self._bounds), self._stacks))

    def concede(self, share: float) -> None:
        """Raise the levels by this share of the latest :meth:`excess`; the multipliers fade."""
        for stack in self._stacks:
            stack.levels += share * stack.excesses
            stack.multipliers *= MULTIPLIER_FADING
        self._concessions += 1

    def insist(self) -> None:
        """Take back all that was conceded."""
        for stack in self._stacks:
            stack.levels[:] = 1
            stack.multipliers /= MULTIPLIER_FADING**self._concessions
        self._concessions = 0

    def gap(self, point: np.ndarray) -> float:
        """Σ ln λ: how far ln of the bound lies above ln F of the best product state."""
        self._place(point)
        return sum(self.spread(lambda stack: stack.gap(self._bounds), self._stacks))

    def links(self, point: np.ndarray) -> Links:
        """The certificate for the chain as it was given."""
        self._place(point)
        chain, window, cuts = self.chain, self.window, window_cuts(self.window)
        factors = {i: v for s in self._stacks for i, v in zip(s.sites, s.factors, strict=True)}
        links = []
        for site in sorted(factors):
            sites = range(site - window, site + 1)
            scale = math.sqrt(math.prod(chain.scales[site if site > window else 0 : site + 1]))
            terms = [
                (cut, scale * chain.restoring(sites, cut) @ factor)
                for cut, factor in zip(cuts, factors[site], strict=True)
            ]
            links.append((sandwich(self._bounds[site], chain.restoring(sites[1:])[None]), terms))
        return links

    def _place(self, point: np.ndarray) -> None:
        self.spread(lambda stack: stack.place(point, self._bounds), self._stacks)


class _SiteStack:
    """Sites of one shape, whose arrays are stacked."""

    def __init__(
        self, chain: GaugedChain, window: int, sites: list[int], transposed: PackedSum, start: int
    ) -> None:
        def on_window(vectors: Sequence[np.ndarray], site: int) -> np.ndarray:
            return functools.reduce(np.kron, vectors[site + 1 - window : site + 1], np.ones(1))

        self.sites, self._transposed, size = sites, transposed, transposed.size
        self._plain = PackedSum((size,), [()])
        self._operators = np.array([chain.operators[site] for site in sites])
        self._adjoints = np.ascontiguousarray(self._operators.conj().mT)
        self._oldest = np.array([chain.identities[site - window] for site in sites], np.float32)
        bond, width = len(chain.gauges[sites[0] + 1]), size // self._oldest.shape[1]
        identities = [on_window(chain.identities, site).repeat(bond) for site in sites]
        self._identities = np.array(identities, np.float32)
        # The last R is the identity: all floor, with a C of zero, which no gradient moves.
        self._last = np.array(sites)[:, None] == len(chain.dims) - 1
        self._floors = np.where(self._last, 1, FLOOR).astype(np.float32) * self._identities
        self.levels, self.excesses = np.ones((2, len(sites)), np.float32)
        self.multipliers = np.zeros((len(sites), size, size), np.float32)
        cuts = len(window_cuts(window))
        columns = min(COLUMNS, math.ceil(size / cuts))
        self._shapes = [
            (len(sites), width, width),
            (len(sites), cuts, size, columns),
            (len(sites), 1, size, max(math.ceil(SLACK_COLUMNS * size), size - cuts * columns // 2)),
        ]
        ends = list(itertools.accumulate(map(math.prod, self._shapes), initial=start))
        self._parts, self.end = list(itertools.starmap(slice, itertools.pairwise(ends))), ends[-1]

    def start(self, point: np.ndarray, rng: np.random.Generator) -> None:
        roots, factors, slack = self._split(point)
        diagonals = np.sqrt(np.where(self._last, 0, FIRST_BOUND) * self._identities)
        roots[...] = diagonals[:, None] * np.eye(roots.shape[1])
        factors[...] = random_factors(rng, factors.shape, FIRST_WEIGHT, np.complex64)
        slack[...] = random_factors(rng, slack.shape, FIRST_SLACK, np.complex64)

    def place(self, point: np.ndarray, bounds: dict[int, np.ndarray]) -> None:
        self._roots, self.factors, self._slack = self._split(point)
        self._bounds = self._roots @ self._roots.conj().mT
        np.einsum("sii->si", self._bounds)[...] += self._floors
        bounds.update(zip(self.sites, self._bounds, strict=True))

    def descend(
        self, bounds: dict[int, np.ndarray], pulls: dict[int, np.ndarray], out: np.ndarray
    ) -> float:
        """The loss. Its gradient by V_S and W goes to ``out``, and by earlier R to ``pulls``."""
        residuals = self._residuals(bounds)
        _, by_factors, by_slack = self._split(out)
        self._transposed.gradient(residuals, self.factors, by_factors)
        self._plain.gradient(residuals, self._slack, by_slack)
        # The Hermitian part of (1 + i) times a packed matrix is that matrix unpacked.
        earlier = sandwich((1 + 1j) * residuals, self._adjoints)
        pulls.update(zip([site - 1 for site in self.sites], earlier, strict=True))
        weights = -self.levels[:, None] * self._oldest
        self._pull = (1 + 1j) * np.einsum("sa,saij->sij", weights, self._blocks(residuals))
        return float(np.vdot(residuals, residuals)) / 2

    def pull_roots(self, pulls: dict[int, np.ndarray], out: np.ndarray) -> None:
        for pull, site in zip(self._pull, self.sites, strict=True):
            pull += pulls.get(site, 0)
        np.matmul(self._pull + self._pull.conj().mT, self._roots, out=self._split(out)[0])

    def rescale(self, point: np.ndarray) -> None:
        self._scalings = [
            pace * np.linalg.inv(each.conj().mT @ each + DAMPER * np.eye(each.shape[-1], dtype="f"))
            for each, pace in zip(self._split(point), PACES, strict=True)
        ]

    def precondition(self, gradient: np.ndarray, out: np.ndarray) -> None:
        parts, scaled = self._split(gradient), self._split(out)
        for part, scaling, result in zip(parts, self._scalings, scaled, strict=True):
            np.matmul(part, scaling, out=result)

    def remember(self, bounds: dict[int, np.ndarray]) -> None:
        self.multipliers += MULTIPLIER_GAIN * (self._residuals(bounds) - self.multipliers)

    def excess(self, bounds: dict[int, np.ndarray]) -> float:
        for index, (matrix, metric) in enumerate(self._pencils(bounds)):
            value, vector = _top_eigenpair(matrix)
            self.excesses[index] = value / np.vdot(vector, metric @ vector).real
        return float(np.log(self.levels.astype(float) + self.excesses).sum())

    def gap(self, bounds: dict[int, np.ndarray]) -> float:
        tops = [
            scipy.linalg.eigvalsh(*pair, check_finite=False)[-1] for pair in self._pencils(bounds)
        ]
        return float(np.log(self.levels.astype(float) + tops).sum())

    def _split(self, point: np.ndarray) -> list[np.ndarray]:
        """The C, the V_S and W, as views."""
        flat = point.view(np.complex64)
        return [flat[p].reshape(shape) for p, shape in zip(self._parts, self._shapes, strict=True)]

    def _blocks(self, matrices: np.ndarray) -> np.ndarray:
        """A view of the blocks that are diagonal in the oldest site."""
        levels, width = self._oldest.shape[1], self._shapes[0][1]
        return np.einsum("saiaj->saij", matrices.reshape(-1, levels, width, levels, width))

    def _violations(self, bounds: dict[int, np.ndarray]) -> np.ndarray:
        """The packed matrices that should have no positive eigenvalue."""
        earlier = np.array([bounds[site - 1] for site in self.sites])
        total = packed(sandwich(earlier, self._operators))
        weights = self.levels[:, None] * self._oldest
        self._blocks(total)[...] -= weights[:, :, None, None] * packed(self._bounds)[:, None]
        self._transposed.add_to(total, self.factors)
        return total

    def _residuals(self, bounds: dict[int, np.ndarray]) -> np.ndarray:
        total = self._violations(bounds)
        total += self.multipliers
        self._plain.add_to(total, self._slack)
        return total

    def _pencils(self, bounds: dict[int, np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each site's violation, with the 1 ⊗ R′ that its λ multiplies."""
        violations = unpacked(self._violations(bounds))
        for matrix, oldest, bound in zip(violations, self._oldest, self._bounds, strict=True):
            yield matrix, np.kron(np.diag(oldest), bound)


def _top_eigenpair(matrix: np.ndarray) -> tuple[float, np.ndarray]:
    with contextlib.suppress(np.linalg.LinAlgError, IndexError):  # On a cluster of eigenvalues.
        values, vectors = scipy.linalg.eigh(
            matrix, subset_by_index=[len(matrix) - 1] * 2, check_finite=False
        )
        return values[0], vectors[:, 0]
    values, vectors = np.linalg.eigh(matrix)
    return values[-1], vectors[:, -1]
