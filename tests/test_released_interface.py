"""Programs written against a release keep working: nothing in data/interface may change.

To pin a new release: python -m tests.test_released_interface > tests/data/interface/VERSION.json
"""

import argparse
import inspect
import json
from dataclasses import fields, is_dataclass
from pathlib import Path

import pytest

import qiskit_productlearn
from qiskit_productlearn.cli import main

RELEASES = sorted((Path(__file__).parent / "data" / "interface").glob("*.json"))
REQUIRED = "required"


def parameters(function):
    """Each parameter's position, if it has one, and its default."""
    found = {}
    for index, item in enumerate(inspect.signature(function).parameters.values()):
        default = REQUIRED if item.default is item.empty else repr(item.default)
        if item.kind in (item.VAR_POSITIONAL, item.VAR_KEYWORD):
            default = item.kind.name
        found[item.name] = [None if item.kind >= item.KEYWORD_ONLY else index, default]
    return found


def describe(name, value):
    ours = getattr(value, "__module__", "").startswith("qiskit_productlearn")
    if inspect.ismodule(value):
        members = getattr(value, "__all__", None) or [
            key
            for key, item in vars(value).items()
            if getattr(item, "__module__", None) == value.__name__ or key.endswith("_OPTIMUM")
        ]
    elif inspect.isclass(value) and ours:
        bases = [base for base in value.__mro__ if base.__module__.startswith("qiskit_product")]
        members = [key for base in bases for key in vars(base)]
        members += [f.name for f in fields(value)] if is_dataclass(value) else []
        yield name, {} if "__init__" not in members else parameters(value)
    else:
        members = []
        yield name, parameters(value) if inspect.isroutine(value) else {}
    for key in sorted({key for key in members if not key.startswith("_")}):
        yield from describe(f"{name}.{key}", getattr(value, key, None))


def commands(name, parser):
    """Each flag with its choices. A flag counts as a keyword, and an operand as a position."""
    flags = {}
    operands = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command, child in action.choices.items():
                yield from commands(f"{name} {command}", child)
            continue
        place = operands.index(action) if action in operands else None
        usage = REQUIRED if action.required else f"takes {action.nargs}"
        for flag in action.option_strings or [f"operand {place}"]:
            flags[flag] = [place, usage]
            flags |= {f"{flag}={choice}": [None, "choice"] for choice in action.choices or ()}
    yield name, flags


def interface():
    return dict(describe("", qiskit_productlearn)) | dict(commands("productlearn", main._parser()))


def breaks(released, present):
    for name, old in released.items():
        if name not in present:
            yield f"{name} is gone"
            continue
        for key, (place, default) in old.items():
            new_place, new_default = present[name].get(key, ("gone", "gone"))
            moved = new_place == "gone" or place not in (None, new_place)
            if moved or default not in (REQUIRED, new_default):
                yield f"{name}: {key} changed"
        for key, (_, default) in present[name].items():
            if key not in old and default == REQUIRED:
                yield f"{name}: {key} is newly required"


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_no_release_is_broken(path):
    assert list(breaks(json.loads(path.read_text(encoding="utf-8")), interface())) == []


@pytest.mark.parametrize(
    "present",
    [
        {},
        {"f": {}},
        {"f": {"a": [1, "1"]}},
        {"f": {"a": [0, "2"]}},
        {"f": {"a": [0, "1"], "b": [None, REQUIRED]}},
    ],
)
def test_each_kind_of_break_is_seen(present):
    assert RELEASES
    assert list(breaks({"f": {"a": [0, "1"]}}, present))


if __name__ == "__main__":
    rows = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items())
    print("{\n" + ",\n".join(rows) + "\n}")
