import numpy as np
import pytest

from qiskit_productlearn.proofs.betting import growth, log_capital, mean_lower_bound
from qiskit_productlearn.proofs.entanglement import entanglement_lower_bound, readout_inflation


@pytest.mark.parametrize("chance", [0.02, 0.5])
def test_the_bound_holds_at_all_times_and_is_not_slack(chance):
    """The rare score is the low one, which a sample's own variance overlooks."""
    rng, mean, cushions = np.random.default_rng(0), 1 - 4 * chance, np.full(200, 8 * chance)
    runs = np.where(rng.random((600, 200)) < chance, -3.0, 1.0)
    wrong = [
        any(mean_lower_bound(run[:n], cushions[:n], -3, 0.2) > mean for n in (20, 60, 200))
        for run in runs
    ]
    assert 0.01 < np.mean(wrong) < 0.2


def test_the_growth_forecasts_the_capital():
    scores = np.random.default_rng(0).uniform(0, 1, 400_000)
    won = log_capital(scores, np.full(len(scores), 1 / 12 / 0.05), 0, 0.45) / len(scores)
    assert won == pytest.approx(growth(1 / 12, 0.5, 0.05), rel=0.05)


def test_the_lower_bound_is_exact_for_a_dephased_ghz_state():
    for coherence in (0, 0.3, 0.8, 1):
        exact = (1 - np.sqrt(1 - coherence**2)) / 2
        assert entanglement_lower_bound((1 + coherence) / 2, 0.5) == pytest.approx(exact)
    assert entanglement_lower_bound(0.3, 0.5) == 0


def test_the_inflation_is_reached_by_a_lopsided_readout():
    """Two qubits along (1, 1, 1), whose 1 decays, and the state with XZ = ZX = YY = 1."""
    seen = 0.8 / np.sqrt(3) + 0.2
    assert (1 + 3 * seen**2) / 4 == pytest.approx(readout_inflation(np.full(2, 3**0.5), 0.2) / 2)
    assert readout_inflation(np.zeros(5), 0.2) == 1
