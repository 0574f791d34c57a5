"""From what a job returns to arrays of bits. This is where Qiskit's bit order ends."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit.exceptions import QiskitError

from qiskit_productlearn.execution.faults import MalformedResult


class Expected(NamedTuple):
    """What a PUB was sent with. Its wires are read into the classical bits from ``offset`` on."""

    settings: int
    wires: int
    offset: int


def decode(result: Any, pubs: Sequence[Expected], rng: np.random.Generator) -> list[np.ndarray]:
    """The (settings, shots, wires) bits of each PUB, from a sampler's or a backend's result."""
    if hasattr(result, "get_counts"):
        return _from_backend(result, pubs, rng)
    if len(result) != len(pubs):
        raise MalformedResult(f"{len(pubs)} PUBs were sent and {len(result)} came back")
    return [_from_sampler(pub, expected) for pub, expected in zip(result, pubs, strict=True)]


def shots_of(result: Any, index: int, rng: np.random.Generator) -> tuple[list[int], np.ndarray]:
    """The outcomes of a backend's circuit as integers, and which of them each shot gave.

    Counts have lost the order of their shots. Independent shots are equally likely in any order,
    so a random one stands in for it, and a planner may still split them.
    """
    with contextlib.suppress(QiskitError, KeyError, AttributeError, NotImplementedError):
        if len(memory := result.get_memory(index)):
            keys, order = np.unique(memory, return_inverse=True)
            return [_number(key) for key in keys.tolist()], order
    try:
        counts = result.get_counts(index)
    except QiskitError as error:
        raise MalformedResult(f"circuit {index} came back without counts: {error}") from None
    if any(count < 0 or count != round(count) for count in counts.values()):
        raise TypeError("the backend must return counts, and returned probabilities")
    order = np.repeat(np.arange(len(counts)), [round(count) for count in counts.values()])
    return [_number(key) for key in counts], rng.permutation(order)


def _from_sampler(pub: Any, expected: Expected) -> np.ndarray:
    settings, wires, _ = expected
    # Ours is "meas", with underscores added while the user's circuit has the name.
    names = [name for name in pub.data if name.rstrip("_") == "meas"]
    array: Any = pub.data[max(names, key=len)] if names else None
    if not hasattr(array, "num_bits"):
        raise TypeError("the sampler must return classified bits in the register 'meas'")
    if (array.size, array.num_bits) != (settings, wires):
        raise MalformedResult(
            f"{settings} settings of {wires} bits were sent, "
            f"and {array.size} of {array.num_bits} bits came back"
        )
    if not array.num_shots:
        raise MalformedResult("no shots came back")
    packed = array.array.reshape(settings, array.num_shots, array.array.shape[-1])[..., ::-1]
    return _unpack(packed, wires)


def _from_backend(
    result: Any, pubs: Sequence[Expected], rng: np.random.Generator
) -> list[np.ndarray]:
    if not result.success:
        raise MalformedResult(f"the backend reports: {result.status}")
    sent = sum(pub.settings for pub in pubs)
    if len(result.results) != sent:
        raise MalformedResult(f"{sent} circuits were sent and {len(result.results)} came back")
    outcomes, first = [], 0
    for settings, wires, offset in pubs:
        rows = []
        for index in range(first, first + settings):
            numbers, order = shots_of(result, index, rng)
            if not len(order):
                raise MalformedResult("no shots came back")
            if max(numbers) >> (offset + wires):
                raise MalformedResult(f"more than the circuit's {offset + wires} bits came back")
            size = -(-wires // 8)
            data = b"".join((number >> offset).to_bytes(size, "little") for number in numbers)
            rows.append(_unpack(np.frombuffer(data, np.uint8).reshape(-1, size), wires)[order])
        fewest = min(map(len, rows))
        outcomes.append(np.stack([row[:fewest] for row in rows]))
        first += settings
    return outcomes


def _number(key: object) -> int:
    if isinstance(key, int):
        return key
    if not isinstance(key, str):
        raise TypeError("the backend must return classified bits")
    return int(key.replace(" ", ""), 16 if key.startswith("0x") else 2)


def _unpack(packed: np.ndarray, wires: int) -> np.ndarray:
    return np.unpackbits(packed, axis=-1, count=wires, bitorder="little").view(bool)
