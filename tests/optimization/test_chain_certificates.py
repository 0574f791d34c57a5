"""The search for a chain's certificate. What it finds is checked in ``tests/proofs``."""

import math

import numpy as np
import pytest
from qiskit.quantum_info import Statevector
from threadpoolctl import threadpool_limits

from qiskit_productlearn import MatrixProductState, closest_product_state, examples
from qiskit_productlearn._threads import in_turn
from qiskit_productlearn.optimization.certificates import chain, chain_loss, chain_shapes, conjugate
from qiskit_productlearn.optimization.certificates.chain_gauge import GaugedChain
from qiskit_productlearn.proofs.chains import checked_chain_bound
from tests.chains import CHAINS, random_chain, solved


def searched(state, tolerance, seconds, overtime=0.0, lost=0.0):
    """The gap that the search proves, and its window."""
    best = closest_product_state(state, seed=0, starts=64, tolerance=0.99)
    tensors = [tensor[:, :, None] for tensor in state.tensors]
    links = chain.find_chain_certificate(
        tensors, [best.state.vectors], tolerance, seconds, overtime, lost
    )
    return checked_chain_bound(tensors, links) - best.log_fidelity, len(tensors) - len(links)


@pytest.mark.parametrize("shape", CHAINS)
@pytest.mark.parametrize("window", [0, 2])
@pytest.mark.parametrize("conceded", [False, True])
def test_the_gradient_is_that_of_the_loss(shape, window, conceded):
    tensors, _, vectors = solved(*shape)
    loss = chain_loss.ChainLoss(GaugedChain(tensors, [vectors]), window, in_turn)
    point, rng = loss.start(), np.random.default_rng(0)
    loss.remember(point)
    if conceded:
        loss.excess(point)
        loss.concede(0.5)
    gradient, unused = np.empty((2, len(point)), np.float32)
    loss.gradient(point, gradient)
    for _ in range(3):
        step = 2e-3 * rng.standard_normal(len(point), dtype=np.float32)
        rise = loss.gradient(point + step, unused) - loss.gradient(point - step, unused)
        assert rise == pytest.approx(2 * gradient @ step, rel=0.01, abs=3e-4)


def test_a_chain_of_qutrits_has_columns_enough_to_close_its_gap():
    tensors = [tensor[:, :, 0] for tensor in random_chain((3,) * 12, 3, 1, 0)]
    assert 0 < searched(MatrixProductState(tensors), 0.005, 5)[0] <= 0.005


def test_sites_that_are_stacked_have_the_gradient_of_single_ones(monkeypatch):
    tensors, _, vectors = solved(*CHAINS[0])
    gauged, slopes = GaugedChain(tensors, [vectors]), []
    for entries in (1, 2**16):
        monkeypatch.setattr(chain_shapes, "STACK_ENTRIES", entries)
        loss = chain_loss.ChainLoss(gauged, 1, in_turn)
        point = loss.start()
        gradient = np.empty_like(point)
        value = loss.gradient(point, gradient)
        slopes.append((len(list(chain_shapes.stacks(gauged.shapes, 1))), value, np.sort(gradient)))
    (many, value, gradient), (few, stacked_value, stacked_gradient) = slopes
    assert few < many
    assert value == pytest.approx(stacked_value)
    assert np.allclose(gradient, stacked_gradient, atol=1e-6)


class Quartic:
    """½‖Mx − 1‖² + weight·‖x‖⁴."""

    def __init__(self, weight):
        self.matrix, self.weight = np.random.default_rng(0).normal(size=(30, 12)), weight

    def gradient(self, point, out):
        residual = self.matrix @ point - 1
        out[:] = residual @ self.matrix + 4 * self.weight * (point @ point) * point
        return residual @ residual / 2 + self.weight * (point @ point) ** 2

    def precondition(self, gradient, out):
        out[:] = gradient * np.linspace(0.1, 1, 12)


def test_conjugate_gradients_solve_a_quadratic_in_about_as_many_steps_as_it_has_variables():
    problem = Quartic(0)
    descent = conjugate.ConjugateGradients(problem, np.zeros(12), in_turn)
    for _ in range(16):
        descent.step()
    assert np.allclose(descent.point, np.linalg.lstsq(problem.matrix, np.ones(30))[0], atol=1e-7)


def test_conjugate_gradients_recover_from_steps_that_are_far_too_long():
    problem, gradient = Quartic(1e4), np.empty(12)
    descent = conjugate.ConjugateGradients(problem, np.ones(12), in_turn)
    for _ in range(200):
        descent.step()
    problem.gradient(descent.point, gradient)
    assert np.linalg.norm(gradient) < 1e-5


def test_the_window_grows_until_a_random_chain_is_within_the_tolerance():
    gap, window = searched(MatrixProductState.random(24, 4, 3), 0.01, 5)
    assert 0 < gap <= 0.01
    assert window >= 2


def test_a_window_that_stalls_short_of_the_tolerance_is_widened(monkeypatch):
    """Even though it was expected to get there."""
    monkeypatch.setattr(chain._WindowSearch, "_wider_pays", lambda *_: False)
    gap, window = searched(MatrixProductState.random(16, 3, 3), 0.02, 5)
    assert 0 < gap <= 0.02
    assert window >= 1


def test_overtime_brings_a_bound_that_is_near_to_tight_and_no_further():
    state, tight = MatrixProductState.random(24, 4, 3), 24 * chain.TIGHT_GAP
    assert searched(state, 1e-5, 0.4)[0] > tight
    assert tight / 4 < searched(state, 1e-5, 0.4, overtime=20)[0] <= tight
    assert searched(state, 1e-5, 0.4, overtime=20, lost=0.7 * tight)[0] <= 0.3 * tight


@pytest.mark.parametrize("bond", [2, 16])
def test_a_bound_that_is_tight_or_hopeless_gets_no_overtime(bond):
    state = MatrixProductState.random(16, bond, 3)
    assert searched(state, 1e-9, 0.6) == searched(state, 1e-9, 0.6, overtime=100)


@pytest.mark.parametrize("make", [examples.ghz, examples.w, examples.cluster])
def test_chains_with_ties_and_exact_zeros_get_a_true_bound(make):
    state = MatrixProductState.from_statevector(Statevector(make(12)))
    assert 0 <= searched(state, 1e-3, 0.5)[0] < 0.5


def test_threads_change_no_bit_of_the_certificate(monkeypatch):
    monkeypatch.setattr(chain_shapes, "THREADED_SECONDS", 0)
    monkeypatch.setattr(chain_shapes, "STACK_ENTRIES", 1)
    monkeypatch.setattr(conjugate, "PIECE", 500)
    tensors, optimum, vectors = solved(*CHAINS[0])
    bounds = set()
    for count in (1, 3):
        with threadpool_limits(count):
            links = chain.find_chain_certificate(tensors, [vectors], 0.01, 1)
        bounds.add(checked_chain_bound(tensors, links))
    (bound,) = bounds
    assert optimum <= bound < math.inf
