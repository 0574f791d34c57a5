"""Ordinary states that are unlike the reference ones: rotated, shuffled, and noisy or not.

Each is a dense vector behind ``StateSource.from_function``, so a learner knows nothing of its
geometry. The optima come from the plain solver below, never from the package's own.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2, quantum_volume
from qiskit.quantum_info import (
    SparsePauliOp,
    Statevector,
    random_clifford,
    random_statevector,
    random_unitary,
)
from scipy.sparse.linalg import eigsh

from benchmarks.harness import random_circuit
from qiskit_productlearn.states.qubits import orthogonal, random_vectors

SOLVER_STARTS, SOLVER_SWEEPS = 64, 40
# Noisy optima are climbed from this many of the best noiseless peaks.
NOISY_STARTS, NOISY_SWEEPS = 3, 4


def code(n, rng):
    """A random logical state of a random stabilizer code, whose X checks number about n/4."""
    checks = rng.integers(2, size=(n // 4 + 1, n)) @ (1 << np.arange(n))
    state = np.zeros(2**n, complex)
    state[0] = 1
    for check, amplitude in zip(checks, [rng.uniform(0.3, 1), *[1] * n], strict=False):
        state = state + amplitude * state[np.arange(2**n) ^ check]
    return state


def stabilizer(n, rng):
    """Random two-qubit Cliffords between random pairs."""
    circuit = QuantumCircuit(n)
    for _ in range(n - 2):
        pair = rng.choice(n, 2, replace=False).tolist()
        circuit.compose(random_clifford(2, rng).to_circuit(), pair, inplace=True)
    return Statevector(circuit).data


def _ground(n, terms):
    matrix = SparsePauliOp.from_sparse_list(terms, n).to_matrix(sparse=True)
    return eigsh(matrix, 1, which="SA", v0=np.random.default_rng(0).normal(size=2**n))[1][:, 0]


def xxz(n, rng):
    """The ground state of an XXZ ring."""
    weights = {"XX": 1, "YY": 1, "ZZ": rng.uniform(0, 2)}
    return _ground(n, [(p, [i, (i + 1) % n], w) for i in range(n) for p, w in weights.items()])


def spin_glass(n, rng):
    """The ground state of Ising spins, all coupled at random, in a transverse field."""
    pairs = [("ZZ", pair, rng.normal() / n**0.5) for pair in itertools.combinations(range(n), 2)]
    return _ground(n, pairs + [("X", [i], 0.8) for i in range(n)])


def ladder(n, rng):
    """The ground state of a Heisenberg chain with second neighbours."""
    weights = {1: 1, 2: rng.uniform(0, 0.6)}
    pairs = [([i, i + d], w) for d, w in weights.items() for i in range(n - d)]
    return _ground(n, [(p, pair, w) for pair, w in pairs for p in ("XX", "YY", "ZZ")])


def su2(n, rng):
    """``efficient_su2`` with two repetitions and random angles."""
    circuit = efficient_su2(n, reps=2)
    return Statevector(circuit.assign_parameters(rng.uniform(0, 7, circuit.num_parameters))).data


def qaoa(n, rng):
    """Two layers of QAOA on a ring with random chords."""
    edges = [(i, (i + 1) % n) for i in range(n)] + rng.permutation(n)[: n // 2 * 2].reshape(
        -1, 2
    ).tolist()
    circuit = QuantumCircuit(n)
    circuit.h(range(n))
    for gamma, beta in [(0.45, -1.0), (0.75, -0.6)]:
        for edge in edges:
            circuit.rzz(gamma, *edge)
        circuit.rx(beta, range(n))
    return Statevector(circuit).data


def trotter(n, rng):
    """Trotter steps of a Heisenberg chain in random fields, from the Néel state."""
    circuit = QuantumCircuit(n)
    circuit.x(range(0, n, 2))
    fields = rng.uniform(-0.5, 0.5, n)
    for _ in range(rng.integers(2, 5)):
        for i in [*range(0, n - 1, 2), *range(1, n - 1, 2)]:
            for gate in (circuit.rxx, circuit.ryy, circuit.rzz):
                gate(0.2, i, i + 1)
        for i in range(n):
            circuit.rz(fields[i], i)
    return Statevector(circuit).data


def brickwork(n, rng):
    """Three layers of random two-qubit gates on a line."""
    return Statevector(random_circuit(n, rng.integers(2**32), 3)).data


def volume(n, rng):
    """Two layers of random two-qubit gates between random pairs."""
    return Statevector(quantum_volume(n, 2, seed=rng)).data


def products(n, rng):
    """A sum of twelve random product states with random amplitudes."""
    states = [functools.reduce(np.kron, vectors) for vectors in random_vectors(rng, 12, n, 2)]
    return random_vectors(rng, 12) @ states


def spike(n, rng):
    """A product state of weight 0.1 to 0.3 in a Haar-random state, which no small model holds."""
    weight = rng.uniform(0.1, 0.3)
    state = np.sqrt(1 - weight) * random_statevector(2**n, rng).data
    state[0] += np.sqrt(weight)
    return state


TUNED = (stabilizer, xxz, su2, brickwork, products, spike)
HELD_OUT = (code, spin_glass, ladder, qaoa, trotter, volume)


@dataclass(frozen=True, eq=False)
class State:
    """A vector, after a flip of each outcome with chance ``flips``: a depolarised state."""

    vector: np.ndarray
    flips: float
    opt: float

    @property
    def n(self):
        return len(self.vector).bit_length() - 1

    def fidelity(self, vectors):
        """The exact fidelity of a product state."""
        return _fidelity(self.vector, getattr(vectors, "vectors", vectors), self.flips)

    def measure(self, rng, bases, shots):
        """(settings, shots, n) bits."""
        outcomes = [
            np.searchsorted(
                total := np.cumsum(abs(_turned(self.vector, basis)) ** 2), draws * total[-1]
            )
            for basis, draws in zip(bases, rng.random((len(bases), shots)), strict=True)
        ]
        bits = np.array(outcomes)[..., None] >> np.arange(self.n) & 1
        return bits.astype(bool) ^ (rng.random(bits.shape) < self.flips)


def _turned(vector, basis):
    """The amplitudes in a product basis, four qubits at a time."""
    frames = np.stack([basis, orthogonal(basis)], axis=1).conj().astype(vector.dtype)
    for first in range(0, len(frames), 4):
        matrix = np.ones((1, 1), vector.dtype)
        for frame in frames[first : first + 4]:
            matrix = (frame[:, None, :, None] * matrix[:, None]).reshape(2 * len(matrix), -1)
        vector = (matrix @ vector.reshape(-1, len(matrix)).T).ravel()
    return vector


def _fidelity(vector, basis, flips):
    weights = functools.reduce(np.kron, [np.array([1 - flips, flips])] * len(basis))
    return float(abs(_turned(vector, basis)) ** 2 @ weights)


def _peaks(vector, rng):
    """Set each qubit in turn to its best state, from random starts. Best first."""
    n = len(vector).bit_length() - 1
    states = random_vectors(rng, SOLVER_STARTS, n, 2).astype(np.complex64)

    def rows(vectors):
        product = np.ones((len(vectors), 1), np.complex64)
        for site in vectors.swapaxes(0, 1).conj():
            product = (site[:, :, None] * product[:, None]).reshape(len(vectors), -1)
        return product

    matrix = vector.reshape(-1, 2 ** (n // 2))
    low, high = states[:, : n // 2], states[:, n // 2 :]
    for _ in range(SOLVER_SWEEPS):
        for half, other, tensor in ((low, high, matrix), (high, low, matrix.T)):
            reduced = rows(other) @ tensor
            for site in range(half.shape[1]):
                reduced = reduced.reshape(len(states), -1, 2)
                field = (rows(half[:, site + 1 :])[:, None] @ reduced)[:, 0]
                norms = np.linalg.norm(field, axis=1)
                half[:, site] = field / norms[:, None]
                reduced = reduced @ half[:, site, :, None].conj()
    order = np.argsort(-norms)
    return states[order[np.unique(-norms[order].round(3), return_index=True)[1]]]


def _noisy_peak(vector, state, flips):
    """The same on the depolarised state, whose field has the direction of a reduced matrix."""
    n = len(state)
    weights = functools.reduce(np.kron, [np.array([1 - flips, flips])] * (n - 1))
    for _, site in itertools.product(range(NOISY_SWEEPS), range(n)):
        amplitudes = _turned(vector, state).reshape(-1, 2, 2**site).swapaxes(0, 1).reshape(2, -1)
        top = np.linalg.eigh((amplitudes * weights) @ amplitudes.conj().T)[1][:, -1]
        state[site] = top[0] * state[site] + top[1] * orthogonal(state[site])
    return _fidelity(vector, state, flips)


def draw(family, n, seed, flips=0.0):
    """A member of a family with every qubit rotated at random, and the qubits shuffled."""
    rng = np.random.default_rng([seed, n])
    vector = family(n, rng).reshape((2,) * n).transpose(rng.permutation(n)).ravel()
    turns = np.array([random_unitary(2, rng).data[0] for _ in range(n)])
    vector = _turned((vector / np.linalg.norm(vector)).astype(np.complex64), turns)
    peaks = _peaks(vector, rng)[: NOISY_STARTS if flips else 1]
    return State(vector, flips, max(_noisy_peak(vector, peak, flips) for peak in peaks))
