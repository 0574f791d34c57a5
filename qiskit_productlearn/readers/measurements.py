"""Read recorded shots from users' files."""

import codecs
import json
import os
import re
from pathlib import Path
from typing import Any

from qiskit_productlearn.checkpoints import file as checkpoint_file
from qiskit_productlearn.readers.files import NPY_MAGIC, QPY_MAGIC, ZIP_MAGIC, decode, read_bytes
from qiskit_productlearn.readers.tables import Pairs, csv_counts, json_counts
from qiskit_productlearn.records import file as record_file
from qiskit_productlearn.records.measurements import RecordedMeasurements

SUFFIXES = {".json", ".jsonl", ".csv", ".tsv", ".checkpoint"}
# JSON, or a row that has a Pauli setting and a number in cells of their own.
TABLE_START = re.compile(r"""\A\s*[{\[]|^["' ]*[XYZ]{2,}["']*[,;\t| ]+["'=]*\d""", re.I | re.M)
# Comments, and the fences of text that was copied from a page.
DECORATION = re.compile(r"^[ \t]*(//|```|#).*$", re.M)
NOT_SPACE = re.compile(r"\S")
SNIFFED_BYTES = 4096


def load_measurements(path: str | os.PathLike[str]) -> RecordedMeasurements:
    """Read a saved record, a table of Pauli counts in JSON or CSV, or a checkpoint.

    The content decides the format. A table holds what ``RecordedMeasurements.from_counts`` takes,
    or has the columns setting, outcome and count. Records and tables may be gzipped.

    Raises:
        ValueError: The file is broken, or too large. The message names the file and the cause.
        OSError: The file cannot be opened.
    """
    file = Path(path).expanduser()
    if _start(file).removeprefix(codecs.BOM_UTF8).startswith(checkpoint_file.MAGIC):
        return RecordedMeasurements.from_checkpoint(file)
    try:
        return _parse(read_bytes(file))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None


def is_measurement_file(path: str) -> bool:
    """Whether ``path`` is meant as recorded shots, by its name or its start."""
    file = Path(path).expanduser()
    if SUFFIXES.intersection(suffix.lower() for suffix in file.suffixes[-2:]):
        return file.suffix.lower() not in (".qasm", ".qpy")
    start = _start(file)
    text = start.replace(b"\0", b"").decode("ascii", errors="ignore")
    return not start.startswith(QPY_MAGIC) and bool(TABLE_START.search(text))


def _start(file: Path) -> bytes:
    # A pipe can be read only once.
    if not file.is_file():
        return b""
    with file.open("rb") as stream:
        return stream.read(SNIFFED_BYTES)


def _parse(data: bytes) -> RecordedMeasurements:
    if data.startswith((NPY_MAGIC, ZIP_MAGIC, b"MATLAB")):
        raise ValueError(
            "this is a file of arrays or a workbook, whose layout is unknown: save a table as CSV, "
            "or pass the arrays to RecordedMeasurements in Python"
        )
    text = decode(data, "a record or a table of counts")
    text = DECORATION.sub("", text)
    if not text.strip():
        raise ValueError("the file is empty")
    if not text.lstrip().startswith(("{", "[")):
        return RecordedMeasurements.from_counts(csv_counts(text))
    documents = _json_values(text)
    document = documents[0]
    kind = document.get("format") if isinstance(document, dict) else None
    if kind == record_file.FORMAT:
        if len(documents) > 1:
            raise ValueError("it holds more than one record")
        return RecordedMeasurements._from_contents(record_file.parse(document))
    if kind == checkpoint_file.FORMAT:
        raise ValueError("this checkpoint was packed or rewritten: give it as the run wrote it")
    if isinstance(kind, str) and kind.startswith("qiskit-productlearn/"):
        raise ValueError(f"its format is {kind}, which holds no shots")
    return RecordedMeasurements.from_counts(json_counts(documents))


def _json_values(text: str) -> list[Any]:
    """One JSON value, or one on each line."""
    decoder, values, position = json.JSONDecoder(object_pairs_hook=Pairs), [], 0
    while start := NOT_SPACE.search(text, position):
        try:
            value, position = decoder.raw_decode(text, start.start())
        except (ValueError, RecursionError) as error:
            raise ValueError(f"this is not valid JSON: {error}") from None
        values.append(value)
    return values
