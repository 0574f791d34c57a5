"""Everything that a learner call has asked for and received, in memory and optionally on disk."""

from __future__ import annotations

import functools
import math
import os
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit, qasm2
from qiskit.exceptions import QiskitError

from qiskit_productlearn.checkpoints.file import (
    CheckpointError,
    CheckpointFile,
    Line,
    compress,
    expand,
    read_lines,
)
from qiskit_productlearn.checkpoints.fingerprint import TOLERANCE, fingerprint, same
from qiskit_productlearn.compilation.compiler import translate
from qiskit_productlearn.protocol.batch import Batch, Experiment, Usage

# The most that a stored circuit may unpack to.
MAX_CIRCUIT_BYTES = 2**30
DAMAGE = (KeyError, IndexError, TypeError, ValueError, OverflowError, zlib.error, QiskitError)


class Piece(NamedTuple):
    """The settings ``start:stop`` of an experiment."""

    experiment: int
    start: int
    stop: int


@dataclass(eq=False)
class Job:
    """One submission: each of ``pubs`` is the pieces that share a circuit.

    Attributes:
        outcome: The stored result of each PUB, once there is one.
        handle: The sampler's own job object, while this process has it.
    """

    index: int
    pubs: list[list[Piece]]
    shots: int
    id: str | None
    outcome: list[Line] | None = None
    failed: bool = False
    handle: Any = None

    @property
    def pending(self) -> bool:
        """Whether the job may still deliver."""
        return self.outcome is None and not self.failed

    @property
    def usage(self) -> Usage:
        """What the job has delivered."""
        if self.outcome is None:
            return Usage()
        shapes = [pub["shape"] for pub in self.outcome]
        return Usage(sum(s * shots for s, shots, _ in shapes), sum(s for s, _, _ in shapes), 1)

    def bits(self) -> Iterator[tuple[Piece, np.ndarray]]:
        """Each piece with its (settings, shots, wires) outcomes."""
        for pieces, pub in zip(self.pubs, self.outcome or (), strict=False):
            count = math.prod(pub["shape"])
            packed = np.frombuffer(expand(pub["bits"], -(-count // 8)), np.uint8)
            bits = np.unpackbits(packed, bitorder="little")[:count].view(bool).reshape(pub["shape"])
            ends = np.cumsum([piece.stop - piece.start for piece in pieces])
            yield from zip(pieces, np.split(bits, ends[:-1]), strict=True)


@dataclass(eq=False)
class Entry:
    """The stored experiments of a batch, and the jobs that were submitted for them."""

    index: int
    experiments: list[Line]
    jobs: list[Job] = field(default_factory=list)

    @property
    def usage(self) -> Usage:
        """What the jobs have delivered."""
        return sum((job.usage for job in self.jobs), Usage())

    def bases(self, experiment: int) -> np.ndarray:
        """The (settings, wires, 2) bases of an experiment."""
        stored = self.experiments[experiment]
        settings, wires = stored["shape"]
        data = np.frombuffer(expand(stored["bases"], 32 * settings * wires), "<c16")
        return data.reshape(wires, settings, 2).swapaxes(0, 1)


@dataclass(frozen=True, eq=False)
class Record:
    """The raw outcomes of some settings of one experiment.

    Attributes:
        batch: Which of the learner's requests this answers, counted from 0.
        job_id: The sampler's name for the job, if it has one.
        prepared: False for a readout calibration, which starts from ``|0…0⟩``.
        stages: The circuits applied after the preparation. Wire i is the source's qubit i, and
            further wires are ancillas.
        bases: A (settings, wires, 2) array: the state of each wire that reads as 0.
        bits: A (settings, shots, wires) boolean array.
    """

    batch: int
    job_id: str | None
    prepared: bool
    stages: tuple[QuantumCircuit, ...]
    bases: np.ndarray = field(repr=False)
    bits: np.ndarray = field(repr=False)


@dataclass(frozen=True, eq=False)
class Measurements:
    """All that a learner call has measured, independent of the learner that asked for it.

    Attributes:
        problem: The learner's name and options.
        seed: The seed of the call; one is drawn if none was given.
        usage: What the records cost.
        pending_jobs: The ids of jobs that were submitted and not yet collected.
    """

    problem: dict[str, Any]
    seed: int
    usage: Usage
    pending_jobs: tuple[str, ...]
    records: tuple[Record, ...] = field(repr=False)


def read_checkpoint(path: str | os.PathLike[str]) -> Measurements:
    """Read the raw records of a checkpoint, also while a run is writing to it.

    Raises:
        CheckpointError: If the file is not a checkpoint, or is damaged.
    """
    path = Path(path).expanduser()
    lines, _ = read_lines(path)
    if not lines:
        raise CheckpointError(f"{path} is empty: its run stopped before it measured anything")
    journal = Journal.load(lines, path)
    try:
        return journal.measurements()
    except DAMAGE as error:
        raise CheckpointError(f"{path} is damaged: {error}") from None


class Journal:
    """The lines of a checkpoint, and the batches and jobs that they describe."""

    def __init__(self, header: Line) -> None:
        self.header = header
        self.lines = [header]
        self.entries: list[Entry] = []
        self.file: CheckpointFile | None = None
        self._jobs: list[Job] = []
        self._stages: list[Line] = []
        # Each value holds its stage, so that no other circuit can take over the id.
        self._stage_numbers: dict[int, tuple[QuantumCircuit, int]] = {}

    @classmethod
    def load(cls, lines: list[Line], path: Path) -> Journal:
        """Rebuild a journal from a file, checking every line before anything is paid for."""
        journal, number = cls(lines[0]), 1
        try:
            int(journal.header["seed"]), dict(journal.header["problem"])
            for line in lines[1:]:
                number += 1
                journal._apply(line)
                journal._verify(line)
        except DAMAGE as error:
            raise CheckpointError(f"{path} is damaged in line {number}: {error!r}") from None
        return journal

    def add_batch(self, batch: Batch) -> Entry:
        """Note the experiments of a new batch."""
        lines: list[Line] = []
        experiments = []
        for experiment in batch.experiments:
            for stage in experiment.stages:
                if id(stage) not in self._stage_numbers:
                    self._stage_numbers[id(stage)] = (stage, len(self._stages) + len(lines))
                    lines.append(_stage_line(stage))
            # Wire by wire, because a wire repeats a few bases.
            bases = experiment.bases.swapaxes(0, 1).astype("<c16").tobytes()
            experiments.append(
                {
                    "prepare": bool(experiment.prepare),
                    "stages": [self._stage_numbers[id(stage)][1] for stage in experiment.stages],
                    "shape": experiment.bases.shape[:2],
                    "bases": compress(bases),
                }
            )
        self._append(*lines, {"type": "batch", "experiments": experiments})
        return self.entries[-1]

    def add_job(
        self, entry: Entry, pubs: list[list[Piece]], shots: int, job_id: str | None, handle: Any
    ) -> Job:
        """Note a submitted job."""
        try:
            self._append(
                {"type": "job", "batch": entry.index, "id": job_id, "shots": shots, "pubs": pubs}
            )
        finally:
            entry.jobs[-1].handle = handle
        return entry.jobs[-1]

    def add_outcome(self, job: Job, outcomes: list[np.ndarray]) -> None:
        """Store the (settings, shots, wires) bits of each PUB of a job."""
        pubs = [
            {"shape": bits.shape, "bits": compress(np.packbits(bits, bitorder="little").tobytes())}
            for bits in outcomes
        ]
        self._append({"type": "outcome", "job": job.index, "pubs": pubs})

    def add_failure(self, job: Job, reason: str) -> None:
        """Note that a job will never deliver."""
        self._append({"type": "failure", "job": job.index, "reason": reason})

    def continues(self, other: Journal) -> bool:
        """Whether this journal has all that ``other`` has."""
        kinds = [[line.get("type") for line in journal.lines] for journal in (self, other)]
        ids = [[job.id for job in journal._jobs] for journal in (self, other)]
        return self.header["run"] == other.header.get("run") and all(
            mine[: len(theirs)] == theirs for mine, theirs in (kinds, ids)
        )

    def holds(self, entry: Entry, batch: Batch) -> bool:
        """Whether ``entry`` has the experiments of ``batch``, up to rounding and phases."""

        def matches(index: int, experiment: Experiment) -> bool:
            stored = entry.experiments[index]
            outline = (tuple(stored["shape"]), stored["prepare"], len(stored["stages"]))
            if outline != (experiment.bases.shape[:2], experiment.prepare, len(experiment.stages)):
                return False
            old, new = entry.bases(index), experiment.bases
            if abs(old[..., 0] * new[..., 1] - old[..., 1] * new[..., 0]).max() > TOLERANCE:
                return False
            for number, stage in zip(stored["stages"], experiment.stages, strict=True):
                if self._stage_numbers.get(id(stage), (None, None))[1] != number:
                    if not same(_value(self._stages[number]["fingerprint"]), fingerprint(stage)):
                        return False
                    self._stage_numbers[id(stage)] = (stage, number)
            return True

        return len(entry.experiments) == len(batch.experiments) and all(
            matches(index, experiment) for index, experiment in enumerate(batch.experiments)
        )

    def measurements(self) -> Measurements:
        """Unpack everything."""
        stages = [
            qasm2.loads(expand(_value(line["qasm"]), MAX_CIRCUIT_BYTES).decode(), include_path=())
            for line in self._stages
        ]
        records = []
        for entry in self.entries:
            bases = functools.cache(entry.bases)
            for job in entry.jobs:
                for (index, start, stop), bits in job.bits():
                    stored = entry.experiments[index]
                    applied = tuple(stages[number] for number in stored["stages"])
                    settings = bases(index)[start:stop]
                    records.append(
                        Record(entry.index, job.id, stored["prepare"], applied, settings, bits)
                    )
        return Measurements(
            self.header["problem"],
            int(self.header["seed"]),
            sum((job.usage for job in self._jobs), Usage()),
            tuple(job.id for job in self._jobs if job.pending and job.id),
            tuple(records),
        )

    def _append(self, *lines: Line) -> None:
        # Memory first: if the disk is full, the data can still be saved elsewhere.
        for line in lines:
            self._apply(line)
        if self.file is not None:
            self.file.append(lines)

    def _apply(self, line: Line) -> None:
        self.lines.append(line)
        match line["type"]:
            case "stage":
                self._stages.append(line)
            case "batch":
                self.entries.append(Entry(len(self.entries), line["experiments"]))
            case "job":
                pubs = [[Piece(*piece) for piece in pieces] for pieces in line["pubs"]]
                self._jobs.append(Job(len(self._jobs), pubs, line["shots"], line["id"]))
                self.entries[line["batch"]].jobs.append(self._jobs[-1])
            case "outcome":
                job = self._jobs[line["job"]]
                job.outcome, job.handle = line["pubs"], None
            case "failure":
                job = self._jobs[line["job"]]
                job.failed, job.handle = True, None

    def _verify(self, line: Line) -> None:
        """Unpack what a line holds, which checks its length and its checksum."""
        if line["type"] == "batch":
            for index in range(len(line["experiments"])):
                self.entries[-1].bases(index)
        elif line["type"] == "outcome":
            for piece, bits in self._jobs[line["job"]].bits():
                if len(bits) != piece.stop - piece.start:
                    raise ValueError("the outcomes do not fit their job")


def _stage_line(stage: QuantumCircuit) -> Line:
    """Most journals never reach a file, so a stage is described only on demand."""
    return {
        "type": "stage",
        "fingerprint": lambda: fingerprint(stage),
        "qasm": lambda: compress(qasm2.dumps(translate(stage, frozenset({"u3", "cx"}))).encode()),
    }


def _value(stored: Any) -> Any:
    return stored() if callable(stored) else stored
