import itertools
import math
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from qiskit.quantum_info import Statevector, partial_trace

from benchmarks.baselines import tomography, tuning
from benchmarks.baselines.postselection import plain_schedule, postselect
from benchmarks.baselines.problems import Problem, problem
from benchmarks.baselines.spsa import Settings, Stage, local_cost, pair_tables, spsa
from benchmarks.harness import case
from qiskit_productlearn import ProductState, closest_product_state


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("shots", [1, 50])
@pytest.mark.parametrize("chain", [False, True])
def test_the_local_cost_has_the_exact_mean_and_variance(shots, chain, rng):
    reference, basis = case("random", 5, 1), ProductState.random(5, 2)
    chances = Statevector(reference.circuit).evolve(basis.to_circuit().inverse()).probabilities()
    pairs = list(itertools.pairwise(range(5)) if chain else itertools.combinations(range(5), 2))
    shares = np.array([np.mean([not (x >> i | x >> j) & 1 for i, j in pairs]) for x in range(32)])
    variance = (chances @ shares**2 - (chances @ shares) ** 2) / shots

    state, runs = Problem(reference.tensors, 1.0, chain), 10_000
    arguments = *state.flat, *pair_tables(state), basis.vectors.copy(), shots
    costs = [local_cost(*arguments, np.empty((3, 4), complex), rng) for _ in range(runs)]
    assert np.mean(costs) == pytest.approx(chances @ shares, abs=4 * math.sqrt(variance / runs))
    assert np.var(costs) == pytest.approx(variance, rel=0.1)


def test_published_spsa_solves_a_small_state(rng):
    state = problem("w 4", 1)
    assert state.gap(spsa(state, Settings(), rng)) < 0.01
    assert (Settings().shots, Settings().jobs) == (5 * (150 * 2 + 1) * 8192, 151)


def test_the_local_cost_leads_spsa_off_the_plateau(rng):
    state, main = problem("ghz 18", 1), Stage(step=0.5)
    assert state.gap(spsa(state, Settings(main, starts=1), rng)) > 0.4
    assert state.gap(spsa(state, Settings(main, Stage(500, step=10), starts=1), rng)) < 0.02


def test_spsa_solves_a_wide_trap_only_from_the_marginals(rng):
    state = problem("trap 100", 1)
    settings = Settings(Stage(2000, 4000, 0.3, 0.05, delay=50), starts=1)
    assert state.gap(spsa(state, settings, rng)) > 0.8
    assert state.gap(spsa(state, replace(settings, marginal_shots=1000), rng)) < 0.01


@pytest.mark.parametrize(("n", "shots"), [(32, 15_000), (100, 38_000)])
def test_post_selection_solves_the_trap_that_stops_the_marginals(n, shots, rng):
    state = problem(f"trap {n}", 1)
    assert state.gap(tomography.marginal_tops(state, shots // 3, rng)) > 0.1
    assert state.gap(postselect(state, plain_schedule(shots), rng)) < 0.02


def test_single_qubit_tomography_tends_to_the_marginals(rng):
    marginal = partial_trace(Statevector(case("trap", 4, 1).circuit), [0, 1, 3]).data
    top = tomography.marginal_tops(problem("trap 4", 1), 10_000, rng)[2]
    assert abs(np.vdot(np.linalg.eigh(marginal)[1][:, -1], top)) > 0.9999


def test_the_fast_estimate_is_that_of_qiskit_experiments():
    library = pytest.importorskip("qiskit_experiments.library")
    from qiskit_aer import AerSimulator

    experiment = library.StateTomography(case("random", 3, 1).circuit)
    data = experiment.run(AerSimulator(seed_simulator=1)).block_for_results()
    counts = np.zeros((3, 3, 3, 8))
    for circuit in data.data():
        # Its settings count Z, X, Y, and its strings end with qubit 0.
        axes = tuple((index - 1) % 3 for index in circuit["metadata"]["m_idx"])
        for outcome, count in circuit["counts"].items():
            counts[axes][int(outcome[::-1], 2)] = count
    assert (counts.sum(axis=-1) == tomography.DEFAULT_SHOTS).all()

    theirs = data.analysis_results("state", dataframe=True).iloc[0].value
    rows = tomography.estimate(counts.reshape(27, 8))
    assert 1 < len(rows) < 8
    assert rows.T @ rows.conj() == pytest.approx(theirs.reverse_qargs().data, abs=1e-9)
    best = ProductState(tomography.best_product(rows, np.random.default_rng(0)))
    assert best.fidelity(closest_product_state(theirs, seed=0).state) > 0.9999


@pytest.mark.parametrize("pure", [False, True])
def test_full_tomography_finds_the_best_product_state(pure, rng):
    state = problem("random 5", 1)
    assert state.gap(tomography.full_tomography(state, 1000, rng, pure=pure)) < 0.001


@pytest.mark.parametrize("name", tuning.METHODS)
def test_any_values_keep_to_the_budget(name, rng):
    method, state = tuning.METHODS[name], problem("ghz 4", 1)
    for budget in rng.integers(1000, 5000, 20).tolist():
        values = {key: rng.choice(limits) for key, limits in method.space.items()}
        plan = method.plan(values, budget, 4)
        with mock.patch.object(Problem, "measure", wraps=state.measure) as measure:
            method.run(state, plan, rng)
        measured = sum(len(call.args[1]) * call.args[2] for call in measure.call_args_list)
        assert budget / 2 < getattr(plan, "shots", measured) <= budget


def test_tuning_repairs_bad_values(rng):
    method, states = tuning.METHODS["SPSA"], [problem("ghz 4", seed) for seed in range(12)]
    method = replace(method, space=method.space | {"step": (0.0003, 0.3, 0.3)})

    def solved(values):
        plan = method.plan(values, 8000, 4)
        return sum(state.gap(spsa(state, plan, rng)) <= state.goal for state in states)

    assert solved({key: limits[2] for key, limits in method.space.items()}) <= 2
    assert solved(tuning.tune(method, states, 8000, 6)) >= 10
