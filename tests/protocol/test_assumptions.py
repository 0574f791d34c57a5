import numpy as np
import pytest
from scipy.stats import binom

from qiskit_productlearn.estimation.fidelity import checked_fidelity
from qiskit_productlearn.protocol import assumptions
from qiskit_productlearn.protocol.assumptions import add_calibration, check_repeat
from qiskit_productlearn.protocol.run import Run


def misread(rng, true, rate, pairs=0.0):
    bits = true ^ (rng.random(true.shape) < rate)
    together = rng.random(bits[..., 1:].shape) < pairs
    bits[..., 1:] ^= together
    bits[..., :-1] ^= together
    return bits


def calibrate(run, shots, rate, pairs=0.0):
    true = np.broadcast_to(np.array([False, True])[:, None, None], (2, shots, run.num_qubits))
    return add_calibration(run, misread(run.rng, true, rate, pairs))


@pytest.mark.parametrize(
    ("qubits", "shots", "rate"), [(2, 50, 0.3), (3, 300, 0.002), (20, 1000, 0.02), (80, 50, 0.04)]
)
def test_false_alarms_are_about_as_rare_as_stated(qubits, shots, rate, monkeypatch):
    monkeypatch.setattr(assumptions, "FALSE_ALARM", 0.005)
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(150):
        run = Run(qubits, rng)
        checked_fidelity(run, rng.random((10 * shots, 1)) < rate, 0.01)
        calibrate(run, shots, rate)
        calibrate(run, 2 * shots, rate)
        alarms += not run.sound
    # Six tests a run.
    assert alarms <= 2 * 6 * 0.005 * 150


@pytest.mark.parametrize("fidelity", [0.05, 0.5, 0.9])
def test_pair_flips_are_found_and_the_interval_allows_for_them(fidelity):
    rng = np.random.default_rng(1)
    for _ in range(5):
        run = Run(12, rng)
        calibrate(run, 20_000, 0.01, pairs=0.01)
        # The rest of the weight is on a string that a pair flip turns to zeros.
        true = np.zeros((20_000, 12), bool)
        true[:, 4:6] = rng.random((20_000, 1)) > fidelity
        estimate = checked_fidelity(run, misread(rng, true, 0.01, pairs=0.01), 0.01)
        assert "together" in run.caveats[0]
        assert not run.sound
        assert estimate.interval[0] <= fidelity <= estimate.interval[1]
        assert estimate.value == pytest.approx(fidelity, abs=0.03)
        assert estimate.error < 0.07
        assert not estimate.misses(0.01)


@pytest.mark.parametrize("later", [np.full(20, 0.014), np.where(np.arange(20) == 7, 0.025, 0.01)])
def test_a_drifted_calibration_is_replaced(later):
    run = Run(20, np.random.default_rng(2))
    calibrate(run, 5000, 0.01)
    assert calibrate(run, 5000, 0.01).shots == 10_000
    assert run.sound
    assert calibrate(run, 5000, later).shots == 5000
    assert "drifted" in run.caveats[0]


def test_shots_that_vary_together_get_a_wider_interval():
    rng, misses = np.random.default_rng(3), 0
    for _ in range(400):
        run = Run(1, rng)
        chances = rng.uniform(0.6, 1.0, 32).repeat(300)
        low, high = checked_fidelity(run, (rng.random(9600) > chances)[:, None], 0.05).interval
        misses += not low <= 0.8 <= high
        assert not run.sound
    assert misses <= binom.isf(0.01, 400, 0.05)


def test_only_disjoint_intervals_contradict():
    run = Run(1, np.random.default_rng(0))
    check_repeat(run, (0.1, 0.3), (0.29, 0.5))
    assert run.sound
    check_repeat(run, (0.31, 0.5), (0.1, 0.3))
    assert not run.sound
