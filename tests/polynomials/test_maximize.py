import numpy as np
import pytest

from benchmarks.paper_circuits import (
    brute_force,
    evaluate,
    planted_instance,
    random_terms,
    small_instance,
)
from qiskit_productlearn.polynomials.maximize import PolynomialResult, maximize_polynomial
from qiskit_productlearn.polynomials.net import EffectiveSubspace, Net, Region
from qiskit_productlearn.polynomials.terms import Polynomial, score, symmetrized
from qiskit_productlearn.states.qubits import random_vectors


def symmetric(terms):
    return {key: symmetrized(tensor, key[0]) for key, tensor in terms.items()}


@pytest.mark.parametrize("modulus", [False, True])
def test_values_and_gradients_of_every_bidegree(modulus):
    rng = np.random.default_rng(0)
    terms = random_terms(rng, 3) | {(1, 3): rng.normal(size=(3,) * 4), (3, 0): rng.random((3,) * 3)}
    points, nudge = random_vectors(rng, 5, 3), 1e-7 * random_vectors(rng, 5, 3)
    take = abs if modulus else np.real
    value, gradient = score(*Polynomial(3, symmetric(terms))(points), modulus)
    np.testing.assert_allclose(value, take(evaluate(terms, points)))
    change = take(evaluate(terms, points + nudge)) - value
    np.testing.assert_allclose(np.sum(gradient.conj() * nudge, axis=1).real, change, atol=1e-11)


@pytest.mark.parametrize(("size", "rows", "max_entry"), [(2, 0, 0.8), (3, 1, 0.7), (3, 0, None)])
@pytest.mark.parametrize("seed", [100, 101])
def test_the_net_agrees_with_brute_force(size, rows, max_entry, seed):
    terms, constraints = small_instance(seed, size, rows, max_entry)
    result = maximize_polynomial(terms, epsilon=0.03, starts=1, seed=seed, **constraints)
    best = brute_force(terms, **constraints, points=30_000)
    assert (result.method, result.guaranteed) == ("net", True)
    assert best <= result.upper_bound <= result.value + 0.03
    assert result.value == pytest.approx(abs(evaluate(terms, result.x[None])[0]))
    matrix, wanted = constraints["subspace"]
    np.testing.assert_allclose(matrix @ result.x, wanted, atol=1e-9)
    assert np.linalg.norm(result.x) == pytest.approx(1)
    assert abs(result.x).max() <= (max_entry or 1) + 1e-7


@pytest.mark.parametrize("modulus", [False, True])
@pytest.mark.parametrize("low", [0.0, 0.7, 1.3])
@pytest.mark.parametrize("width", [0.5, 0.05, 0.005])
def test_a_cell_bounds_every_feasible_point_in_it(modulus, low, width):
    rng = np.random.default_rng(1)
    terms = random_terms(rng, 3)
    frame = np.linalg.qr(random_vectors(rng, 3, 3))[0]
    region = Region(0.4 * frame[:, 0], frame[:, 1:], frame[:, :0], low, 1.3, 1.0)
    y = random_vectors(rng, 5000, 2) * np.clip(rng.uniform(0, 2, (5000, 1)), low, 1.3)
    x = region.offset + y @ region.basis.T
    centres = y.view(float) + width * rng.choice([-1, 0, 1], (5000, 4))
    bounds = Net(symmetric(terms), region, modulus)._bounds(centres, np.full(4, width))
    values = (abs if modulus else np.real)(evaluate(terms, x))
    feasible = abs(x).max(axis=1) <= 1
    assert feasible.sum() > 500
    assert np.all(bounds[feasible] >= values[feasible] - 1e-12)


def test_the_reduction_loses_no_more_than_it_states():
    rng = np.random.default_rng(2)
    terms, _ = planted_instance(2, 5, noise=0.05)
    effective = EffectiveSubspace(symmetric(terms), np.eye(5), 1.0)
    points = random_vectors(rng, 2000, 5)
    for kept in range(1, 6):
        basis = effective.directions[:, :kept]
        change = evaluate(terms, points) - evaluate(terms, points @ basis.conj() @ basis.T)
        assert abs(change).max() <= effective.loss(kept) + 1e-12
    assert effective.loss(2) < 0.15 < effective.loss(1)


def test_a_planted_optimum_in_fifty_variables():
    terms, planted = planted_instance(100, 50, noise=0)
    result = maximize_polynomial(terms, epsilon=0.02, starts=8, seed=0)
    assert (result.method, result.effective_dimension) == ("net", 2)
    assert result.value == pytest.approx(0.7, abs=1e-6)
    np.testing.assert_allclose(result.x, planted, atol=1e-3)


def test_a_full_rank_problem_says_that_it_is_not_proven():
    terms, planted = planted_instance(100, 10, noise=0.3)
    result = maximize_polynomial(terms, epsilon=0.02, seed=0)
    assert (result.method, result.guaranteed) == ("multistart", False)
    assert abs(evaluate(terms, planted[None])[0]) <= result.value < result.upper_bound
    assert "not ruled out" in str(result)


def test_odd_terms_tell_x_from_minus_x():
    u = random_vectors(np.random.default_rng(3), 6)
    terms = {(1, 1): np.outer(u, u.conj()), (1, 0): -0.1 * u}
    result = maximize_polynomial(terms, norm=(0, 2), objective="real", seed=0)
    np.testing.assert_allclose(result.x, -2 * u, atol=1e-4)


def test_complex_constraints_need_the_conjugated_rows():
    row = np.array([1, 1j, 0, 0]) / np.sqrt(2)
    result = maximize_polynomial({(0, 1): np.eye(4)[3]}, subspace=(row, 0.6), seed=0)
    np.testing.assert_allclose(result.x[:2], 0.6 * row[:2].conj(), atol=1e-4)
    assert (result.value, result.method) == (pytest.approx(0.8), "net")


def test_flatness_spreads_the_rest_of_the_norm():
    result = maximize_polynomial({(1, 1): np.diag(np.eye(30)[0])}, max_entry=0.3, seed=0)
    assert (result.value, result.method) == (pytest.approx(0.09, abs=1e-6), "net")
    assert np.linalg.norm(result.x) == pytest.approx(1)


def test_sparse_supports_close_a_bound_that_the_reduced_net_leaves_open():
    u = np.array([0.95, *[np.sqrt((1 - 0.95**2) / 4)] * 4])
    result = maximize_polynomial({(1, 1): np.outer(u, u)}, max_entry=0.75, epsilon=0.1, seed=0)
    assert result.value == pytest.approx((0.95 * 0.75 + 2 * u[1] * np.sqrt(1 - 0.75**2)) ** 2)
    assert result.guaranteed


@pytest.mark.parametrize(
    "constraints",
    [
        {"subspace": ([[1, 0, 0], [2, 0, 0]], [0.1, 0.3])},
        {"subspace": ([1, 1j, 0], 2)},
        {"subspace": (np.eye(3), [0.1, 0.1, 0.1])},
        {"subspace": ([[1e9, 0, 0], [0, 1e-9, 0], [0, 2e-9, 0]], [1e8, 1e-10, 3e-10])},
        {"subspace": ([[0, 0, 0], [1, 0, 0]], [1e-12, 0.3])},
        {"max_entry": 0.5},
        {"subspace": ([1, 0, 0], 0.8), "max_entry": 0.7},
        {"subspace": ([1, 0, 0], 0.0), "max_entry": 0.65},
    ],
)
def test_infeasibility_is_proven(constraints):
    result = maximize_polynomial(random_terms(np.random.default_rng(4), 3), seed=0, **constraints)
    assert (result.x, result.feasible, result.guaranteed) == (None, False, True)
    assert "infeasible" in str(PolynomialResult.from_json(result.to_json()))


@pytest.mark.parametrize("scale", [1e-200, 1e-9, 1e9, 1e20, 1e200])
def test_the_units_of_an_equation_do_not_matter(scale):
    subspace = ([[scale, scale, 0], [0, 1, 0]], [0, 0.3])
    result = maximize_polynomial({(0, 1): [0, 0, 1]}, subspace=subspace, seed=0)
    assert (result.value, result.guaranteed) == (pytest.approx(np.sqrt(0.82)), True)
    np.testing.assert_allclose(result.x[:2], [-0.3, 0.3])


@pytest.mark.parametrize("max_entry", [None, 1 - 1e-13])
@pytest.mark.parametrize("depth", [9e-8, 1e-10, 1e-12])
def test_a_nearly_pinned_point_keeps_its_freedom(depth, max_entry):
    subspace, best = ([1, 0, 0], 1 - depth), np.sqrt(2 * depth)
    result = maximize_polynomial(
        {(0, 1): [0, 1, 0]}, subspace=subspace, max_entry=max_entry, epsilon=best / 10, seed=0
    )
    assert (result.value, result.guaranteed) == (pytest.approx(best, rel=1e-3), True)


@pytest.mark.parametrize("gap", [2.0**-20, 2.0**-35, 2.0**-48])
def test_nearly_dependent_equations_get_no_false_proof(gap):
    # The one solution is (1/2, 1/2, 1/2, 1/2), and every number here is exact.
    matrix = np.array([[1, 1, 0, 0], [1, 1 + gap, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    result = maximize_polynomial({(0, 1): [1, 0, 0, 0]}, subspace=(matrix, matrix.sum(axis=1) / 2))
    assert result.upper_bound >= 0.5 - 1e-7
    assert result.guaranteed == (gap > 1e-7)


def test_domains_with_no_interior():
    terms = random_terms(np.random.default_rng(5), 2)
    point = np.array([0.6, 0.8j])
    pinned = maximize_polynomial(terms, subspace=(np.eye(2), point))
    assert pinned.value == pytest.approx(abs(evaluate(terms, point[None])[0]))
    assert maximize_polynomial(terms, norm=0).value == pytest.approx(abs(terms[0, 0]))
    torus = maximize_polynomial(terms, max_entry=np.sqrt(0.5), seed=0)
    np.testing.assert_allclose(abs(torus.x), np.sqrt(0.5), atol=1e-6)
    assert maximize_polynomial({(1, 1): np.zeros((3, 3))}, seed=0).value == 0


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ([np.eye(2)], {}, "must map bidegrees"),
        ({2: np.eye(2)}, {}, "bidegree such as"),
        ({(1, 2): np.eye(2)}, {}, "must have 3 axes"),
        ({(1, 1): np.ones((2, 3))}, {}, "one positive length"),
        ({(0, 0): 1}, {}, "not constant"),
        ({(0, 1): [1, np.nan]}, {}, "finite"),
        ({(0, 1): [1, 0]}, {"norm": (2, 1)}, "norm"),
        ({(0, 1): [1, 0]}, {"subspace": (np.eye(3), np.ones(3))}, "subspace needs"),
        ({(0, 1): [1, 0]}, {"max_entry": -1}, "max_entry"),
        ({(0, 1): [1, 0]}, {"epsilon": 0}, "epsilon"),
        ({(0, 1): [1, 0]}, {"objective": "max"}, "objective"),
    ],
)
def test_bad_arguments(terms, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        maximize_polynomial(terms, **options)


def test_a_value_above_the_bound_voids_the_proof(monkeypatch):
    monkeypatch.setattr("qiskit_productlearn.polynomials.net.Net.search", lambda *_: (0.5, 1))
    with pytest.warns(UserWarning, match="contradicts"):
        result = maximize_polynomial(
            {(1, 1): np.diag([1.0, 0]), (0, 1): [0, 1]}, epsilon=0.01, seed=0
        )
    assert (result.value, result.guaranteed) == (pytest.approx(1.25), False)
