"""Refuse a huge OpenQASM program from its text alone, before anything is built."""

import ast
import math
import operator
import re
from collections.abc import Callable

from qiskit_productlearn.compilation.preparation import MAX_OPERATIONS, MAX_QUBITS

MAX_CLBITS = 1_000_000
# Qiskit opens nested gates recursively, and Python's stack ends at 1,000 calls.
MAX_NESTING = 100

NAME = r"[^\W\d]\w*"
STATEMENT = re.compile(r"([^;{}]*)([;{}]|\Z)")
OLD_REGISTER = re.compile(rf"(qreg|creg)\s+(?P<name>{NAME})\s*(?:\[(?P<size>.*)\])?", re.DOTALL)
NEW_REGISTER = re.compile(rf"\b(qubit|bit)\b\s*(?:\[(?P<size>[^]]*)\])?\s*(?P<name>{NAME})")
DEFINITION = re.compile(rf"\bgate\s+({NAME})")
REPEATER = re.compile(r"\b(pow|ctrl|negctrl)\s*\(([^@]*)\)\s*@")
WORD = re.compile(rf"({NAME})(\s*\[[^]:,]*\])?")
ARITHMETIC: dict[type, Callable[[float, float], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
}


class TooLargeError(ValueError):
    """A program passes one of the limits."""


def check_bits(qubits: float, clbits: float) -> None:
    """Refuse a file that declares more than a source can take."""
    for count, limit, kind in ((qubits, MAX_QUBITS, "qubits"), (clbits, MAX_CLBITS, "bits")):
        if not count <= limit:
            raise TooLargeError(f"it declares {count:,.0f} {kind}, and the limit is {limit:,}")


def check_size(text: str) -> set[str]:
    """Count bits and operations without building any, and return the names that are declared."""
    if text.count(";") > MAX_OPERATIONS:
        raise TooLargeError(f"it has more than {MAX_OPERATIONS:,} statements")
    physical = max((float(digits) + 1 for digits in re.findall(r"\$(\d+)", text)), default=0)
    bits = {"q": physical, "c": 0.0}
    check_bits(*bits.values())
    widths: dict[str, float] = {}
    sizes: dict[str, float] = {}
    depths: dict[str, int] = {}
    gate, total = None, 0.0
    for match in STATEMENT.finditer(text):
        statement, end = match.groups()
        if end == "{" and (definition := DEFINITION.search(statement)):
            gate = definition[1]
            sizes[gate], depths[gate] = 0, 1
        elif register := OLD_REGISTER.search(statement) or NEW_REGISTER.search(statement):
            widths[register["name"]] = width = _magnitude(register["size"] or "1")
            bits["q" if register[1].startswith("q") else "c"] += width
            check_bits(*bits.values())
        elif end == ";":
            words = WORD.findall(statement)
            called = [word for word, _ in words if word in sizes]
            size = max([1, *(sizes[word] for word in called)])
            for modifier, count in REPEATER.findall(statement) if "@" in statement else ():
                if modifier != "pow":
                    check_bits(_magnitude(count), 0)
                size *= max(1, _magnitude(count))
            if gate is None:
                # An operation on a whole register stands for one on each of its qubits.
                operands = WORD.findall(statement.rpartition(")")[2])
                total += size * max([1, *(widths.get(w, 1) for w, index in operands if not index)])
            else:
                sizes[gate] += size
                depths[gate] = max([depths[gate], *(depths[w] + 1 for w in called if w != gate)])
                if depths[gate] > MAX_NESTING:
                    raise TooLargeError(f"gate {gate} nests more than {MAX_NESTING} definitions")
            if max(total, sizes.get(gate or "", 0)) > MAX_OPERATIONS:
                what = f"gate {gate}" if gate else "it"
                raise TooLargeError(f"{what} expands to more than {MAX_OPERATIONS:,} operations")
        elif end == "}":
            gate = None
    return {*widths, *sizes}


def _magnitude(expression: str) -> float:
    """The size of a constant expression; 1 for any other, which is left to the parser."""

    def value(node: ast.expr) -> float:
        if isinstance(node, ast.BinOp):
            return ARITHMETIC[type(node.op)](value(node.left), value(node.right))
        if isinstance(node, ast.UnaryOp):
            return -value(node.operand)
        return float(ast.literal_eval(node))

    try:
        return abs(float(expression))
    except ValueError:
        pass
    try:
        plain = re.sub(r"\b0+(?=\d)", "", " ".join(expression.split()))
        return abs(value(ast.parse(plain, mode="eval").body))
    except (OverflowError, RecursionError, MemoryError):
        return math.inf
    except (SyntaxError, ValueError, TypeError, KeyError, ZeroDivisionError):
        return 1
