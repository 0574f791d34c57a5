import ast
import subprocess
import sys
from pathlib import Path

import pytest

import qiskit_productlearn

PACKAGE = Path(qiskit_productlearn.__file__).parent
ROOT = Path(__file__).parent.parent
LAYERS = ["states", "circuits", "protocol", "optimization", "polynomials", "proofs", "compilation"]
LAYERS += ["simulation", "checkpoints", "records", "execution", "fitting", "estimation"]
LAYERS += ["known_states", "learners", "readers", "visualization", "cli"]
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


def test_the_synthesis_plugin_leaves_the_rest_unimported():
    code = (
        "import sys, qiskit_productlearn.circuits.encoder_synthesis\n"
        "assert 'qiskit_productlearn.learners' not in sys.modules\n"
        "from qiskit_productlearn import *\n"
        "assert callable(learn_mps) and 'StateSource' in dir(sys.modules['qiskit_productlearn'])"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)
