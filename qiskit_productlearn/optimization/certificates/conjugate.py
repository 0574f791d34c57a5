"""Conjugate gradients for a nearly quadratic loss of 10⁷ variables, at one gradient a step.

At that size the history of L-BFGS costs as much to read as the gradient does to compute.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from qiskit_productlearn._threads import Map
from qiskit_productlearn.optimization.certificates.kernels import compiled
from qiskit_productlearn.optimization.certificates.tiles import aligned

# The first trial goes this many times the scaled gradient.
FIRST_LENGTH = 0.05
# A step goes at most this many times as far as its trial.
MAX_STRETCH = 3.0
# A trial that multiplies the loss by this much is taken back, and the next is this share as long.
OVERSHOOT, SHORTENING = 2.0, 0.3
# The vectors are shared among the threads in pieces of this many entries.
PIECE = 2**18


class Objective(Protocol):
    def gradient(self, point: np.ndarray, out: np.ndarray) -> float:
        """Write the gradient to ``out``, and return the loss."""

    def precondition(self, gradient: np.ndarray, out: np.ndarray) -> None:
        """Write a guess of the inverse Hessian times the gradient to ``out``."""


class ConjugateGradients:
    """A descent that changes ``point`` in place.

    A step takes the gradient at a trial point, and goes to where the slope would vanish if the loss
    were quadratic. The gradient there is interpolated. Its error does not add up, since the next
    trial's is exact.
    """

    def __init__(self, objective: Objective, point: np.ndarray, spread: Map) -> None:
        self.objective, self.point, self._spread = objective, point, spread
        self._gradient, self._change, self._scaled, self._direction = (
            aligned(point.shape, point.dtype.type) for _ in range(4)
        )
        self._direction[...] = 0
        self._pieces = [slice(first, first + PIECE) for first in range(0, len(point), PIECE)]
        self._length, self._curvature = FIRST_LENGTH, 0.0
        self.restart()

    def restart(self, *, momentum: bool = False) -> None:
        """Go on with a loss that has changed."""
        self.loss = self.objective.gradient(self.point, self._gradient)
        if not momentum:
            self._curvature = 0.0

    def step(self) -> None:
        self.objective.precondition(self._gradient, self._scaled)
        # The rule of Hestenes and Stiefel.
        turn = self._dot(self._scaled, self._change) if self._curvature else 0.0
        kept, length = turn / self._curvature if turn > 0 else 0.0, self._length
        point, direction, gradient = self.point, self._direction, self._gradient
        slope = sum(
            self._pass(_try_ahead, (point, direction, self._scaled, gradient), kept, length)
        )
        loss = self.objective.gradient(point, self._change)
        if slope >= 0 or not loss < OVERSHOOT * self.loss:
            point -= length * direction
            self._length *= SHORTENING if slope < 0 else 1
            self.restart()
            return
        self.loss = loss
        self._curvature = max(0.0, self._dot(direction, self._change) - slope)
        stretch = -slope / max(self._curvature, -slope / MAX_STRETCH)
        self._pass(_arrive, (point, direction, gradient, self._change), stretch, length)
        self._length *= stretch**0.5

    def _dot(self, first: np.ndarray, second: np.ndarray) -> float:
        return sum(map(float, self._pass(np.dot, (first, second))))

    def _pass(
        self, function: Callable[..., Any], vectors: Sequence[np.ndarray], *numbers: float
    ) -> list[Any]:
        """``function`` of each piece of the vectors, and of the numbers in their precision."""
        scalars = [self.point.dtype.type(number) for number in numbers]
        return self._spread(lambda p: function(*(v[p] for v in vectors), *scalars), self._pieces)


@compiled
def _try_ahead(
    point: np.ndarray,
    direction: np.ndarray,
    scaled: np.ndarray,
    gradient: np.ndarray,
    kept: float,
    length: float,
) -> float:
    """Turn the direction and move along it. Returns the slope at the start."""
    slope = 0.0
    for i in range(len(point)):
        direction[i] = kept * direction[i] - scaled[i]
        point[i] += length * direction[i]
        slope += direction[i] * gradient[i]
    return slope


@compiled
def _arrive(
    point: np.ndarray,
    direction: np.ndarray,
    gradient: np.ndarray,
    change: np.ndarray,
    stretch: float,
    length: float,
) -> None:
    """Go on from the trial, whose gradient is in ``change`` and gives way to the difference."""
    further = stretch * length - length
    for i in range(len(point)):
        point[i] += further * direction[i]
        change[i] -= gradient[i]
        gradient[i] += stretch * change[i]
