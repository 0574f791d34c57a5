"""A confidence interval for a bounded mean that adapts to the terms' real variance.

Let y₁ … y_N ≥ 0 be independent, with means whose average is μ. For a fixed stake c in (0, 1) the
wealth W(m) = ∏(1 − c + c·yᵢ/m) has E W(μ) = ∏(1 − c + c·E yᵢ/μ) ≤ 1, since a geometric mean is at
most the arithmetic one. So has an average of W over stakes, and by Markov's inequality it reaches
1/δ at m = μ with chance at most δ. W falls with m, so every m at which it does is ruled out. This
is the betting bound of Waudby-Smith and Ramdas (arXiv:2010.09686), with constant stakes.
"""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

# Stakes halve from this one down to 1/√N, which suits terms as spread out as their range allows.
TOP_STAKE = 0.9
ROUNDING = 1e-9


def betting_interval(
    terms: np.ndarray, limits: tuple[float, float], delta: float
) -> tuple[float, float]:
    """Holds the average mean of independent terms, except with chance ``delta``.

    Args:
        limits: The least and the greatest value that a term could have had.
    """
    low, high = limits
    values, counts = np.unique(np.asarray(terms, float), return_counts=True)
    return (
        low + _lower(np.maximum(values - low, 0), counts, delta / 2),
        high - _lower(np.maximum(high - values, 0), counts, delta / 2),
    )


def _lower(values: np.ndarray, counts: np.ndarray, delta: float) -> float:
    mean = float(np.average(values, weights=counts))
    stakes = TOP_STAKE / 2 ** np.arange(1 + int(math.log2(counts.sum()) / 2))

    def evidence(guess: float) -> float:
        returns = values / guess - 1
        wealth = [counts @ np.log1p(stake * returns) for stake in stakes]
        return float(logsumexp(wealth)) + math.log(delta / len(stakes))

    if mean <= ROUNDING or evidence(ROUNDING) <= 0:
        return 0.0
    return float(brentq(evidence, ROUNDING, mean, xtol=ROUNDING)) - ROUNDING
