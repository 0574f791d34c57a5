"""A chain in the coordinates in which its certificate is found soonest.

An invertible matrix on a bond or a site changes no certificate's worth, only how the search weighs
its errors. Here the best product state has amplitude 1, and a good R is near the identity.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from qiskit_productlearn.optimization.certificates.cuts import Cut
from qiskit_productlearn.tensors.transfer import sandwich, site_operators

# A bond's left side takes this power of its Schmidt weights; 0.25 would share them evenly.
SCHMIDT_POWER = 0.15
# Weights below this share of the largest are all scaled alike.
LEAST_WEIGHT = 1e-6
# A site's levels that no best product state uses are scaled by this. Errors near those states are
# the slowest to go, so they should count for more.
DAMPING = 0.87


class GaugedChain:
    """The chain whose site i is (filters[i] ⊗ gauges[i + 1]⁻¹)·K·gauges[i]/√scales[i].

    Attributes:
        operators: Those of each site, as (hidden, levels·right, left).
        identities: The diagonal of what each site's identity has become.
    """

    def __init__(
        self, tensors: Sequence[np.ndarray], optima: Sequence[Sequence[np.ndarray]]
    ) -> None:
        plain = [site_operators(tensor) for tensor in tensors]
        self.dims = [tensor.shape[1] for tensor in tensors]
        self.filters = [_filter(np.array(vectors)) for vectors in zip(*optima, strict=True)]
        self.identities = [np.linalg.norm(each, axis=1) ** 2 for each in self.filters]
        self.gauges = [np.ones((1, 1)), *_gauges(plain, self.dims)]
        self.scales: list[float] = []
        self.operators: list[np.ndarray] = []
        # What the best product state leaves on a bond from the right, at trace 1.
        edge = np.ones((1, 1))
        for site in reversed(range(len(tensors))):
            inverse = np.linalg.inv(self.gauges[site + 1])
            operators = plain[site] @ self.gauges[site]
            projected = np.kron(optima[0][site].conj(), inverse) @ operators
            edge = sandwich(edge, projected.conj().mT)
            scale = max(float(np.trace(edge).real), LEAST_WEIGHT)
            edge /= scale
            operators = np.kron(self.filters[site], inverse) @ operators / math.sqrt(scale)
            self.scales.insert(0, scale)
            self.operators.insert(0, operators.astype(np.complex64))

    @property
    def reaches_optimum(self) -> bool:
        """A truncated chain may have lost the whole branch of the best product state."""
        return min(self.scales) > LEAST_WEIGHT

    def restoring(self, sites: range, cut: Cut = ()) -> np.ndarray:
        """The matrix that undoes the gauge on ``sites`` and the bond after them.

        A V_S needs its conjugate on the sites of its cut, where the last site is digit 1.
        """
        inverses = [np.linalg.inv(self.filters[site]) for site in sites]
        matrices = [
            inverse.conj() if sites.stop - site in cut else inverse
            for site, inverse in zip(sites, inverses, strict=True)
        ]
        return functools.reduce(np.kron, [*matrices, self.gauges[sites.stop]])


def _gauges(sites: Sequence[np.ndarray], dims: Sequence[int]) -> Iterator[np.ndarray]:
    """For the bond after each site, its Schmidt vectors times a power of their weights."""
    weights = np.ones((1, 1))
    for operators, levels in zip(sites, dims, strict=True):
        shape = (levels, operators.shape[1] // levels) * 2
        weights = np.einsum("aiaj->ij", sandwich(weights, operators).reshape(shape))
        values, vectors = np.linalg.eigh(weights)
        yield vectors * (abs(values) / values[-1] + LEAST_WEIGHT) ** SCHMIDT_POWER


def _filter(vectors: np.ndarray) -> np.ndarray:
    """Turns a site to the basis that these vectors favour, and damps the other levels."""
    shares, basis = np.linalg.eigh(vectors.T @ vectors.conj())
    return (basis * (DAMPING + (1 - DAMPING) * shares / shares[-1])).conj().T
