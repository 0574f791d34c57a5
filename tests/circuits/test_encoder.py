import io

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm3, qpy, transpile
from qiskit.circuit import Gate
from qiskit.quantum_info import Operator, Statevector, partial_trace, random_statevector
from qiskit.transpiler.passes import HLSConfig

from qiskit_productlearn.circuits.encoder import constructions as encoder_circuits
from qiskit_productlearn.circuits.encoder.gate import HammingWeightEncoder
from qiskit_productlearn.circuits.encoder.layout import encoder_layout

METHODS = ["default", "fewest_qubits", "fewest_gates"]


def synthesized(gate, method, spare=0, level=0):
    circuit = QuantumCircuit(gate.num_qubits + spare)
    circuit.append(gate, range(gate.num_qubits))
    config = HLSConfig(hamming_encoder=[method])
    return transpile(circuit, basis_gates=["u", "cx"], hls_config=config, optimization_level=level)


def places(gate):
    """The index in the state vector at which each light string should end."""
    return [
        sum((code >> bit & 1) << qubit for bit, qubit in enumerate(gate.register))
        for code in gate.codes.values()
    ]


def evolve_sparse(circuit, state):
    """Run single-qubit gates and CNOTs on a {string: amplitude} state too wide for a vector."""
    strings, amplitudes = np.array(list(state)), np.array(list(state.values()), dtype=complex)
    for instruction in circuit.data:
        *control, target = (circuit.find_bit(qubit).index for qubit in instruction.qubits)
        if control:
            strings = strings ^ (strings >> control[0] & 1) << target
            continue
        parts = (instruction.matrix[:, strings >> target & 1] * amplitudes).ravel()
        both = np.concatenate([strings & ~(1 << target), strings | 1 << target])
        strings, slots = np.unique(both, return_inverse=True)
        amplitudes = np.bincount(slots, parts.real) + 1j * np.bincount(slots, parts.imag)
        strings, amplitudes = strings[abs(amplitudes) > 1e-12], amplitudes[abs(amplitudes) > 1e-12]
        assert len(strings) <= 4 * len(state)
    return dict(zip(strings.tolist(), amplitudes, strict=True))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("size", "weight"),
    [
        (1, 1),
        (3, 0),
        (3, 5),
        (3, 1),
        (7, 1),
        (10, 1),
        (5, 2),
        (8, 2),
        (11, 2),
        (14, 2),
        (7, 3),
        (11, 3),
    ],
)
def test_light_amplitudes_arrive_unchanged_and_nothing_else_does(size, weight, method):
    gate = HammingWeightEncoder(size, weight)
    state = random_statevector(2**size, seed=size + weight)
    output = state.evolve(synthesized(gate, method)).data
    assert set(gate.codes) == {x for x in range(2**size) if x.bit_count() <= weight}
    assert len(set(places(gate))) == len(gate.codes)
    np.testing.assert_allclose(output[places(gate)], state.data[list(gate.codes)], atol=1e-10)


@pytest.mark.parametrize(("size", "weight", "spare"), [(32, 2, 12), (16, 3, 40)])
def test_ancillas_save_gates_return_clean_and_give_the_same_unitary(size, weight, spare):
    gate = HammingWeightEncoder(size, weight)
    rng = np.random.default_rng(size)
    strings = [*gate.codes, *rng.integers(2**size, size=100).tolist()]
    state = {string: complex(*rng.normal(size=2)) for string in strings}
    narrow, wide = (synthesized(gate, method, spare) for method in METHODS[1:])
    assert wide.count_ops()["cx"] < narrow.count_ops()["cx"]
    assert synthesized(gate, "default", spare).count_ops() == wide.count_ops()
    # The transpiler moves all Hadamards to the front, where the state would not stay sparse.
    ordered = [encoder_circuits.encoder_circuit(size, weight, count) for count in (0, spare)]
    assert [c.count_ops()["cx"] for c in ordered] == [c.count_ops()["cx"] for c in (narrow, wide)]
    expected, output = (evolve_sparse(circuit, state) for circuit in ordered)
    assert output == pytest.approx(expected, abs=1e-9)
    assert [output[p] for p in places(gate)] == pytest.approx([state[x] for x in gate.codes])


@pytest.mark.parametrize("low", [1, 2, 3])
def test_every_table_shape_equals_the_multiplexer(low):
    (step,) = encoder_layout(5, 2).steps
    circuits = QuantumCircuit(13), QuantumCircuit(13)
    forms = (
        encoder_circuits._lookup(step, low, range(5, 13)),
        encoder_circuits._multiplexer(step.controls, step.target, step.patterns),
    )
    for circuit, calls in zip(circuits, forms, strict=True):
        for name, *arguments in calls:
            getattr(circuit, name)(*arguments)
    state = Statevector.from_int(0, 2**8).tensor(random_statevector(32, seed=low))
    assert state.evolve(circuits[0]) == state.evolve(circuits[1])


def test_coherences_survive_discarding_the_flags():
    gate = HammingWeightEncoder(6, 1)
    light = random_statevector(7, seed=1).data
    state = np.zeros(64, dtype=complex)
    state[list(gate.codes)] = light
    register = partial_trace(Statevector(state).evolve(gate), gate.flags).data
    np.testing.assert_allclose(register[:7, :7], np.outer(light, light.conj()), atol=1e-12)


def test_heavy_strings_are_not_read_as_zero():
    ghz = (Statevector.from_label("000") + Statevector.from_label("111")) / np.sqrt(2)
    probabilities = ghz.evolve(HammingWeightEncoder(3, 1)).probabilities()
    assert probabilities[0] == pytest.approx(0.5)
    assert probabilities[0b100:].sum() == pytest.approx(0.5)


def test_gate_counts():
    assert synthesized(HammingWeightEncoder(100, 1), "default").count_ops()["cx"] == 5 * (100 - 7)
    assert synthesized(HammingWeightEncoder(12, 2), "default").count_ops()["cx"] <= 80


def test_the_plugin_still_runs_after_qpy():
    circuit = QuantumCircuit(60)
    circuit.append(HammingWeightEncoder(16, 3), range(16))
    file = io.BytesIO()
    qpy.dump(circuit, file)
    (loaded,) = qpy.load(io.BytesIO(file.getvalue()))
    compiled = [
        transpile(c, basis_gates=["u", "cx"], optimization_level=0) for c in (circuit, loaded)
    ]
    assert compiled[0] == compiled[1]
    assert compiled[1].count_ops()["cx"] < circuit.decompose().count_ops()["cx"]


def test_inverse_openqasm_and_an_optimising_transpile():
    gate = HammingWeightEncoder(5, 2)
    circuit = QuantumCircuit(5)
    circuit.append(gate, range(5))
    assert Operator(gate.inverse()) == Operator(gate).adjoint()
    assert Operator(qasm3.loads(qasm3.dumps(circuit))).equiv(Operator(gate))
    assert Operator(synthesized(gate, "default", level=3)).equiv(Operator(gate))


def test_a_foreign_gate_of_the_same_name_keeps_its_definition():
    gate = Gate("hamming_encoder", 2, [])
    gate.definition = QuantumCircuit(2)
    gate.definition.cx(1, 0)
    assert Operator(synthesized(gate, "default")) == Operator(gate.definition)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((0, 1), ValueError, "num_qubits"),
        ((3, -1), ValueError, "max_weight"),
        ((3, 1.5), TypeError, "max_weight"),
        ((1000, 4), ValueError, "takes at most"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        HammingWeightEncoder(*arguments)
