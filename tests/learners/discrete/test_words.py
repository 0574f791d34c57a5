import itertools

import numpy as np
import pytest
from qiskit.quantum_info import partial_trace, random_statevector

from benchmarks.fast_sampler import FastSampler
from qiskit_productlearn.execution.source import StateSource
from qiskit_productlearn.learners.discrete.shadows import ShadowTest
from qiskit_productlearn.learners.discrete.words import DirectTest, Precision, Words
from qiskit_productlearn.learners.driver import drive
from qiskit_productlearn.states.alphabet import read_alphabets, spell
from qiskit_productlearn.states.mps import MatrixProductState
from qiskit_productlearn.states.qubits import random_vectors

RNG = np.random.default_rng(0)
STATE = random_statevector(16, 1)
ALPHABETS = read_alphabets(
    ["stabilizer", *random_vectors(np.random.default_rng(0), 2, 3, 2), "stabilizer"], 4, 1
)


def all_words(start, stop):
    sizes = (range(len(site.vectors)) for site in ALPHABETS[start:stop])
    letters = np.array(list(itertools.product(*sizes)))
    return Words.untested(start, letters, np.ones(len(letters)))


def exact(words):
    marginal = partial_trace(STATE, [q for q in range(4) if q not in words.sites]).data
    sites = [ALPHABETS[i] for i in words.sites]
    vectors = [spell(sites, letters).to_statevector().data for letters in words.letters]
    return np.array([np.vdot(vector, marginal @ vector).real for vector in vectors])


def measure(test, source):
    def plan(run):
        return test.measure(run, np.inf)

    return drive(source, plan, {"learner": "test"}, seed=RNG, callback=None, progress=False)


def source():
    return StateSource(MatrixProductState.from_statevector(STATE).to_circuit(), FastSampler(0))


def shadows(alphabets, blocks, precision):
    return ShadowTest.plan(alphabets, blocks, precision, 3, np.inf)


@pytest.mark.parametrize("make", [DirectTest, shadows])
def test_blocks_that_share_shots_get_their_own_marginal_fidelities(make):
    blocks = [all_words(0, 3), all_words(3, 4)]
    results = measure(make(ALPHABETS, blocks, Precision(0.5, 0.08, 1e-6)), source())
    for block, (value, lower, upper) in zip(blocks, results, strict=True):
        assert np.all((lower <= exact(block)) & (exact(block) <= upper))
        np.testing.assert_allclose(value, exact(block), atol=0.04)
        assert np.max(upper - lower) < 3 * 0.08


@pytest.mark.parametrize("make", [DirectTest, shadows])
def test_each_bound_fails_no_more_often_than_delta(make):
    block, copies = all_words(0, 2), source()
    test = make(ALPHABETS, [block], Precision(0.5, 0.2, 0.1))
    _, lower, upper = np.stack([measure(test, copies)[0] for _ in range(30)], axis=1)
    assert np.mean(lower > exact(block)) <= 0.1
    assert np.mean(upper < exact(block)) <= 0.1


def test_one_basis_serves_every_word_among_its_outcomes():
    blocks = [all_words(0, 1), all_words(1, 4)]
    assert DirectTest(ALPHABETS, blocks, Precision(0.5, 0.1, 0.1)).settings == 3 * 3 * 3
