import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit_aer.noise import NoiseModel, ReadoutError

from qiskit_productlearn.execution.source import StateSource
from qiskit_productlearn.learners.product.closest import learn_product_state
from qiskit_productlearn.protocol.batch import Batch, Experiment, Usage
from qiskit_productlearn.protocol.budget import OutOfShots
from qiskit_productlearn.simulation import simulator
from tests.support import adaptive_plan, bases, chain, run_plan


def misreading(zero, one):
    model = NoiseModel()
    model.add_all_qubit_readout_error(ReadoutError([[1 - zero, zero], [one, 1 - one]]))
    return model


@pytest.mark.parametrize(
    "options",
    [{"seed": -1}, {"seed": 1.5}, {"seed": "1"}, {"callback": 3}, {"progress": "yes"}],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        run_plan(StateSource(chain(2)), adaptive_plan, **options)


def test_known_state_is_pointed_to_the_solver():
    with pytest.raises(TypeError, match="closest_product_state"):
        learn_product_state(np.array([1, 0]))


def test_generator_as_seed():
    source, rng = StateSource(chain(2)), np.random.default_rng(1)
    first, second = (run_plan(source, adaptive_plan, rng)[0] for _ in range(2))
    assert not np.array_equal(first, second)
    assert np.array_equal(first, run_plan(source, adaptive_plan, np.random.default_rng(1))[0])


def test_callback_sees_every_step():
    steps = []
    run_plan(StateSource(chain(2)), adaptive_plan, callback=steps.append)
    assert [step.usage for step in steps] == [Usage(100 * k, 5 * k, k) for k in range(1, 5)]


@pytest.mark.parametrize(
    ("progress", "place", "shown"),
    [
        (None, "pipe", False),
        (None, "terminal", True),
        (None, "notebook", True),
        (True, "pipe", True),
        (False, "terminal", False),
    ],
)
@pytest.mark.parametrize("max_shots", [None, 1000])
def test_progress_bar(progress, place, shown, max_shots, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: place == "terminal")
    shell = SimpleNamespace(kernel=None) if place == "notebook" else None
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    run_plan(StateSource(chain(2), max_shots=max_shots), adaptive_plan, progress=progress)
    out, err = capsys.readouterr()
    assert not out
    assert ("step 2" in err and "jobs: 4" in err) if shown else not err


def test_the_bar_moves_within_a_simulated_job(capsys, monkeypatch):
    monkeypatch.setattr(simulator, "TASK_SHOTS", 100)

    def plan(run):
        yield Batch((Experiment(bases(3, 2)),), 100)

    run_plan(StateSource(chain(2)), plan, progress=True)
    shown = re.findall(r"(\d+) shots", capsys.readouterr().err)
    assert list(dict.fromkeys(shown)) == ["0", "100", "200", "300"]


def test_cap_is_per_call_and_includes_the_calibration():
    def greedy(run):
        try:
            while True:
                yield Batch((Experiment(bases(2, 2)),), 100)
        except OutOfShots:
            return run.budget.usage.shots, run.readout.shots

    source = StateSource(chain(2), max_shots=1100, mitigate_readout=True)
    assert [run_plan(source, greedy) for _ in range(2)] == [(1020, 110)] * 2


def test_uncaught_lack_of_shots_is_a_clear_error():
    with pytest.raises(ValueError, match="max_shots=250 is too small for test: after 200 shots"):
        run_plan(StateSource(chain(2), max_shots=250), adaptive_plan)


def test_calibration_finds_the_flip_rates():
    def plan(run):
        return run.readout
        yield

    source = StateSource(chain(3), noise_model=misreading(0.02, 0.1), mitigate_readout=True)
    assert run_plan(source, plan).flips == pytest.approx(np.tile([0.02, 0.1], (3, 1)), abs=0.03)


@pytest.mark.parametrize(
    ("qubits", "options", "message"),
    [
        (2, {"max_shots": 300}, "needs max_shots of 500"),
        (2, {"noise_model": misreading(0.0, 0.5)}, "cannot be mitigated"),
        (20, {"noise_model": misreading(0.3, 0.0)}, "times the shots"),
    ],
)
def test_hopeless_mitigation_is_refused(qubits, options, message):
    with pytest.raises(ValueError, match=message):
        run_plan(StateSource(chain(qubits), mitigate_readout=True, **options), adaptive_plan)
