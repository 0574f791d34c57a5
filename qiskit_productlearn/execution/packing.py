"""Cut the settings of a batch into jobs, and join what the jobs deliver."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from qiskit_productlearn.checkpoints.entries import Entry, Piece
from qiskit_productlearn.compilation.compiler import Pub

# A third of the payload limit of IBM's service, with rough sizes for an angle and an instruction.
MAX_JOB_BYTES = 100_000_000
ANGLE_BYTES = 11
INSTRUCTION_BYTES = 60


def count_settings(pieces: list[Piece]) -> int:
    """How many settings the pieces hold."""
    return sum(piece.stop - piece.start for piece in pieces)


def by_shortfall(missing: list[np.ndarray]) -> dict[int, list[Piece]]:
    """The runs of settings that lack shots, by how many: a job has one shot count."""
    requests: dict[int, list[Piece]] = {}
    for index, counts in enumerate(missing):
        edges = [0, *(np.flatnonzero(np.diff(counts)) + 1).tolist(), len(counts)]
        for start, stop in itertools.pairwise(edges):
            if counts[start]:
                requests.setdefault(int(counts[start]), []).append(Piece(index, start, stop))
    return requests


def pack(
    pieces: list[Piece], pubs: dict[int, Pub], most: int, most_pubs: float
) -> Iterator[list[list[Piece]]]:
    """Fill jobs of at most ``most`` settings. Pieces that share a circuit become one PUB."""
    job: dict[object, list[Piece]] = {}
    settings = size = 0
    for index, start, stop in pieces:
        pub = pubs[index]
        key = (pub.segment, pub.wires)
        setting_bytes = 2 * ANGLE_BYTES * len(pub.wires)
        circuit_bytes = INSTRUCTION_BYTES * sum(len(part.circuit) for part in pub.segment.chain())
        while start < stop:
            overhead = 0 if key in job else circuit_bytes
            room = min(most - settings, (MAX_JOB_BYTES - size - overhead) // setting_bytes)
            if job and (room < 1 or len(job) + (key not in job) > most_pubs):
                yield list(job.values())
                job, settings, size = {}, 0, 0
                continue
            count = min(max(room, 1), stop - start)
            job.setdefault(key, []).append(Piece(index, start, start + count))
            start, settings = start + count, settings + count
            size += overhead + count * setting_bytes
    yield list(job.values())


def assemble(entry: Entry) -> list[np.ndarray]:
    """Join what the jobs delivered, as one array an experiment."""
    parts: list[list[tuple[Piece, np.ndarray]]] = [[] for _ in entry.experiments]
    for job in entry.jobs:
        for piece, bits in job.bits():
            parts[piece.experiment].append((piece, bits))
    outcomes = []
    for experiment, delivered in zip(entry.experiments, parts, strict=True):
        if len(delivered) == 1:
            outcomes.append(delivered[0][1])
            continue
        rows: list[list[np.ndarray]] = [[] for _ in range(experiment["shape"][0])]
        for piece, bits in delivered:
            for row, shots in zip(rows[piece.start : piece.stop], bits, strict=True):
                row.append(shots)
        fewest = min(sum(map(len, row)) for row in rows)
        outcomes.append(np.stack([np.concatenate(row)[:fewest] for row in rows]))
    return outcomes
