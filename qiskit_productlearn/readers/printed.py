"""An array from text: columns as NumPy, MATLAB and spreadsheets save them, or printed lists."""

import csv
import re
from typing import Any

import numpy as np

REAL = r"(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
# A spreadsheet's errors, such as #DIV/0!, are no comments.
COMMENT = re.compile(r"(?:#(?![A-Z/0]+[!?]|N/A)|//|```|(?<![\d.])%).*")
# The start of a value, good or bad, as opposed to a heading or a remark.
VALUE = re.compile(r"[-+( ]*\.?\d|#|[-+]?(nan|inf|infinity|n/?a|null|none|[ij])$", re.IGNORECASE)
PLAIN_CHARACTERS = {0xA0: " ", 0x202F: " ", 0x3000: " ", 0x2212: "-", 0x2013: "-", 0x200B: ""}
PLAIN_CHARACTERS |= {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
# C++ and Octave write (real,imaginary).
PAIR = re.compile(rf"\(\s*([-+]?{REAL})\s*,\s*([-+]?{REAL})\s*\)")
# The gaps in 1 + 2i separate no numbers, and that in 1 -2i does, unless NumPy printed it.
GAPPED = re.compile(rf"(?<=[\d.])(?: *([-+]) +|([-+]))([-+]?(?:{REAL})?) ?\*? ?(?:im|[ijI])\b")
PADDED = re.compile(rf"(?<=[\d.]) +(?=[-+]{REAL}j)")
COUNTED = re.compile(r"count|prob|freq|shots")
DECIMAL_COMMA = re.compile(r"\s*[-+]?\d+(?:,(\d+))?(?:[eE][-+]?\d+)?\s*")
REAL_NAME, IMAGINARY_NAME = (
    re.compile(rf"(?<![a-z]){s}(?![a-z])") for s in ("re(al)?", "im(ag\\w*)?")
)

Row = tuple[int, list[str]]


def parse_numbers(text: str) -> tuple[np.ndarray, list[str]]:
    """The array, and the names of its columns if it has any. A row or a column is a vector."""
    text = text.translate(PLAIN_CHARACTERS)
    text = PAIR.sub(r"\1+\2j", text.replace("*^", "e"))
    text = GAPPED.sub(r"\1\2\3j", text)
    lines = [COMMENT.sub("", line) for line in text.split("\n")]
    if re.search(r"[\[{]\s*[\"']?[-+.\d(]", "\n".join(lines)):
        return _nested(lines), []
    rows = _rows(lines)
    headings = []
    while rows and _is_heading(rows[0][1]):
        headings.append(rows.pop(0)[1])
    if not rows:
        raise ValueError("the file holds no numbers")
    if _is_pandas_header(rows):
        rows.pop(0)
    columns = _columns(rows)
    array = _real_if_possible([[_number(row[c], line) for c in columns] for line, row in rows])
    # A title is narrower than the table.
    full = [row for row in headings if len(row) > columns[-1] and all(row[c] for c in columns)]
    names = [" ".join(row[c] for row in full).lower() for c in columns] if full else []
    for row in headings if len(columns) == 1 else ():
        if len(row) > 1 and any(IMAGINARY_NAME.fullmatch(name.lower()) for name in row):
            raise ValueError("the heading names real and imaginary parts, and one column is empty")
    return array.ravel() if 1 in array.shape else array, names


def joined_parts(array: np.ndarray, names: list[str]) -> np.ndarray:
    """A state whose real and imaginary parts were written side by side, as complex numbers."""
    if any(COUNTED.search(name) for name in names):
        raise ValueError("the table holds counts or probabilities, and a state needs amplitudes")
    if array.ndim < 2 or array.shape[-1] != 2 or np.iscomplexobj(array):
        return array
    joined = array[..., 0] + 1j * array[..., 1]
    if array.ndim > 2:
        square = array.ndim == 3 and 2 < len(array) == array.shape[1]
        return joined if square and np.allclose(joined, joined.conj().T, atol=1e-4) else array
    if len(names) == 2:
        for order, vector in ((names, joined), (names[::-1], 1j * joined.conj())):
            if REAL_NAME.search(order[0]) and IMAGINARY_NAME.search(order[1]):
                return vector
    if len(array) == 2:
        return array
    first = array[:, 0]
    counts = (first == abs(first.round())).all() and len(set(first)) == len(first)
    if len(names) == 2 or counts:
        raise ValueError(
            "two columns must be the real and the imaginary parts of all amplitudes, in order; "
            "if they are, head them with real,imag"
        )
    return joined


def _is_heading(fields: list[str]) -> bool:
    return not any(VALUE.match(field) and field not in ("i", "j", "#") for field in fields)


def _rows(lines: list[str]) -> list[Row]:
    """The fields of each line that has any, with decimal points."""
    data = [line for line in lines if re.match(r"""[\s,;|"'(+-]*\.?\d""", line)]
    joined = "\n".join(line.strip() for line in data)
    delimiter = next((mark for mark in ";|\t," if mark in joined), " ")
    if delimiter == "\t" and re.search(r",\s|\s,", joined):
        delimiter = ","
    if delimiter == "," and _has_decimal_commas(data):
        delimiter = ";"
    rows = []
    for number, line in enumerate(lines, 1):
        try:
            fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error as error:
            raise ValueError(f"line {number}: {error}") from None
        if delimiter == " " or (delimiter == "\t" and " " in line.strip() and line in data[:1]):
            fields = line.split()
        fields = [field.strip(" \t\"'").replace(",", ".") for field in fields]
        if any(fields):
            rows.append((number, fields))
    return rows


def _has_decimal_commas(lines: list[str]) -> bool:
    """Whether lines such as 0,5 are one column and not two."""
    matches = [DECIMAL_COMMA.fullmatch(line) for line in lines]
    if not all(matches):
        return False
    tails = [match[1] for match in matches if match]
    if any(tail is None or (len(tail) > 1 and tail[0] == "0") for tail in tails):
        return True
    if set(tails) <= {"0", "1"}:
        return False
    example = next(line for line, tail in zip(lines, tails, strict=True) if tail not in ("0", "1"))
    raise ValueError(
        f"{example.strip()[:30]!r} may be one number or two: write numbers with a decimal point"
    )


def _is_pandas_header(rows: list[Row]) -> bool:
    """Whether the first row is 0, 1, 2, …, above a column or a square that is whole without it."""
    first, count = rows[0][1], len(rows) - 1
    if count < 2 or [field for field in first if field] != [
        str(column) for column in range(sum(map(bool, first)))
    ]:
        return False
    return (
        (not first[0] and bool(rows[1][1][0]))
        or count == len(first)
        or (count.bit_count() == 1 and count > 2)
    )


def _columns(rows: list[Row]) -> list[int]:
    """The columns of numbers: not the empty ones, remarks at the end, or a count of the rows."""
    filled = [(place, field) for _, row in rows for place, field in enumerate(row) if field]
    last = max(place for place, field in filled if VALUE.match(field))
    used = sorted({place for place, _ in filled if place <= last})
    for line, row in rows:
        if any(place >= len(row) or not row[place] for place in used):
            for field in filter(None, row):
                _number(field, line)
            raise ValueError(
                f"line {line} has {sum(map(bool, row))} numbers, and the table {len(used)} columns"
            )
    count = len(rows)
    labels = [row[used[0]].strip("|>⟩") for _, row in rows]
    counting = [[str(start + row) for row in range(count)] for start in (0, 1)]
    counting.append([format(row, f"0{(count - 1).bit_length()}b") for row in range(count)])
    return used[1:] if 1 < len(used) != count > 1 and labels in counting else used


def _nested(lines: list[str]) -> np.ndarray:
    """Lists in brackets, as Python, NumPy, JSON, MATLAB and Mathematica print them."""
    text = "\n".join(lines)
    if not re.search(r"[\d.](?=[]\s,]*]|\s|,[^]]*])", closed := PADDED.sub("", text)):
        text = closed
    if re.search(r'"\s*:', text):
        raise ValueError("this is a JSON object, and an array must be a plain list of numbers")
    start = min(place for mark in "[{" if (place := text.find(mark)) >= 0)
    stack: list[list[Any]] = [[]]
    line = 1 + text.count("\n", 0, start)
    # Only MATLAB ends rows with semicolons, all within one pair of brackets.
    text = re.sub(r"\[([^][]*;[^][]*)\]", lambda m: f"[[{m[1].replace(';', '][')}]]", text[start:])
    for token in re.findall(r"""[][{}\n]|[^][{},\s"']+""", text):
        if token == "\n":
            line += 1
        elif token in "[{":
            stack.append([])
        elif token in "]}" and len(stack) > 1:
            inner = stack.pop()
            stack[-1] += [inner] * bool(inner)
        elif len(stack) > 1:
            stack[-1].append(_number(token, line))
    if len(stack) > 1 or not stack[0]:
        raise ValueError("a bracket is never closed, or holds no numbers")
    try:
        return _real_if_possible(stack[0][0] if len(stack[0]) == 1 else stack[0])
    except ValueError:
        raise ValueError("the lists in brackets differ in length") from None


def _number(field: str, line: int) -> complex:
    if re.fullmatch(rf"\(\s*{REAL}\s*\)", field):
        raise ValueError(f"line {line}: {field[:30]!r} may be negative: write it with its sign")
    plain = re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", field.replace("+-", "-"))
    try:
        return complex(re.sub(r"\*?(im|[iI])(?=\)?$)", "j", plain))
    except ValueError:
        hint = ": the array was printed with entries left out" * (field == "...")
        raise ValueError(f"line {line}: {field[:30]!r} is not a number{hint}") from None


def _real_if_possible(numbers: list[Any]) -> np.ndarray:
    array = np.array(numbers, dtype=complex)
    return array if array.imag.any() else array.real
