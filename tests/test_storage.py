import dataclasses
import json
from pathlib import Path

import pytest

import qiskit_productlearn
from qiskit_productlearn import LearnerResult, ProductCoverResult, ProductStateResult
from qiskit_productlearn._storage import FORMAT_VERSION, Report
from qiskit_productlearn.cli.main import main

SAMPLES = Path(__file__).parent / "data" / "results" / "v1"
PUBLIC = [getattr(qiskit_productlearn, name) for name in qiskit_productlearn.__all__]
RESULTS = [
    kind
    for kind in PUBLIC
    if isinstance(kind, type) and issubclass(kind, Report) and kind is not LearnerResult
]
TEXT = (SAMPLES / "ProductStateResult.json").read_text()


def contains(whole, part):
    """Whether every stored value is still there; later releases may add fields."""
    if isinstance(part, dict):
        return all(contains(whole[key], value) for key, value in part.items())
    if isinstance(part, list):
        return len(whole) == len(part) and all(map(contains, whole, part))
    return part == (pytest.approx(whole, abs=1e-14) if isinstance(part, float) else whole)


@pytest.mark.parametrize(
    "path", sorted(SAMPLES.parent.glob("*/*.json")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_every_sample_opens_whole(path, capsys):
    stored = json.loads(path.read_text())
    assert path.parent.name == f"v{stored.pop('version')}"
    result = getattr(qiskit_productlearn, path.stem).from_json(path.read_text())
    assert contains(json.loads(result.to_json()), stored)
    assert str(result).count("\n") == result._repr_html_().count("<tr>")
    assert main(["show", str(path), "--json"]) == 0
    assert contains(json.loads(capsys.readouterr().out), stored)


@pytest.mark.parametrize("kind", RESULTS)
def test_a_new_field_needs_a_new_version(kind):
    text = (SAMPLES.parent / f"v{FORMAT_VERSION}" / f"{kind.__name__}.json").read_text()
    assert contains(json.loads(text), json.loads(kind.from_json(text).to_json()))


def test_a_file_without_the_flag_is_rigorous_only_where_its_run_was():
    assert LearnerResult.from_json(TEXT).rigorous
    assert not LearnerResult.from_json((SAMPLES / "LowWeightBlockResult.json").read_text()).rigorous
    mitigated = TEXT.replace("solving small blocks", "calibrating the readout")
    contradicted = TEXT.replace("[0.0, 0.5655305390524747]", "[0.0, 0.45]")
    for text in (mitigated, contradicted):
        result = LearnerResult.from_json(text)
        assert not result.rigorous
        assert LearnerResult.from_json(result.to_json()) == result


@pytest.mark.parametrize("data", ["\ufeff" + TEXT, TEXT.encode("utf-16"), TEXT.encode("utf-8-sig")])
def test_files_saved_on_windows_open(data):
    assert LearnerResult.from_json(data) == ProductStateResult.from_json(TEXT)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT[:200], "not valid JSON"),
        ("[" * 100_000, "not valid JSON"),
        ("[1]", "not a stored result"),
        (TEXT.replace('"version": 1', f'"version": {FORMAT_VERSION + 1}'), "upgrade"),
        (TEXT.replace('"fidelity":', '"fidelty":'), "damaged"),
        (TEXT.replace('"Usage"', '"os.system"'), "unknown type"),
    ],
    ids=range(6),
)
def test_broken_json_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        ProductStateResult.from_json(text)


def test_another_kind_of_result_is_named():
    with pytest.raises(ValueError, match="holds a ProductStateResult"):
        ProductCoverResult.from_json(TEXT)


def test_html_escapes_text():
    result = dataclasses.replace(ProductStateResult.from_json(TEXT), notes=("<script>",))
    assert "&lt;script&gt;" in result._repr_html_()
