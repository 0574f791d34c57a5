import itertools
import sys

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Statevector, random_unitary
from qiskit_aer import AerSimulator

from qiskit_productlearn._storage import _decode, _encode
from qiskit_productlearn.states.mps import MatrixProductState
from qiskit_productlearn.states.product import ProductState
from tests.support import skip_before

CHAINS = [
    ((2,), ()),
    ((2, 2), (2,)),
    ((2, 2, 2), (1, 1)),
    ((2,) * 6, (2, 2, 1, 2, 2)),
    ((2,) * 6, (5, 3, 3, 4, 7)),
    ((2,) * 8, (2, 4, 8, 6, 5, 4, 2)),
    ((4, 4, 4), (2, 3)),
    ((2, 8, 1, 4), (2, 3, 3)),
]


def raw_tensors(dims, bonds, seed=0):
    rng = np.random.default_rng(seed)
    sizes = itertools.pairwise((1, *bonds, 1))
    return [rng.normal(size=(a, d, b, 2)) @ [1, 1j] for d, (a, b) in zip(dims, sizes, strict=True)]


def slow_vector(tensors):
    amplitudes = []
    for digits in itertools.product(*(range(t.shape[1]) for t in reversed(tensors))):
        product = np.eye(1)
        for tensor, digit in zip(tensors, reversed(digits), strict=True):
            product = product @ tensor[:, digit]
        amplitudes.append(product[0, 0])
    return np.array(amplitudes) / np.linalg.norm(amplitudes)


@pytest.mark.parametrize(("dims", "bonds"), CHAINS)
def test_dense_forms_and_circuit_match_the_definition(dims, bonds):
    tensors = raw_tensors(dims, bonds)
    state, vector = MatrixProductState(tensors), slow_vector(tensors)
    np.testing.assert_allclose(state.to_statevector().data, vector, atol=1e-12)
    np.testing.assert_allclose(Statevector(state.to_circuit()).data, vector, atol=1e-7)
    assert set(state.to_circuit().count_ops()) <= {"u", "cx"}
    assert MatrixProductState.from_statevector(3 * vector, dims).overlap(state) == pytest.approx(1)
    assert _decode(_encode(state)) == state


def test_overlaps_match_dense_vectors():
    first, second = MatrixProductState.random(6, 3, 1), MatrixProductState.random(6, 2, 2)
    for other in (second, ProductState.random(6, 3)):
        expected = np.vdot(first.to_statevector().data, other.to_statevector().data)
        assert first.overlap(other) == pytest.approx(expected)
        assert first.fidelity(other) == pytest.approx(abs(expected) ** 2)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_long_chains_neither_overflow_nor_underflow(scale):
    tensors = raw_tensors((2,) * 1200, (2,) * 1199)
    state = MatrixProductState(tensor * scale for tensor in tensors)
    assert state.overlap(MatrixProductState(tensors)) == pytest.approx(1)


def test_compression_loses_no_more_than_the_schmidt_tails():
    state = MatrixProductState.random(8, 6, 4)
    dense = state.to_statevector().data
    for cut, values in enumerate(state.schmidt_values(), 1):
        expected = np.linalg.svd(dense.reshape(-1, 2**cut), compute_uv=False)
        np.testing.assert_allclose(values, expected[: len(values)], atol=1e-12)
    tails = [np.sum(values[4:] ** 2) for values in state.schmidt_values()]
    small = state.compress(4)
    assert small.bond_dimensions == (2, 4, 4, 4, 4, 4, 2)
    assert max(tails) <= 1 - small.fidelity(state) <= sum(tails)
    cut = state.compress(cutoff=0.02)
    assert sum(cut.bond_dimensions) < sum(state.bond_dimensions)
    assert cut.fidelity(state) >= 1 - 7 * 0.02


def test_compression_without_arguments_finds_the_ranks():
    state = MatrixProductState(raw_tensors((2,) * 4, (5, 9, 5)))
    assert state.compress().bond_dimensions == (2, 4, 2)
    assert state.compress().overlap(state) == pytest.approx(1)


def rotated(vector, seed):
    state = Statevector(vector / np.linalg.norm(vector))
    for qubit in range(state.num_qubits):
        state = state.evolve(random_unitary(2, seed=seed + qubit), [qubit])
    return state


@pytest.mark.parametrize("seed", range(0, 40, 8))
def test_circuits_use_few_gates(seed):
    strings = np.arange(2**7)
    cases = [
        (np.isin(strings, [0, 127]) * 1.0, 6),
        ((-1.0) ** np.bitwise_count(strings & (strings >> 1)), 6),
        ((np.bitwise_count(strings) == 1) * 1.0, 11),
        (np.ones(128), 0),
        (MatrixProductState.random(7, 2, seed).to_statevector().data, 11),
        (MatrixProductState.random(7, 4, seed).to_statevector().data, 55),
    ]
    for vector, most in cases:
        for state in (rotated(vector, seed), Statevector(vector / np.linalg.norm(vector))):
            circuit = MatrixProductState.from_statevector(state).to_circuit()
            assert circuit.count_ops().get("cx", 0) <= most
            np.testing.assert_allclose(Statevector(circuit).data, state.data, atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_circuits_are_exact_where_schmidt_values_are_tiny_or_equal(seed):
    rng = np.random.default_rng(seed)
    tensors = raw_tensors((2,) * 9, (2, 4, 8, 8, 8, 8, 4, 2), seed)
    graded = MatrixProductState(t * 0.03 ** np.arange(t.shape[2]) for t in tensors)
    sparse = MatrixProductState.from_statevector(np.isin(range(512), rng.integers(512, size=7)))
    for state in (graded, sparse):
        assert abs(Statevector(state.to_circuit()).inner(state.to_statevector())) ** 2 > 1 - 1e-7


def test_aer_reads_and_writes_the_same_state():
    simulator = AerSimulator(method="matrix_product_state")
    state = MatrixProductState.random(5, 3, 7)
    circuit = QuantumCircuit(5)
    circuit.set_matrix_product_state(state.to_aer())
    # Gates after loading go wrong unless the form is truly canonical.
    circuit.cx(3, 1)
    circuit.save_matrix_product_state()
    saved = simulator.run(circuit).result().data()["matrix_product_state"]
    gate = QuantumCircuit(5)
    gate.cx(3, 1)
    expected = state.to_statevector().evolve(gate)
    assert MatrixProductState.from_aer(saved).to_statevector().equiv(expected)


@pytest.mark.parametrize(("dims", "bonds"), [CHAINS[0], CHAINS[3], CHAINS[6]])
def test_quimb_holds_the_same_state(dims, bonds):
    pytest.importorskip("quimb")
    if len(dims) == 1:
        skip_before("quimb", "1.16", "may not hold a single site")
    state = MatrixProductState(raw_tensors(dims, bonds))
    theirs = state.to_quimb()
    dense = np.asarray(theirs.to_dense()).reshape(dims).T.ravel()
    np.testing.assert_allclose(dense, state.to_statevector().data, atol=1e-12)
    theirs.permute_arrays("prl")
    assert MatrixProductState.from_quimb(theirs).overlap(state) == pytest.approx(1)


def test_a_missing_quimb_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "quimb.tensor", None)
    with pytest.raises(ImportError, match=r"qiskit-productlearn\[quimb\]"):
        MatrixProductState.random(2, 2, 0).to_quimb()


def test_from_statevector_takes_a_circuits_state():
    state = Statevector(random_circuit(5, 4, seed=2))
    np.testing.assert_allclose(
        MatrixProductState.from_statevector(state).to_statevector().data, state.data, atol=1e-12
    )


@pytest.mark.parametrize(
    ("tensors", "message"),
    [
        ([], "at least one site"),
        ([np.ones((2, 2))], r"shape \(left, d, right\)"),
        ([np.ones((1, 2, 2)), np.ones((3, 2, 1))], "tensor 1 must have a left bond of 2"),
        ([np.ones((1, 2, 2))], "right bond of 1"),
        ([np.full((1, 2, 1), np.nan)], "not finite"),
        ([[[[1, 0], [1, 0]]], [[[0], [0]], [[1], [1]]]], "zero vector"),
    ],
)
def test_bad_tensors_are_named(tensors, message):
    with pytest.raises(ValueError, match=message):
        MatrixProductState(tensors)


def test_bad_arguments_are_named():
    state = MatrixProductState.random(3, 2, 0)
    with pytest.raises(ValueError, match="differ in their sites"):
        state.overlap(ProductState.random(4, 0))
    with pytest.raises(ValueError, match="6 amplitudes"):
        MatrixProductState.from_statevector(np.ones(6))
    with pytest.raises(ValueError, match="bond_dimension"):
        state.compress(0)
    with pytest.raises(ValueError, match="not groups of qubits"):
        MatrixProductState(raw_tensors((3, 3), (2,))).to_circuit()
