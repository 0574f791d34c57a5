"""Turn OpenQASM 3's quantum statements into steps, each of which adds to a Qiskit circuit."""

from __future__ import annotations

import ast as python
import contextlib
import io
import re
import warnings
from abc import abstractmethod
from collections import ChainMap
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import openqasm3
from openqasm3 import ast
from qiskit import QuantumCircuit
from qiskit.circuit import (
    Barrier,
    Clbit,
    Delay,
    Gate,
    Instruction,
    Measure,
    ParameterExpression,
    Qubit,
    Reset,
)

from qiskit_productlearn.compilation.conditions import Split
from qiskit_productlearn.compilation.instructions import RESERVED_NAMES, STANDARD_OPERATIONS
from qiskit_productlearn.compilation.preparation import MAX_OPERATIONS
from qiskit_productlearn.readers.qasm.gates import GATES, UnsupportedError, braket_channel, modified
from qiskit_productlearn.readers.qasm.interpreter.expressions import Evaluator, Node, Variable
from qiskit_productlearn.readers.qasm.interpreter.values import Duration, integer
from qiskit_productlearn.readers.qasm.limits import TooLargeError, check_bits

Step = Callable[[QuantumCircuit], object]

# Qiskit writes `initialize` as a gate with resets, which the parser takes only under another name.
RESET_IN_GATE = "reset_"
BRAKET_CHANNEL = re.compile(r"braket\s+(?:noise\s+)?(\w+)\s*\((.*)\)([^();]*)")
# These say what to report or how to compile, and leave the state as it is.
BRAKET_HINT = re.compile(r"braket\s+(result|verbatim)\b")


class Operations(Evaluator):
    """The quantum half of the interpreter.

    Attributes:
        steps: Those of the block that is being read.
        wires: The registers and single qubits and bits, in the order of their declaration.
        depth: The conditions on measured bits around the current statement.
    """

    def __init__(self, version: int) -> None:
        super().__init__(version)
        self.steps: list[Step] = []
        self.wires: list[Any] = []
        self.depth = 0
        self.definitions: dict[str, ast.QuantumGateDefinition] = {}
        self._globals = self.names
        self._gates: dict[tuple[Any, ...], Gate] = {}
        self._work = self._clbits = 0
        self._modified = False

    @abstractmethod
    def run(self, statements: Sequence[Node]) -> None:
        """Read statements in the current scope."""

    def spend(self, work: int = 1) -> None:
        """Count statements and operations, so that no program runs for ever."""
        self._work += work
        if self._work > 2 * MAX_OPERATIONS:
            raise TooLargeError(f"it expands to more than {MAX_OPERATIONS:,} operations")

    @contextlib.contextmanager
    def scope(self, *, isolated: bool = False) -> Iterator[None]:
        """New names; if ``isolated``, only global ones are seen besides."""
        outer = self.names
        self.names = ChainMap({}, *(self._globals if isolated else outer).maps)
        try:
            yield
        finally:
            self.names = outer

    def collect(self, action: Callable[[], object]) -> list[Step]:
        """The steps that ``action`` makes, as a block of their own."""
        outer, self.steps = self.steps, []
        try:
            action()
            return self.steps
        finally:
            self.steps = outer

    def emit(self, operation: Instruction, qubits: Sequence[Qubit], *clbits: Clbit) -> None:
        """Add one instruction."""
        if len(qubits) != operation.num_qubits:
            raise ValueError(f"{operation.name} takes {operation.num_qubits} qubits")
        if len(set(qubits)) < len(qubits):
            raise ValueError(f"{operation.name} is given a qubit twice")
        self.spend()
        self.steps.append(lambda circuit: circuit.append(operation, qubits, clbits, copy=False))

    def emit_branch(self, condition: Any, then: list[Step], otherwise: list[Step]) -> None:
        """Add an ``if`` on measured bits."""

        def step(circuit: QuantumCircuit) -> None:
            with circuit.if_test(condition) as else_branch:
                replay(then, circuit)
            if otherwise:
                with else_branch:
                    replay(otherwise, circuit)

        if then or otherwise:
            self.steps.append(step)

    def emit_cases(self, tree: Any, action: Callable[[Any], object]) -> None:
        """Act on each value of a tree, under the conditions that lead to it."""
        if not isinstance(tree, Split):
            action(tree)
            return
        one = self.collect(lambda: self.emit_cases(tree.one, action))
        zero = self.collect(lambda: self.emit_cases(tree.zero, action))
        self.emit_branch((tree.bit, True), one, zero)

    def new_bits(self, bits: Sequence[Clbit]) -> tuple[Clbit, ...]:
        """Add a register or loose bits, which hold 0."""
        self._clbits += len(bits)
        check_bits(0, self._clbits)
        self.wires.append(bits)
        self.known.update(dict.fromkeys(bits, 0))
        return tuple(bits)

    def overwrite(self, bit: Clbit) -> None:
        """Forget what ``bit`` held."""
        self.known.pop(bit, None)
        self.writes[bit] += 1

    def measure(self, node: Node, target: Any = None) -> Any:
        operation = Measure()
        if not isinstance(node, ast.QuantumMeasurement):
            if not node.name.name.startswith("measure_") or len(node.qubits) != 1:
                raise UnsupportedError(f"the result of {node.name.name!r}")
            operation = Instruction(node.name.name, 1, 1, [])
        qubits = self.qubits(node.qubit if operation.name == "measure" else node.qubits[0])
        if target is None:
            bits = self.new_bits([Clbit() for _ in as_tuple(qubits)])
            target = bits if isinstance(qubits, tuple) else bits[0]
        if not all(isinstance(bit, Clbit) for bit in as_tuple(target)):
            raise UnsupportedError("measuring into anything but a variable of type bit")
        if len(as_tuple(qubits)) != len(as_tuple(target)):
            raise ValueError("the measured qubits and their bits differ in number")
        for qubit, bit in zip(as_tuple(qubits), as_tuple(target), strict=True):
            self.emit(operation, [qubit], bit)
            self.overwrite(bit)
        return target

    def apply(self, node: Node) -> None:
        """A gate, whose angles and qubits may depend on measured bits."""
        phase = isinstance(node, ast.QuantumPhase)
        name, arguments = ("gphase", [node.argument]) if phase else (node.name.name, node.arguments)

        def details() -> tuple[Any, ...]:
            # Qiskit lists a state's amplitudes as the arguments of a gate that never uses them.
            real = name not in self.definitions
            angles = tuple(self.angle(argument, real=real) for argument in arguments)
            modifiers = tuple(map(self._modifier, reversed(node.modifiers)))
            return angles, modifiers, tuple(map(self.qubits, node.qubits))

        self.emit_cases(self.tree(details), lambda case: self._apply(name, *case))

    def idle(self, node: ast.QuantumBarrier | ast.DelayInstruction) -> None:
        """A barrier or a delay; with no operands it is on every qubit."""
        listed = [qubit for operand in node.qubits for qubit in as_tuple(self.qubits(operand))]
        declared = [bit for bits in self.wires for bit in bits] if not listed else []
        qubits = listed or [q for q in (*declared, *self.physical) if isinstance(q, Qubit)]
        qubits = list(dict.fromkeys(qubits))
        if isinstance(node, ast.QuantumBarrier):
            if qubits:
                self.emit(Barrier(len(qubits)), qubits)
            return
        if not isinstance(time := self.number(node.duration), Duration):
            raise ValueError("a delay needs a duration")
        for qubit in qubits:
            self.emit(
                Delay(round(time.value) if time.unit == "dt" else time.value, time.unit), [qubit]
            )

    def reset(self, node: ast.QuantumReset) -> None:
        """A reset."""
        for qubit in as_tuple(self.qubits(node.qubits)):
            self.emit(Reset(), [qubit])

    def pragma(self, text: str) -> None:
        """Braket writes matrices and noise as pragmas. Other tools' pragmas change no state."""
        text = text.strip().rstrip(";")
        if BRAKET_HINT.match(text):
            return
        if not text.startswith("braket"):
            warnings.warn(f"line {self.line}: ignored the pragma {text[:60]!r}", stacklevel=1)
            return
        if not (match := BRAKET_CHANNEL.fullmatch(text)):
            raise UnsupportedError(f"the pragma {text[:60]!r}")
        try:
            arguments = python.literal_eval(re.sub(r"\s*im\b", "j", f"[{match[2]}]"))
            with contextlib.redirect_stderr(io.StringIO()):
                targets: Node = openqasm3.parse(f"barrier {match[3]};").statements[0]
        except Exception:
            raise ValueError("the numbers or the qubits of this pragma cannot be read") from None
        qubits = [qubit for operand in targets.qubits for qubit in as_tuple(self.qubits(operand))]
        self.emit(braket_channel(match[1], arguments), qubits[::-1])

    def _modifier(self, node: ast.QuantumGateModifier) -> tuple[str, Any]:
        name = node.modifier.name
        if name == "pow":
            exponent = self.angle(node.argument)
            self.spend(0 if isinstance(exponent, ParameterExpression) else int(abs(exponent)))
            return name, exponent
        count = 1 if node.argument is None else integer(self.number(node.argument))
        check_bits(count, 0)
        if count < 1:
            raise ValueError(f"{name} needs at least one control")
        return name, count

    def _apply(self, name: str, angles: Any, modifiers: Any, operands: Any) -> None:
        # Qiskit controls and inverts the gates in a definition by their names, so those go.
        key = (name, angles, modifiers, self._modified)
        if key not in self._gates:
            outer, self._modified = self._modified, self._modified or bool(modifiers)
            try:
                gate = self._gate(name, angles)
            finally:
                self._modified = outer
            if modifiers and (_resets(gate) or not isinstance(gate, Gate)):
                raise ValueError(f"{name} resets a qubit, and so takes no modifier")
            for modifier in modifiers:
                gate = modified(gate, *modifier)
            self._gates[key] = gate
        gate = self._gates[key]
        if not gate.num_qubits:
            if not self.depth:
                self.steps.append(lambda circuit: _add_phase(circuit, gate.params[0]))
            return
        sizes = {len(operand) for operand in operands if isinstance(operand, tuple)}
        if len(sizes) > 1:
            raise ValueError("the registers differ in size")
        for index in range(max(sizes, default=1)):
            qubits = [o[index] if isinstance(o, tuple) else o for o in operands]
            if _resets(gate) and len(qubits) == gate.num_qubits:
                actual = dict(zip(gate.definition.qubits, qubits, strict=True))
                for item in gate.definition.data:
                    self.emit(item.operation, [actual[qubit] for qubit in item.qubits])
            else:
                # A controlled gphase may list the qubits that it multiplies.
                self.emit(gate, qubits[: gate.num_qubits] if name == "gphase" else qubits)

    def _gate(self, name: str, angles: tuple[Any, ...]) -> Instruction:
        definition = self.definitions.get(name)
        if definition is None and name.startswith("reset_") and not angles:
            return Reset() if name == RESET_IN_GATE else Instruction(name, 1, 0, [])
        if definition is None and name not in GATES:
            raise ValueError(f"{name!r} is not defined as a gate")
        count = GATES[name].angles if definition is None else len(definition.arguments)
        if len(angles) != count:
            raise ValueError(f"{name} takes {count} angles, not {len(angles)}")
        if definition is None:
            return GATES[name].build(*angles)
        body = QuantumCircuit([Qubit() for _ in definition.qubits])
        line, depth, self.depth = self.line, self.depth, 0
        # Inside its own definition, the name still has the meaning that it had before.
        del self.definitions[name]
        with self.scope(isolated=True):
            formals = [*definition.arguments, *definition.qubits]
            for formal, actual in zip(formals, [*angles, *body.qubits], strict=True):
                self.names[formal.name] = Variable(actual)
            steps = self.collect(lambda: self.run(definition.body))
        self.definitions[name], self.line, self.depth = definition, line, depth
        replay(steps, body)
        special = name in RESERVED_NAMES and name not in STANDARD_OPERATIONS
        name = f"user_{name}" if special or self._modified else name
        gate = Gate(name, body.num_qubits, [a for a in angles if not isinstance(a, complex)])
        gate.definition = body
        return gate


def as_tuple(wires: Any) -> tuple[Any, ...]:
    """A register as it is, and a single qubit or bit as a register of one."""
    return wires if isinstance(wires, tuple) else (wires,)


def replay(steps: Sequence[Step], circuit: QuantumCircuit) -> None:
    """Add the steps to ``circuit``, or to the block of it that is open."""
    for step in steps:
        step(circuit)


def _resets(gate: Instruction) -> bool:
    return type(gate) is Gate and "reset" in gate.definition.count_ops()


def _add_phase(circuit: QuantumCircuit, angle: Any) -> None:
    circuit.global_phase += angle
