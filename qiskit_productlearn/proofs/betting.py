"""Confidence bounds on the mean of bounded scores that hold however the experiment is stopped.

Let scores Xᵢ ≥ a each have the mean μ, given the earlier ones, and let each cushion cᵢ > 0 be
chosen from earlier scores only. The capital

    K(m) = ∏ (cᵢ + Xᵢ − a)/(cᵢ + m − a)

is at m = μ a positive martingale that starts at 1. By Ville's inequality it ever reaches 1/δ with
chance δ at most. It falls with m, so every m at which it has reached 1/δ lies below μ. This is a
betting bound in the sense of Waudby-Smith and Ramdas (2024). The cushions decide only its width.
"""

import math

import numpy as np
from scipy.optimize import brentq


def log_capital(scores: np.ndarray, cushions: np.ndarray, floor: float, mean: float) -> float:
    """ln K(``mean``), for a ``mean`` of ``floor`` or more."""
    return float(np.log1p((scores - mean) / (cushions + mean - floor)).sum())


def mean_lower_bound(scores: np.ndarray, cushions: np.ndarray, floor: float, delta: float) -> float:
    """A value that exceeds μ with chance ≤ ``delta``. Negate the scores for an upper bound."""

    def surplus(mean: float) -> float:
        return log_capital(scores, cushions, floor, mean) + math.log(delta)

    if surplus(floor) <= 0:
        return floor
    return float(brentq(surplus, floor, scores.max()))


def growth(variance: float, reach: float, error: float) -> float:
    """About what a score adds to ln K(μ − ``error``), with the cushion ``variance``/``error``.

    That cushion is the best for scores of two values. ``reach`` is μ − a.
    """
    stake = error / (variance + error * reach)
    return stake * error - stake**2 * variance / 2
