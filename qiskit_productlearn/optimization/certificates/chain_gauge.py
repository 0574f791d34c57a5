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
SCHMIDT_POWER = 0.1
# Weights below this share of the largest are all scaled alike.
LEAST_WEIGHT = 1e-6
# A site's levels that no best product state uses are scaled by this. Errors near those states are
# the slowest to go, so they should count for more.
DAMPING = 0.9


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
        self.shapes = [tensor.shape for tensor in tensors]
        self.filters = [_filter(np.array(vectors)) for vectors in zip(*optima, strict=True)]
        self.identities = [np.linalg.norm(each, axis=1) ** 2 for each in self.filters]
        self._unfilters = [np.linalg.inv(each) for each in self.filters]
        self.gauges = [np.ones((1, 1)), *_gauges(plain, [shape[1] for shape in self.shapes])]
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

    def identity(self, sites: range) -> np.ndarray:
        """The diagonal of what the identity on these sites has become."""
        return functools.reduce(np.kron, [self.identities[site] for site in sites], np.ones(1))

    def restored(self, columns: np.ndarray, sites: range, cut: Cut = ()) -> np.ndarray:
        """``columns`` with the gauge undone on ``sites`` and on the bond after them.

        A V_S needs the conjugate gauge on the sites of its cut, where the last site is digit 1.
        """
        inverses = [
            self._unfilters[site].conj() if sites.stop - site in cut else self._unfilters[site]
            for site in sites
        ]
        restored, done = columns, 1
        for matrix in (*inverses, self.gauges[sites.stop]):
            restored = matrix @ restored.reshape(done, len(matrix), -1)
            done *= len(matrix)
        return restored.reshape(columns.shape)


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
