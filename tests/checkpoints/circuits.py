"""Circuits that release 0.1 read or reduced otherwise than today.

That release wrote ``data/checkpoints/v1/circuits/NAME.jsonl`` for each, with ``measure``.
"""

from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.classical import expr
from qiskit_aer.primitives import SamplerV2

from qiskit_productlearn import StateSource, estimate_low_weight_block, load_circuit

START = """OPENQASM 3.0; include "stdgates.inc"; qubit[2] q; bit[2] c;
reset q[1]; U(0.7, 0.2, 1.1) q[0]; cx q[0], q[1];
"""
READ = "c = measure q; h q;"
PROGRAMS = {
    "loops": "for int i in [1:2] { for uint j in {3, 1} { rx(0.4 * i + j) q[0]; h q; } }",
    "jumps": """for int i in [0:2] { ry(0.3) q[0]; break; x q; } for int i in [0:1] { continue; }
        for int i in [0:2] { h q[0]; c[0] = measure q[0]; if (c[0]) { break; } rx(i) q[1]; }""",
    "conditions": f"""if (c == 0) ry(1) q[1]; else x q; {READ} if (c[1]) {{}}
        let d = c[{{1, 0}}]; if (d == 1) ry(0.5) q[0];""",
    "while": "while (!c[0]) { h q[0]; c[0] = measure q[0]; } ry(1) q[0];",
    "modifiers": "pow(0.5) @ cx q[0], q[1]; pow(2) @ t q[1]; negctrl @ gphase(1.4) q[0];",
    "own-gates": """gate rzz(a) m, n { cx m, n; rz(a) n; cx m, n; }
        for int i in [1:2] { rzz(i) q[0], q[1]; h q; }""",
    "inputs": """input float b; input float unused; input float a;
        for int i in [1:2] { rx(2 * a * i) q[0]; ry(b - a) q[1]; }""",
    # Qiskit's importer sorts a gate's arguments by name.
    "swapped": "gate g(theta, phi) a { rx(theta) a; rz(phi) a; } g(0.3, 1.9) q[0];",
}


def own_gate(name):
    gate, definition = Gate(name, 1, []), QuantumCircuit(1)
    definition.ry(1.3, 0)
    gate.definition = definition
    return gate


def build(name, folder, edit=lambda text: text):
    (folder / "program.qasm").write_text(edit(START + PROGRAMS.get(name, READ)))
    circuit = load_circuit(folder / "program.qasm")
    if name == "inputs":
        circuit = circuit.assign_parameters([0.3, 0.9, 5])
        circuit.sx(1)
        circuit.measure_all()
    elif name == "unread-store":
        circuit.store(circuit.clbits[0], expr.logic_not(circuit.clbits[1]))
    elif name == "opaque":
        circuit.append(Gate("rx", 1, [1]), [0])
        circuit.append(Gate("save_statevector", 2, []), [0, 1])
    elif name == "misnamed":
        with circuit.if_test((0, True)):
            circuit.append(own_gate("h"), [1])
    elif name in ("dropped", "unrecorded"):
        circuit.append(own_gate("save_it" if name == "dropped" else "diagonal"), [1])
    return circuit


def measure(circuit, checkpoint, sampler=None):
    source = StateSource(
        circuit, sampler or SamplerV2(seed=1), max_shots=300, checkpoint=checkpoint
    )
    return estimate_low_weight_block(source, max_weight=1, epsilon=0.3, seed=1)


SAME_STATE = [*list(PROGRAMS)[:-1], "unread-store", "opaque"]
OTHER_STATE = {
    "swapped": "took this circuit for another state",
    "dropped": "took this circuit for another state",
    "misnamed": "ran Qiskit's 'h' in place",
    "unrecorded": "did not record what the circuit's own gate 'diagonal' does",
}
