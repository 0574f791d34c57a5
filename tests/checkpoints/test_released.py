import shutil
from pathlib import Path

import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import AnnotatedOperation, ControlModifier
from qiskit.circuit.library import PhaseGate, RZGate

from qiskit_productlearn import CheckpointError, StateSource, load_measurements, read_checkpoint
from qiskit_productlearn.checkpoints.fingerprint import fingerprint, same
from qiskit_productlearn.cli.main import main
from tests.checkpoints.circuits import OTHER_STATE, SAME_STATE, build, measure
from tests.checkpoints.test_releases import Unpaid

SAMPLES = Path(__file__).parents[1] / "data" / "checkpoints" / "v1" / "circuits"


@pytest.fixture
def sample(tmp_path):
    return lambda name: Path(shutil.copy(SAMPLES / f"{name}.jsonl", tmp_path))


@pytest.mark.parametrize("name", SAME_STATE)
def test_a_run_of_the_same_state_resumes(name, sample, tmp_path):
    path = sample(name)
    usage = read_checkpoint(path).usage
    assert usage.shots
    # The second call meets a file that has gone on in today's format.
    for _ in range(2):
        assert measure(build(name, tmp_path), path, Unpaid()).usage == usage


@pytest.mark.parametrize("name", SAME_STATE)
def test_an_edited_file_is_another_circuit(name, sample, tmp_path):
    circuit = build(name, tmp_path, lambda text: text.replace("0.7", "0.8"))
    with pytest.raises(CheckpointError, match="a different circuit"):
        measure(circuit, sample(name), Unpaid())


@pytest.mark.parametrize("name", SAME_STATE)
def test_a_circuit_edited_after_reading_is_refused(name, sample, tmp_path):
    circuit = build(name, tmp_path)
    circuit.data[1] = circuit.data[1].replace(operation=RZGate(0.3))
    with pytest.raises(CheckpointError, match="a different circuit"):
        measure(circuit, sample(name), Unpaid())


@pytest.mark.parametrize("name", OTHER_STATE)
def test_a_run_of_another_state_is_refused_and_stays_readable(name, sample, tmp_path):
    path = sample(name)
    with pytest.raises(CheckpointError, match=OTHER_STATE[name]):
        measure(build(name, tmp_path), path, Unpaid())
    assert path.read_bytes() == (SAMPLES / path.name).read_bytes()
    assert load_measurements(path).num_shots == read_checkpoint(path).usage.shots


def test_the_command_line_resumes(sample, tmp_path, capsys):
    build("loops", tmp_path)
    flags = f"--max-weight 1 --epsilon 0.3 --max-shots 300 --checkpoint {sample('loops')}".split()
    assert main(["block", str(tmp_path / "program.qasm"), *flags]) == 0
    assert str(read_checkpoint(SAMPLES / "loops.jsonl").usage) in capsys.readouterr().out


def test_a_file_that_arrives_after_the_source_is_made_resumes(sample, tmp_path):
    source = StateSource(build("loops", tmp_path), Unpaid(), checkpoint=tmp_path / "loops.jsonl")
    problem = read_checkpoint(sample("loops")).problem
    with source._open(1, problem) as runner:
        assert runner is not None
    assert source.measurements().usage == read_checkpoint(SAMPLES / "loops.jsonl").usage


def delayed(circuit, variant):
    circuit.delay(2, 0, unit=("us", "ms")[variant])


def delayed_in_seconds(circuit, variant):
    circuit.delay((1e-6, 5e-6)[variant], 0, unit="s")


def looped(circuit, variant):
    with circuit.for_loop(range(3)) as i, circuit.for_loop(range(2)) as j:
        circuit.rx(i * j if variant else i * i, 0)
        circuit.ry(j, 0)


def controlled(circuit, variant):
    circuit.append(AnnotatedOperation((RZGate, PhaseGate)[variant](1), ControlModifier(1)), [0, 1])


@pytest.mark.parametrize("add", [delayed, delayed_in_seconds, looped, controlled])
def test_todays_fingerprint_sees_what_version_1_missed(add):
    first, again, second = circuits = [QuantumCircuit(2) for _ in range(3)]
    for circuit, variant in zip(circuits, (0, 0, 1), strict=True):
        add(circuit, variant)
    assert same(fingerprint(first), fingerprint(again))
    assert not same(fingerprint(first), fingerprint(second))
