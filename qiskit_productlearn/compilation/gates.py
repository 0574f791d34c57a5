"""The gates that samplers take, and how a circuit is rewritten in them."""

from __future__ import annotations

import functools
from typing import Literal, TypeAlias

from qiskit import QuantumCircuit
from qiskit.circuit import CONTROL_FLOW_OP_NAMES
from qiskit.circuit.equivalence_library import SessionEquivalenceLibrary
from qiskit.exceptions import QiskitError
from qiskit.transpiler import PassManager, Target
from qiskit.transpiler.passes import BasisTranslator, HighLevelSynthesis

from qiskit_productlearn.compilation import device

# What Aer runs as a state vector, an MPS and a density matrix alike.
STANDARD_GATES = frozenset(
    {"id", "x", "y", "z", "h", "s", "sdg", "t", "tdg", "sx", "sxdg", "p", "r", "rx", "ry", "rz"}
    | {"u", "u1", "u2", "u3", "cx", "cy", "cz", "cp", "ecr", "swap", "rxx", "ryy", "rzz", "ccx"}
)
NON_GATES = frozenset(
    {"measure", "reset", "barrier", "delay", "store", "kraus", "quantum_channel", "roerror"}
    | {"break_loop", "continue_loop", *CONTROL_FLOW_OP_NAMES}
)
# Runtime's twirling gives all parallel gates of one of these kinds the same angles.
UNTWIRLABLE = frozenset({"p", "r", "ry", "t", "tdg", "u", "u1", "u2", "u3"})
# It refuses these on a simulator: the first always, and the others if it twirls the gates.
REFUSED = {
    "measure": frozenset({"ccx"}),
    "gates": frozenset({"ccx", "cp", "cy", "rxx", "ryy", "rzz", "swap"}),
}

Twirled: TypeAlias = Literal["gates", "measure"]


def translate(circuit: QuantumCircuit, gates: frozenset[str]) -> QuantumCircuit:
    """Rewrite the gates that are not among ``gates``, and leave the others as they are."""
    if circuit.count_ops().keys() <= (gates | NON_GATES) - CONTROL_FLOW_OP_NAMES:
        return circuit
    try:
        return _translator(gates).run(circuit)
    except QiskitError as error:
        raise ValueError(f"the circuit cannot be written in standard gates: {error}") from error


@functools.cache
def _translator(gates: frozenset[str]) -> PassManager:
    names = sorted(gates | NON_GATES)
    synthesis = HighLevelSynthesis(
        basis_gates=names,
        equivalence_library=SessionEquivalenceLibrary,
        qubits_initially_zero=False,
    )
    return PassManager([synthesis, BasisTranslator(SessionEquivalenceLibrary, names)])


def within_angle_bounds(
    circuit: QuantumCircuit, target: Target | None, gates: frozenset[str]
) -> QuantumCircuit:
    """``circuit`` in ``gates``, with every angle within the bounds of ``target``."""
    if target is None or device.stray_angle(circuit, target) is None:
        return circuit
    circuit = translate(device.folded(circuit, target), gates)
    if stray := device.stray_angle(circuit, target):
        raise ValueError(f"the circuit needs {stray}, which is outside the backend's angle bounds")
    return circuit
