"""Evaluate OpenQASM 3's expressions: at once if they are known, else as trees of measured bits."""

from __future__ import annotations

import dataclasses
import warnings
from abc import ABC, abstractmethod
from collections import ChainMap, Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from openqasm3 import ast
from qiskit.circuit import ClassicalRegister, Clbit, ParameterExpression, Qubit
from qiskit.circuit.classical import expr

from qiskit_productlearn.compilation.conditions import Split, Undecided, Values, decide, to_expr
from qiskit_productlearn.readers.qasm.gates import UnsupportedError
from qiskit_productlearn.readers.qasm.interpreter import values
from qiskit_productlearn.readers.qasm.interpreter.values import (
    Duration,
    Type,
    Word,
    integer,
    positions,
)
from qiskit_productlearn.readers.qasm.limits import check_bits

Node = Any


@dataclass
class Variable:
    """What a name stands for: qubits, bits that can be measured into, or a classical value.

    Attributes:
        type: ``None`` if the value cannot be assigned as a number.
        depth: The conditions on measured bits around its declaration.
        writes: If the value is a tree, how often each of its bits had been written by then.
        counter: Whether it is a loop's variable.
    """

    value: Any
    type: Type | None = None
    depth: int = 0
    writes: dict[Clbit, int] = field(default_factory=dict)
    counter: bool = False


class Evaluator(ABC):
    """Registers are tuples of qubits or bits, and arrays are lists.

    Attributes:
        known: The bits whose value does not depend on a measurement.
        physical: The qubits ``$0``, ``$1``, … up to the highest one used.
    """

    def __init__(self, version: int) -> None:
        self.version = version
        self.line = 0
        self.names = ChainMap({name: Variable(value) for name, value in values.CONSTANTS.items()})
        self.names = self.names.new_child()
        self.known: dict[Clbit, int] = {}
        self.writes: Counter[Clbit] = Counter()
        self.registers: dict[tuple[Clbit, ...], ClassicalRegister] = {}
        self.physical: list[Qubit] = []
        self.assumed: Values | None = None
        self._in_angle = False

    @abstractmethod
    def call(self, node: ast.FunctionCall) -> Any:
        """What a subroutine or a built-in function returns."""

    @abstractmethod
    def measure(self, node: Node, target: Any = None) -> Any:
        """Measure into ``target`` or into new bits, and return the bits."""

    def tree(self, function: Callable[[], Any]) -> Any:
        """The result of ``function`` for each case of the measured bits that it reads."""
        if self.assumed is not None:
            return function()

        def trial(assumed: Values) -> Any:
            self.assumed = assumed
            try:
                return function()
            finally:
                self.assumed = None

        return decide(trial)

    def condition(self, node: Node) -> Any:
        """A truth value if it is known by now, and else a condition as Qiskit takes it."""
        name = node.op.name if isinstance(node, ast.BinaryExpression) else None
        if name in ("&&", "||") and self.assumed is None:
            left = self.condition(node.lhs)
            if isinstance(left, bool):
                return left if left == (name == "||") else self.condition(node.rhs)
            if isinstance(right := self.condition(node.rhs), bool):
                return right if right == (name == "||") else left
            return (expr.logic_or if name == "||" else expr.logic_and)(_lift(left), _lift(right))
        tree = self.tree(lambda: self._truth(node))
        if not isinstance(tree, Split):
            return tree
        if name in ("==", "!=") and isinstance(node.rhs, ast.IntegerLiteral | ast.BitstringLiteral):
            named = isinstance(node.lhs, ast.Identifier)
            tested = self.variable(node.lhs.name).value if named else None
            if isinstance(tested, tuple) and (register := self.registers.get(tested)):
                number = node.rhs.value
                return (register, number) if name == "==" else expr.not_equal(register, number)
        return as_condition(tree)

    def number(self, node: Node) -> Any:
        """The value of ``node``, with bits read as a number."""
        return self.read(self.value(node))

    def read(self, value: Any) -> Any:
        """``value``, or the number that it spells if it is a bit or a register."""
        if not isinstance(value, Clbit | Qubit | tuple):
            if value is None:
                raise ValueError("this subroutine returns no value")
            return value
        bits = value if isinstance(value, tuple) else (value,)
        return Word(sum(self._bit(bit) << place for place, bit in enumerate(bits)), len(bits))

    def angle(self, node: Node, *, real: bool = True) -> Any:
        """The value of a gate's argument."""
        outer, self._in_angle = self._in_angle, True
        try:
            value = self.number(node)
        finally:
            self._in_angle = outer
        if isinstance(value, complex) and not real:
            return value
        if not isinstance(value, int | float | ParameterExpression):
            raise ValueError(f"an angle must be a real number, not {value}")
        return value if isinstance(value, ParameterExpression) else float(value)

    def qubits(self, node: Node) -> Qubit | tuple[Qubit, ...]:
        """The qubit or the register that ``node`` names."""
        value = self.value(node)
        if not all(isinstance(q, Qubit) for q in (value if isinstance(value, tuple) else [value])):
            raise ValueError("a qubit is needed here")
        return value

    def size(self, node: Node | None) -> int | None:
        """The size in a declaration."""
        size = None if node is None else integer(self.number(node))
        if size is not None and size < 0:
            raise ValueError(f"a size cannot be {size}")
        check_bits(0, size or 0)
        return size

    def type(self, node: Node) -> Type:
        """A declared type; for an array, that of its entries."""
        if isinstance(node, ast.ArrayType | ast.ArrayReferenceType):
            return self.type(node.base_type)
        if isinstance(node, ast.StretchType):
            raise UnsupportedError("stretch")
        kind = type(node).__name__.removesuffix("Type").lower()
        return Type(kind, self.size(getattr(node, "size", None)))

    def variable(self, name: str) -> Variable:
        """The variable of that name that is in scope."""
        if name.startswith("$"):
            count = int(name[1:]) + 1
            self.physical += [Qubit() for _ in range(len(self.physical), count)]
            return Variable(self.physical[count - 1])
        if name not in self.names:
            raise ValueError(f"{name!r} is not defined")
        return self.names[name]

    def indices(self, element: Node) -> list[int | slice | list[int]]:
        """What stands in one pair of square brackets."""
        if isinstance(element, ast.DiscreteSet):
            return [[integer(self.number(entry)) for entry in element.values]]
        return [
            slice(*(e and integer(self.number(e)) for e in (part.start, part.end, part.step)))
            if isinstance(part, ast.RangeDefinition)
            else integer(self.number(part))
            for part in element
        ]

    def value(self, node: Node) -> Any:
        """The value of ``node``, with qubits and bits left as they are."""
        match node:
            case ast.IntegerLiteral() | ast.FloatLiteral() | ast.BooleanLiteral():
                return node.value
            case ast.Identifier():
                return self._held(node.name)
            case ast.IndexedIdentifier():
                indices = [index for element in node.indices for index in self.indices(element)]
                return _indexed(self._held(node.name.name), indices)
            case ast.IndexExpression():
                return _indexed(self.value(node.collection), self.indices(node.index))
            case ast.BinaryExpression():
                return self._binary(node)
            case ast.UnaryExpression():
                return values.UNARY[node.op.name](self.number(node.expression))
            case ast.ImaginaryLiteral():
                return 1j * node.value
            case ast.BitstringLiteral():
                return Word(node.value, node.width)
            case ast.DurationLiteral():
                return Duration(node.value, node.unit.name)
            case ast.ArrayLiteral():
                return [self.number(entry) for entry in node.values]
            case ast.Concatenation():
                parts = self.value(node.lhs), self.value(node.rhs)
                left, right = ((p,) if isinstance(p, Qubit | Clbit) else p for p in parts)
                return left + right
            case ast.Cast():
                outer, self._in_angle = self._in_angle, False
                try:
                    return self.type(node.type).convert(self.number(node.argument))
                finally:
                    self._in_angle = outer
            case ast.SizeOf():
                axis = integer(self.number(node.index)) if node.index else 0
                return len(_indexed(self.value(node.target), [0] * min(axis, 8)))
            case ast.FunctionCall():
                return self.call(node)
        if is_measurement(node):
            return self.measure(node)
        raise UnsupportedError(type(node).__name__.lower())

    def _truth(self, node: Node) -> bool:
        return Type("bool").convert(self.number(node))

    def _bit(self, bit: Clbit) -> int:
        if not isinstance(bit, Clbit):
            raise ValueError("a qubit has no value until it is measured")
        if bit in self.known:
            return self.known[bit]
        if self.assumed is None or bit not in self.assumed:
            raise Undecided(bit)
        return self.assumed[bit]

    def _held(self, name: str) -> Any:
        variable = self.variable(name)
        if any(self.writes[bit] != count for bit, count in variable.writes.items()):
            raise UnsupportedError(f"reading {name!r} once the bits behind it may have changed")
        value = variable.value
        while isinstance(value, Split):
            value = value.one if self._bit(value.bit) else value.zero
        return value

    def _binary(self, node: ast.BinaryExpression) -> Any:
        name = node.op.name
        if name == "&&":
            return self._truth(node.lhs) and self._truth(node.rhs)
        if name == "||":
            return self._truth(node.lhs) or self._truth(node.rhs)
        left, right = self.value(node.lhs), self.number(node.rhs)
        if name in ("==", "!=") and isinstance(left, tuple) and isinstance(right, int):
            if right < 0:
                return name == "!="
            # Bit by bit, so that the first difference ends the reading.
            same = (self._bit(bit) == right >> place & 1 for place, bit in enumerate(left))
            return (not right >> len(left) and all(same)) == (name == "==")
        left = self.read(left)
        if name in ("==", "!=", "<", "<=", ">", ">="):
            for side in (left, right):
                if isinstance(side, ParameterExpression):
                    integer(side)
            if isinstance(node.lhs, ast.Cast) and isinstance(right, int) and right < 0 <= left:
                self._check_unsigned(node.lhs)
        if self._in_angle and self.version == 2:
            if name == "^":
                raise UnsupportedError("^ in an angle, together with extensions of OpenQASM 2,")
            return values.BINARY[name](1.0 * left, right)
        value = values.BINARY[name](left, right)
        if self._in_angle and name == "/" and isinstance(value, int) and value * right != left:
            return self._inexact_quotient(node, left / right, value)
        return value

    def _inexact_quotient(self, node: Node, exact: float, rounded: int) -> float:
        """OpenQASM 3 rounds a quotient of integers, but Qiskit means a loop's ``i/2`` exactly."""
        names = (part.name for part in nodes(node) if isinstance(part, ast.Identifier))
        counts = any(name in self.names and self.names[name].counter for name in names)
        taken = "exactly, as Qiskit does in loops" if counts else "rounded towards zero"
        warnings.warn(
            f"line {self.line}: a quotient of integers in an angle is taken {taken}; "
            "write 1.0/2 for a half, and int(1/2) for 0",
            stacklevel=1,
        )
        return exact if counts else rounded

    def _check_unsigned(self, cast: ast.Cast) -> None:
        bits = self.number(cast.argument)
        if isinstance(bits, Word) and self.type(cast.type) == Type("int", bits.width):
            raise UnsupportedError("reading bits as a negative integer")


def is_measurement(node: Node) -> bool:
    """Whether ``node`` is ``measure q``, or a device's variant such as ``measure_2 q``."""
    return type(node).__name__ in ("QuantumMeasurement", "QuantumCallExpression")


def nodes(tree: Any) -> Iterator[ast.QASMNode]:
    """Every node of a syntax tree."""
    if isinstance(tree, ast.QASMNode):
        yield tree
        tree = [getattr(tree, part.name) for part in dataclasses.fields(tree)]
    for child in tree if isinstance(tree, list | tuple) else ():
        yield from nodes(child)


def as_condition(tree: Split) -> Any:
    """A tree of truth values in the simplest form that Qiskit takes."""
    if isinstance(tree.zero, Split) or isinstance(tree.one, Split):
        return to_expr(tree)
    return tree.bit, bool(tree.one)


def _lift(condition: Any) -> expr.Expr:
    if not isinstance(condition, tuple):
        return condition
    tested, value = condition
    if isinstance(tested, Clbit):
        return expr.lift(tested) if value else expr.logic_not(tested)
    return expr.equal(tested, value)


def _indexed(whole: Any, indices: list[Any]) -> Any:
    if not indices:
        return whole
    index, *rest = indices
    if isinstance(whole, int):
        places = positions(index, getattr(whole, "width", values.INTEGER_BITS))
        return Word(sum((whole >> p & 1) << i for i, p in enumerate(places)), len(places))
    if not isinstance(whole, list | tuple):
        raise ValueError("only registers, arrays and integers have indices")
    picked = [whole[place] for place in positions(index, len(whole))]
    if isinstance(index, int):
        return _indexed(picked[0], rest)
    if isinstance(whole, tuple):
        return _indexed(tuple(picked), rest)
    return [_indexed(entry, rest) for entry in picked]
