"""OpenQASM 3's classical values: its types, operators, functions and indices."""

from __future__ import annotations

import cmath
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from qiskit.circuit import ParameterExpression

from qiskit_productlearn.readers.qasm.gates import UnsupportedError

# The width of an integer whose type gives none.
INTEGER_BITS = 64
# Powers and shifts beyond this are refused before Python tries to hold their digits.
MAX_INTEGER_BITS = 2**20
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
CONSTANTS = {"pi": math.pi, "π": math.pi, "tau": math.tau, "τ": math.tau}
CONSTANTS |= {"euler": math.e, "ℇ": math.e}
# The reference parser takes every `pow` for the gate modifier, so the function is renamed.
POWER_FUNCTION = "pow_"


class Word(int):
    """An unsigned integer that knows its width: a ``bit[n]`` or a ``uint[n]``."""

    width: int

    def __new__(cls, value: int, width: int) -> Word:
        word = super().__new__(cls, value % 2**width)
        word.width = width
        return word


@dataclass(frozen=True)
class Duration:
    """A length of time."""

    value: float
    unit: str

    def _in_unit(self, other: Duration) -> float:
        if self.unit == other.unit:
            return other.value
        if "dt" in (self.unit, other.unit):
            raise UnsupportedError("mixing dt with seconds")
        return other.value * SECONDS[other.unit] / SECONDS[self.unit]

    def __add__(self, other: Duration) -> Duration:
        return Duration(self.value + self._in_unit(other), self.unit)

    def __sub__(self, other: Duration) -> Duration:
        return self + other * -1

    def __mul__(self, factor: float) -> Duration:
        return Duration(self.value * factor, self.unit)

    __rmul__ = __mul__

    def __truediv__(self, other: Duration | float) -> Duration | float:
        if isinstance(other, Duration):
            return self.value / self._in_unit(other)
        return self * (1 / other)


@dataclass(frozen=True)
class Type:
    """A classical type: ``"bit"``, ``"int"``, ``"float"`` and so on, with its width."""

    kind: str
    width: int | None = None

    def convert(self, value: Any) -> Any:
        """``value`` as this type holds it; an array entry by entry."""
        if isinstance(value, list):
            return [self.convert(entry) for entry in value]
        if isinstance(value, ParameterExpression) and self.kind in ("float", "angle"):
            return value
        if self.kind == "bool":
            return bool(integer(value) if isinstance(value, ParameterExpression) else value)
        if self.kind in ("bit", "uint"):
            return Word(int(value), self.width or (1 if self.kind == "bit" else INTEGER_BITS))
        if self.kind == "int":
            half = 2 ** ((self.width or INTEGER_BITS) - 1)
            # Programs write int[2](c) == 3 and mean the number that the bits spell.
            fits = isinstance(value, Word) and value.width == self.width
            return int(value) if fits else (int(value) + half) % (2 * half) - half
        if self.kind == "angle":
            steps = 2 ** min(self.width or INTEGER_BITS, INTEGER_BITS)
            turns = value / steps if isinstance(value, Word) else value / math.tau
            return round(turns * steps) % steps / steps * math.tau
        if self.kind == "duration":
            return value or Duration(0, "s")
        return float(value) if self.kind == "float" else complex(value)


def integer(value: Any) -> int:
    """``value``, which must be a whole number that is known by now."""
    if isinstance(value, ParameterExpression):
        raise UnsupportedError(
            "an index or a condition that depends on an input, or on the counter of a loop that "
            "a measurement ends,"
        )
    if not isinstance(value, int):
        raise ValueError(f"an integer is needed here, not {value!r}"[:80])
    return int(value)


def _divide(left: Any, right: Any) -> Any:
    if not (isinstance(left, int) and isinstance(right, int)):
        return left / right
    return abs(left) // abs(right) * (1 if (left < 0) == (right < 0) else -1)


def _remainder(left: Any, right: Any) -> Any:
    whole = isinstance(left, int) and isinstance(right, int)
    return left - right * _divide(left, right) if whole else math.fmod(left, right)


def _power(base: Any, exponent: Any) -> Any:
    whole = isinstance(base, int) and isinstance(exponent, int)
    if whole and (base.bit_length() - 1) * exponent > MAX_INTEGER_BITS:
        raise OverflowError("the power is too large")
    return base**exponent


def _keeping_width(function: Callable[[int, int], int]) -> Callable[[Any, Any], int]:
    def apply(left: Any, right: Any) -> int:
        value = function(integer(left), integer(right))
        return Word(value, left.width) if isinstance(left, Word) else value

    return apply


def _bitwise(function: Callable[[int, int], int]) -> Callable[[Any, Any], int]:
    def apply(left: Any, right: Any) -> int:
        value = function(integer(left), integer(right))
        words = isinstance(left, Word) and isinstance(right, Word)
        return Word(value, max(left.width, right.width)) if words else value

    return apply


def _rotate(word: Word, steps: int) -> Word:
    steps %= word.width
    return Word(word << steps | word >> word.width - steps, word.width)


def _complement(value: Any) -> Any:
    if isinstance(value, bool):
        return not value
    return Word(~value, value.width) if isinstance(value, Word) else ~integer(value)


def _elementary(name: str, method: str | None = None) -> Callable[[Any], Any]:
    def apply(value: Any) -> Any:
        if isinstance(value, ParameterExpression):
            return value**0.5 if name == "sqrt" else getattr(value, method or name)()
        return getattr(cmath if isinstance(value, complex) else math, name)(value)

    return apply


UNARY: dict[str, Callable[[Any], Any]] = {"-": operator.neg, "!": operator.not_, "~": _complement}
BINARY: dict[str, Callable[[Any, Any], Any]] = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": _divide, "%": _remainder},
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
    **{"==": operator.eq, "!=": operator.ne, "**": _power},
    **{"&": _bitwise(operator.and_), "|": _bitwise(operator.or_), "^": _bitwise(operator.xor)},
    "<<": _keeping_width(lambda value, steps: value * _power(2, steps)),
    ">>": _keeping_width(operator.rshift),
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _elementary(name) for name in ("sin", "cos", "tan", "exp", "log", "sqrt")},
    **{
        prefix + name: _elementary(f"a{name}", f"arc{name}")
        for name in ("sin", "cos", "tan")
        for prefix in ("arc", "a")
    },
    "ln": _elementary("log"),
    "abs": abs,
    "floor": math.floor,
    "ceiling": math.ceil,
    "mod": _remainder,
    POWER_FUNCTION: _power,
    "popcount": lambda word: integer(word).bit_count(),
    "rotl": _rotate,
    "rotr": lambda word, steps: _rotate(word, -steps),
    "real": lambda number: complex(number).real,
    "imag": lambda number: complex(number).imag,
}


def positions(index: int | slice | list[int], size: int) -> Sequence[int]:
    """The entries that an index picks. A slice includes its end, and −1 is the last entry."""

    def place(position: int) -> int:
        if not -size <= position < size:
            raise ValueError(f"the index {position} is out of range for a size of {size}")
        return position % size

    if not isinstance(index, slice):
        return [place(position) for position in (index if isinstance(index, list) else [index])]
    step = 1 if index.step is None else index.step
    first, last = (0, size - 1) if step > 0 else (size - 1, 0)
    first = first if index.start is None else place(index.start)
    # An end past the last entry is common, from people who think of it as excluded.
    last = last if index.stop is None else place(min(index.stop, size - 1))
    return inclusive(first, last, step)


def inclusive(first: int, last: int, step: int) -> range:
    """OpenQASM's ``first:step:last``."""
    if not step:
        raise ValueError("a range cannot have the step 0")
    return range(first, last + (1 if step > 0 else -1), step)


def replaced(whole: Any, indices: Sequence[Any], value: Any) -> Any:
    """A copy of an array or an integer, with ``value`` in the part that ``indices`` pick."""
    if not indices:
        return value
    index, *rest = indices
    if isinstance(whole, list):
        places, copy = positions(index, len(whole)), list(whole)
        for place, part in zip(places, [value] if isinstance(index, int) else value, strict=True):
            copy[place] = replaced(whole[place], rest, part)
        return copy
    for digit, place in enumerate(positions(index, getattr(whole, "width", INTEGER_BITS))):
        whole = whole & ~(1 << place) | (integer(value) >> digit & 1) << place
    return whole
