"""Gates that hand amplitude from qubit to qubit along a line, for the example states."""

import math

import numpy as np
from qiskit import QuantumCircuit


def unary_state(n: int, amplitudes: np.ndarray) -> QuantumCircuit:
    """Σₖ amplitudes[k]·|first k qubits are 1⟩."""
    circuit = QuantumCircuit(n, name="symmetric", global_phase=np.angle(amplitudes[0]))
    for qubit in range(len(amplitudes) - 1):
        angle = math.atan2(np.linalg.norm(amplitudes[qubit + 1 :]), abs(amplitudes[qubit]))
        if amplitudes[:qubit].any():
            prepare_next(circuit, qubit - 1, 0, angle)
        else:
            circuit.ry(2 * angle, qubit)
        if phase := np.angle(amplitudes[qubit + 1]) - np.angle(amplitudes[qubit]):
            circuit.p(phase, qubit)
    return circuit


def prepare_next(circuit: QuantumCircuit, qubit: int, if_zero: float, if_one: float) -> None:
    """Take the next qubit from |0⟩ to (cos, sin) of an angle that ``qubit`` selects."""
    circuit.ry(if_zero - if_one + math.pi / 2, qubit + 1)
    circuit.cx(qubit, qubit + 1)
    circuit.ry(if_zero + if_one - math.pi / 2, qubit + 1)


def hop(circuit: QuantumCircuit, qubit: int, angle: float, *, fully_if_followed: bool) -> None:
    """Turn "1 here, 0 next" towards "0 here, 1 next": by π/2 if a 1 follows and that is asked."""
    here, following, third = qubit, qubit + 1, qubit + 2
    if not fully_if_followed:
        circuit.h(following)
        circuit.cx(following, here)
        circuit.ry(-angle, [here, following])
        circuit.cx(following, here)
        circuit.h(following)
        return
    mean, half_difference = (angle + math.pi / 2) / 2, (angle - math.pi / 2) / 2
    circuit.cx(following, here)
    for turn, control in (
        (mean, here),
        (-mean, third),
        (-half_difference, here),
        (half_difference, third),
    ):
        circuit.ry(turn, following)
        circuit.cx(control, following)
    circuit.cx(following, here)
