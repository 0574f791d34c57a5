import numpy as np
import pytest
from scipy.stats import binom

from qiskit_productlearn.proofs.intervals import binomial_interval
from qiskit_productlearn.proofs.means import betting_interval


@pytest.mark.parametrize("delta", [0.01, 0.3])
def test_exact_coverage_of_two_valued_terms(delta):
    hits = np.arange(41)
    low, high = np.transpose(
        [betting_interval(np.where(np.arange(40) < k, 7, -3), (-3, 7), delta) for k in hits]
    )
    for rate in np.linspace(0, 1, 201):
        mean, chances = 10 * rate - 3, binom.pmf(hits, 40, rate)
        assert chances[low > mean].sum() <= delta / 2
        assert chances[high < mean].sum() <= delta / 2


def test_it_is_nearly_as_narrow_as_the_binomial_interval():
    exact = np.ptp(binomial_interval(3000, 10_000, 0.01))
    assert exact < np.ptp(betting_interval(np.arange(10_000) < 3000, (0, 1), 0.01)) < 1.5 * exact


def test_an_unseen_extreme_is_allowed_for():
    # A term of 1000 with chance 1/1000 is missed by 1000 terms a third of the time.
    low, high = betting_interval(np.zeros(1000), (-1, 1000), 0.01)
    assert -0.02 < low < 0
    assert high > 1
