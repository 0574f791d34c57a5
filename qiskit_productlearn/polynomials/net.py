"""The polynomial optimiser's exhaustive search: the effective subspace, and a net over it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qiskit_productlearn.polynomials.terms import Polynomial, Tensors, restricted, score

# Cells evaluated at a time, to keep the temporary arrays in cache.
CHUNK = 4096
# The cells of each level that are offered to the local search.
PROMISING_CELLS = 8
# Covers rounding errors, so that a cell which only touches the domain is kept.
ROUNDING = 1e-9


def tensor_norm(tensor: np.ndarray) -> float:
    """An upper bound on |⟨T, u₁ ⊗ u₂ ⊗ …⟩| over unit vectors."""
    if tensor.ndim < 2:
        return float(np.linalg.norm(tensor))
    flat = tensor.reshape(len(tensor), -1)
    return math.sqrt(max(0.0, np.linalg.eigvalsh(flat @ flat.conj().T)[-1]))


class EffectiveSubspace:
    """The directions of ``kernel`` in order of their effect on f, from the flattenings' SVD.

    Attributes:
        directions: Orthonormal columns, the most important first.
    """

    def __init__(self, tensors: Tensors, kernel: np.ndarray, radius: float) -> None:
        grams, weights = [], []
        for (j, k), tensor in tensors.items():
            # A symmetric tensor has one flattening for its x* axes and one for its x axes.
            for count, side in ((j, tensor), (k, tensor.T.conj())):
                if count:
                    flat = side.reshape(len(side), -1)
                    grams.append(kernel.conj().T @ (flat @ flat.conj().T) @ kernel)
                    weights.append(count * radius ** (j + k))
        self._weights = np.array(weights)
        order = np.linalg.eigh(np.tensordot(self._weights**2, grams, axes=1))[1][:, ::-1]
        self._grams = order.conj().T @ np.array(grams) @ order
        self.directions = kernel @ order

    def loss(self, kept: int) -> float:
        """The most that f changes when x loses its part beyond the first ``kept`` directions."""
        if kept == self.directions.shape[1]:
            return 0.0
        tops = np.linalg.eigvalsh(self._grams[:, kept:, kept:])[:, -1]
        return float(self._weights @ np.sqrt(np.maximum(tops, 0)))


@dataclass(frozen=True, eq=False)
class Region:
    """The points x = offset + basis·y + filler·w with low ≤ ‖(y, w)‖ ≤ high and ‖x‖∞ ≤ max_entry.

    The columns of ``basis`` and ``filler`` are orthonormal, and orthogonal to ``offset``.
    """

    offset: np.ndarray
    basis: np.ndarray
    filler: np.ndarray
    low: float
    high: float
    max_entry: float


class Net:
    """A net over a region's y, refined only where the answer can still lie.

    Each point stands for a box, on which Taylor's theorem bounds f(offset + basis·y).
    """

    def __init__(self, tensors: Tensors, region: Region, modulus: bool) -> None:
        self._region, self._modulus = region, modulus
        self._height = float(np.linalg.norm(region.offset))
        frame = np.column_stack([region.offset / (self._height or 1), region.basis])
        reduced = restricted(tensors, frame)
        self._polynomial = Polynomial(frame.shape[1], reduced)
        self._norms = [(j + k, tensor_norm(t)) for (j, k), t in reduced.items() if j + k > 1]
        # The filler can make up any missing length.
        self._low = 0.0 if region.filler.size else region.low
        windings = {j - k for j, k in tensors}
        self._phase_free = not self._height and len(windings) == 1 and (modulus or windings == {0})

    def search(self, good_enough: Callable[[np.ndarray], float], budget: int) -> tuple[float, int]:
        """An upper bound on f(offset + basis·y), −∞ for an empty region, and the cells it took.

        Args:
            good_enough: Is shown promising points as rows, and returns the bound below which a
                cell needs no refining.
            budget: The most cells to evaluate. Running out leaves a weaker bound.
        """
        region = self._region
        half = np.full(2 * region.basis.shape[1], region.high)
        if self._phase_free:
            half[1] = 0
        centres = np.zeros((1, len(half)))
        target, settled, spent = good_enough(region.offset[None]), -math.inf, 0
        while True:
            parts = [
                self._bounds(centres[i : i + CHUNK], half) for i in range(0, len(centres), CHUNK)
            ]
            bounds = np.concatenate(parts)
            spent += len(centres)
            axis = int(np.argmax(half))
            if axis == 0 and spent > 1 and bounds.max() > target:
                best = centres[np.argsort(-bounds)[:PROMISING_CELLS]].view(complex)
                target = good_enough(region.offset + best @ region.basis.T)
            unsettled = bounds > target
            settled = max(settled, bounds[~unsettled].max(initial=-math.inf))
            centres = centres[unsettled]
            if not len(centres) or spent + 2 * len(centres) > budget or half[axis] < ROUNDING:
                return float(max(settled, bounds.max())), spent
            half[axis] /= 2
            shift = half[axis] * np.eye(len(half))[axis]
            centres = np.concatenate([centres - shift, centres + shift])

    def _bounds(self, centres: np.ndarray, half: np.ndarray) -> np.ndarray:
        """For each box, the most that f reaches on its feasible part."""
        bounds = np.full(len(centres), -math.inf)
        possible = self._touches(centres, half)
        if not possible.any():
            return bounds
        centres = centres[possible]
        points = np.column_stack([np.full(len(centres), self._height), centres.view(complex)])
        values, plain, starred = self._polynomial(points)
        plain, starred = plain[:, 1:], starred[:, 1:]
        value, gradient = score(values, plain, starred, self._modulus)
        slope = np.ascontiguousarray(gradient).view(float)
        reach, squares = np.linalg.norm(half), np.sum(centres**2, axis=1)

        # A Lagrange multiplier for the norm cancels the radial slope, which the shell blocks.
        pull = np.sum(slope * centres, axis=1) / (2 * np.maximum(squares, ROUNDING))
        room = np.where(pull > 0, self._region.high**2, self._low**2 - reach**2) - squares
        rise = np.minimum(
            abs(slope) @ half, abs(slope - 2 * pull[:, None] * centres) @ half + pull * room
        )
        if self._modulus:
            # A change at right angles to f adds to |f| at second order, unless |f| is near zero.
            change = reach * (np.linalg.norm(plain, axis=1) + np.linalg.norm(starred, axis=1))
            sideways = reach * np.linalg.norm(score(1j * values, plain, starred, True)[1], axis=1)
            bent = rise + sideways**2 / (2 * np.maximum(value - change, 1e-100))
            rise = np.where(value > change, np.minimum(bent, change), change)
        radius = np.sqrt(self._height**2 + np.maximum(squares, self._region.high**2))
        bend = sum(
            math.comb(degree, 2) * norm * radius ** (degree - 2) for degree, norm in self._norms
        )
        bounds[possible] = value + rise + bend * reach**2
        return bounds

    def _touches(self, centres: np.ndarray, half: np.ndarray) -> np.ndarray:
        """False for the boxes that certainly hold no feasible point."""
        region = self._region
        nearest = np.sum(np.maximum(abs(centres) - half, 0) ** 2, axis=1)
        farthest = np.sum((abs(centres) + half) ** 2, axis=1)
        spare = region.high**2 * (1 + ROUNDING) - nearest
        possible = (spare >= 0) & (farthest >= self._low**2 * (1 - ROUNDING))
        if math.isfinite(region.max_entry):
            entries = abs(region.offset + centres.view(complex) @ region.basis.T)
            play = abs(region.basis) @ abs(half.view(complex))
            filled = np.outer(np.sqrt(np.maximum(spare, 0)), np.linalg.norm(region.filler, axis=1))
            possible &= np.all(entries - play - filled <= region.max_entry * (1 + ROUNDING), axis=1)
            if not region.filler.size:
                longest = np.sum(np.minimum(entries + play, region.max_entry) ** 2, axis=1)
                possible &= longest >= (self._height**2 + region.low**2) * (1 - ROUNDING)
        return possible
