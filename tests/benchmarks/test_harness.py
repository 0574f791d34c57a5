import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, transpile
from qiskit.quantum_info import Statevector
from scipy.stats import chisquare

from benchmarks import harness
from benchmarks.fast_sampler import FastSampler
from qiskit_productlearn.circuits.rotations import basis_angles, basis_layer
from qiskit_productlearn.states.product import ProductState
from qiskit_productlearn.states.qubits import random_vectors


@pytest.mark.parametrize("basis", [None, ["u", "cx"], ["rx", "ry", "cz"]])
def test_samples_follow_the_exact_probabilities(basis):
    circuit = harness.random_circuit(5, 1)
    circuit.cx(4, 0)
    circuit.compose(basis_layer(5), inplace=True)
    if basis:
        circuit = transpile(circuit, basis_gates=basis, optimization_level=0)
    values = basis_angles(random_vectors(np.random.default_rng(0), 3, 5, 2))
    measured = circuit.copy()
    measured.add_register(ClassicalRegister(4, "out"))
    measured.measure([3, 0, 4, 1], range(4))
    shots = 30_001
    outcomes = FastSampler(0).run([(measured, values)], shots=shots).result()[0].data.out.array
    for row, samples in zip(values, outcomes[..., 0], strict=True):
        exact = Statevector(circuit.assign_parameters(row)).probabilities([3, 0, 4, 1])
        assert chisquare(np.bincount(samples, minlength=16), shots * exact).pvalue > 1e-3
        assert abs(np.corrcoef(samples[1:], samples[:-1])[0, 1]) < 0.03


def test_wide_registers_and_seeds():
    circuit = QuantumCircuit(70)
    circuit.x([1, 68])
    circuit.h(0)
    circuit.measure_all()

    def draw(sampler):
        return sampler.run([circuit], shots=64).result()[0].data.meas.to_bool_array(order="little")

    sampler = FastSampler(1)
    bits = draw(sampler)
    assert list(np.flatnonzero(bits.all(axis=0))) == [1, 68]
    assert np.array_equal(bits, draw(FastSampler(1)))
    assert not np.array_equal(bits, draw(sampler))


def test_a_reset_is_refused():
    circuit = QuantumCircuit(1)
    circuit.reset(0)
    circuit.measure_all()
    with pytest.raises(ValueError, match="unitary"):
        FastSampler(0).run([circuit])


@pytest.mark.parametrize("name", [*harness.FIXED, *harness.RANDOM])
def test_cases_have_exact_fidelities_and_optima(name):
    case = harness.case(name, 6, seed=2)
    state = ProductState.random(case.n, 0)
    exact = abs(Statevector(case.circuit).inner(state.to_statevector())) ** 2
    assert case.fidelity(state) == pytest.approx(exact, rel=1e-6)
    starts = random_vectors(np.random.default_rng(1), 100, case.n, 2)
    found = harness.fidelities(case.tensors, harness.alternating_ascent(case.tensors, starts))
    assert found.max() == pytest.approx(case.opt, abs=1e-6)


def test_branches_of_three():
    case = harness.case("three", 24, seed=3)
    weights = [case.fidelity(branch) for branch in case.branches]
    assert weights == pytest.approx([0.4, 0.33, 0.27], abs=0.01)
