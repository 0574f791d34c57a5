import numpy as np
import pytest
from qiskit.quantum_info import Pauli, Statevector

from qiskit_productlearn import ProductState
from qiskit_productlearn.states.qubits import coordinates, displace, random_vectors

STATE, OTHER = ProductState.random(4, 1), ProductState.random(4, 2)


def test_row_i_is_qubit_i():
    dense = STATE.to_statevector()
    for qubit, bloch in enumerate(STATE.to_bloch()):
        expected = [dense.expectation_value(Pauli(axis), [qubit]).real for axis in "XYZ"]
        np.testing.assert_allclose(bloch, expected, atol=1e-12)


@pytest.mark.parametrize("levels", [2, 4])
def test_circuit_prepares_the_vector_with_its_phase(levels):
    state = ProductState(random_vectors(np.random.default_rng(0), 3, levels))
    prepared = Statevector(state.to_circuit()).data
    np.testing.assert_allclose(prepared, state.to_statevector().data, atol=1e-10)


def test_bloch_and_z_round_trips():
    assert ProductState.from_bloch(3 * STATE.to_bloch()).fidelity(STATE) == pytest.approx(1)
    assert ProductState.from_z(STATE.to_z()).fidelity(STATE) == pytest.approx(1)
    poles = ProductState.from_z([np.inf, 0, 1e200, 1j])
    expected = [[0, 0, -1], [0, 0, 1], [0, 0, -1], [0, 1, 0]]
    np.testing.assert_allclose(poles.to_bloch(), expected, atol=1e-12)
    assert np.isinf(poles.to_z()[0])


def test_fidelity_is_the_dense_overlap():
    overlap = STATE.to_statevector().inner(OTHER.to_statevector())
    assert STATE.fidelity(OTHER) == pytest.approx(abs(overlap) ** 2)


def test_tangent_distance_uses_half_the_bloch_angle():
    angles = np.arccos(np.sum(STATE.to_bloch() * OTHER.to_bloch(), axis=1))
    assert STATE.tangent_distance(OTHER) == pytest.approx(np.linalg.norm(np.tan(angles / 2)))
    z, a = STATE.to_z(), OTHER.to_z()
    papers = np.linalg.norm((z - a) / (1 + z.conj() * a))
    assert STATE.tangent_distance(OTHER) == pytest.approx(papers)
    assert ProductState([[1, 0]]).tangent_distance(ProductState([[0, 1]])) == np.inf


def test_displacement_has_the_tangent_length_of_z():
    z = np.array([1e-9, 2j, -0.3, 0.1 + 0.1j])
    moved = displace(STATE.vectors, z)
    np.testing.assert_allclose(coordinates(STATE.vectors, moved), z, atol=1e-12)
    assert STATE.tangent_distance(ProductState(moved)) == pytest.approx(np.linalg.norm(z))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ProductState([1, 0]), "shape"),
        (lambda: ProductState([[1, 0], [0, 0]]), "row 1"),
        (lambda: ProductState([[np.nan, 1]]), "row 0"),
        (lambda: ProductState([[1, 1, 1]], dims=(2,)), "dims"),
        (lambda: ProductState([[1, 1, 1]]).to_circuit(), "not groups of qubits"),
        (lambda: ProductState([[1, 1, 1, 1]]).to_bloch(), "qubit sites"),
        (lambda: ProductState.from_bloch([[0, 0, 0]]), "no direction"),
        (lambda: ProductState.random(80).to_statevector(), "too large"),
        (lambda: STATE.fidelity(ProductState.random(3)), "differ in shape"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
