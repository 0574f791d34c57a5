"""Tables of Pauli counts, as people save them in JSON and CSV."""

import contextlib
import csv
import io
import re
import unicodedata
from decimal import Decimal
from typing import Any, TypeAlias

from qiskit_productlearn.records.counts import SEPARATORS

# A setting, one of its outcomes, and how often that was seen.
Entry: TypeAlias = tuple[str, Any, Any]

DELIMITERS = ",;\t| "
HEADINGS = {
    "setting": ("setting", "basis", "bases", "pauli", "measurement", "label", "observable"),
    "outcome": ("outcome", "bit", "result", "state", "key"),
    "count": ("count", "shot", "frequenc", "occurrence", "probab", "number"),
}
SETTING = re.compile(r"[XYZI][XYZI\s_]*", re.IGNORECASE)
OUTCOME = re.compile(r"\d[\d\s_]*|0x[\da-f]+|0b[01]+", re.IGNORECASE)
TOTAL = re.compile(r"(grand )?totals?:?|sum|all", re.IGNORECASE)
# A whole number, as a spreadsheet may rewrite an outcome: 101.0 or 1.01E+02.
REWRITTEN = re.compile(r"\d+\.0+|\d(\.\d+)?e\+\d\d?", re.IGNORECASE)
GROUPED_DIGITS = re.compile(r"[1-9]\d{0,2}([,.'’\s_])\d{3}(\1\d{3})*")
EXPECTED = "a counts table has the columns setting, outcome and count, such as XYZ,010,12"


class Pairs(dict[str, Any]):
    """A JSON object that also keeps repeated keys, whose counts would otherwise be lost."""

    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        super().__init__(pairs)
        self.pairs = pairs


def json_counts(documents: list[Any]) -> dict[str, dict[Any, Any]]:
    """The counts of an object of settings, of a list of rows, or of a row on each line."""
    document = documents[0] if len(documents) == 1 else documents
    if isinstance(document, Pairs) and isinstance(document.get("counts"), Pairs | list):
        document = document["counts"]
    if isinstance(document, list):
        rows = [_json_row(row, number) for number, row in enumerate(document, 1)]
    elif isinstance(document, Pairs):
        rows = document.pairs
    else:
        raise ValueError(f"the JSON holds a {type(document).__name__}, not a table of counts")
    entries: list[Entry] = []
    for setting, counts in rows:
        if not isinstance(counts, Pairs):
            raise ValueError(
                f'a counts table looks like {{"XYZ": {{"010": 12}}}}, and here {setting!r} holds '
                f"{counts!r:.40}"
            )
        for outcome, count in counts.pairs:
            where = f"setting {setting!r}"
            # A data frame writes null for an outcome that a setting never gave.
            count = _count(count, where) if isinstance(count, str) else count or 0
            entries.append((str(setting), outcome, count))
    return _totals(entries)


def csv_counts(text: str) -> dict[str, dict[Any, Any]]:
    """The counts of a table with a row for each outcome, or of a grid of settings by outcomes."""
    rows = [(n, row) for n, row in _rows(text) if not TOTAL.fullmatch(next(filter(None, row)))]
    first = next((i for i, (_, row) in enumerate(rows) if any(map(SETTING.fullmatch, row))), None)
    if first is None:
        raise ValueError(f"no row names a setting: {EXPECTED}")
    if sum(map(bool, map(SETTING.fullmatch, rows[first][1]))) > 1:
        grid = _grid(rows[first][1], rows[first + 1 :])
        return _totals([(setting, outcome, count) for outcome, setting, count in grid])
    # Only titles are passed over: a row of data whose setting is misspelt must not be.
    above = [row for _, row in rows[:first]]
    for index, row in enumerate(above):
        if len(_columns(row)) == len(HEADINGS):
            units = index + 1 < first and not re.search(r"\d", "".join(above[index + 1]))
            return _totals(_listed(row, rows[index + 1 + units :]))
    for index, row in enumerate(above):
        outcomes = sum(bool(OUTCOME.fullmatch(_digits(cell))) for cell in row[1:])
        if outcomes > 2 or (outcomes == 2 and (not row[0] or _columns(row[:1]))):
            return _totals(_grid(row, rows[index + 1 :]))
        if outcomes == 2:
            return _totals(_listed([], rows[index:]))
    return _totals(_listed(above[-1] if above else [], rows[first:]))


def _json_row(row: Any, number: int) -> tuple[Any, Any]:
    if isinstance(row, Pairs):
        names, values = list(row), list(row.values())
        columns = _columns(names)
        nested = [value for value in values if isinstance(value, Pairs)]
        if len(names) == len(nested) == 1:
            return names[0], nested[0]
        if "setting" in columns and len(nested) == 1:
            return values[columns["setting"]], nested[0]
        row = [values[columns[role]] for role in HEADINGS] if len(columns) == 3 else None
    if isinstance(row, list) and len(row) in (2, 3) and None not in row:
        return row[0], row[1] if len(row) == 2 else Pairs([(str(row[1]), row[2])])
    raise ValueError(f"row {number} must have a setting and its counts, or one outcome and count")


def _rows(text: str) -> list[tuple[int, list[str]]]:
    """The numbered rows that are not empty, split by the delimiter that isolates the settings."""
    text = re.sub(r"(?m)^[ \t]*(#|sep=).*$", "", unicodedata.normalize("NFKC", text))
    sample = "\n".join(text.strip("\n").split("\n", 50)[:50])

    def split(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        rows = [(reader.line_num, [_cell(cell) for cell in row]) for row in reader]
        return [(number, row) for number, row in rows if any(row)]

    def fit(delimiter: str) -> int:
        rows = (row for _, row in split(sample, delimiter))
        return sum(len(row) > 2 and any(map(SETTING.fullmatch, row)) for row in rows)

    try:
        return split(text, max(DELIMITERS, key=fit))
    except csv.Error as error:
        raise ValueError(f"the table cannot be read: {error}") from None


def _cell(text: str) -> str:
    """Spreadsheets keep leading zeros as '010 or ="010"."""
    return text.strip().removeprefix("=").strip("'\"").strip()


def _digits(outcome: str) -> str:
    """An outcome that was rewritten as a number, unless that has rounded it."""
    if not REWRITTEN.fullmatch(outcome):
        return outcome
    number = Decimal(outcome)
    exact = int(number.as_tuple().exponent) <= 0 and number == int(number)
    return str(int(number)) if exact else outcome


def _columns(header: list[str]) -> dict[str, int]:
    """Which column has each role, as far as the headings say."""
    columns: dict[str, int] = {}
    for role, words in HEADINGS.items():
        for word in words:
            for index, name in enumerate(header):
                if word in name.lower() and index not in columns.values():
                    columns.setdefault(role, index)
    return columns


def _listed(header: list[str], rows: list[tuple[int, list[str]]]) -> list[Entry]:
    columns = _columns(header)
    if len(columns) < len(HEADINGS):
        used = [index for index, cell in enumerate(rows[0][1]) if cell]
        in_order = dict(zip(HEADINGS, used, strict=False))
        if len(used) != len(HEADINGS) or not columns.items() <= in_order.items():
            raise ValueError(f"line {rows[0][0]}: {EXPECTED}")
        columns = in_order
    entries, last = [], max(len(header), *(index + 1 for index in columns.values()))
    for number, row in rows:
        if row == header:
            continue
        if any(row[last:]) or len(row) <= max(columns.values()):
            raise ValueError(f"line {number} has {len(row)} cells, and the table has {last}")
        setting, outcome, count = (row[columns[role]] for role in HEADINGS)
        if not (SETTING.fullmatch(setting) and OUTCOME.fullmatch(_digits(outcome)) and count):
            raise ValueError(f"line {number} has {setting!r}, {outcome!r}, {count!r}: {EXPECTED}")
        entries.append((setting, outcome, _count(count, f"line {number}")))
    return entries


def _grid(header: list[str], rows: list[tuple[int, list[str]]]) -> list[Entry]:
    """Each cell as (its row's label, its column's label, its count)."""
    side = min((next(i for i, cell in enumerate(row) if cell) for _, row in rows), default=0)
    entries = []
    for number, row in rows:
        if row == header:
            continue
        if any(row[len(header) :]):
            raise ValueError(f"line {number} has {len(row)} cells, and the table has {len(header)}")
        cells = zip(header[side + 1 :], row[side + 1 :], strict=False)
        entries += [
            (row[side], top, _count(cell, f"line {number}"))
            for top, cell in cells
            if cell and not TOTAL.fullmatch(top)
        ]
    return entries


def _count(text: str, where: str) -> int | float:
    if grouped := GROUPED_DIGITS.fullmatch(text):
        # Where the mark may be a decimal one, "1,024" can only be 1024, but "1.000" may be 1.
        if grouped[1] in ",." and text[-4:] == f"{grouped[1]}000" and not grouped[2]:
            raise ValueError(f"{where}: the count {text!r} is ambiguous; write it without a mark")
        return int(text.replace(grouped[1], ""))
    with contextlib.suppress(ValueError):
        return float(text.replace(",", "."))
    raise ValueError(f"{where}: the count {text!r} is not a number")


def _totals(entries: list[Entry]) -> dict[str, dict[Any, Any]]:
    """Add up repeated entries, after mending outcomes that were saved as numbers."""
    if not entries:
        raise ValueError("the table of counts is empty")
    width = len(SEPARATORS.sub("", entries[0][0]))
    entries = [(setting, _digits(outcome), count) for setting, outcome, count in entries]
    mended = _mended({outcome for _, outcome, _ in entries}, width)
    table: dict[str, dict[Any, Any]] = {}
    for setting, outcome, count in entries:
        counts, key = table.setdefault(setting, {}), mended.get(outcome, outcome)
        if isinstance(count, bool) or not isinstance(count, int | float) or count < 0:
            raise ValueError(f"setting {setting!r}: {count!r:.40} is not a count, for {outcome!r}")
        counts[key] = counts.get(key, 0) + count
    return table


def _mended(outcomes: set[str], width: int) -> dict[str, Any]:
    """The meaning of outcomes that a spreadsheet, or JSON's keys, turned into plain numbers."""
    if not all(re.fullmatch("0|[1-9][0-9]*", outcome) for outcome in outcomes):
        return {}
    if any(outcome.strip("01") for outcome in outcomes):
        return {outcome: int(outcome) for outcome in outcomes}
    # In decimal, a number of this many digits would not fit in this many bits.
    if max(map(len, outcomes)) == width:
        return {outcome: outcome.zfill(width) for outcome in outcomes}
    return {}
