"""A chain's certificate against brute force on the dense state."""

import math

import numpy as np
import pytest

from qiskit_productlearn._threads import in_turn
from qiskit_productlearn.optimization.certificates import chain
from qiskit_productlearn.optimization.certificates.chain_gauge import GaugedChain
from qiskit_productlearn.optimization.certificates.chain_loss import ChainLoss
from qiskit_productlearn.optimization.certificates.conjugate import ConjugateGradients
from qiskit_productlearn.proofs.chains import checked_chain_bound, distance_bound
from qiskit_productlearn.states.qubits import random_vectors
from qiskit_productlearn.tensors.canonical import right_canonical, truncate
from tests.chains import CHAINS, purification, random_chain, solved


def certificate(tensors, vectors, window, steps):
    loss = ChainLoss(GaugedChain(tensors, [vectors]), window, in_turn)
    descent = ConjugateGradients(loss, loss.start(), in_turn)
    for step in range(steps):
        descent.step()
        if step % 16 == 15:
            loss.rescale(descent.point)
    return loss.links(descent.point), loss.gap(descent.point)


@pytest.mark.parametrize("shape", CHAINS)
@pytest.mark.parametrize("window", [0, 1, 2, 3])
def test_the_check_agrees_with_the_search_and_lies_above_brute_force(shape, window):
    tensors, optimum, vectors = solved(*shape)
    links, gap = certificate(tensors, vectors, window, 120)
    assert optimum <= checked_chain_bound(tensors, links) == pytest.approx(optimum + gap, abs=1e-4)
    assert gap < 0.02 or window < (3 if shape == CHAINS[-1] else 2)


@pytest.mark.parametrize("shape", CHAINS)
def test_a_search_that_aims_too_low_still_gets_a_true_bound(shape):
    tensors, optimum, vectors = solved(*shape)
    rng = np.random.default_rng(1)
    poor = [v + 0.3 * random_vectors(rng, len(v)) for v in vectors]
    links = chain.find_chain_certificate(tensors, [[v / np.linalg.norm(v) for v in poor]], 0.01, 1)
    assert optimum <= checked_chain_bound(tensors, links) < optimum + 0.5


def test_a_site_cannot_hide_its_factor():
    """Scaling one R, with the V_S that follow it, only moves a factor to the next site."""
    tensors, optimum, vectors = solved(*CHAINS[1])
    links, _ = certificate(tensors, vectors, 1, 120)
    bound = checked_chain_bound(tensors, links)
    for site in range(len(links)):
        for scale in (0.01, 100):
            changed = list(links)
            changed[site] = (scale * links[site][0], links[site][1])
            if site + 1 < len(links):
                following, terms = links[site + 1]
                changed[site + 1] = (following, [(cut, scale**0.5 * v) for cut, v in terms])
            assert optimum <= checked_chain_bound(tensors, changed) == pytest.approx(bound)


def test_the_check_refuses_what_the_proof_does_not_allow():
    tensors, _, vectors = solved(*CHAINS[0])
    links, _ = certificate(tensors, vectors, 1, 5)
    following, terms = links[1]
    for broken in (-following, 0 * following, np.nan * following):
        assert checked_chain_bound(tensors, [links[0], (broken, terms), *links[2:]]) == math.inf
    with pytest.raises(ValueError, match="may not hold the bond"):
        checked_chain_bound(tensors, [links[0], (following, [((0, 1), terms[0][1])]), *links[2:]])


@pytest.mark.parametrize("shape", CHAINS)
def test_the_distance_is_that_of_the_vectors(shape):
    tensors = random_chain(*shape, 1)
    shorter = right_canonical(truncate(tensors, shape[1] - 1, 0))[0]
    first, second = purification(tensors).ravel(), purification(shorter).ravel()
    exact = np.linalg.norm(first - second * np.exp(1j * np.angle(np.vdot(second, first))))
    assert 0.01 < exact <= distance_bound(tensors, shorter) == pytest.approx(exact)
