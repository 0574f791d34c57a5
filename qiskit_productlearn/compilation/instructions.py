"""Recognise each instruction by what it is, and leave only names that mean what they say.

Qiskit's passes and Aer go by names alone, so a user's gate called ``unitary`` or ``kraus`` would be
taken for theirs. And after QPY an instruction of Aer or Runtime has lost its class: it is then
known by having that name, not being a gate, and having no definition.
"""

import functools
import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import (
    CONTROL_FLOW_OP_NAMES,
    AnnotatedOperation,
    CircuitInstruction,
    ControlFlowOp,
    ControlledGate,
    Gate,
    IfElseOp,
    Instruction,
    Measure,
    Operation,
    ParameterExpression,
    Qubit,
    Reset,
    WhileLoopOp,
)
from qiskit.circuit.classical import expr
from qiskit.circuit.equivalence_library import SessionEquivalenceLibrary
from qiskit.circuit.library import (
    PauliEvolutionGate,
    StatePreparation,
    UnitaryGate,
    XGate,
    get_standard_gate_name_mapping,
)
from qiskit.quantum_info import Clifford, Kraus, SparseObservable, SparsePauliOp, SuperOp
from qiskit.synthesis import MatrixExponential, QDrift
from qiskit.transpiler.passes.synthesis.plugin import HighLevelSynthesisPluginManager

from qiskit_productlearn.compilation.conditions import UntabulatedError, evaluate, tabulate, to_expr
from qiskit_productlearn.states.mps import MatrixProductState

STANDARD_OPERATIONS = get_standard_gate_name_mapping()
RESERVED_NAMES = frozenset(
    {*STANDARD_OPERATIONS, *CONTROL_FLOW_OP_NAMES, "break_loop", "continue_loop", "barrier"}
    | {"store", "unitary", "initialize", "state_preparation", "state_preparation_dg", "diagonal"}
    | {"isometry", "multiplexer", "pauli", "kraus", "superop", "quantum_channel", "roerror"}
    | {"PauliEvolution"}
)
RESERVED_PREFIXES = ("save_", "set_", "measure_", "reset_")
SETTERS = frozenset(
    {"set_statevector", "set_density_matrix", "set_matrix_product_state", "set_stabilizer"}
    | {"set_unitary", "set_superop"}
)
# Aer's own, which OpenQASM 2 turns into opaque gates.
SAVERS = re.compile(
    "save_(state|statevector|density_matrix|matrix_product_state|stabilizer|clifford|unitary"
    "|superop|probabilities|amplitudes|expval)(_dict|_sq|_var)?"
)
# Eigenvalues of a density matrix below this are rounding errors.
NEGLIGIBLE_WEIGHT = 1e-14
# Qiskit keeps each amplitude of a state preparation as a Python object.
MAX_PURIFIED_AMPLITUDES = 2**22
# Each projector in a term of a Hamiltonian doubles its Pauli strings.
MAX_PAULI_STRINGS = 2**14
# The operators of a classical expression that Aer lacks.
ARITHMETIC = frozenset({"ADD", "SUB", "MUL", "DIV", "SHIFT_LEFT", "SHIFT_RIGHT"})


def is_custom(operation: Operation) -> bool:
    """Whether ``operation`` is a user's own, with a definition that says what it does."""
    return not _is_library(operation) and getattr(operation, "definition", None) is not None


def is_measurement(item: CircuitInstruction) -> bool:
    """Whether ``item`` is ``measure``, or a device's variant such as ``MidCircuitMeasure``."""
    return (
        len(item.qubits) == len(item.clbits) == 1
        and bool(re.match(r"measure(?!_reset)(_|$)", item.name))
        and _is_primitive(item.operation)
    )


class Recogniser:
    """Rewrites the instructions of one circuit.

    Args:
        native: The instructions that the device runs as they are.

    Attributes:
        notes: Where the rewritten circuit only approximates a gate, in sentences.
        helpers: New qubits, which purify a density matrix that the circuit sets.
    """

    def __init__(self, native: Collection[str] = ()) -> None:
        self.notes: dict[str, None] = {}
        self.helpers: list[Qubit] = []
        self._native = native
        # Each value holds its operation, so that no other can take over the id.
        self._seen: dict[int, tuple[Operation, Operation]] = {}

    def instructions(
        self, items: Iterable[CircuitInstruction], width: int | None = None
    ) -> list[CircuitInstruction]:
        """``items`` rewritten. ``width`` is that of the whole circuit, and ``None`` in a part."""
        kept: list[CircuitInstruction] = []
        for item in items:
            if item.is_standard_gate():
                kept.append(item)
            elif SAVERS.fullmatch(item.name) and not is_custom(item.operation):
                continue
            elif not _is_primitive(operation := item.operation):
                known = self._operation(operation)
                kept.append(item if known is operation else item.replace(operation=known))
            elif item.name in SETTERS:
                classical = any(earlier.clbits or earlier.name == "store" for earlier in kept)
                if len(item.qubits) == width and not classical:
                    kept.clear()
                kept += self._set_state(item, outermost=width is not None)
            else:
                kept += self._primitive(item)
        return kept

    def _circuit(self, circuit: QuantumCircuit) -> QuantumCircuit:
        before = list(circuit.data)
        after = self.instructions(before)
        if len(before) == len(after) and all(a is b for a, b in zip(before, after, strict=True)):
            return circuit
        rewritten = circuit.copy_empty_like()
        for item in after:
            rewritten._append(item)
        return rewritten

    def _operation(self, operation: Operation) -> Operation:
        if id(operation) not in self._seen:
            self._seen[id(operation)] = (operation, self._rewritten(operation))
        return self._seen[id(operation)][1]

    def _rewritten(self, operation: Operation) -> Operation:
        if isinstance(operation, ControlFlowOp):
            operation = operation.replace_blocks([self._circuit(b) for b in operation.blocks])
            if isinstance(operation, IfElseOp | WhileLoopOp):
                operation.condition = _as_logic(operation.condition)
            return operation
        if isinstance(operation, AnnotatedOperation):
            return AnnotatedOperation(self._operation(operation.base_op), operation.modifiers)
        evolution = getattr(operation, "base_gate", operation)
        if isinstance(evolution, PauliEvolutionGate) and not _is_exact(evolution):
            self.notes[_approximation_note(evolution)] = None
        # Qiskit 2.1's compiler takes every synthesis for a product formula.
        if isinstance(getattr(operation, "synthesis", None), MatrixExponential):
            return _defined_as(operation, operation.definition)
        if not isinstance(operation, Instruction) or _is_library(operation):
            return operation
        if operation.definition is None:
            return self._undefined(operation)
        definition = self._circuit(operation.definition)
        if definition is operation.definition and not _is_misnamed(operation):
            return operation
        return _defined_as(operation, definition)

    def _undefined(self, gate: Gate) -> Gate:
        if gate.name in self._native and not _is_misnamed(gate):
            return gate
        if hasattr(gate, "__array__") and not gate.is_parameterized():
            definition = QuantumCircuit(gate.num_qubits)
            definition.append(UnitaryGate(gate.to_matrix()), definition.qubits)
            return _defined_as(gate, definition)
        standard = XGate() if gate.name == "xslow" else STANDARD_OPERATIONS.get(gate.name)
        shape = (gate.num_qubits, len(gate.params))
        if isinstance(standard, Gate) and shape == (standard.num_qubits, len(standard.params)):
            return standard.base_class(*gate.params)
        if _is_misnamed(gate):
            raise ValueError(f"the gate {gate.name!r} has no definition")
        return gate

    def _primitive(self, item: CircuitInstruction) -> list[CircuitInstruction]:
        name, shape = item.name, (len(item.qubits), len(item.clbits))
        if name in self._native or name in ("barrier", "store"):
            return [item]
        if name.startswith("save_") or name == "snapshot":
            return []
        if name.startswith("measure_") and shape == (1, 1):
            reset = [CircuitInstruction(Reset(), item.qubits)] * name.startswith("measure_reset")
            return [item.replace(operation=Measure()), *reset]
        if name.startswith("reset_") and shape == (1, 0):
            return [item.replace(operation=Reset())]
        if name == "superop" and item.params:
            return [item.replace(operation=SuperOp(item.params[0]).to_instruction())]
        if item.is_directive():
            raise ValueError(f"the instruction {name!r} is unknown, and may change the state")
        return [item]

    def _set_state(self, item: CircuitInstruction, outermost: bool) -> list[CircuitInstruction]:
        """One of Aer's ``set_…`` instructions, as resets and a preparation."""
        if len(item.params) != 1:
            raise ValueError(f"the instruction {item.name!r} holds no state")
        body = _preparing(item.name, item.params[0], len(item.qubits))
        helpers = [Qubit() for _ in range(body.num_qubits - len(item.qubits))]
        if helpers and not outermost:
            raise ValueError("set_density_matrix is unsupported inside a block or a sub-circuit")
        self.helpers += helpers
        whole = QuantumCircuit([*item.qubits, *helpers])
        whole.reset(item.qubits)
        return list(whole.compose(body).data)


def _preparing(setter: str, data: Any, width: int) -> QuantumCircuit:
    """The circuit that takes ``|0…0⟩`` to a state. Qubits past ``width`` are to be traced out."""
    if setter == "set_matrix_product_state":
        return MatrixProductState.from_aer(data).to_circuit()
    if setter == "set_stabilizer":
        return Clifford.from_dict(data).to_circuit()
    if setter == "set_superop":
        operation = Kraus(SuperOp(data)).to_instruction()
    elif setter == "set_density_matrix":
        weights, vectors = np.linalg.eigh(data)
        kept = weights > NEGLIGIBLE_WEIGHT
        rows = np.zeros((2 ** int(kept.sum() - 1).bit_length(), 2**width), dtype=complex)
        if rows.size > MAX_PURIFIED_AMPLITUDES:
            raise ValueError(
                f"a density matrix of {width} qubits and rank {kept.sum():,} is too large to "
                "prepare; closest_product_state takes the matrix itself"
            )
        rows[: kept.sum()] = (vectors[:, kept] * np.sqrt(weights[kept])).T
        operation = StatePreparation(rows.ravel(), normalize=True)
    else:
        vector = np.asarray(data)[:, 0] if setter == "set_unitary" else data
        operation = StatePreparation(vector, normalize=True)
    circuit = QuantumCircuit(operation.num_qubits)
    circuit.append(operation, circuit.qubits)
    return circuit


def _is_library(operation: Operation) -> bool:
    base = getattr(operation, "base_class", type(operation))
    return base.__module__.startswith(("qiskit.circuit.library", "qiskit_aer"))


def _is_primitive(operation: Operation) -> bool:
    """Whether ``operation`` is neither a gate nor made of other instructions."""
    if not isinstance(operation, Instruction) or isinstance(operation, Gate | ControlFlowOp):
        return False
    # A library's definitions can take long to build.
    if _is_library(operation):
        return operation.name.startswith(RESERVED_PREFIXES)
    return operation.definition is None


def _is_misnamed(operation: Instruction) -> bool:
    """Whether a compiler would take this instruction of a user for another."""
    name = re.sub(r"_o\d+$", "", operation.name)
    if name in RESERVED_NAMES or name.startswith(RESERVED_PREFIXES):
        return True
    # A class of its own may be the very one that a plugin is for.
    return type(operation) in (Gate, Instruction, ControlledGate) and name in _synthesised_names()


@functools.cache
def _synthesised_names() -> frozenset[str]:
    rules = SessionEquivalenceLibrary.keys()
    return frozenset([*HighLevelSynthesisPluginManager().op_names(), *(key.name for key in rules)])


def _defined_as(operation: Instruction, definition: QuantumCircuit) -> Instruction:
    name = f"user_{operation.name}" if _is_misnamed(operation) else operation.name
    # A loop binds its counter through these.
    free = [value for value in operation.params if isinstance(value, ParameterExpression)]
    if isinstance(operation, Gate):
        defined = Gate(name, operation.num_qubits, free)
    else:
        defined = Instruction(name, operation.num_qubits, operation.num_clbits, free)
    defined.definition = definition
    return defined


def _as_logic(condition: Any) -> Any:
    """``condition`` without the indexing and arithmetic that Aer and most devices lack."""

    def is_logic(node: Any) -> bool:
        if isinstance(node, expr.Binary):
            return node.op.name not in ARITHMETIC and is_logic(node.left) and is_logic(node.right)
        if isinstance(node, expr.Unary | expr.Cast):
            return is_logic(node.operand)
        return not isinstance(node, expr.Index)

    try:
        if not is_logic(condition):
            return to_expr(tabulate(functools.partial(evaluate, condition)))
    except UntabulatedError:
        pass  # A sampler may still run it.
    return condition


def _is_exact(gate: PauliEvolutionGate) -> bool:
    """Whether the gate's circuit is sure to be exp(−iHt): a product formula is if all commutes."""
    if isinstance(gate.synthesis, MatrixExponential) or gate.time == 0:
        return True
    parts = gate.operator if isinstance(gate.operator, list) else [gate.operator]
    terms = sum(map(len, parts))
    if terms == 1 or isinstance(gate.synthesis, QDrift):
        return terms == 1
    strings = []
    for part in parts:
        if isinstance(part, SparseObservable):
            labels = [re.sub("[XYZ]", "", term.bit_labels()) for term in part]
            if sum(2 ** len(projectors) for projectors in labels) > MAX_PAULI_STRINGS:
                return False
            part = SparsePauliOp.from_sparse_observable(part)
        strings.append(part.paulis[part.coeffs != 0])
    paulis = sum(strings[1:], strings[0])
    return all(paulis.commutes(pauli).all() for pauli in paulis)


def _approximation_note(gate: PauliEvolutionGate) -> str:
    formula = f"{type(gate.synthesis).__name__}(reps={getattr(gate.synthesis, 'reps', 1)})"
    return (
        f"A PauliEvolutionGate runs as {formula}, which only approximates exp(-iHt), and the "
        "result is for the state of that circuit. Give the gate a synthesis with more reps, or "
        "MatrixExponential()."
    )
