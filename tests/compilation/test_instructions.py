import io

import numpy as np
import pytest
from qiskit import QuantumCircuit, qpy
from qiskit.circuit import Gate, Instruction
from qiskit.circuit.classical import expr
from qiskit.circuit.library import PauliEvolutionGate, StatePreparation
from qiskit.quantum_info import (
    DensityMatrix,
    Operator,
    SparsePauliOp,
    Statevector,
    SuperOp,
    random_clifford,
    random_density_matrix,
    random_quantum_channel,
    random_statevector,
    random_unitary,
)
from qiskit.synthesis import MatrixExponential, SuzukiTrotter
from qiskit_aer import library

from qiskit_productlearn import (
    MatrixProductState,
    StateSource,
    closest_product_state,
    learn_product_state,
)
from qiskit_productlearn.compilation.operations import purified, to_ops
from qiskit_productlearn.compilation.preparation import prepare
from tests.support import assert_state, chain, exact_density


def check(circuit, state):
    """The exact solver and the default simulator both get ``state``."""
    assert np.allclose(exact_density(circuit), DensityMatrix(state).data)
    assert_state(StateSource(circuit), DensityMatrix(state), shots=1000)


def applied(operation, start=None):
    circuit = QuantumCircuit(operation.num_qubits) if start is None else start
    circuit.append(operation, range(operation.num_qubits))
    return circuit


def through_qpy(circuit):
    stream = io.BytesIO()
    qpy.dump(circuit, stream)
    return qpy.load(io.BytesIO(stream.getvalue()))[0]


NAMES = ["save_state", "kraus", "unitary", "initialize", "state_preparation", "set_statevector"]
NAMES += ["barrier", "delay", "reset", "measure_2", "if_else", "cx", "qft", "mcx"]
NAMES += ["clifford", "permutation", "PauliEvolution", "quantum_channel", "cx_o0"]


@pytest.mark.parametrize("name", NAMES)
def test_a_gate_means_its_definition_whatever_its_name(name):
    gate, outer, middle = Gate(name, 2, []), Gate("outer", 2, []), Gate("middle", 2, [])
    gate.definition = chain(2)
    outer.definition = middle.definition = applied(gate)
    circuit = QuantumCircuit(3, 1)
    circuit.h(2)
    circuit.append(gate, [0, 1])
    circuit.append(outer, [1, 2])
    circuit.append(middle.control(1, annotated=True), [0, 2, 1])
    circuit.if_test((circuit.clbits[0], 0), applied(gate), [2, 0], [])
    plain = QuantumCircuit(3)
    plain.h(2)
    plain = plain.compose(chain(2), [0, 1]).compose(chain(2), [1, 2])
    plain = plain.compose(chain(2).control(1, annotated=False), [0, 2, 1]).compose(chain(2), [2, 0])
    check(circuit, plain)


def _setters():
    vector, clifford = random_statevector(8, seed=1), random_clifford(3, seed=2)
    mixed, unitary = random_density_matrix(8, 3, seed=3), random_unitary(8, seed=4)
    mps, channel = MatrixProductState.random(3, 2, seed=5), random_quantum_channel(8, 8, 2, seed=6)
    return {
        "vector": (library.SetStatevector(vector), vector),
        "matrix": (library.SetDensityMatrix(mixed), mixed),
        "stabilizer": (library.SetStabilizer(clifford), clifford.to_circuit()),
        "chain": (library.SetMatrixProductState(mps.to_aer()), mps.to_statevector()),
        "unitary": (library.SetUnitary(unitary), unitary.data[:, 0]),
        "channel": (
            library.SetSuperOp(SuperOp(channel)),
            DensityMatrix.from_label("000").evolve(channel),
        ),
    }


@pytest.mark.parametrize("kind", _setters())
def test_every_instruction_that_sets_the_state(kind):
    setter, state = _setters()[kind]
    circuit = applied(setter, chain(3, seed=7)).compose(chain(3))
    circuit.append(library.SaveStatevector(3), range(3))
    check(circuit, DensityMatrix(state).evolve(chain(3)))


def test_a_set_state_is_known_after_qpy_and_after_measurements():
    state = random_statevector(4, seed=1)
    circuit = chain(2)
    circuit.measure_all()
    check(through_qpy(applied(library.SetStatevector(state), circuit)), state)


def test_a_large_state_is_loaded_and_not_synthesised(monkeypatch):
    state = random_statevector(2**9, seed=1)
    monkeypatch.setattr(StatePreparation, "_define", None)
    circuit = applied(library.SetStatevector(state))
    circuit.reset(8)
    assert np.allclose(exact_density(circuit), DensityMatrix(state).reset([8]).data)


def test_nothing_unknown_is_skipped():
    directive = Instruction("set_mystery", 1, 0, [])
    directive._directive = True
    for operation in (directive, Gate("save_it", 1, []), Gate("kraus", 1, [])):
        for use in (closest_product_state, StateSource):
            with pytest.raises(ValueError, match=operation.name):
                use(applied(operation))


def test_a_gate_that_has_only_a_matrix():
    class Matrix(Gate):
        def __array__(self, dtype=None, copy=None):
            return random_unitary(4, seed=1).data

    check(applied(Matrix("mine", 2, [])), random_unitary(4, seed=1).data[:, 0])


def test_a_devices_own_measurements():
    runtime = pytest.importorskip("qiskit_ibm_runtime.circuit")

    def build(measure):
        circuit = QuantumCircuit(2, 2).compose(chain(2))
        circuit.append(measure, [0], [0])
        with circuit.if_test((0, 1)):
            circuit.h(1)
        circuit.append(measure, [1], [1])
        return circuit

    circuit = build(runtime.MidCircuitMeasure())
    state = exact_density(build(Instruction("measure", 1, 1, [])))
    check(circuit, state)
    check(through_qpy(circuit), state)
    assert prepare(circuit, None, ["measure_2"]).circuit.count_ops()["measure_2"] == 1
    reset = QuantumCircuit(2, 1).compose(chain(2))
    reset.append(Instruction("measure_reset", 1, 1, []), [0], [0])
    check(reset, DensityMatrix(chain(2)).reset([0]))


@pytest.mark.parametrize("synthesis", [None, SuzukiTrotter(reps=2)])
def test_an_approximate_evolution_says_so(synthesis):
    gate = PauliEvolutionGate(SparsePauliOp(["XX", "ZI", "IY"]), 1.0, synthesis=synthesis)
    nested = applied(applied(gate).to_gate())
    with pytest.warns(UserWarning, match="only approximates"):
        source = StateSource(nested)
    assert "only approximates" in learn_product_state(source, epsilon=0.2, seed=1).notes[0]
    with pytest.warns(UserWarning, match="only approximates"):
        result = closest_product_state(nested, seed=1)
    assert "only approximates" in result.notes[0]
    ran = closest_product_state(Statevector(gate.definition), seed=1)
    assert result.fidelity == pytest.approx(ran.fidelity)


@pytest.mark.filterwarnings("error:.*approximates")
@pytest.mark.parametrize(
    ("labels", "synthesis"), [(["XX", "YY", "ZZ"], None), (["XX", "ZI"], MatrixExponential())]
)
def test_an_exact_evolution_is_quiet(labels, synthesis):
    hamiltonian = SparsePauliOp(labels, np.arange(len(labels)) + 0.3)
    values, vectors = np.linalg.eigh(hamiltonian.to_matrix())
    exact = Operator(vectors * np.exp(-0.7j * values) @ vectors.conj().T)
    gate = PauliEvolutionGate(hamiltonian, 0.7, synthesis=synthesis)
    check(applied(gate, chain(2)), Statevector(chain(2)).evolve(exact))


CONDITIONS = {
    "register": (lambda c: (c, 2), {2}),
    "unwritten bit set": (lambda c: (c, 6), set()),
    "not equal": (lambda c: expr.not_equal(c, 1), {0, 2, 3}),
    "less": (lambda c: expr.less(c, 2), {0, 1}),
    "parity": (lambda c: expr.bit_xor(c[0], c[1]), {1, 2}),
    "mask": (lambda c: expr.equal(expr.bit_and(expr.bit_not(c), 3), 1), {2}),
    "index": (lambda c: expr.logic_or(expr.index(c, 1), expr.logic_not(c[0])), {0, 2, 3}),
}


@pytest.mark.parametrize("kind", CONDITIONS)
def test_a_condition_on_a_wide_register_needs_only_its_written_bits(kind):
    condition, values = CONDITIONS[kind]
    circuit = QuantumCircuit(3, 40).compose(chain(3))
    circuit.measure([0, 1], [0, 1])
    with circuit.if_test(condition(circuit.cregs[0])) as otherwise:
        circuit.h(2)
    with otherwise:
        circuit.s(2)
    circuit.z([0, 1])
    branches = Statevector(chain(3)).data.reshape(2, 4).T
    state = np.zeros((8, 8), dtype=complex)
    for value, branch in enumerate(branches):
        turned = Operator.from_label("H" if value in values else "S").data @ branch
        state[value::4, value::4] = np.outer(turned, turned.conj())
    check(circuit, state)
    assert purified(to_ops(prepare(circuit, None).circuit, range(3))) is not None


def test_switches_stores_and_branches_that_overwrite_their_bit():
    circuit = QuantumCircuit(2, 2).compose(chain(2))
    circuit.measure(0, 0)
    circuit.store(circuit.clbits[1], expr.logic_not(circuit.clbits[0]))
    with circuit.switch(circuit.cregs[0]) as case:
        with case(1):
            circuit.x(0)
            circuit.measure(0, 0)
            circuit.ry(1, 1)
        with case(case.DEFAULT):
            circuit.id(1)
    plain = QuantumCircuit(2)
    plain.cry(1, 0, 1)
    check(circuit, DensityMatrix(chain(2)).evolve(plain).reset([0]))
