import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, qasm2, transpile
from qiskit.circuit import Clbit, Gate, Parameter, Qubit
from qiskit.circuit.classical import expr
from qiskit.circuit.library import QFTGate, StatePreparation
from qiskit.primitives import StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import (
    DensityMatrix,
    Kraus,
    Statevector,
    random_clifford,
    random_statevector,
)
from qiskit_aer.noise import NoiseModel
from qiskit_aer.primitives import SamplerV2

from qiskit_productlearn.compilation.gates import STANDARD_GATES
from qiskit_productlearn.execution.source import StateSource
from qiskit_productlearn.protocol.batch import Experiment
from tests.support import Spy, assert_state, bases, chain, marginal, measure, skip_before

DEPHASE = Kraus([np.diag([1, 0]), np.diag([0, 1])])


def final_measurements():
    circuit = chain(3)
    circuit.measure_all()
    circuit.measure_all()
    return circuit, DensityMatrix(chain(3))


def partial_measurement_before_a_barrier():
    circuit = QuantumCircuit(3, 1).compose(chain(3))
    circuit.measure(0, 0)
    circuit.barrier()
    circuit.rx(1, 2)
    plain = chain(3)
    plain.rx(1, 2)
    return circuit, DensityMatrix(plain)


def measurement_inside_an_instruction():
    inner = chain(3)
    inner.measure_all()
    circuit = QuantumCircuit(3, 3)
    circuit.append(inner.to_instruction(), [2, 0, 1], [0, 1, 2])
    return circuit, DensityMatrix(QuantumCircuit(3).compose(chain(3), [2, 0, 1]))


def many_registers():
    quantum = QuantumRegister(1, "a"), QuantumRegister(0, "none"), QuantumRegister(1, "b")
    classical = ClassicalRegister(0, "empty"), *(ClassicalRegister(1, n) for n in ("meas", "q"))
    circuit = QuantumCircuit(*quantum, [Qubit()], *classical, [Clbit()]).compose(chain(3))
    for bit in range(3):
        circuit.measure(1, bit)
    circuit.h(1)
    after = QuantumCircuit(3)
    after.h(1)
    return circuit, DensityMatrix(chain(3)).evolve(DEPHASE, [1]).evolve(after)


def library_gates():
    circuit = chain(4)
    circuit.append(QFTGate(3), [2, 0, 1])
    circuit.append(random_clifford(2, seed=1), [3, 1])
    circuit.append(chain(2, seed=3).to_gate().control(1, annotated=True), [1, 3, 0])
    circuit.iswap(0, 3)
    circuit.cry(1.0, 1, 2)
    circuit.mcx([0, 1, 3], 2)
    circuit.append(StatePreparation(random_statevector(4, seed=2)), [0, 2])
    circuit.delay(10, 0)
    return circuit, DensityMatrix(circuit)


def gate_with_a_standard_name():
    gate = Gate("swap", 2, [])
    gate.definition = chain(2)
    circuit = QuantumCircuit(2)
    circuit.append(gate, [1, 0])
    return circuit, DensityMatrix(QuantumCircuit(2).compose(chain(2), [1, 0]))


def legacy_gates():
    program = """include "qelib1.inc"; gate mine(t) a, b { rx(t) a; cu3(t, 1, 2) a, b; }
    qreg q[3]; u2(1, 2) q[0]; mine(0.7) q[0], q[2]; cswap q[0], q[1], q[2]; u0(1) q[1];"""
    circuit = qasm2.loads(program, custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS)
    return circuit, DensityMatrix(circuit)


def initialize():
    state = random_statevector(8, seed=4)
    circuit = QuantumCircuit(3)
    circuit.reset(1)
    circuit.initialize(state)
    return circuit, DensityMatrix(state)


def reset_and_initialize_later():
    circuit = chain(3)
    circuit.reset(1)
    circuit.cx(0, 1)
    circuit.initialize([0.6, 0.8j], 2)
    after = QuantumCircuit(3)
    after.cx(0, 1)
    after.prepare_state([0.6, 0.8j], 2)
    return circuit, DensityMatrix(chain(3)).reset([1, 2]).evolve(after)


def _feed_forward(build):
    circuit = QuantumCircuit(3, 1).compose(chain(3))
    circuit.measure(0, 0)
    build(circuit)
    after = QuantumCircuit(3)
    after.cry(1.3, 0, 2)
    return circuit, DensityMatrix(chain(3)).evolve(DEPHASE, [0]).evolve(after)


def conditional():
    def build(circuit):
        with circuit.if_test((circuit.cregs[0], 1)):
            circuit.ry(1.3, 2)

    return _feed_forward(build)


def conditional_on_an_expression():
    def build(circuit):
        with circuit.if_test(expr.logic_not(circuit.clbits[0])) as otherwise:
            circuit.id(2)
        with otherwise:
            circuit.ry(1.3, 2)

    return _feed_forward(build)


def loop_and_box():
    circuit, plain = chain(2), chain(2)
    with circuit.for_loop(range(3)):
        circuit.cry(0.4, 0, 1)
    with circuit.box():
        circuit.h(1)
    plain.cry(1.2, 0, 1)
    plain.h(1)
    return circuit, DensityMatrix(plain)


def one_qubit():
    return chain(1), DensityMatrix(chain(1))


def idle_qubits():
    circuit = QuantumCircuit(5).compose(chain(2), [3, 1])
    return circuit, DensityMatrix(circuit)


def no_gates():
    return QuantumCircuit(2), DensityMatrix.from_label("00")


def transpiled():
    circuit = chain(3)
    circuit.cx(0, 2)
    circuit.cx(2, 1)
    backend = GenericBackendV2(40, coupling_map=[[i, i + 1] for i in range(39)], seed=1)
    routed = transpile(circuit, backend, initial_layout=[20, 17, 22], seed_transpiler=1)
    return routed, DensityMatrix(circuit)


CASES = [
    final_measurements,
    partial_measurement_before_a_barrier,
    measurement_inside_an_instruction,
    many_registers,
    library_gates,
    gate_with_a_standard_name,
    legacy_gates,
    initialize,
    reset_and_initialize_later,
    conditional,
    conditional_on_an_expression,
    loop_and_box,
    one_qubit,
    idle_qubits,
    no_gates,
    transpiled,
]


@pytest.mark.parametrize("sampler", [None, SamplerV2(seed=1)], ids=["default", "sampler"])
@pytest.mark.parametrize("case", CASES)
def test_circuit_gives_its_state(case, sampler, tmp_path):
    circuit, rho = case()
    before = circuit.copy()
    assert_state(StateSource(circuit, sampler, checkpoint=tmp_path / "run"), rho, shots=1500)
    assert circuit == before
    # A circuit that is built again is recognised, although its automatic names differ.
    assert_state(StateSource(case()[0], sampler, checkpoint=tmp_path / "run"), rho, shots=1500)


@pytest.mark.parametrize("case", CASES)
def test_circuit_gives_its_state_on_a_backend(case):
    if case is many_registers:
        skip_before("qiskit", "2.6", "may fail to lay out a classical register named q")
    circuit, rho = case()
    line = [[i, i + 1] for i in range(5)]
    backend = GenericBackendV2(6, coupling_map=line, control_flow=True, seed=1)
    assert_state(StateSource(circuit, backend=backend, noise_model=NoiseModel()), rho, shots=1000)


@pytest.mark.parametrize("sampler", [None, SamplerV2(seed=1)], ids=["default", "sampler"])
def test_reordered_subset(sampler):
    circuit = chain(6, depth=3)
    source = StateSource(circuit, sampler, qubits=[4, circuit.qubits[1], np.int64(2)])
    assert_state(source, marginal(Statevector(circuit), [4, 1, 2]))


@pytest.mark.parametrize(("n", "sampler"), [(70, "mps"), (70, None), (1100, None)])
def test_bits_of_wide_circuits_are_in_place(n, sampler):
    pattern = np.random.default_rng(0).random(n) < 0.5
    circuit = QuantumCircuit(n)
    circuit.x(np.flatnonzero(pattern).tolist())
    if sampler:
        sampler = SamplerV2(options={"backend_options": {"method": "matrix_product_state"}})
    settings = np.tile(np.array([[1, 0], [0, 1], [0.5**0.5] * 2], complex)[:, None], (1, n, 1))
    (bits,) = measure(StateSource(circuit, sampler), Experiment(settings), shots=20)
    assert (bits[0] == pattern).all()
    assert (bits[1] != pattern).all()
    # Past 1074 random bits, Aer's fast sampling would give only ones.
    assert abs(bits[2, :, :20].mean() - 0.5) < 0.12
    assert abs(bits[2, :, -20:].mean() - 0.5) < 0.12


def test_sampler_gets_standard_gates_at_the_circuits_width():
    spy = Spy(StatevectorSampler())
    measure(StateSource(library_gates()[0], spy, qubits=[1]), Experiment(bases(1, 1)), shots=1)
    (((circuit, _),), _) = spy.jobs[0]
    assert circuit.num_qubits == 4
    assert set(circuit.count_ops()) <= STANDARD_GATES | {"measure", "delay"}


def test_later_edits_to_the_circuit_change_nothing():
    circuit = chain(2)
    source = StateSource(circuit)
    circuit.x(0)
    assert_state(source, DensityMatrix(chain(2)))


def _with(build):
    circuit = QuantumCircuit(2)
    build(circuit)
    return circuit


def _doubling(levels):
    lines = ["gate g0 a { U(1, 2, 3) a; }"]
    lines += [f"gate g{i + 1} a {{ g{i} a; g{i} a; }}" for i in range(levels)]
    return qasm2.loads("\n".join([*lines, f"qreg q[1]; g{levels} q[0];"]))


@pytest.mark.parametrize(
    ("circuit", "options", "message"),
    [
        ("file.qasm", {}, "QuantumCircuit, got str"),
        (QuantumCircuit(0), {}, "1 to 10,000 qubits"),
        (QuantumCircuit(10_001), {}, "1 to 10,000 qubits"),
        (_with(lambda c: c.rx(Parameter("theta"), 0)), {}, r"unbound parameters \(theta\)"),
        (_with(lambda c: c.rx(np.nan, 0)), {}, "rx gate has the angles"),
        (_with(lambda c: c.append(Gate("opaque", 1, []), [0])), {}, "opaque"),
        (_doubling(40), {}, "more than 2,000,000 operations"),
        (chain(2), {"qubits": [0, 0]}, "0 twice"),
        (chain(2), {"qubits": [2]}, "0 to 1"),
        (chain(2), {"qubits": []}, "empty"),
        (chain(2), {"qubits": [0.5]}, "integers"),
        (chain(2), {"qubits": 1}, "sequence"),
        (chain(2), {"qubits": [Qubit()]}, "not in the circuit"),
        (chain(2), {"max_shots": 0}, "max_shots"),
        (chain(2), {"executor": 4}, "executor"),
        (chain(2), {"checkpoint": "."}, "directory"),
        (chain(2), {"sampler": GenericBackendV2(2)}, "backend="),
        (chain(2), {"backend": "ibm_torino"}, "BackendV2"),
        (chain(2), {"sampler": SamplerV2(), "noise_model": NoiseModel()}, "default simulator"),
        (chain(3), {"backend": GenericBackendV2(2)}, "needs 3 qubits"),
        (conditional()[0], {"sampler": StatevectorSampler()}, "mixed state"),
    ],
)
def test_bad_input_is_refused_at_once(circuit, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        StateSource(circuit, **options)
