"""Conjugate gradients for a nearly quadratic loss of 10⁷ variables, at one gradient a step.

At that size the history of L-BFGS costs as much to read as the gradient does to compute.
"""

from typing import Protocol

import numpy as np

from qiskit_productlearn._threads import Map

# The first trial goes this many times the scaled gradient.
FIRST_LENGTH = 0.05
# A step goes at most this many times as far as its trial.
MAX_STRETCH = 3.0
# A trial that multiplies the loss by this much is taken back, and the next is this share as long.
OVERSHOOT, SHORTENING = 2.0, 0.3
# The vectors are updated in pieces of this many entries, which fit the cache.
PIECE = 2**16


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
        self._gradient, self._change, self._scaled, self._direction = np.zeros(
            (4, len(point)), point.dtype
        )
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
        kept = self._dot(self._scaled, self._change) / self._curvature if self._curvature else 0.0
        kept, length = max(kept, 0.0), self._length

        def try_ahead(piece: slice) -> float:
            direction = self._direction[piece]
            direction *= kept
            direction -= self._scaled[piece]
            self.point[piece] += length * direction
            return float(direction @ self._gradient[piece])

        def compare(piece: slice) -> float:
            self._change[piece] -= self._gradient[piece]
            return float(self._direction[piece] @ self._change[piece])

        def arrive(piece: slice) -> None:
            self.point[piece] += (stretch - 1) * length * self._direction[piece]
            self._gradient[piece] += stretch * self._change[piece]

        def take_back(piece: slice) -> None:
            self.point[piece] -= length * self._direction[piece]

        slope = sum(self._spread(try_ahead, self._pieces))
        loss = self.objective.gradient(self.point, self._change)
        if slope >= 0 or not loss < OVERSHOOT * self.loss:
            self._spread(take_back, self._pieces)
            self._length *= SHORTENING if slope < 0 else 1
            self.restart()
            return
        self.loss, self._curvature = loss, max(0.0, sum(self._spread(compare, self._pieces)))
        stretch = -slope / max(self._curvature, -slope / MAX_STRETCH)
        self._spread(arrive, self._pieces)
        self._length *= stretch**0.5

    def _dot(self, first: np.ndarray, second: np.ndarray) -> float:
        return sum(self._spread(lambda piece: float(first[piece] @ second[piece]), self._pieces))
