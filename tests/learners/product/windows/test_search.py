import math

import numpy as np
import pytest

from benchmarks.fast_sampler import simulate
from benchmarks.shallow_states import Shallow, shallow
from qiskit_productlearn.circuits import examples
from qiskit_productlearn.fitting.shots import Shots
from qiskit_productlearn.learners.product.windows.marginals import Marginals
from qiskit_productlearn.learners.product.windows.search import (
    choose_sweep,
    propose,
    refine,
    search_cost,
)
from qiskit_productlearn.protocol.batch import Usage
from qiskit_productlearn.protocol.budget import Budget
from qiskit_productlearn.protocol.run import Run
from qiskit_productlearn.states.qubits import PAULI_BASES


def pilot(state, shots=8):
    bases = PAULI_BASES[state.rng.integers(3, size=(729, len(state.labels)))]
    return Shots.of([(bases, state.measure(bases, shots))])


def refined(state, epsilon=0.02, **limits):
    run = Run(len(state.labels), np.random.default_rng(0), budget=Budget(**limits))
    shots, budget = pilot(state), run.budget
    start = propose(shots, state.coupling, run.rng)
    planner = refine(run, shots, start, state.coupling, epsilon)
    try:
        batch = next(planner)
        while True:
            budget.usage += Usage(batch.total_shots, batch.settings, 1)
            budget.shots_left -= batch.total_shots
            budget.rounds_left -= 1
            batch = planner.send([state.measure(batch.experiments[0].bases, batch.shots)])
    except StopIteration as finished:
        return start, finished.value, budget


def test_refining_comes_close_to_a_known_optimum():
    state = shallow("cluster", 24, 1000)
    start, best, budget = refined(state)
    assert state.log_fidelity(best.vectors) > -12 * math.log(2) - 0.005 * 24
    assert state.log_fidelity(best.vectors) > state.log_fidelity(start.vectors)
    assert budget.usage.shots <= search_cost(24, 0.02).shots
    assert not budget.cut_short


@pytest.mark.parametrize(
    ("limits", "shots", "jobs", "cut_short"),
    [
        ({"shots_left": 9000, "reserve": 4000}, 5000, 1, True),
        ({"rounds_left": 2, "reserve": 1}, 48_000, 1, False),
        ({"rounds_left": 1, "reserve": 1}, 0, 0, True),
        ({"shots_left": 100, "reserve": 100}, 0, 0, True),
        ({"shots_left": 100}, 100, 1, True),
    ],
)
def test_refining_fits_its_budget(limits, shots, jobs, cut_short):
    budget = refined(shallow("brickwork", 8, 1000), **limits)[2]
    assert 0.9 * shots <= budget.usage.shots <= shots
    assert (budget.usage.jobs, budget.cut_short) == (jobs, cut_short)


@pytest.mark.parametrize("name", ["ghz", "w", "decoy"])
def test_symmetric_states_are_long_ranged(name):
    tensors = simulate(getattr(examples, name)(16))
    state = Shallow(tensors, np.arange(16), [], 0.0, None, np.random.default_rng(0))
    assert choose_sweep(Marginals(pilot(state)), None)[1]


@pytest.mark.parametrize("name", ["brickwork", "heisenberg"])
def test_a_chain_is_long_ranged_only_against_the_wrong_coupling(name):
    state = shallow(name, 16, 1000)
    marginals = Marginals(pilot(state))
    assert not choose_sweep(marginals, state.coupling)[1]
    assert choose_sweep(marginals, None)[1]
