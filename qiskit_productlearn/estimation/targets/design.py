"""Random settings, and a bounded score for each shot whose mean is a fidelity."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Costs are forecast for a device that reaches this fidelity. The variance between its settings
# is that of stabilizers whose means differ by about 0.1.
TYPICAL_FIDELITY = 0.85
TYPICAL_BETWEEN = 0.01


class Draw(NamedTuple):
    """(settings, n, 2) bases, and what turns their (settings, shots, n) bits into scores."""

    bases: np.ndarray
    score: Callable[[np.ndarray], np.ndarray]


class Spread(NamedTuple):
    """The mean of a score, and its variances between settings and within one."""

    mean: float
    between: float
    within: float

    def variance(self, shots: int) -> float:
        """The variance of the mean of one setting's shots."""
        return self.between + self.within / shots


class Design(ABC):
    """An estimator of ⟨ψ|ρ|ψ⟩ for one ψ and every ρ.

    Attributes:
        floor, top: No score lies outside them.
        bias: How far the mean score can be from the fidelity.
        typical: The spread to expect. Only costs depend on it.
    """

    floor: float
    top: float
    bias = 0.0
    typical: Spread

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> Draw:
        """Independent settings."""


class ProductDesign(Design):
    """A product state is measured in its own basis. ``expected`` is a guess at its fidelity."""

    floor, top = 0.0, 1.0

    def __init__(self, vectors: np.ndarray, expected: float) -> None:
        self._vectors = vectors
        self.typical = Spread(expected, 0.0, expected * (1 - expected))

    def draw(self, rng: np.random.Generator, count: int) -> Draw:
        return Draw(np.tile(self._vectors, (count, 1, 1)), lambda bits: 1.0 - bits.any(axis=2))
