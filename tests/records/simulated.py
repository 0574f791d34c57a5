"""Records of known density matrices, sampled by plain linear algebra."""

import numpy as np
from qiskit.quantum_info import random_density_matrix

from qiskit_productlearn import RecordedMeasurements
from qiskit_productlearn.estimation.tomography import pauli_settings
from qiskit_productlearn.states.qubits import PAULI_BASES, random_vectors
from tests.exact import frame


def state(n, seed, weight=0.6, noise=0.1):
    """A product state of about this weight, coherently with a random one, and some of a mixture."""
    rng = np.random.default_rng(seed)
    vector = np.sqrt(weight) * frame(random_vectors(rng, n, 2))[:, 0]
    vector += np.sqrt(1 - weight) * random_vectors(rng, 2**n)
    pure = np.outer(vector, vector.conj()) / np.vdot(vector, vector).real
    return (1 - noise) * pure + noise * random_density_matrix(2**n, 2, seed=seed).data


def grid(n):
    return PAULI_BASES[pauli_settings(n)]


def paulis(settings, n, rng, chances=None):
    return PAULI_BASES[rng.choice(3, (settings, n), p=chances)]


def sample(rho, bases, shots, rng, flips=None):
    """(settings, shots, n) bits."""
    n = bases.shape[1]
    distinct, which = np.unique(bases, axis=0, return_inverse=True)
    totals = np.cumsum([(u.conj() * (rho @ u)).sum(axis=0).real for u in map(frame, distinct)], 1)
    outcomes = (rng.random((len(bases), shots, 1)) > totals[which.ravel(), None, :-1]).sum(axis=2)
    bits = outcomes[..., None] >> np.arange(n) & 1
    if flips is not None:
        bits ^= rng.random(bits.shape) < flips[np.arange(n), bits]
    return bits


def record(rho, bases, shots, rng, flips=None):
    return RecordedMeasurements(bases, sample(rho, bases, shots, rng, flips))
