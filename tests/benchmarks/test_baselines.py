import math

import numpy as np
import pytest
from qiskit.quantum_info import Statevector, partial_trace

from benchmarks.baselines import tomography
from benchmarks.baselines.curves import Point, crossing
from benchmarks.baselines.spsa import Settings, pair_statistics, spsa, transfers
from benchmarks.baselines.tuning import Tuner
from benchmarks.harness import case
from qiskit_productlearn.states.product import ProductState


def test_pair_statistics_match_the_exact_distribution():
    state, basis = case("random", 5, 1), ProductState.random(5, 2)
    chances = Statevector(state.circuit).evolve(basis.to_circuit().inverse()).probabilities()
    shares = np.array([math.comb(5 - outcome.bit_count(), 2) / 10 for outcome in range(32)])
    mean = chances @ shares
    expected = (mean, chances @ shares**2 - mean**2)
    assert pair_statistics(transfers(state), basis.vectors.copy()) == pytest.approx(expected)


def test_published_spsa_solves_a_small_state():
    state = case("w", 4, 1)
    assert state.gap(spsa(state, Settings(), np.random.default_rng(0))) < 0.01
    assert Settings().usage.shots == 5 * (150 * 2 + 1) * 8192


@pytest.mark.parametrize("local", [False, True])
def test_tuning_keeps_to_the_budget(local):
    settings = Tuner("ghz", 3, 0.01, local=local, gains=True).tune(4000, generations=1)
    assert 1000 < settings.usage.shots <= 4000


def test_the_crossing_is_exact_where_the_gap_falls_as_one_over_the_shots():
    curve = [Point(n, n, 1, 10 * (n > 3000), 10, 30 / n) for n in (1000, 2000, 4000, 8000)]
    assert crossing(curve) == 3000
    assert crossing(curve[:2]) is None


def test_single_qubit_tomography_tends_to_the_marginals():
    state = case("trap", 4, 1)
    marginal = partial_trace(Statevector(state.circuit), [0, 1, 3]).data
    tops = tomography.exact_marginal_tops(state)
    assert abs(np.vdot(np.linalg.eigh(marginal)[1][:, -1], tops[2])) == pytest.approx(1)
    sampled = tomography.single_qubit_tomography(state, 10_000, np.random.default_rng(0))
    assert ProductState(sampled).fidelity(ProductState(tops)) > 0.999
