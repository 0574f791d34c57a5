"""Parse OpenQASM as people write it, after checking from the text alone that it is not huge."""

import ast
import contextlib
import io
import math
import operator
import re
from collections.abc import Callable

from qiskit import QuantumCircuit, qasm2, qasm3
from qiskit.circuit.library import IGate, get_standard_gate_name_mapping

from qiskit_productlearn.compilation.preparation import MAX_OPERATIONS, MAX_QUBITS

MAX_CLBITS = 1_000_000
MAX_INCLUDES = 32
# Qiskit opens nested gates recursively, and Python's stack ends at 1,000 calls.
MAX_NESTING = 100

# Standard gates that other tools write into version 2 without a definition.
NEWER_GATES = ("ecr", "iswap", "dcx", "ryy", "rzx", "r", "cs", "csdg", "ccz")
STDGATES = frozenset(gate.name for gate in qasm3.STDGATES_INC_GATES)

NAME = r"[^\W\d]\w*"
STRING_OR_COMMENT = re.compile(r'("[^"\n]*")|//[^\n]*|/\*.*?(?:\*/|\Z)', re.DOTALL)
HEADER = re.compile(r"\s*OPENQASM\s+(\d+)[.\d]*\s*;", re.IGNORECASE)
INCLUDE = re.compile(r"""\binclude\s*["']([^"'\n]*)["']\s*;""")
VERSION_3_ONLY = re.compile(r"stdgates\.inc|\b(?:qu)?bit\s*(?:\[[^]]*\]\s*\w|\s\w)|\$\d")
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


def parse_qasm(text: str, read_included: Callable[[str], str]) -> QuantumCircuit:
    """The circuit of an OpenQASM 2 or 3 program. Errors keep the text's line numbers."""
    text = _without_comments(text)
    if not text.strip():
        raise ValueError("the file holds no program")
    header = HEADER.match(text)
    version = int(header[1]) if header else 3 if VERSION_3_ONLY.search(text) else 2
    if version not in (2, 3):
        raise ValueError(f"OpenQASM version {version} is not supported, only 2 and 3")
    if header:
        text = _blank(header[0]) + text[header.end() :]
    text = _with_includes(text, read_included)
    declared = _check_size(text)
    complaints = io.StringIO()
    try:
        # The version 3 parser prints some of its errors, and raises others without a message.
        with contextlib.redirect_stderr(complaints):
            return _parse_2(text, declared) if version == 2 else _parse_3(text, declared)
    except Exception as error:
        cause = complaints.getvalue().partition("\n")[0] or _describe(error)
        raise ValueError(f"not valid OpenQASM {version}: {cause[:200]}") from None


def check_bits(qubits: float, clbits: float) -> None:
    """Refuse a file that declares more than a source can take."""
    for count, limit, kind in ((qubits, MAX_QUBITS, "qubits"), (clbits, MAX_CLBITS, "bits")):
        if not count <= limit:
            raise ValueError(f"it declares {count:,.0f} {kind}, and the limit is {limit:,}")


def _parse_2(text: str, declared: set[str]) -> QuantumCircuit:
    standard = get_standard_gate_name_mapping()
    # Qiskit's u0(k) is k identity gates, however large k is.
    known = [
        (gate.name, gate.num_params, gate.num_qubits, gate.constructor)
        if gate.name != "u0"
        else ("u0", 1, 1, lambda _: IGate())
        for gate in qasm2.LEGACY_CUSTOM_INSTRUCTIONS
    ] + [
        (name, len(standard[name].params), standard[name].num_qubits, standard[name].base_class)
        for name in NEWER_GATES
    ]
    # A name that the file defines keeps the file's meaning; Qiskit would silently override it.
    gates = [qasm2.CustomInstruction(*g, builtin=True) for g in known if g[0] not in declared]
    return qasm2.loads(text, include_path=(), custom_instructions=gates)


def _parse_3(text: str, declared: set[str]) -> QuantumCircuit:
    include = 'include "stdgates.inc"; ' if STDGATES.isdisjoint(declared) else ""
    return qasm3.loads(text if "stdgates.inc" in text else include + text)


def _describe(error: Exception) -> str:
    cause = error.__cause__
    token = getattr(cause.args[0], "offendingToken", None) if cause and cause.args else None
    if token is not None:
        return f"line {token.line}: unexpected {token.text!r}"
    message = str(getattr(error, "message", error)) or type(error).__name__
    return re.sub(r"^(?:<input>:|L)?(\d+)[,:]C?\d+:", r"line \1:", message)


def _blank(text: str) -> str:
    return " " + "\n" * text.count("\n")


def _without_comments(text: str) -> str:
    text = text.translate({0xA0: " ", 0x201C: '"', 0x201D: '"', 0x2212: "-"})
    return STRING_OR_COMMENT.sub(lambda match: match[1] or _blank(match[0]), text)


def _with_includes(text: str, read: Callable[[str], str]) -> str:
    """Put each included file in its place, on one line, so that the size check sees it."""
    count = 0

    def expand(match: re.Match[str]) -> str:
        nonlocal count
        if match[1] == "stdgates.inc":
            return match[0]
        if match[1] == "qelib1.inc":
            return _blank(match[0])
        count += 1
        if count > MAX_INCLUDES:
            raise ValueError(f"it includes more than {MAX_INCLUDES} files, or a file in itself")
        included = HEADER.sub("", _without_comments(read(match[1])))
        return INCLUDE.sub(expand, included).replace("\n", " ")

    return INCLUDE.sub(expand, text)


def _check_size(text: str) -> set[str]:
    """Count bits and operations without building any, and return the names that are declared."""
    if text.count(";") > MAX_OPERATIONS:
        raise ValueError(f"it has more than {MAX_OPERATIONS:,} statements")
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
                    raise ValueError(f"gate {gate} nests more than {MAX_NESTING} definitions")
            if max(total, sizes.get(gate or "", 0)) > MAX_OPERATIONS:
                what = f"gate {gate}" if gate else "it"
                raise ValueError(f"{what} expands to more than {MAX_OPERATIONS:,} operations")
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
