"""Finite-sample confidence bounds."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import betaincinv, rel_entr


def binomial_upper(hits: ArrayLike, shots: ArrayLike, delta: float) -> np.ndarray:
    """The exact (Clopper–Pearson) upper bound on a probability; wrong with chance ≤ ``delta``."""
    count = np.asarray(hits, dtype=float)
    misses = np.asarray(shots, dtype=float) - count
    return np.where(misses > 0, 1 - betaincinv(np.maximum(misses, 1e-9), count + 1, delta), 1.0)


def binomial_lower(hits: ArrayLike, shots: ArrayLike, delta: float) -> np.ndarray:
    """The exact lower bound on a probability; wrong with chance ≤ ``delta``."""
    return 1 - binomial_upper(np.asarray(shots) - np.asarray(hits), shots, delta)


def binomial_interval(hits: float, shots: int, delta: float) -> tuple[float, float]:
    """The exact two-sided interval; it misses with chance ≤ ``delta``."""
    return (
        float(binomial_lower(hits, shots, delta / 2)),
        float(binomial_upper(hits, shots, delta / 2)),
    )


def bernstein_deviation(variance: float, reach: float, shots: int, delta: float) -> float:
    """How far a mean of independent terms can fall to one side, except with chance ``delta``.

    ``variance`` bounds the average variance of a term and ``reach`` its distance from its mean.
    """
    log = math.log(1 / delta)
    linear = reach * log / (3 * shots)
    return linear + math.sqrt(linear**2 + 2 * variance * log / shots)


def bounded_mean_upper(mean: float, shots: int, delta: float) -> float:
    """Hoeffding's relative-entropy upper bound on the mean of independent terms in [0, 1]."""

    def slack(top: float) -> float:
        return shots * (rel_entr(mean, top) + rel_entr(1 - mean, 1 - top)) + math.log(delta)

    nearly_one = 1 - 1e-12
    if mean >= nearly_one or slack(nearly_one) <= 0:
        return 1.0
    return float(brentq(slack, mean, nearly_one))
