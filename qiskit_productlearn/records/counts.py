"""From Qiskit's strings and counts to arrays of bases and bits."""

import math
import re
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from qiskit_productlearn.records.arrays import check_size
from qiskit_productlearn.states.qubits import PAULI_BASES

AXES = "XYZ"
# What people put between registers, or between groups of digits.
SEPARATORS = re.compile(r"[\s_]+")


def pauli_table(table: Iterable[tuple[Any, Any]]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The bases and the bits of (setting, counts) pairs, both in Qiskit's order."""
    rows = [(label, setting_axes(label), counts) for label, counts in table]
    if not rows:
        raise ValueError("the table of counts is empty")
    width, bits, total = len(rows[0][1]), [], 0
    for label, axes, counts in rows:
        if len(axes) != width:
            raise ValueError(f"the settings {rows[0][0]!r} and {label!r} differ in length")
        try:
            outcomes, repeats = tally(counts, width)
        except (TypeError, ValueError) as error:
            raise type(error)(f"setting {label!r}: {error}") from None
        total += sum(repeats)
        check_size(total, width)
        bits.append(outcomes.repeat(repeats, axis=0))
    return PAULI_BASES[[axes for _, axes, _ in rows]], bits


def setting_axes(label: Any) -> list[int]:
    """For each qubit, 0, 1 or 2 for X, Y or Z. The label's last letter is qubit 0."""
    text = label.to_label() if hasattr(label, "to_label") else label
    letters = SEPARATORS.sub("", text).upper() if isinstance(text, str) else ""
    if not letters or letters.strip(AXES):
        hint = ""
        if letters and not letters.strip(AXES + "I"):
            hint = ": in place of I, name the basis that the qubit was measured in"
        elif letters and not letters.strip("01"):
            hint = ": counts are needed for each of several settings, as {'XZ': {'01': 12, …}, …}"
        raise ValueError(f"a setting must be a string of X, Y and Z, got {label!r}{hint}")
    return [AXES.index(letter) for letter in reversed(letters)]


def tally(counts: Any, width: int) -> tuple[np.ndarray, list[int]]:
    """The (outcomes, width) bits of a mapping's keys, and how often each was seen."""
    if not isinstance(counts, Mapping):
        raise TypeError(f"counts must map outcomes to numbers, got {type(counts).__name__}")
    repeats = [_count(key, value) for key, value in counts.items()]
    text = "".join(_outcome(key, width) for key in counts).encode()
    return np.frombuffer(text, np.uint8).reshape(-1, width)[:, ::-1] == ord("1"), repeats


def _count(key: Any, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"the count of {key!r} must be a number, got {value!r}")
    if not isinstance(value, Integral) and not (math.isfinite(value) and value % 1 == 0):
        raise ValueError(
            f"the count of {key!r} is {value}, not a whole number: error bars need the raw counts, "
            "and not probabilities or mitigated values"
        )
    if value < 0:
        raise ValueError(f"the count of {key!r} is negative: {value}")
    return int(float(value))


def _outcome(key: Any, width: int) -> str:
    """The bit string of a key that is binary, hexadecimal or an integer."""
    text = SEPARATORS.sub("", key).lower() if isinstance(key, str) else ""
    if text and not text.strip("01"):
        if len(text) != width:
            raise ValueError(f"the outcome {key!r} has {len(text)} bits, for {width} qubits")
        return text
    if isinstance(key, Integral) and not isinstance(key, bool):
        number = int(key)
    elif re.fullmatch("0x[0-9a-f]+|0b[01]+", text):
        number = int(text, 0)
    else:
        raise ValueError(f"an outcome must look like '010' or '0x2', got {key!r}")
    if not 0 <= number < 1 << width:
        raise ValueError(f"the outcome {key!r} does not fit in {width} bits")
    return f"{number:0{width}b}"
