"""Circuits as plain lists of operations on labelled qubits, and rewrites that speed up Aer."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import (
    CircuitInstruction,
    Clbit,
    ControlFlowOp,
    Gate,
    IfElseOp,
    Instruction,
    SwitchCaseOp,
)
from qiskit.circuit.library import CXGate, SwapGate, XGate
from scipy.sparse import coo_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from qiskit_productlearn.compilation.conditions import (
    UntabulatedError,
    assignments,
    branches,
    leaves,
)
from qiskit_productlearn.compilation.gates import STANDARD_GATES, translate
from qiskit_productlearn.compilation.preparation import PASSIVE, blank_circuit

# Qubits are reordered for an MPS only if that shortens the gates to this share of their length.
REORDER_GAIN = 0.7
# A condition with more cases than this is cheaper to simulate shot by shot than as controls.
MAX_CONTROLLED_CASES = 32


class Op(NamedTuple):
    """An instruction on physical qubits. A label between two integers is a helper qubit."""

    instruction: Instruction
    qubits: tuple[float, ...]
    clbits: tuple[Clbit, ...] = ()


def to_ops(circuit: QuantumCircuit, labels: Sequence[float]) -> list[Op]:
    """The operations of ``circuit`` that change the state; its qubit i is ``labels[i]``."""
    label = dict(zip(circuit.qubits, labels, strict=True))
    return [
        Op(item.operation, tuple([label[qubit] for qubit in item.qubits]), item.clbits)
        for item in circuit.data
        if item.name not in PASSIVE and item.name != "global_phase"
    ]


def to_circuit(
    ops: Iterable[Op], labels: Sequence[float], classical: QuantumCircuit | None = None
) -> QuantumCircuit:
    """The circuit whose qubit i is ``labels[i]``, with the classical data of ``classical``."""
    circuit = blank_circuit(len(labels), classical)
    qubit = dict(zip(labels, circuit.qubits, strict=True))
    for instruction, qubits, clbits in ops:
        circuit._append(CircuitInstruction(instruction, [qubit[label] for label in qubits], clbits))
    return circuit


def is_unitary(ops: Iterable[Op]) -> bool:
    """Whether ``ops`` keep a pure state pure. Only fresh qubits are ever initialised here."""
    return all(
        isinstance(op.instruction, Gate) or op.instruction.name == "initialize" for op in ops
    )


def is_dynamic(ops: Iterable[Op]) -> bool:
    """Whether ``ops`` compute with measured bits."""
    return any(
        isinstance(op.instruction, ControlFlowOp) or op.instruction.name == "store" for op in ops
    )


def light_cone(ops: list[Op], wires: Iterable[float]) -> list[Op]:
    """The operations that can influence ``wires``."""
    if is_dynamic(ops):
        return ops
    reached = set(wires)
    kept = []
    for op in reversed(ops):
        if not reached.isdisjoint(op.qubits):
            reached.update(op.qubits)
            kept.append(op)
    return kept[::-1]


def gates_of(ops: Iterable[Op]) -> Iterator[Op]:
    """The gates alone, from every branch: a stand-in for the entanglement of a single shot."""
    for op in ops:
        if isinstance(op.instruction, ControlFlowOp):
            for block in op.instruction.blocks:
                yield from gates_of(to_ops(block, op.qubits))
        elif is_unitary([op]) and not op.instruction.is_parameterized():
            yield op


def purified(ops: list[Op]) -> list[Op] | None:
    """Gates that give the same state, with helper qubits that keep what is measured or reset.

    ``None`` if there is noise, or control flow other than an ``if`` or ``switch`` of gates, or
    of assignments.
    """
    gates: list[Op] = []
    holder: dict[Clbit, float] = {}
    for step, op in enumerate(ops):
        name = op.instruction.name
        if is_unitary([op]):
            gates.append(op)
        elif name in ("measure", "reset"):
            helper = op.qubits[0] + (step + 1) / (len(ops) + 1)
            gates.append(Op(CXGate() if name == "measure" else SwapGate(), (op.qubits[0], helper)))
            holder.update(dict.fromkeys(op.clbits, helper))
        elif (computed := _computed(op, holder, step, len(ops))) is not None:
            gates += computed
        elif (controlled := _controlled(op, holder)) is not None:
            gates += controlled
        else:
            return None
    return gates


def _computed(op: Op, holder: dict[Clbit, float], step: int, steps: int) -> list[Op] | None:
    """Assignments as gates that write each new value to a further helper, which then holds it."""
    try:
        trees = assignments(op.instruction, holder)
    except UntabulatedError:
        return None
    ones = {bit: [p for value, p in leaves(tree) if value] for bit, tree in (trees or {}).items()}
    if not ones or sum(map(len, ones.values())) > MAX_CONTROLLED_CASES:
        return None
    before, gates = dict(holder), []
    for place, (bit, paths) in enumerate(ones.items()):
        holder.pop(bit, None)
        near = int(max((before[read] for path in paths for read in path), default=0))
        for path in paths:
            holder[bit] = near + (step + 1 - place / len(ones)) / (steps + 1)
            gates.append(_under(Op(XGate(), (holder[bit],)), path, before))
    return _standard(gates)


def _under(op: Op, values: dict[Clbit, int], holder: dict[Clbit, float]) -> Op:
    """A gate that acts only where the bits have these values."""
    if not values:
        return op
    state = sum(value << place for place, value in enumerate(values.values()))
    gate = op.instruction.control(len(values), ctrl_state=state, annotated=True)
    return Op(gate, (*(holder[bit] for bit in values), *op.qubits))


def _standard(gates: list[Op]) -> list[Op]:
    labels = tuple(dict.fromkeys(label for gate in gates for label in gate.qubits))
    return to_ops(translate(to_circuit(gates, labels), STANDARD_GATES), labels)


def _controlled(op: Op, holder: dict[Clbit, float]) -> list[Op] | None:
    """An ``if`` or ``switch`` as gates controlled by the helper qubits that hold its bits."""
    if not isinstance(op.instruction, IfElseOp | SwitchCaseOp):
        return None
    try:
        cases = branches(op.instruction, holder)
    except UntabulatedError:
        return None
    if len(cases) > MAX_CONTROLLED_CASES:
        return None
    gates = []
    for block, values in cases:
        body = to_ops(block, op.qubits)
        if not all(isinstance(inner.instruction, Gate) for inner in body):
            return None
        gates += [_under(inner, values, holder) for inner in body]
    return _standard(gates)


def line_order(ops: list[Op], wires: Iterable[float]) -> tuple[float, ...]:
    """The qubits of ``ops`` and ``wires``, ordered so that gates join near neighbours."""
    labels = sorted({*wires, *(label for op in ops for label in op.qubits)})
    index = {label: position for position, label in enumerate(labels)}
    pairs = [(index[op.qubits[0]], index[other]) for op in ops for other in op.qubits[1:]]
    if not pairs:
        return tuple(labels)
    first, second = np.array(pairs).T
    graph = coo_array((np.ones(len(pairs)), (first, second)), shape=(len(labels),) * 2)
    order = reverse_cuthill_mckee((graph + graph.T).tocsr(), symmetric_mode=True)
    position = np.argsort(order)
    if abs(position[first] - position[second]).sum() < REORDER_GAIN * abs(first - second).sum():
        return tuple(labels[old] for old in order)
    return tuple(labels)
