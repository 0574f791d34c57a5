import ast
import collections
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import qiskit_productlearn

PACKAGE = Path(qiskit_productlearn.__file__).parent
ROOT = Path(__file__).parent.parent
LAYERS = ["tensors", "states", "data", "circuits", "protocol", "optimization", "polynomials"]
LAYERS += ["proofs", "compilation", "simulation", "checkpoints", "records", "execution", "models"]
LAYERS += ["estimation", "known_states", "learners", "readers", "visualization", "cli"]
SAMPLERS = ("qiskit.primitives", "qiskit.providers", "qiskit_aer", "qiskit_ibm_runtime")
FORBIDDEN = {
    "optimization": ("qiskit_productlearn.circuits", *SAMPLERS),
    "proofs": SAMPLERS,
    "estimation": SAMPLERS,
    "learners": SAMPLERS,
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    above = [f"qiskit_productlearn.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :]]
    paths = list((PACKAGE / layer).rglob("*.py"))
    assert paths
    for path in paths:
        wrong = [m for m in imports(path) if m.startswith((*above, *FORBIDDEN.get(layer, ())))]
        assert not wrong, path


def test_no_import_is_circular_even_inside_a_function():
    paths = [path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py"]
    graph = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): set(imports(path))
        for path in paths
    }
    assert set(graph) <= set(graphlib.TopologicalSorter(graph).static_order())


def test_no_two_classes_share_a_name():
    homes = collections.defaultdict(list)
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(path.relative_to(PACKAGE).as_posix())
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}


def test_code_for_older_files_is_imported_only_for_them():
    code = (
        "import sys\n"
        "from qiskit_productlearn import *\n"
        "assert not [name for name in sys.modules if 'productlearn._legacy' in name]"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


def test_numba_is_imported_only_for_the_search_of_a_chain():
    code = "import sys\nfrom qiskit_productlearn import *\nassert 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


def test_the_synthesis_plugin_leaves_the_rest_unimported():
    code = (
        "import sys, qiskit_productlearn.circuits.encoder_synthesis\n"
        "assert 'qiskit_productlearn.learners' not in sys.modules\n"
        "from qiskit_productlearn import *\n"
        "assert callable(learn_mps) and 'StateSource' in dir(sys.modules['qiskit_productlearn'])"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)
