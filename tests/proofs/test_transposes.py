"""Certificates against brute force, also where the search does its best to get a false bound."""

import functools
import math

import numpy as np
import pytest
from qiskit.quantum_info import DensityMatrix, random_density_matrix

from qiskit_productlearn.optimization.certificates import cuts, dense
from qiskit_productlearn.optimization.certificates.descent import descend
from qiskit_productlearn.proofs.optimum import operator_bound, transposed_bound
from qiskit_productlearn.proofs.transposes import checked_bound, partial_transpose
from qiskit_productlearn.states.qubits import random_vectors
from tests.exact import best_product_value

DIMS = [(2, 3), (3, 2, 2), (2, 2, 2, 2), (2, 3, 4)]


def indefinite(dims, seed):
    size = math.prod(dims)
    parts = [random_density_matrix(size, rank=2, seed=2 * seed + k).data for k in (0, 1)]
    return parts[0] - 0.5 * parts[1]


@pytest.mark.parametrize("cut", [(0,), (1,), (2,), (0, 2), (1, 2)])
def test_a_partial_transpose_is_qiskits(cut):
    state = random_density_matrix((2, 3, 4), seed=0)
    expected = DensityMatrix(state).partial_transpose(list(cut)).data
    assert np.array_equal(partial_transpose(state.data, (2, 3, 4), cut), expected)


def test_a_transposed_product_state_is_the_product_with_conjugated_sites():
    rng = np.random.default_rng(0)
    sites = [random_vectors(rng, levels) for levels in (2, 3, 4)]
    before = functools.reduce(np.kron, sites[::-1])
    after = functools.reduce(np.kron, [sites[2], sites[1], sites[0].conj()])
    transposed = partial_transpose(np.outer(before, before.conj()), (2, 3, 4), (0,))
    assert np.allclose(transposed, np.outer(after, after.conj()))


@pytest.mark.parametrize(("group", "kept"), [(2**16, 2**24), (1200, 2**24), (1, 0)])
@pytest.mark.parametrize("chosen", [[(0,), (1,), (0, 1)], [(), (2,), (1, 2)]])
def test_the_fast_sum_and_its_gradient_match_the_plain_ones(group, kept, chosen, monkeypatch):
    monkeypatch.setattr(cuts, "GROUP_ENTRIES", group)
    monkeypatch.setattr(cuts, "MAX_KEPT_ENTRIES", kept)
    dims = (2, 3, 4)
    factors, matrix = random_vectors(np.random.default_rng(0), 3, 24, 2), indefinite(dims, 0)
    fast, pairs = cuts.TransposedSum(dims, chosen), list(zip(chosen, factors, strict=True))
    plain = matrix + sum(partial_transpose(v @ v.conj().T, dims, cut) for cut, v in pairs)
    assert np.allclose(fast.add_to(matrix, factors), plain)
    gradients = [2 * partial_transpose(matrix, dims, cut) @ v for cut, v in pairs]
    assert np.allclose(fast.gradient(matrix, factors), gradients)


@pytest.mark.parametrize("dims", DIMS)
def test_the_bound_meets_brute_force_from_above(dims):
    for seed in range(3):
        matrix = indefinite(dims, seed)
        optimum = best_product_value(matrix, dims)
        assert optimum <= transposed_bound(matrix, dims, optimum, 1e-4, 1) < optimum + 2e-4
        assert optimum < np.linalg.eigvalsh(matrix)[-1] - 0.01


@pytest.mark.parametrize("dims", DIMS)
def test_a_search_that_aims_too_low_still_gets_a_true_and_close_bound(dims):
    matrix = indefinite(dims, 5)
    optimum = best_product_value(matrix, dims)
    bound = operator_bound(matrix, tolerance=1e-3, attained=0.5 * optimum, dims=dims)
    assert optimum <= bound < optimum + 4e-3


@pytest.mark.parametrize("dims", DIMS[:2])
def test_no_certificate_fools_the_check(dims):
    """This search knows only the check's own transposes, so it would exploit any flaw in them."""
    matrix, size = indefinite(dims, 6), math.prod(dims)
    chosen = [(site,) for site in range(len(dims))]
    start = 0.1 * random_vectors(np.random.default_rng(0), len(chosen), size, 4)

    def unpack(point):
        return list(zip(chosen, point.view(complex).reshape(start.shape), strict=True))

    def loss(point):
        terms = [partial_transpose(v @ v.conj().T, dims, cut) for cut, v in unpack(point)]
        values, vectors = np.linalg.eigh(matrix + sum(terms))
        weights = (vectors * values.clip(0) ** 39) @ vectors.conj().T
        norm = np.sum(values.clip(0) ** 40)
        gradients = [80 * partial_transpose(weights, dims, c) @ v / norm for c, v in unpack(point)]
        return math.log(norm), np.ravel(gradients).view(float)

    *_, (_, (point, _)) = zip(range(150), descend(loss, start.ravel().view(float)), strict=False)
    optimum = best_product_value(matrix, dims)
    assert optimum <= checked_bound(matrix, dims, unpack(point)) < 1.05 * optimum


def test_rounding_is_allowed_for_where_huge_terms_swallow_the_matrix():
    """Beside 10¹⁸·|11⟩⟨11| and its like, nothing of the matrix survives in double precision."""
    matrix = indefinite((2, 2), 0)
    huge = 1e9 * random_vectors(np.random.default_rng(0), 4, 1)
    plain = np.linalg.eigvalsh(matrix + partial_transpose(huge @ huge.conj().T, (2, 2), (0,)))[-1]
    assert checked_bound(matrix, (2, 2), [((0,), huge)]) > plain + 1e18 * 2**-52
    assert checked_bound(matrix, (2, 2), [((0,), np.full((4, 1), np.nan))]) == math.inf
    with pytest.raises(ValueError, match="not among 2 sites"):
        checked_bound(matrix, (2, 2), [((2,), huge)])


def test_cuts_are_added_for_a_matrix_of_full_rank(monkeypatch):
    monkeypatch.setattr(dense, "CUTS_PER_SITE", 1)
    monkeypatch.setattr(dense, "TOTAL_COLUMNS", 24)
    matrix = random_density_matrix(64, seed=0).data
    optimum = best_product_value(matrix, (2,) * 6)
    certificate = dense.find_certificate(matrix, (2,) * 6, optimum, 0.005 * optimum, 2)
    assert len(certificate) > 6
    assert optimum <= checked_bound(matrix, (2,) * 6, certificate) < 1.01 * optimum


def test_the_same_call_gives_the_same_bound_and_less_time_a_looser_one():
    matrix = indefinite((2,) * 5, 0)
    bounds = [operator_bound(matrix, tolerance=1e-4, seconds=s) for s in (1, 1, 0.003, 0)]
    assert bounds[0] == bounds[1] < bounds[2] <= bounds[3]
    assert bounds[3] == pytest.approx(np.linalg.eigvalsh(matrix)[-1])
