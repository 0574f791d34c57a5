"""Declare qubits, bits and classical variables, and assign to them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from openqasm3 import ast
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Clbit, Parameter, Qubit
from qiskit.circuit.classical import expr

from qiskit_productlearn.compilation.conditions import (
    Split,
    leaves,
    to_expr,
)
from qiskit_productlearn.readers.qasm.gates import UnsupportedError
from qiskit_productlearn.readers.qasm.interpreter import values
from qiskit_productlearn.readers.qasm.interpreter.expressions import (
    Node,
    Variable,
    is_measurement,
    nodes,
)
from qiskit_productlearn.readers.qasm.interpreter.operations import (
    Operations,
    as_tuple,
)
from qiskit_productlearn.readers.qasm.interpreter.values import integer
from qiskit_productlearn.readers.qasm.limits import check_bits


class Variables(Operations):
    """Adds declarations and assignments. Bits that a measurement may reach become the circuit's."""

    def __init__(self, program: ast.Program, version: int) -> None:
        super().__init__(version)
        self._statements = program.statements
        self._qubits = 0
        self.inputs: list[Parameter] = []

    def _name(self, name: str, variable: Variable) -> None:
        define(self.names.maps[0], name, variable)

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
            self.inputs.append(Parameter(name))
            self._name(name, Variable(self.inputs[-1]))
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


def _store(bit: Clbit, value: expr.Expr, circuit: QuantumCircuit) -> None:
    circuit.store(bit, value)


def define(table: Any, name: str, meaning: object) -> None:
    """Enter a name that must be new."""
    if name in table:
        raise ValueError(f"{name!r} is already defined")
    table[name] = meaning


def _root(target: Node) -> str:
    return target.name if isinstance(target, ast.Identifier) else target.name.name
