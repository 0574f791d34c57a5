"""Resolve branches and unroll loops; those that a measurement decides stay control flow."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

from openqasm3 import ast
from qiskit import QuantumCircuit
from qiskit.circuit import Clbit, Parameter
from qiskit.circuit.classical import expr

from qiskit_productlearn.compilation.conditions import (
    Split,
)
from qiskit_productlearn.readers.qasm.gates import UnsupportedError
from qiskit_productlearn.readers.qasm.interpreter import values
from qiskit_productlearn.readers.qasm.interpreter.expressions import (
    Node,
    Variable,
    as_condition,
)
from qiskit_productlearn.readers.qasm.interpreter.operations import (
    Step,
    replay,
)
from qiskit_productlearn.readers.qasm.interpreter.values import integer
from qiskit_productlearn.readers.qasm.interpreter.variables import Variables
from qiskit_productlearn.readers.qasm.limits import TooLargeError

# A while loop that measurements do not end is taken to be endless after this many passes.
MAX_PASSES = 100_000


class Jump(Exception):
    """``break``, ``continue``, ``return`` or ``end``, on its way out."""

    def __init__(self, node: Node, value: Any = None) -> None:
        self.node, self.value = node, value


class _NeedsLoop(Exception):
    """A measurement decides a ``break`` or ``continue``, so the loop cannot be unrolled."""


class Flow(Variables):
    """Adds blocks, branches and loops."""

    def __init__(self, program: ast.Program, version: int) -> None:
        super().__init__(program, version)
        # What subroutines with side effects have returned to the current statement.
        self._returned: dict[int, Any] = {}
        # For each open loop, the depth at its start; None for a loop that stays one.
        self._loops: list[int | None] = []

    def _block(self, statements: Sequence[Node], counters: Any = None) -> None:
        names = counters or {}
        with self.scope():
            self.names.update({name: Variable(v, counter=True) for name, v in names.items()})
            self.run(statements)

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
            except Jump as jump:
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
            raise Jump(node)
