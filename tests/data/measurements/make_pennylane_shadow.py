"""Write pennylane_shadow.json. It needs PennyLane, which the tests do not."""

import json
from pathlib import Path

import numpy as np
import pennylane as qml

WIRES, SHOTS = 3, 2500
ANGLES = np.random.default_rng(7).uniform(0, 3, (2, WIRES, 3))


def prepare():
    for wire in range(WIRES):
        qml.U3(*ANGLES[0, wire], wires=wire)
    qml.CRY(1.3, wires=[0, 1])
    qml.CRX(0.9, wires=[1, 2])
    for wire in range(WIRES):
        qml.U3(*ANGLES[1, wire], wires=wire)


@qml.set_shots(SHOTS)
@qml.qnode(qml.device("default.qubit", wires=WIRES, seed=1))
def shadow():
    prepare()
    return qml.classical_shadow(wires=range(WIRES), seed=2)


bits, recipes = shadow()
state = qml.matrix(prepare, wire_order=range(WIRES))()[:, 0]
document = {
    "pennylane": qml.__version__,
    "dtype": str(bits.dtype),
    "state, wire 0 highest": [state.real.tolist(), state.imag.tolist()],
    "bits, by wire": ["".join(map(str, column)) for column in bits.T],
    "recipes, by wire": ["".join(map(str, column)) for column in recipes.T],
}
Path(__file__).with_name("pennylane_shadow.json").write_text(json.dumps(document) + "\n")
