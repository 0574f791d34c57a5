import json
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, qasm3, transpile
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import DensityMatrix, Operator, random_statevector

from qiskit_productlearn import StateSource, load_circuit
from qiskit_productlearn.readers.qasm.text import parse_qasm
from tests.readers.programs import PROGRAMS, START
from tests.support import assert_state, chain, exact_density

EXPORTS = Path(__file__).parent.parent / "data" / "exports"


def parse(text):
    return parse_qasm(text, None)


@pytest.mark.parametrize("name", PROGRAMS)
def test_openqasm_3(name):
    program, plain = PROGRAMS[name]
    circuit, state = parse(START + program), exact_density(qasm3.loads(START + plain))
    assert np.allclose(exact_density(circuit), state)
    if circuit.has_control_flow_op():
        assert_state(StateSource(circuit), DensityMatrix(state), shots=300)


@pytest.mark.parametrize("path", sorted(EXPORTS.glob("*.qasm")), ids=lambda path: path.stem)
def test_other_tools_exports_give_their_simulators_states(path):
    parts = np.array(json.loads(path.with_suffix(".json").read_text()))
    assert np.allclose(exact_density(load_circuit(path)), parts[0] + 1j * parts[1], atol=1e-6)


@pytest.mark.parametrize(
    "loop",
    [
        "c = measure q; while (c) { h q; c = measure q; }",
        "while (true) { c = measure q; if (!c) break; h q; }",
        "for int i in [1:40] { c = measure q; if (c == 0) { break; } ry(pi / 2 + 0 * i) q; }",
    ],
)
def test_loops_that_measurements_end(loop):
    circuit = parse(f"qubit q; bit c; h q; {loop} ry(1) q;")
    assert_state(StateSource(circuit), DensityMatrix(parse("qubit q; ry(1) q;")), shots=300)


def test_extensions_of_version_2():
    start = 'OPENQASM 2.0; include "hqslib1.inc"; qreg q[2]; creg c[2]; h q[0]; gphase(1) ;'
    circuit = parse(start + "measure q[0] -> c[1]; if(c[1]==1) U1q(1/2, pi/2) q[1]; z q[0];")
    plain = parse(start + "measure q[0] -> c[1]; cry(0.5) q[0], q[1];")
    assert np.allclose(exact_density(circuit), exact_density(plain))


@pytest.mark.parametrize("name", ["store", "if_else", "unitary", "save_state", "kraus"])
@pytest.mark.parametrize("version", [2, 3])
def test_a_gate_may_have_any_name(name, version):
    circuit = parse(f"OPENQASM {version}.0; gate {name} a {{ x a; }} qreg q[1]; {name} q[0];")
    assert np.allclose(exact_density(circuit), np.diag([0, 1]))


def test_qiskits_export_of_initialize():
    state = random_statevector(4, seed=1)
    circuit = QuantumCircuit(3)
    circuit.initialize(state, [2, 0])
    circuit.h(1)
    circuit.initialize([0.6, 0.8j], 1)
    assert np.allclose(exact_density(parse(qasm2.dumps(circuit))), DensityMatrix(circuit).data)


def test_inputs_stay_parameters():
    circuit = parse("input float t; gate g(a) b { ry(2 * a) b; } qubit q; g(sin(t)) q;")
    assert Operator(circuit.assign_parameters([1])).equiv(parse("qubit q; ry(2 * sin(1)) q;"))


def test_physical_qubits_keep_their_numbers_and_places():
    backend = GenericBackendV2(5, coupling_map=[[i, i + 1] for i in range(4)], seed=1)
    text = qasm3.dumps(transpile(chain(2), backend, initial_layout=[3, 2], seed_transpiler=1))
    for circuit in (parse(text), qasm3.loads(text)):
        assert StateSource(circuit).num_qubits == 4
        assert_state(StateSource(circuit, qubits=[3, 2]), DensityMatrix(chain(2)), shots=500)
        assert StateSource(circuit, backend=backend)._platform.root.places[:4] == (0, 1, 2, 3)


def test_old_layouts_leave_out_their_ancillas():
    backend = GenericBackendV2(5, coupling_map=[[i, i + 1] for i in range(4)], seed=1)
    routed = transpile(chain(3), backend, initial_layout=[4, 0, 2], seed_transpiler=1)
    routed.layout._input_qubit_count = routed.layout._output_qubit_list = None
    assert np.allclose(exact_density(routed), DensityMatrix(chain(3)).data)


def test_surprises_get_a_warning():
    with pytest.warns(UserWarning, match="line 2: .*quotient of integers"):
        assert parse("qubit q;\nrx(1/2) q;").data[0].params == [0]
    with pytest.warns(UserWarning, match="taken exactly"):
        assert parse("qubit q; for int i in {3} rx(i/2) q;").data[0].params == [1.5]
    with pytest.warns(UserWarning, match="ignored the pragma"):
        parse("qubit q;\n#pragma mine fast\nx q;")


@pytest.mark.parametrize(
    "statement",
    [
        "stretch s;",
        "input int n;",
        "extern f() -> int; rx(f()) q[0];",
        "int n = 0; if (c[0]) n = 1;",
        "for int i in [0:int(c)] x q[0];",
        "int n = c; c[0] = measure q[1]; if (n) x q[0];",
        "if (int[3](c) == -1) x q[0];",
        "def f() { f(); } f();",
        "for int i in [0:2] { x q[i]; if (c[0]) break; }",
        "#pragma braket noise mystery(0.1) q[0]\n",
        "x $0;",
    ],
)
def test_what_is_unsupported_is_called_so_and_has_its_line(statement):
    with pytest.raises(ValueError, match=r"^line 3: .*unsupported$"):
        parse(f"{START}c = measure q[0:2];\n{statement}")


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("h q[4];", "out of range"),
        ("cx q[0], q[0];", "twice"),
        ("cx q[0];", "takes 2 qubits"),
        ("rx q[0];", "takes 1 angles"),
        ("rx(1.0 / 0) q[0];", "zero"),
        ("rx(t) q[0];", "'t' is not defined"),
        ("h c[0];", "qubit is needed"),
        ("const int n = 1; n = 2;", "cannot be assigned"),
        ("gate g a { g a; } g q[0];", "'g' is not defined"),
        ("int n = 9 ** 9 ** 9;", "too large"),
        ("const int n = 100000; qubit[n] r;", "limit is 10,000"),
        ("for int i in [0:10 ** 12] x q[0];", "expands to more"),
        ("while (true) { }", "has not ended"),
        ("#pragma braket unitary([[1, 1], [0, 1]]) q[0]\n", "norm"),
    ],
)
def test_faults_have_their_line(statement, message):
    with pytest.raises(ValueError, match=f"line 2: .*{message}"):
        parse(START + statement)


def test_gates_defined_after_an_opaque_standard_gate_keep_their_meaning():
    gates = "opaque delay(t) a; opaque delay_17(t) a; gate f a { ry(1) a; } gate g a { s a; }"
    circuit = parse(f"OPENQASM 2.0; {gates} qreg q[1]; f q; delay(8) q; delay_17(2) q; g q;")
    assert np.allclose(exact_density(circuit), exact_density(parse("qubit q; ry(1) q; s q;")))


def test_an_unused_input_keeps_its_place():
    circuit = parse("input float a; input float b; qubit q; rx(b) q;").assign_parameters([1, 2])
    assert circuit.data[0].params == [2]
