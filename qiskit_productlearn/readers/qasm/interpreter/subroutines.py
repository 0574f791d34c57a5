"""Call built-in functions, and inline a program's subroutines."""

from __future__ import annotations

from typing import Any

from openqasm3 import ast
from qiskit.circuit import Clbit

from qiskit_productlearn.compilation.conditions import (
    Split,
)
from qiskit_productlearn.readers.qasm.gates import UnsupportedError
from qiskit_productlearn.readers.qasm.interpreter import values
from qiskit_productlearn.readers.qasm.interpreter.expressions import (
    Node,
    Variable,
    is_measurement,
    nodes,
)
from qiskit_productlearn.readers.qasm.interpreter.flow import Flow, Jump
from qiskit_productlearn.readers.qasm.interpreter.operations import (
    as_tuple,
)


class Subroutines(Flow):
    """Adds calls and returns."""

    def __init__(self, program: ast.Program, version: int) -> None:
        super().__init__(program, version)
        self._subroutines: dict[str, ast.SubroutineDefinition] = {}
        # For each open subroutine, the depth at its start.
        self._calls: list[int] = []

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
        except Jump as jump:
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

    def _return(self, node: Node) -> None:
        start = self._calls[-1] if self._calls and hasattr(node, "expression") else 0
        if self.depth > start:
            raise UnsupportedError("a return or an end that depends on a measurement")
        result = getattr(node, "expression", None)
        raise Jump(node, result and self._evaluate(result))

    def _evaluate(self, node: Node) -> Any:
        """The value of ``node``, or a tree of values."""
        return self.measure(node) if is_measurement(node) else self.tree(lambda: self.value(node))
