"""The manual's snippets run as they stand, and its pointers lead somewhere."""

import json
import re
import shlex
import shutil
from pathlib import Path

import pytest

import qiskit_productlearn
from qiskit_productlearn.cli.main import _parser, main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def read(path):
    return path.read_text(encoding="utf-8")


def blocks(page):
    return re.findall(r"^```(python|sh|text)\n(.*?)^```", read(page), re.DOTALL | re.MULTILINE)


def labels(summary):
    """The title and row names. Another version of a library can change the digits."""
    return [re.split(r"\s{2,}", line.strip())[0] for line in summary.splitlines()]


@pytest.fixture
def fake_account(monkeypatch):
    import qiskit_ibm_runtime
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    class Service:
        def backend(self, name):
            return FakeManilaV2()

    monkeypatch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", Service)


@pytest.mark.usefixtures("fake_account")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page) and page.parent.name != "benchmarks"],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_snippets_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names, printed = {}, None
    for language, text in blocks(page):
        if language == "python":
            exec(compile(text, str(page), "exec"), names)
            printed = capsys.readouterr().out
        elif language == "sh":
            for command in re.findall(r"^productlearn (.*)", text, re.MULTILINE):
                assert main(shlex.split(command, comments=True)) == 0, command
        elif printed is not None:
            assert labels(printed) == labels(text)


def test_the_reference_documents_every_public_name():
    text = "".join(read(page) for page in PAGES if page.parent.name == "reference")
    documented = re.findall(r"^\.\. auto\w+:: qiskit_productlearn[\w.]*\.(\w+)", text, re.MULTILINE)
    assert sorted(documented) == sorted(qiskit_productlearn.__all__)


def test_the_reference_shows_every_command():
    (commands,) = (action.choices for action in _parser()._actions if action.choices)
    shown = re.findall(r"productlearn (\w+) --help -->", read(ROOT / "docs/reference/cli.md"))
    assert shown == list(commands)


def test_pages_that_the_code_names_exist():
    folders = [ROOT / name for name in ("qiskit_productlearn", "benchmarks", "tests")]
    for path in (path for folder in folders for path in folder.rglob("*.py")):
        for page in re.findall(r"docs/[\w/-]+\.md", read(path)):
            assert (ROOT / page).is_file(), (path, page)


@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda path: path.stem)
def test_a_tutorial_stores_a_whole_run_with_no_warning(path):
    """The site shows the stored outputs, and a warning would put its author's paths there."""
    cells = [cell for cell in json.loads(read(path))["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    for output in (output for cell in cells for output in cell["outputs"]):
        assert output["output_type"] != "error"
        assert output.get("name") != "stderr"
