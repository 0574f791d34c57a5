"""Run an OpenQASM 3 program's classical part; what measurements decide stays control flow.

The syntax tree is the reference parser's. Qiskit's importer knows no constants, functions or
subroutines, and pyqasm lowers few conditions on measured bits and drops assignments to them.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from openqasm3 import ast
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Clbit, Parameter, Qubit
from qiskit.circuit.classical import expr
from qiskit.exceptions import QiskitError
from qiskit.transpiler import Layout, TranspileLayout

from qiskit_productlearn.compilation.conditions import (
    Split,
    Undecided,
    UntabulatedError,
    leaves,
    to_expr,
)
from qiskit_productlearn.readers.qasm import values
from qiskit_productlearn.readers.qasm.expressions import (
    Node,
    Variable,
    as_condition,
    is_measurement,
    nodes,
)
from qiskit_productlearn.readers.qasm.gates import UnsupportedError
from qiskit_productlearn.readers.qasm.limits import TooLargeError, check_bits
from qiskit_productlearn.readers.qasm.operations import Operations, Step, as_tuple, replay
from qiskit_productlearn.readers.qasm.values import integer

# A while loop that measurements do not end is taken to be endless after this many passes.
MAX_PASSES = 100_000


class _Jump(Exception):
    """``break``, ``continue``, ``return`` or ``end``, on its way out."""

    def __init__(self, node: Node, value: Any = None) -> None:
        self.node, self.value = node, value


class _NeedsLoop(Exception):
    """A measurement decides a ``break`` or ``continue``, so the loop cannot be unrolled."""


def to_circuit(program: ast.Program, version: int) -> QuantumCircuit:
    """The circuit of a parsed program. Every error names its line."""
    interpreter = _Interpreter(program, version)
    try:
        return interpreter.circuit()
    except Undecided:
        cause = "a measured value in this place is unsupported"
    except UnsupportedError as error:
        cause = f"{error} is unsupported"
    except (UntabulatedError, TooLargeError) as error:
        cause = str(error)
    except RecursionError:
        cause = "calls or blocks that nest so deeply are unsupported"
    except (ValueError, TypeError, ArithmeticError, AttributeError, LookupError, QiskitError) as e:
        message = str(getattr(e, "message", e))[:200]
        raise ValueError(f"not valid OpenQASM {version}: line {interpreter.line}: {message}") from e
    raise ValueError(f"line {interpreter.line}: {cause}")


class _Interpreter(Operations):
    def __init__(self, program: ast.Program, version: int) -> None:
        super().__init__(version)
        self._statements = program.statements
        self._subroutines: dict[str, ast.SubroutineDefinition] = {}
        # What subroutines with side effects have returned to the current statement.
        self._returned: dict[int, Any] = {}
        # For each open loop and subroutine, the depth at its start; None for a loop that stays one.
        self._loops: list[int | None] = []
        self._calls: list[int] = []
        self._qubits = 0

    def circuit(self) -> QuantumCircuit:
        try:
            self.run(self._statements)
        except _Jump as jump:
            if not isinstance(jump.node, ast.EndStatement):
                raise ValueError("this jump leads nowhere") from None
        if self.physical and self._qubits:
            raise UnsupportedError("mixing physical qubits with declared ones")
        circuit = QuantumCircuit(self.physical, *self.wires)
        replay(self.steps, circuit)
        if qubits := self.physical:
            # With a layout, the circuit stays on these qubits of a device.
            places = {qubit: index for index, qubit in enumerate(qubits)}
            circuit._layout = TranspileLayout(Layout(places), places, None, len(qubits), qubits)
        return circuit

    def run(self, statements: Sequence[Node]) -> None:
        for node in statements:
            self.spend()
            self.line = node.span.start_line if node.span else self.line
            outer, self._returned = self._returned, {}
            try:
                self._statement(node)
            finally:
                self._returned = outer

    def _statement(self, node: Node) -> None:
        match node:
            case ast.QuantumGate() | ast.QuantumPhase():
                self.apply(node)
            case ast.QuantumMeasurementStatement():
                self.measure(node.measure, node.target and self.value(node.target))
            case ast.QuantumBarrier() | ast.DelayInstruction():
                self.idle(node)
            case ast.QuantumReset():
                self.reset(node)
            case ast.Pragma():
                self.pragma(node.command)
            case ast.QuantumGateDefinition():
                _define(self.definitions, node.name.name, node)
            case ast.SubroutineDefinition():
                _define(self._subroutines, node.name.name, node)
            case ast.QubitDeclaration():
                self._declare_qubits(node.qubit.name, self.size(node.size))
            case ast.ClassicalDeclaration() | ast.ConstantDeclaration() | ast.IODeclaration():
                self._declare(node)
            case ast.AliasStatement():
                self._name(node.target.name, Variable(self.value(node.value)))
            case ast.ClassicalAssignment():
                self._assign(node.lvalue, node.op.name[:-1], node.rvalue)
            case ast.ExpressionStatement():
                self.value(node.expression)
            case ast.BranchingStatement():
                otherwise = functools.partial(self._block, node.else_block)
                self._branch(self.condition(node.condition), node.if_block, otherwise)
            case ast.SwitchStatement():
                self._switch(node, 0)
            case ast.ForInLoop() | ast.WhileLoop():
                self._loop(node)
            case ast.Box() | ast.CompoundStatement():
                self._block(node.body if isinstance(node, ast.Box) else node.statements)
            case ast.BreakStatement() | ast.ContinueStatement():
                self._leave_loop(node)
            case ast.ReturnStatement() | ast.EndStatement():
                start = self._calls[-1] if self._calls and hasattr(node, "expression") else 0
                if self.depth > start:
                    raise UnsupportedError("a return or an end that depends on a measurement")
                result = getattr(node, "expression", None)
                raise _Jump(node, result and self._evaluate(result))
            case ast.CalibrationStatement() if "play" in node.body:
                raise UnsupportedError("playing pulses")
            # The others only declare, or leave the state as it is.
            case _ if not type(node).__name__.startswith(("Calibration", "Extern", "QuantumNop")):
                raise UnsupportedError(type(node).__name__)

    def _block(self, statements: Sequence[Node], counters: Any = None) -> None:
        names = counters or {}
        with self.scope():
            self.names.update({name: Variable(v, counter=True) for name, v in names.items()})
            self.run(statements)

    def _name(self, name: str, variable: Variable) -> None:
        _define(self.names.maps[0], name, variable)

    def _declare_qubits(self, name: str, size: int | None) -> None:
        self._qubits += 1 if size is None else size
        check_bits(self._qubits, 0)
        qubits = [Qubit()] if size is None else QuantumRegister(size, name)
        self.wires.append(qubits)
        self._name(name, Variable(qubits[0] if size is None else tuple(qubits)))

    def _declare(self, node: Node) -> None:
        name, kind = node.identifier.name, self.type(node.type)
        start = getattr(node, "init_expression", None)
        if getattr(node, "io_identifier", None) is ast.IOKeyword.input:
            if kind.kind not in ("float", "angle") or isinstance(node.type, ast.ArrayType):
                raise UnsupportedError("an input that is not a float or an angle")
            self._name(name, Variable(Parameter(name)))
            return
        outermost = self.names is self._globals
        if isinstance(node.type, ast.BitType) and (
            (outermost and start is None) or (self.assumed is None and name in self._measured_into)
        ):
            if outermost and kind.width is not None:
                register = ClassicalRegister(kind.width, name)
                self.registers[bits := self.new_bits(register)] = register
            else:
                bits = self.new_bits([Clbit() for _ in range(kind.width or 1)])
            variable = Variable(bits[0] if kind.width is None else bits)
        else:
            shape = [self.size(side) or 0 for side in getattr(node.type, "dimensions", ())]
            self.spend(math.prod(shape))
            zero: Any = 0
            for side in reversed(shape):
                zero = [zero] * side
            variable = Variable(kind.convert(zero), kind, self.depth)
        if start is not None:
            self._set(variable, variable.value, start, lambda: self.number(start))
        if isinstance(node, ast.ConstantDeclaration):
            variable.type = None
        self._name(name, variable)

    @functools.cached_property
    def _measured_into(self) -> set[str]:
        """The names that a measurement may write to, or a branch that depends on one."""
        names = set()
        for node in nodes(self._statements):
            if isinstance(node, ast.ClassicalDeclaration) and is_measurement(node.init_expression):
                names.add(node.identifier.name)
            elif isinstance(node, ast.QuantumMeasurementStatement | ast.AliasStatement):
                target = node.value if isinstance(node, ast.AliasStatement) else node.target
                names.update(n.name for n in nodes(target) if isinstance(n, ast.Identifier))
            elif isinstance(node, ast.ClassicalAssignment):
                names.add(_root(node.lvalue))
        return names

    def _assign(self, target: Node, operator: str, source: Node) -> None:
        variable = self.variable(_root(target))

        def result() -> Any:
            value = self.number(source)
            value = values.BINARY[operator](self.number(target), value) if operator else value
            if variable.type is None or isinstance(target, ast.Identifier):
                return value
            indices = [index for element in target.indices for index in self.indices(element)]
            return values.replaced(self.value(target.name), indices, value)

        if variable.type is not None and variable.depth < self.depth:
            raise UnsupportedError(f"changing {_root(target)!r} where a measurement decides that")
        self._set(variable, None if variable.type else self.value(target), source, result)

    def _set(self, variable: Variable, bits: Any, source: Node, result: Callable[[], Any]) -> None:
        if (kind := variable.type) is not None:
            variable.value = self.tree(lambda: kind.convert(result()))
            read = {bit for _, path in leaves(variable.value) for bit in path}
            variable.writes = {bit: self.writes[bit] for bit in read}
        elif not all(isinstance(bit, Clbit) for bit in as_tuple(bits)):
            raise ValueError("this name cannot be assigned to")
        elif is_measurement(source):
            self.measure(source, bits)
        else:
            self._store(as_tuple(bits), result, self._copied(source, len(as_tuple(bits))))

    def _copied(self, source: Node, width: int) -> tuple[Clbit, ...] | None:
        """The bits of ``source``, if it is nothing but so many bits."""
        if not isinstance(source, ast.Identifier | ast.FunctionCall):
            return None
        bits = as_tuple(self.tree(lambda: self.value(source)))
        return bits if len(bits) == width and isinstance(bits[0], Clbit) else None

    def _store(self, bits: Sequence[Clbit], result: Callable[[], Any], copied: Any) -> None:
        def digit(place: int) -> bool:
            return bool(self.read(copied[place]) if copied else integer(result()) >> place & 1)

        trees = [self.tree(functools.partial(digit, place)) for place in range(len(bits))]
        for place, (bit, tree) in enumerate(zip(bits, trees, strict=True)):
            if any(set(path).intersection(bits[:place]) for _, path in leaves(tree)):
                raise UnsupportedError("computing a register from its own measured bits")
            if not self.depth and self.known.get(bit) == tree:
                continue
            self.steps.append(functools.partial(_store, bit, to_expr(tree)))
            self.overwrite(bit)
            if not self.depth and not isinstance(tree, Split):
                self.known[bit] = int(tree)

    def _guarded(self, action: Callable[[], object]) -> list[Step]:
        """The steps of a block that runs only for some outcomes."""
        self.depth += 1
        try:
            return self.collect(action)
        finally:
            self.depth -= 1

    def _branch(self, condition: Any, then: Sequence[Node], otherwise: Callable[[], None]) -> None:
        if condition is True:
            self._block(then)
        elif condition is False:
            otherwise()
        else:
            steps = self._guarded(lambda: self._block(then))
            self.emit_branch(condition, steps, self._guarded(otherwise))

    def _switch(self, node: ast.SwitchStatement, case: int, trees: Any = None) -> None:
        def matches(labels: Sequence[Node]) -> bool:
            return integer(self.number(node.target)) in map(self.number, labels)

        # All are found first, since a case may overwrite the bits.
        trees = trees or [self.tree(functools.partial(matches, labels)) for labels, _ in node.cases]
        if case == len(trees):
            self._block(node.default.statements if node.default else [])
            return
        condition = as_condition(trees[case]) if isinstance(trees[case], Split) else trees[case]
        otherwise = functools.partial(self._switch, node, case + 1, trees)
        self._branch(condition, node.cases[case][1].statements, otherwise)

    def _loop(self, node: ast.ForInLoop | ast.WhileLoop) -> None:
        members = self._members(node) if isinstance(node, ast.ForInLoop) else None
        length, known = len(self.steps), dict(self.known)
        self._loops.append(self.depth)
        try:
            unrolled = self._unroll(node, members)
        except _NeedsLoop:
            del self.steps[length:]
            self.known, unrolled = known, False
        finally:
            self._loops.pop()
        if not unrolled:
            self._keep_loop(node, members)

    def _members(self, node: ast.ForInLoop) -> Sequence[Any]:
        members = node.set_declaration
        if isinstance(members, ast.RangeDefinition):
            ends = (members.start, members.end, members.step or ast.IntegerLiteral(1))
            if members.start is None or members.end is None:
                raise ValueError("a loop's range needs a start and an end")
            numbers = values.inclusive(*(integer(self.number(end)) for end in ends))
            self.spend(max(0, (numbers.stop - numbers.start) // numbers.step))
            return numbers
        if isinstance(members, ast.DiscreteSet):
            return [self.number(member) for member in members.values]
        whole = self.value(members)
        if isinstance(whole, values.Word):
            return [whole >> place & 1 for place in range(whole.width)]
        return whole

    def _unroll(self, node: Node, members: Sequence[Any] | None) -> bool:
        """Run the passes that no measurement decides, and say whether those were all."""
        kind = None if members is None else self.type(node.type)
        for member in range(MAX_PASSES) if members is None else members:
            names = {}
            if kind is not None:
                names[node.identifier.name] = (
                    member if isinstance(member, Clbit) else kind.convert(member)
                )
            else:
                self.line, self._returned = node.span.start_line, {}
                if (condition := self.condition(node.while_condition)) is not True:
                    return condition is False
            try:
                self._block(node.block, names)
            except _Jump as jump:
                if isinstance(jump.node, ast.BreakStatement):
                    return True
                if not isinstance(jump.node, ast.ContinueStatement):
                    raise
        if members is None:
            raise TooLargeError(f"this loop has not ended after {MAX_PASSES:,} passes")
        return True

    def _keep_loop(self, node: Node, members: Sequence[Any] | None) -> None:
        self.line = node.span.start_line
        for bit in {*self.known, *self.writes}:
            self.overwrite(bit)
        names, counter = {}, Parameter(f"_pass_{len(self._loops)}")
        if members is None:
            self._returned = {}
            condition = self.condition(node.while_condition)
            if self._returned:
                raise UnsupportedError("a measurement in the condition of a loop")
            condition = expr.lift(condition) if isinstance(condition, bool) else condition
        else:
            names[node.identifier.name] = counter
            members = members if isinstance(members, range) else list(map(integer, members))
        self._loops.append(None)
        steps = self._guarded(lambda: self._block(node.block, names))
        self._loops.pop()

        def step(circuit: QuantumCircuit) -> None:
            loop = circuit.for_loop(members, counter) if names else circuit.while_loop(condition)
            with loop:
                replay(steps, circuit)

        self.steps.append(step)

    def _leave_loop(self, node: Node) -> None:
        if self._loops and self._loops[-1] is None:
            ends = isinstance(node, ast.BreakStatement)
            self.steps.append(QuantumCircuit.break_loop if ends else QuantumCircuit.continue_loop)
        elif self._loops and self._loops[-1] != self.depth:
            raise _NeedsLoop
        else:
            raise _Jump(node)

    def _evaluate(self, node: Node) -> Any:
        """The value of ``node``, or a tree of values."""
        return self.measure(node) if is_measurement(node) else self.tree(lambda: self.value(node))

    def call(self, node: ast.FunctionCall) -> Any:
        name = node.name.name
        if name not in self._subroutines:
            if name in values.FUNCTIONS:
                return values.FUNCTIONS[name](*map(self.number, node.arguments))
            externs = (s for s in self._statements if isinstance(s, ast.ExternDeclaration))
            if any(extern.name.name == name for extern in externs):
                raise UnsupportedError(f"calling the extern {name!r}")
            raise ValueError(f"{name!r} is not defined as a function")
        if self._is_classical(name):
            result = self._invoke(node)
        else:
            # An expression is evaluated once for each case of its bits, and the gates run once.
            if id(node) not in self._returned:
                if self.assumed:
                    raise UnsupportedError("calling a subroutine after reading a measured bit")
                assumed, self.assumed = self.assumed, None
                try:
                    self._returned[id(node)] = self._invoke(node)
                finally:
                    self.assumed = assumed
            result = self._returned[id(node)]
        while isinstance(result, Split):
            result = result.one if self.read(result.bit) else result.zero
        kind = self._subroutines[name].return_type
        if kind is None or result is None:
            return None
        raw = isinstance(kind, ast.BitType) and isinstance(result, Clbit | tuple)
        return result if raw else self.type(kind).convert(self.read(result))

    def _is_classical(self, name: str, callers: tuple[str, ...] = ()) -> bool:
        for node in nodes(self._subroutines[name]):
            if type(node).__name__.startswith(("Quantum", "Delay")):
                return False
            other = node.name.name if isinstance(node, ast.FunctionCall) else name
            unseen = other in self._subroutines and other not in (name, *callers)
            if unseen and not self._is_classical(other, (name, *callers)):
                return False
        return True

    def _invoke(self, node: ast.FunctionCall) -> Any:
        definition = self._subroutines[node.name.name]
        if len(node.arguments) != len(definition.arguments):
            raise ValueError(f"{node.name.name} takes {len(definition.arguments)} arguments")
        pairs = zip(definition.arguments, node.arguments, strict=True)
        arguments = {formal.name.name: self._argument(formal, actual) for formal, actual in pairs}
        line, result = self.line, None
        self._calls.append(self.depth)
        try:
            with self.scope(isolated=True):
                self.names.update(arguments)
                self.run(definition.body)
        except _Jump as jump:
            if not isinstance(jump.node, ast.ReturnStatement):
                raise
            result = jump.value
        finally:
            self._calls.pop()
        self.line = line
        return result

    def _argument(self, formal: Node, actual: Node) -> Variable:
        if isinstance(formal, ast.QuantumArgument):
            qubits, size = as_tuple(self.qubits(actual)), self.size(formal.size)
            if len(qubits) != (1 if size is None else size):
                raise ValueError(f"{formal.name.name!r} is given {len(qubits)} qubits")
            return Variable(qubits[0] if size is None else qubits)
        if formal.access is ast.AccessControl.mutable:
            if not isinstance(actual, ast.Identifier):
                raise UnsupportedError("passing part of an array as mutable")
            return self.variable(actual.name)
        variable = Variable(0, self.type(formal.type), self.depth)
        self._set(variable, None, actual, lambda: self.number(actual))
        return variable


def _store(bit: Clbit, value: expr.Expr, circuit: QuantumCircuit) -> None:
    circuit.store(bit, value)


def _define(table: Any, name: str, meaning: object) -> None:
    if name in table:
        raise ValueError(f"{name!r} is already defined")
    table[name] = meaning


def _root(target: Node) -> str:
    return target.name if isinstance(target, ast.Identifier) else target.name.name
