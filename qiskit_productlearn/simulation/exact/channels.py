"""A circuit as a list of channels, with its classical control made quantum."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ClassicalRegister, Clbit, ControlFlowOp, IfElseOp, Operation, Qubit
from qiskit.circuit.library import CXGate, UnitaryGate
from qiskit.quantum_info import Kraus
from qiskit.transpiler.passes import HighLevelSynthesis, UnrollForLoops

# A conditioned operation becomes one matrix on its qubits and all the bits of its condition.
MAX_CONDITIONED_WIRES = 7

_RESET = np.array([[[1, 0], [0, 0]], [[0, 1], [0, 0]]], dtype=complex)
_DEPHASE = np.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]]], dtype=complex)
_COPY = CXGate().to_matrix()[None]


class Channel(NamedTuple):
    """Kraus operators (count, 2ᵏ, 2ᵏ) on k wires, the first wire being the lowest bit."""

    kraus: np.ndarray
    wires: tuple[int, ...]


def to_channels(circuit: QuantumCircuit) -> list[Channel]:
    """The channels that take ``|0…0⟩`` to the circuit's state, averaged over its measurements.

    Wire i is qubit i. Each classical bit that a condition reads gets a further wire.
    """
    circuit = UnrollForLoops()(circuit) if circuit.has_control_flow_op() else circuit
    wires = {bit: index for index, bit in enumerate([*circuit.qubits, *circuit.clbits])}
    steps = list(_walk(circuit, wires, {}))
    read = {
        wire for s in steps if s.kraus is not _RESET and s.kraus is not _COPY for wire in s.wires
    }
    channels: list[Channel] = []
    touched: set[int] = set()
    for step in steps:
        # Resetting a fresh wire, as `initialize` does, leaves the state pure.
        if step.kraus is _RESET and step.wires[0] not in touched:
            continue
        unread = step.kraus is _COPY and step.wires[1] not in read
        channels.append(Channel(_DEPHASE, step.wires[:1]) if unread else step)
        touched.update(channels[-1].wires)
    return channels


def _walk(
    circuit: QuantumCircuit, wires: Mapping[Qubit | Clbit, int], controls: Mapping[int, int]
) -> Iterator[Channel]:
    """The channels of ``circuit``, acting only where each control wire has its value."""
    for instruction in circuit.data:
        operation = instruction.operation
        targets = tuple(wires[bit] for bit in (*instruction.qubits, *instruction.clbits))
        if instruction.is_directive() or operation.name in ("delay", "global_phase"):
            continue
        if instruction.is_standard_gate() or isinstance(operation, UnitaryGate):
            yield _conditioned(operation.to_matrix()[None], targets, controls)
        elif operation.name == "reset":
            yield _conditioned(_RESET, targets, controls)
        elif operation.name == "kraus":
            yield _conditioned(np.array(Kraus(operation).data), targets, controls)
        elif operation.name == "measure":
            yield _conditioned(_RESET, targets[1:], controls)
            yield _conditioned(_COPY, targets, controls)
        else:
            for body, condition in _bodies(operation, wires):
                inner = dict(zip([*body.qubits, *body.clbits], targets, strict=True))
                if all(controls.get(wire, value) == value for wire, value in condition.items()):
                    yield from _walk(body, {**wires, **inner}, {**controls, **condition})


def _bodies(
    operation: Operation, wires: Mapping[Qubit | Clbit, int]
) -> list[tuple[QuantumCircuit, dict[int, int]]]:
    """The circuits that make up an operation, each with the wire values under which it runs."""
    if isinstance(operation, IfElseOp) and isinstance(operation.condition, tuple):
        target, value = operation.condition
        bits = list(target) if isinstance(target, ClassicalRegister) else [target]
        then, *otherwise = operation.blocks
        if value >> len(bits):
            return [(body, {}) for body in otherwise]
        wanted = [(wires[bit], value >> place & 1) for place, bit in enumerate(bits)]
        # The else branch runs once for each bit that can be the first to differ.
        return [(then, dict(wanted))] + [
            (body, {**dict(wanted[:place]), wire: 1 - bit})
            for body in otherwise
            for place, (wire, bit) in enumerate(wanted)
        ]
    if operation.name == "box":
        return [(operation.blocks[0], {})]
    if isinstance(operation, ControlFlowOp):
        raise ValueError(
            f"this {operation.name} cannot be simulated exactly: only for loops and conditions of "
            "the form (bit or register, value) can. learn_product_state samples any circuit"
        )
    body = getattr(operation, "definition", None)
    if body is None:
        body = QuantumCircuit(operation.num_qubits, operation.num_clbits)
        body.append(operation, body.qubits, body.clbits)
        body = HighLevelSynthesis(qubits_initially_zero=False)(body)
        if operation.name in body.count_ops():
            raise ValueError(f"the operation {operation.name!r} has no definition to simulate")
    return [(body, {})]


def _conditioned(
    kraus: np.ndarray, targets: tuple[int, ...], controls: Mapping[int, int]
) -> Channel:
    if not controls:
        return Channel(kraus, targets)
    if len(targets) + len(controls) > MAX_CONDITIONED_WIRES or controls.keys() & targets:
        raise ValueError(
            "a condition cannot be simulated exactly if its body overwrites its bits, or if its "
            f"bits and a gate's qubits number more than {MAX_CONDITIONED_WIRES}. "
            "learn_product_state samples any circuit"
        )
    active = np.zeros(2 ** len(controls))
    active[sum(value << place for place, value in enumerate(controls.values()))] = 1
    operators = np.array([np.kron(np.diag(active), operator) for operator in kraus])
    operators[0] += np.kron(np.diag(1 - active), np.eye(kraus.shape[1]))
    return Channel(operators, (*targets, *controls))
