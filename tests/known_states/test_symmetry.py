import itertools

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Statevector, random_statevector, random_unitary
from scipy.special import comb

from qiskit_productlearn import MatrixProductState, closest_product_state, examples
from qiskit_productlearn.known_states.inputs import known_state
from qiskit_productlearn.known_states.symmetry import symmetric_part
from qiskit_productlearn.proofs.cuts import largest_weight
from qiskit_productlearn.proofs.symmetric import SymmetricPart
from qiskit_productlearn.states.qubits import random_vectors


def sphere_maximum(amplitudes, points=400):
    n, k = len(amplitudes) - 1, np.arange(len(amplitudes))
    half = np.linspace(0, np.pi / 2, points)[:, None]
    terms = np.sqrt(comb(n, k)) * np.cos(half) ** (n - k) * np.sin(half) ** k * amplitudes
    return (abs(np.fft.fft(terms, 2 * points)) ** 2).max()


@pytest.mark.parametrize("n", [2, 3, 7, 20, 50])
def test_the_bound_lies_just_above_a_fine_grid(n):
    for seed in range(4):
        amplitudes = random_vectors(np.random.default_rng(seed), n + 1)
        part, reached = SymmetricPart(amplitudes[:, None]), sphere_maximum(amplitudes)
        assert reached <= part.optimum_bound(1e-4) < 1.002 * reached
        # The first, coarse level must hold too.
        assert reached <= part.optimum_bound(10)


@pytest.mark.parametrize(
    "circuit", [examples.w(20), examples.dicke(18, 9), examples.random_symmetric(10, 0)]
)
def test_rotated_symmetric_states_are_certified(circuit):
    result = closest_product_state(examples.rotated(circuit, 3), seed=0, starts=32)
    assert result.bound_method == "symmetric"
    assert result.fidelity <= result.upper_bound < 1.001 * result.fidelity


def test_a_mixture_of_symmetric_states_is_certified():
    states = [examples.rotated(examples.dicke(7, k), 1) for k in (2, 3)]
    mixture = sum(DensityMatrix(state).data for state in states)
    assert closest_product_state(mixture, seed=0, starts=32, tolerance=0.01).certified


@pytest.mark.parametrize("size", [1e-3, 0.03, 0.1])
def test_what_is_not_symmetric_widens_the_bound(size):
    vector = Statevector(examples.w(6)).data + size * random_statevector(64, 0).data
    vector[1] += size
    part, _ = symmetric_part(known_state(vector).landscape)
    result = closest_product_state(vector, seed=0, starts=32, tolerance=0.5)
    assert result.fidelity < part.optimum_bound(1e-6) < result.fidelity + 3 * size
    assert largest_weight(vector / np.linalg.norm(vector)) < part.largest_weight()


def test_every_form_has_the_same_symmetric_part():
    frames = np.array([random_unitary(2, seed).data for seed in range(5)])
    state = random_statevector(32, 1)
    undo = QuantumCircuit(5)
    for qubit, frame in enumerate(frames):
        undo.unitary(frame.conj().T, qubit)
    turned, expected = state.evolve(undo).data, np.zeros(6, complex)
    for k in range(6):
        for ones in itertools.combinations(range(5), k):
            expected[k] += turned[sum(1 << q for q in ones)] / np.sqrt(comb(5, k))
    tensors = MatrixProductState.from_statevector(state).tensors
    doubled = [
        np.einsum("lsr,mtq->lmstrq", t, t.conj()).reshape(len(t) ** 2, 4, -1) for t in tensors
    ]
    for part in (
        SymmetricPart.of_vector(state.data, frames),
        SymmetricPart.of_matrix(DensityMatrix(state).data, frames),
        SymmetricPart.of_chain(tensors, frames),
        SymmetricPart.of_operator_chain(doubled, frames),
    ):
        assert np.allclose(
            part.columns @ part.columns.conj().T, np.outer(expected, expected.conj())
        )


def test_the_largest_schmidt_weight_matches_all_cuts():
    for circuit in (examples.w(6), examples.dicke(7, 3), examples.random_symmetric(8, 2)):
        vector = Statevector(examples.rotated(circuit, 0)).data
        part, _ = symmetric_part(known_state(vector).landscape)
        assert 0 < part.largest_weight() - largest_weight(vector) < 1e-4
    assert largest_weight(Statevector(examples.w(6)).data) == pytest.approx(5 / 6)
    assert symmetric_part(known_state(random_statevector(32, 0)).landscape) is None
