"""Argument checks whose errors name the argument and its value."""

from collections.abc import Collection
from numbers import Integral, Real

# Every learner pays about 1/ε² shots for its final estimate: 10⁸ at this floor.
MIN_EPSILON = 1e-4


def check_fraction(name: str, value: object, *, allow_one: bool = False) -> None:
    """Require a real number in (0, 1), or in (0, 1] with ``allow_one``."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not (0 < float(value) < 1 or (allow_one and value == 1)):
        top = "at most 1" if allow_one else "below 1"
        raise ValueError(f"{name} must be above 0 and {top}, got {value!r}")


def check_epsilon(epsilon: float) -> None:
    """Require an accuracy that a measurement can afford."""
    check_fraction("epsilon", epsilon)
    if epsilon < MIN_EPSILON:
        raise ValueError(
            f"epsilon must be at least {MIN_EPSILON}, got {epsilon!r}: "
            "the shots needed grow as 1/epsilon^2"
        )


def check_count(name: str, value: object, *, minimum: int = 1) -> None:
    """Require an integer of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value!r}")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Require one of the named options."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
