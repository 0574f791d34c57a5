import numpy as np
import pytest

from qiskit_productlearn.polynomials.oracle import propose
from qiskit_productlearn.states.qubits import displace, random_vectors, tangent_distance
from qiskit_productlearn.states.strings import low_weight_strings

ZERO = np.array([1, 0j])


def amplitudes(z, degree):
    strings = low_weight_strings(z.shape[-1], degree)
    products = np.stack([z[..., list(ones)].prod(axis=-1) for ones in strings], axis=-1)
    return products / np.sqrt(np.prod(1 + abs(z) ** 2, axis=-1, keepdims=True))


def mixture(branches, weights, degree):
    rows = amplitudes(branches, degree)
    return (rows.T * weights) @ rows.conj()


def ask(block, size, degree, avoid=None, radius=1.0, separation=0.8):
    avoid = np.zeros((0, size, 2)) if avoid is None else avoid
    rng = np.random.default_rng(0)
    return propose(block, size, degree, radius=radius, avoid=avoid, separation=separation, rng=rng)


@pytest.mark.parametrize("degree", [2, 3, 9])
def test_a_product_state_is_found_with_its_sign(degree):
    z = 0.4 * random_vectors(np.random.default_rng(1), 1, 6)
    found, value = ask(mixture(z, [1], degree), 6, degree)
    np.testing.assert_allclose(found, z[0], atol=0.01)
    assert value == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("degree", [1, 2])
def test_constrained_answers_match_brute_force(seed, degree):
    rng = np.random.default_rng(seed)
    branches = 0.9 * random_vectors(rng, 3, 2)
    block, avoid = mixture(branches, [0.5, 0.3, 0.2], degree), displace(ZERO, branches[:2])
    z, value = ask(block, 2, degree, avoid)
    sample = random_vectors(rng, 40_000, 2) * rng.random((40_000, 1)) ** 0.25
    far = tangent_distance(avoid, displace(ZERO, sample)[:, None]).min(axis=1) >= 0.8
    rows = amplitudes(np.concatenate([z[None], sample[far]]), degree)
    values = np.sum((rows.conj() @ block) * rows, axis=1).real
    assert value == pytest.approx(values[0])
    assert value >= values.max() - 1e-3
    assert np.linalg.norm(z) <= 1 + 1e-12
    assert tangent_distance(avoid, displace(ZERO, z)).min() >= 0.8


def test_a_state_at_infinite_z_excludes_nothing_nearby():
    z = np.array([[0.0, 0.3j, -0.2]])
    avoid = np.array([[[0, 1], [1, 0], [1, 0]]], dtype=complex)
    np.testing.assert_allclose(ask(mixture(z, [1], 3), 3, 3, avoid)[0], z[0], atol=1e-3)


def test_no_room_gives_none():
    block = mixture(np.zeros((1, 4)), [1], 2)
    assert ask(block, 4, 2, np.tile(ZERO, (1, 4, 1)), radius=0.5, separation=0.6) is None
