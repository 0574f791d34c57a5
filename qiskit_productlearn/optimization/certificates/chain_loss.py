"""The loss whose zeros are a chain's certificates, for one width of window.

A site's inequality holds with λ = its level if this residual vanishes:

    A·R·A† + Σ_S (V_S V_S†)^{T_S} − level·(1 ⊗ R′).

The sum includes the empty cut, which takes up the slack. The loss is a quarter of the sum of the
residuals' squares, so a step needs matrix products and no eigenvectors.
"""

import functools
import math

import numpy as np

from qiskit_productlearn._threads import Map
from qiskit_productlearn.optimization.certificates.chain_gauge import GaugedChain
from qiskit_productlearn.optimization.certificates.chain_products import SiteProducts
from qiskit_productlearn.optimization.certificates.chain_shapes import stacks
from qiskit_productlearn.optimization.certificates.chain_stack import SiteStack, padded
from qiskit_productlearn.optimization.certificates.cuts import Cut
from qiskit_productlearn.optimization.certificates.tiles import aligned, tiled
from qiskit_productlearn.tensors.transfer import sandwich

# For each site after the window's first filling: R, and the cuts with their V_S.
Links = list[tuple[np.ndarray, list[tuple[Cut, np.ndarray]]]]


class ChainLoss:
    """A point holds every site's C and V_S in one flat real array."""

    def __init__(self, chain: GaugedChain, window: int, spread: Map) -> None:
        self.chain, self.window, self.spread = chain, window, spread
        runs = list(stacks(chain.shapes, window))
        side, bond = runs[0][1].side, chain.shapes[window][0]
        exact = functools.reduce(sandwich, chain.operators[:window], np.eye(1))
        first = tiled(padded(exact, bond, bond, side)[None], side)[0]
        tiles = len(first) + sum(len(sites) * shape.bound_rows**2 for sites, shape in runs)
        shared = aligned((3, tiles, side, side))
        shared[...] = 0
        shared[0, : len(first)] = first
        self._stacks: list[SiteStack] = []
        products = functools.cache(SiteProducts)
        for sites, shape in runs:
            start = self._stacks[-1].end if self._stacks else 0
            self._stacks.append(SiteStack(chain, sites, products(shape), start, list(shared)))
            shared = shared[:, len(sites) * shape.earlier_rows**2 :]

    def start(self) -> np.ndarray:
        rng, point = np.random.default_rng(0), aligned((self._stacks[-1].end,))
        for stack in self._stacks:
            stack.start(point, rng)
        self.rescale(point)
        return point.view(np.float32)

    def gradient(self, point: np.ndarray, out: np.ndarray) -> float:
        self._place(point)
        losses = self.spread(lambda stack: stack.descend(out), self._stacks)
        self.spread(lambda stack: stack.pull_roots(out), self._stacks)
        return sum(losses)

    def precondition(self, gradient: np.ndarray, out: np.ndarray) -> None:
        self.spread(lambda stack: stack.precondition(gradient, out), self._stacks)

    def rescale(self, point: np.ndarray) -> None:
        """Fit the preconditioner to this point."""
        self.spread(lambda stack: stack.rescale(point), self._stacks)

    def remember(self, point: np.ndarray) -> None:
        """Add part of the residuals to all later ones: an augmented Lagrangian's multipliers."""
        self._place(point)
        self.spread(SiteStack.remember, self._stacks)

    def excess(self, point: np.ndarray) -> float:
        """Σ ln λ if only the worst direction of each residual counted: at most :meth:`gap`."""
        self._place(point)
        return sum(self.spread(SiteStack.excess, self._stacks))

    def concede(self, share: float) -> None:
        """Raise the levels by this share of the latest :meth:`excess`, and use no multipliers."""
        mean = np.concatenate([stack.excesses for stack in self._stacks]).mean()
        for stack in self._stacks:
            stack.concede(share, max(0.0, mean))

    def insist(self) -> None:
        """Take back all that was conceded."""
        for stack in self._stacks:
            stack.insist()

    def gap(self, point: np.ndarray) -> float:
        """Σ ln λ: how far ln of the bound lies above ln F of the best product state."""
        self._place(point)
        return sum(self.spread(SiteStack.gap, self._stacks))

    def links(self, point: np.ndarray) -> Links:
        """The certificate for the chain as it was given."""
        self._place(point)
        chain, window, links = self.chain, self.window, []
        for stack in self._stacks:
            cuts = stack.shape.cuts
            for site, bound, factors in stack.terms():
                sites = range(site - window, site + 1)
                scale = math.sqrt(math.prod(chain.scales[site if site > window else 0 : site + 1]))
                pairs = zip(cuts, factors, strict=True)
                terms = [(cut, scale * chain.restored(v, sites, cut)) for cut, v in pairs if cut]
                half = chain.restored(bound, sites[1:])
                links.append((chain.restored(half.conj().T, sites[1:]), terms))
        return links

    def _place(self, point: np.ndarray) -> None:
        self.spread(lambda stack: stack.place(point), self._stacks)
