import gzip
import io
import struct

import pytest
from qiskit import QuantumCircuit, qasm2, qasm3, qpy
from qiskit.quantum_info import Operator

from qiskit_productlearn.readers import files
from qiskit_productlearn.readers.files import load_circuit


@pytest.fixture
def load(tmp_path):
    def write_and_load(content, **options):
        path = tmp_path / "circuit"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_circuit(path, **options)

    return write_and_load


def sample():
    circuit = QuantumCircuit(3)
    circuit.u(0.3, -0.4, 0.5, 0)
    circuit.sx(1)
    circuit.cswap(0, 1, 2)
    circuit.ecr(2, 0)
    circuit.rzz(0.7, 1, 2)
    return circuit


def as_qpy(circuits, **options):
    stream = io.BytesIO()
    qpy.dump(circuits, stream, **options)
    return stream.getvalue()


def without(text, *starts):
    return "\n".join(line for line in text.splitlines() if not line.startswith(starts))


SPELLINGS = {
    "plain": lambda text: text,
    "no header": lambda text: without(text, "OPENQASM"),
    "no include": lambda text: without(text, "OPENQASM", "include"),
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: ("// note\n" + text).replace("\n", "\r\n"),
    "cr": lambda text: ("// note\n" + text).replace("\n", "\r"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "code page": lambda text: ("// état, qreg big[999999999];\n" + text).encode("cp1252"),
    "block comment": lambda text: "/* a\nnote */" + text,
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("dumps", [qasm2.dumps, qasm3.dumps], ids=["2", "3"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_qasm_as_people_save_it(load, dumps, spelling):
    assert Operator(load(SPELLINGS[spelling](dumps(sample())))).equiv(sample())


@pytest.mark.parametrize("version", [qpy.QPY_COMPATIBILITY_VERSION, qpy.QPY_VERSION])
def test_qpy(load, version):
    assert load(as_qpy(sample(), version=version)) == sample()
    several = as_qpy([QuantumCircuit(1), sample()], version=version)
    assert load(several, index=1) == sample()
    with pytest.raises(ValueError, match="2 circuits: choose"):
        load(several)
    with pytest.raises(ValueError, match="none has index 2"):
        load(several, index=2)
    wide = as_qpy(QuantumCircuit(7, 5), version=version)
    with pytest.raises(ValueError, match="1,000,000,000 qubits"):
        load(wide.replace(struct.pack("!II", 7, 5), struct.pack("!II", 10**9, 5), 1))
    for length in (8, 30, 150):
        with pytest.raises(ValueError, match="QPY data"):
            load(as_qpy(sample(), version=version)[:length])


def test_a_files_own_gate_keeps_its_meaning(load):
    circuit = load('include "qelib1.inc"; gate swap a, b { x b; } qreg p[2]; swap p[0], p[1];')
    assert Operator(circuit).equiv(Operator.from_label("XI"))


def test_a_long_idle_is_one_gate(load):
    assert dict(load("qreg q[1]; u0(1000000000) q[0];").count_ops()) == {"id": 1}


def test_registers_conditions_and_physical_qubits(load):
    circuit = load(
        "qreg a[1]; qreg e[0]; qreg b[2]; creg meas[2]; h b; measure b -> meas;"
        "if (meas == 1) x a[0]; reset b[0];"
    )
    assert dict(circuit.count_ops()) == {"h": 2, "measure": 2, "if_else": 1, "reset": 1}
    assert load("bit c; h $2; c = measure $2; if (c) { x $0; }").num_qubits == 3


def test_included_files_are_read_and_checked(load, tmp_path):
    (tmp_path / "mine.inc").write_text("// mine\ngate flip a { x a; }", encoding="utf-16")
    assert Operator(load('include "mine.inc"; qreg q[1]; flip q;')).equiv(Operator.from_label("X"))
    (tmp_path / "wide.inc").write_text("qreg q[1000000000];")
    for name, message in (("wide.inc", "qubits"), ("circuit", "itself"), ("no.inc", "not exist")):
        with pytest.raises(ValueError, match=message):
            load(f'include "{name}";')


def tower(height, calls):
    gates = [f"gate g{i + 1}(t) a {{ {f'g{i}(t) a; ' * calls}}}" for i in range(height)]
    return f"gate g0(t) a {{ rx(t) a; }} {' '.join(gates)} qreg q[1]; g{height}(1) q[0];"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("qreg q[1000000000];", "1,000,000,000 qubits"),
        ("qreg a[6000]; qreg b[6000];", "12,000 qubits"),
        ("qreg q[1]; creg c[1000000000];", "1,000,000,000 bits"),
        ("qubit[1000 * 1000 * 1000] q;", "1,000,000,000 qubits"),
        ("qubit[0x3B9ACA00] q;", "1,000,000,000 qubits"),
        ("h $999999999;", "1,000,000,000 qubits"),
        ("qubit q; pow(1000000000) @ x q;", "expands to more"),
        ("qreg q[10000];" + "h q;" * 300, "expands to more"),
        (tower(60, 2), "expands to more"),
        ("OPENQASM 3;" + tower(60, 2), "expands to more"),
        (tower(500, 1), "nests more"),
        (" // nothing", "no program"),
        ("OPENQASM 4.0;", "version 4"),
        ("OPENQASM 2.0;\nqreg q[1];\nhh q[0];", "line 3: 'hh'"),
        ("OPENQASM 3.0;\nqubit q;\nh q\nx q;", "line 4"),
        ("OPENQASM 3.0;\nqubit q;\nhh q;", "line 3.*hh"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        (b"\x1f\x8b\x08 broken", "gzip"),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_refusals_name_the_file_and_the_cause(load, capsys, content, message):
    with pytest.raises(ValueError, match=f"circuit: .*{message}"):
        load(content)
    assert capsys.readouterr().err == ""


def test_the_size_limit_applies_after_unzipping(load, monkeypatch):
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 1000)
    with pytest.raises(ValueError, match="holds more than"):
        load(gzip.compress(b" " * 2000))
