import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, Statevector, random_statevector, random_unitary

from qiskit_productlearn.checkpoints.fingerprint import fingerprint, same
from qiskit_productlearn.circuits.disentangler import disentangle, entangle
from qiskit_productlearn.circuits.site_basis import site_measurement
from qiskit_productlearn.states.mps import MatrixProductState

TOLERANCE = 1e-4


def mixture(width, rank, seed):
    vectors = random_unitary(2**width, seed).data[:, :rank]
    weights = np.arange(2, rank + 2) / np.arange(2, rank + 2).sum()
    return (vectors * weights) @ vectors.conj().T


def step_for(density, carry):
    return disentangle(density, carry, TOLERANCE, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("width", "carry", "rank", "most"),
    [
        (2, 1, 2, 2),
        (2, 1, 1, 1),
        (3, 2, 2, 4),
        (3, 2, 3, 6),
        (3, 2, 4, 9),
        (3, 1, 2, 9),
        (4, 3, 8, 42),
    ],
)
def test_few_gates_between_neighbours_free_the_first_qubits(width, carry, rank, most):
    density = mixture(width, rank, 5)
    step = step_for(density, carry)
    unitary = Operator(step.circuit).data
    populations = np.diag(unitary @ density @ unitary.conj().T).real
    assert step.freed == width - carry
    assert populations[:: 2**step.freed].sum() >= 1 - TOLERANCE
    assert step.gates <= most
    for gate in step.circuit.data:
        assert np.ptp([step.circuit.find_bit(qubit).index for qubit in gate.qubits]) <= 1


def test_a_window_too_wide_to_fit_is_decomposed_exactly():
    density = mixture(5, 16, 1)
    step = step_for(density, 4)
    assert np.trace(step.kept.conj().T @ density @ step.kept) == pytest.approx(1)


def test_a_noisy_ghz_step_takes_one_gate():
    frame = np.kron(random_unitary(2, 1).data, random_unitary(2, 2).data)
    density = frame @ np.diag([0.5, 0, 0, 0.5]) @ frame.conj().T + 0.003 * mixture(2, 4, 3)
    assert step_for(density, 1).gates == 1


@pytest.mark.parametrize("width", [2, 3, 5])
def test_rounding_does_not_change_the_gates(width):
    # A checkpoint from another machine is matched gate by gate.
    densities = [mixture(width, 2**width, 2) + nudge * mixture(width, 2, 9) for nudge in (0, 3e-15)]
    assert same(*(fingerprint(step_for(density, width - 1).circuit) for density in densities))


def test_the_state_is_the_inverse_unitaries_in_reverse_order():
    """The pseudocode's order and sites, and the identity that replaces lem:mps-psd-ordering."""
    steps = [
        (step_for(mixture(2, 4, 1), 1), False, [0, 1]),
        (step_for(mixture(3, 8, 2), 2), True, [6, 5, 4]),
        (step_for(mixture(3, 8, 3), 1), False, [1, 2, 3]),
    ]
    circuit = QuantumCircuit(7)
    for step, _, wires in steps:
        circuit.compose(step.circuit, wires, inplace=True)
    core = random_statevector(8, 4)
    state = entangle(MatrixProductState.from_statevector(core), [step[:2] for step in steps])

    padded = Statevector.from_label("0") ^ core ^ Statevector.from_label("000")
    np.testing.assert_allclose(
        state.to_statevector().data, padded.evolve(circuit.inverse()).data, atol=1e-9
    )
    unknown = random_statevector(128, 5)
    survivor = unknown.evolve(circuit).data.reshape(2, 8, 8)[0, :, 0]
    assert state.to_statevector().inner(unknown) == pytest.approx(np.vdot(core.data, survivor))


@pytest.mark.parametrize(("levels", "count"), [(4, 1), (4, 3), (4, 4), (8, 1), (8, 2)])
def test_a_site_measurement_numbers_its_vectors(levels, count):
    vectors = random_unitary(levels, count).data[:count]
    images = Operator(site_measurement(vectors)).data @ vectors.T
    np.testing.assert_allclose(abs(images), np.eye(levels, count), atol=1e-7)
