import gzip
import io
import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from qiskit.quantum_info import DensityMatrix, random_density_matrix, random_statevector

from qiskit_productlearn.cli.main import main
from qiskit_productlearn.known_states.inputs import preparing_circuit
from qiskit_productlearn.readers.arrays import load_array, load_state
from qiskit_productlearn.readers.files import load_circuit
from tests.support import exact_density

VECTOR, MATRIX = random_statevector(8, seed=1).data, random_density_matrix(4, seed=2).data


@pytest.fixture
def load(tmp_path):
    def write_and_load(content, name="state"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_state(str(path))

    return write_and_load


def saved(save, *args, **options):
    stream = io.BytesIO()
    save(stream, *args, **options)
    return stream.getvalue()


def table(array, form, delimiter):
    rows = array.reshape(len(array), -1)
    return "\n".join(delimiter.join(form.format(z.real, z.imag) for z in row) for row in rows)


FORMS = {
    "npy": lambda a: saved(np.save, a),
    "gzipped npy": lambda a: gzip.compress(saved(np.save, a)),
    "npz": lambda a: saved(np.savez_compressed, psi=a),
    "sparse npz": lambda a: saved(scipy.sparse.save_npz, scipy.sparse.csr_matrix(a)),
    "mat": lambda a: saved(scipy.io.savemat, {"psi": a, "n": 3, "note": "a state"}),
    "sparse mat": lambda a: saved(scipy.io.savemat, {"psi": scipy.sparse.csc_matrix(a)}),
    "savetxt": lambda a: saved(np.savetxt, a, header="a state"),
    "savetxt with commas": lambda a: saved(np.savetxt, a, delimiter=","),
    "utf-16": lambda a: saved(np.savetxt, a).decode().encode("utf-16"),
    "matlab csv": lambda a: table(a, "{}{:+}i", ","),
    "matlab display": lambda a: table(a, "  {} + {}i", " "),
    "matlab literal": lambda a: f"psi = [{table(a, '{}{:+}i', ' ')}];".replace("\n", ";\n"),
    "octave": lambda a: "# name: psi\n" + table(a, " ({},{})", ""),
    "decimal commas": lambda a: "A title\n\n" + table(a, "{}{:+}i", ";").replace(".", ",") + ";",
    "printed": str,
    "repr": repr,
    "list": lambda a: str(a.tolist()),
    "json pairs": lambda a: json.dumps(np.stack([a.real, a.imag], -1).tolist()),
    "mathematica": lambda a: "{{" + table(a, "{} + {}*I", ", ").replace("\n", "},{") + "}}",
}


@pytest.mark.parametrize("array", [VECTOR, MATRIX], ids=["vector", "matrix"])
@pytest.mark.parametrize("form", FORMS)
def test_arrays_as_people_save_them(load, form, array):
    assert np.allclose(load(FORMS[form](array)).squeeze(), array, atol=1e-7)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.6 0\n0 0\n0 0\n0 0.8", [0.6, 0, 0, 0.8j]),
        ("imag,real\n0,0.6\n0.8,0", [0.6, 0.8j]),
        ("0.5 0.1\n0.1 0.5", [[0.5, 0.1], [0.1, 0.5]]),
        (",0\n0,0.6\n1,0.0\n2,0.0\n3,0.8", [0.6, 0, 0, 0.8]),
        ("0\n0.6\n0.0\n0.0\n0.8", [0.6, 0, 0, 0.8]),
        ("state,re,im\n00,0.6,0\n01,0,0\n10,0,0\n11,0,0.8", [0.6, 0, 0, 0.8j]),
        ("0,6\n0\n0\n0,8", [0.6, 0, 0, 0.8]),
        ("1, 0, 0, -1,", [1, 0, 0, -1]),
        ("1 -1j 0 1", [1, -1j, 0, 1]),
        ("[0.5 -0.5j 0.5 0.5]", [0.5, -0.5j, 0.5, 0.5]),
        ("[0.5 -0.25j 0.25+0.j  ]", [0.5 - 0.25j, 0.25]),
        ("re,im,remark\n-,-,-\n0.6,0,checked\n0,0.8,", [0.6, 0.8j]),
        ("```\n\uff10.6\n0.8\n```", [0.6, 0.8]),
        ("1.0D-1\t2.0D0", [0.1, 2]),
    ],
)
def test_tables(load, text, expected):
    assert load(text).tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no numbers"),
        ("0.6\n(0.8)", "line 2: .* may be negative"),
        ("#DIV/0!\n0.6\n0.8", "line 1: '#DIV/0!' is not a number"),
        ("real,imag\n0.6,\n0.8,", "one column is empty"),
        ("bits,probability\n00,0.5\n01,0\n10,0\n11,0.5", "needs amplitudes"),
        ("0.5\n0.5\nhalf\n0.5", "line 3: 'half' is not a number"),
        ("0.5,0\n0.5\n0.5,0", "line 2 has 1 numbers"),
        ("0,5\n0,5\n0,5\n0,5", "one number or two"),
        ("size,phase\n0.5,1\n0.5,2\n0.5,3\n0.5,4", "real,imag"),
        ("3 0.5\n0 0.5\n2 0.5\n1 0.5", "real,imag"),
        (str(np.ones(2048)), "left out"),
        ("[[1, 0], [1]]", "differ in length"),
        ('{"a": [1, 0]}', "JSON object"),
        (saved(np.savez, a=VECTOR, b=VECTOR), r"2 arrays \(a, b\)"),
        (saved(np.savez, a=np.array([{}])), "array of numbers"),
        (saved(np.savez, a=VECTOR)[:100], "array of numbers"),
        (saved(scipy.io.savemat, {"a": VECTOR})[:200], "damaged"),
        (saved(scipy.io.savemat, {"a": "text"}), "0 arrays"),
        (b"MATLAB 7.3 MAT-file", "-v7"),
    ],
    ids=lambda value: repr(value[:16]),
)
def test_refusals_name_the_file_and_the_cause(load, content, message):
    with pytest.raises(ValueError, match=f"state: .*{message}"):
        load(content)


def test_npy_files(tmp_path):
    path = str(tmp_path / "state.npy")
    np.save(path, np.array([1, 2j], dtype=">c8"))
    assert load_array(path).tolist() == [1, 2j]
    with pytest.raises(ValueError, match="array, not a circuit"):
        load_circuit(path)
    for array, message in ((np.array([{}]), "array of numbers"), (np.array(["a"]), "not numbers")):
        np.save(path, array)
        with pytest.raises(ValueError, match=message):
            load_array(path)
    with open(path, "wb") as stream:
        header = {"descr": "<c16", "fortran_order": False, "shape": (2**40,)}
        np.lib.format.write_array_header_1_0(stream, header)
    with pytest.raises(ValueError, match="not a complete array"):
        load_array(path)


def test_a_learner_gets_the_state_of_an_array():
    tensor = VECTOR.reshape(2, 2, 2).T
    for array, state in ((3 * VECTOR, VECTOR), (tensor, VECTOR), (2 * MATRIX, MATRIX)):
        assert np.allclose(exact_density(preparing_circuit(array)), DensityMatrix(state).data)
    with pytest.warns(UserWarning, match="negative eigenvalues"):
        circuit = preparing_circuit(np.diag([0.6, 0.5, 0, -0.1]))
    assert np.allclose(exact_density(circuit), np.diag([0.6, 0.5, 0, 0]) / 1.1)
    with pytest.raises(ValueError, match="state of qubits"):
        preparing_circuit(np.ones(9))


def test_the_commands_take_arrays_and_qubits(tmp_path, capsys):
    (tmp_path / "state.csv").write_text("0.6\n0\n0\n0.8\n")
    (tmp_path / "circuit.txt").write_text("h $1; cx $1, $3; ry(1) $2; cx $2, $0;")
    for command, name, flags, fidelity in [
        ("closest", "state.csv", [], 0.64),
        ("learn", "state.csv", [], 0.64),
        ("closest", "circuit.txt", ["--qubits", "2,0"], np.cos(0.5) ** 2),
    ]:
        assert main([command, str(tmp_path / name), "--json", "--seed", "1", *flags]) == 0
        assert _found(json.loads(capsys.readouterr().out)) == pytest.approx(fidelity, abs=0.05)


def _found(stored):
    return stored.get("data", stored)["fidelity"]
