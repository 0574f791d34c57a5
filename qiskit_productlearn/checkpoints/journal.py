"""Everything that a learner call has asked for and received, in memory and optionally on disk."""

from __future__ import annotations

import functools
import json
import math
import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, qasm2
from qiskit.exceptions import QiskitError

from qiskit_productlearn._storage import Report
from qiskit_productlearn.checkpoints.entries import Entry, Job, Piece
from qiskit_productlearn.checkpoints.file import (
    FORMAT_VERSION,
    CheckpointError,
    CheckpointFile,
    Line,
    compress,
    expand,
    read_lines,
)
from qiskit_productlearn.checkpoints.fingerprint import TOLERANCE, fingerprint, same
from qiskit_productlearn.compilation.gates import translate
from qiskit_productlearn.protocol.batch import Batch, Experiment, Usage
from qiskit_productlearn.protocol.run import CONSEQUENCE

# The most that a stored circuit may unpack to.
MAX_CIRCUIT_BYTES = 2**30
DAMAGE = (KeyError, IndexError, TypeError, ValueError, OverflowError, zlib.error, QiskitError)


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
        usage: What the jobs cost, failed ones included and pending ones not.
        pending_jobs: The ids of jobs that were submitted and not yet collected.
        refutations: How the shots spoke against an assumption of the bounds, in sentences.
    """

    problem: dict[str, Any]
    seed: int
    usage: Usage
    pending_jobs: tuple[str, ...]
    records: tuple[Record, ...] = field(repr=False)
    refutations: tuple[str, ...] = ()
    # As the file has them: for each batch, and for the source. ``None`` is unknown.
    _independent: dict[int, bool | None] = field(default_factory=dict, repr=False)
    _exact_readout: bool | None = field(default=None, repr=False)


def read_checkpoint(path: str | os.PathLike[str]) -> Measurements:
    """Read the raw records of a checkpoint, also while a run is writing to it.

    Args:
        path: A checkpoint of any release.

    Returns:
        The run's options, seed, cost and ``records``, as :meth:`StateSource.measurements` gives
        them.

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
    """The lines of a checkpoint, and the batches and jobs that they describe.

    Attributes:
        version: The format of the last line.
        ending: The line with the result, unless the run has gone on since.
    """

    def __init__(self, header: Line) -> None:
        self.version: int = header["version"]
        self.ending: Line | None = None
        self.header = header
        self.lines = [header]
        self.entries: list[Entry] = []
        self.file: CheckpointFile | None = None
        self._jobs: list[Job] = []
        self._stages: list[Line] = []
        self._refutations: list[str] = []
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
        self._append(
            *lines, {"type": "batch", "experiments": experiments, "independent": batch.independent}
        )
        return self.entries[-1]

    def add_job(
        self,
        entry: Entry,
        pubs: list[list[Piece]],
        shots: int,
        billed: int,
        tag: str | None,
        randomizations: int,
    ) -> Job:
        """Note a job that is about to be submitted."""
        sent = {"billed": billed, "tag": tag, "randomizations": randomizations}
        lines = [*self._upgrade(), _job_line(entry, pubs, shots) | sent]
        # The file first: if the disk is full, the job is not submitted after all.
        if self.file is not None:
            self.file.append(lines)
        for line in lines:
            self._apply(line)
        return entry.jobs[-1]

    def add_acceptance(self, job: Job, job_id: str | None, handle: Any) -> None:
        """Note that the sampler has taken a job."""
        job.handle = handle
        self._append({"type": "accepted", "job": job.index, "id": job_id})

    def add_outcome(self, job: Job, outcomes: list[np.ndarray]) -> None:
        """Store the (settings, shots, wires) bits of each PUB of a job."""
        self._append(_outcome_line(job.index, outcomes))

    def add_failure(self, job: Job, reason: str, spent: bool) -> None:
        """Note that a job will not deliver, and whether it counts as paid for."""
        self._append({"type": "failure", "job": job.index, "reason": reason, "spent": spent})

    def add_finished_job(
        self, entry: Entry, pubs: list[list[Piece]], shots: int, outcomes: list[np.ndarray]
    ) -> None:
        """Store a job that ran in this process."""
        self._append(_job_line(entry, pubs, shots), _outcome_line(len(self._jobs), outcomes))

    def set_aside(self, entries: Sequence[Entry]) -> None:
        """Note that the plan has left these batches behind."""
        self._append({"type": "aside", "batches": [entry.index for entry in entries]})

    def add_refutations(self, evidence: Sequence[str]) -> None:
        """Note how the shots speak against the bounds' assumptions, where that is new."""
        for text in evidence:
            if text not in self._refutations:
                self._append({"type": "refutation", "evidence": text})

    def refutations(self) -> tuple[str, ...]:
        """All that any plan has noted. Version 2 kept them only in the notes of its results."""
        results = [line["result"] for line in self.lines if line.get("type") == "result"]
        notes = [note for found in results if not callable(found) for note in found["notes"]]
        noted = [note.removesuffix(CONSEQUENCE) for note in notes if note.endswith(CONSEQUENCE)]
        return tuple(dict.fromkeys(self._refutations + noted))

    def add_result(self, result: Report, cap: int | None, circuit_cap: int | None = None) -> None:
        """Store the answer, with the ``max_shots`` and ``max_circuits`` that held it back."""
        line = {"type": "result", "cap": cap, "circuit_cap": circuit_cap}
        self._append(line | {"result": lambda: json.loads(result.to_json())})

    def result(self, max_shots: int | None, max_circuits: int | None = None) -> Report | None:
        """The stored answer, unless a budget held it back and is larger now."""
        if self.ending is None:
            return None
        try:
            caps = (self.ending["cap"], max_shots), (self.ending.get("circuit_cap"), max_circuits)
            if any(then is not None and (now or math.inf) > then for then, now in caps):
                return None
            return Report.from_json(json.dumps(_value(self.ending["result"])))
        except DAMAGE as error:
            raise CheckpointError(f"the result in {self.name} cannot be read: {error}") from None

    @property
    def name(self) -> str:
        """The file, for a message."""
        return "the checkpoint" if self.file is None else str(self.file.path)

    def continues(self, other: Journal) -> bool:
        """Whether this journal has all that ``other`` has."""
        mine, theirs = (
            [(line.get("type"), line.get("id"), line.get("tag")) for line in journal.lines]
            for journal in (self, other)
        )
        return self.header["run"] == other.header.get("run") and mine[: len(theirs)] == theirs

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
            self.refutations(),
            {entry.index: entry.independent for entry in self.entries},
            self.header.get("exact_readout"),
        )

    def _upgrade(self) -> list[Line]:
        """The line that lets a file of an earlier version go on in this one."""
        return [{"type": "upgrade", "version": FORMAT_VERSION}] * (self.version < FORMAT_VERSION)

    def _append(self, *lines: Line) -> None:
        lines = (*self._upgrade(), *lines)
        # Memory first: if the disk is full, the data can still be saved elsewhere.
        for line in lines:
            self._apply(line)
        if self.file is not None:
            self.file.append(lines)

    def _apply(self, line: Line) -> None:
        self.lines.append(line)
        self.ending = line if line["type"] == "result" else None
        match line["type"]:
            case "upgrade":
                self.version = line["version"]
            case "stage":
                self._stages.append(line)
            case "batch":
                self.entries.append(
                    Entry(
                        len(self.entries),
                        line["experiments"],
                        self.version,
                        line.get("independent"),
                    )
                )
            case "job":
                pubs = [[Piece(*piece) for piece in pieces] for pieces in line["pubs"]]
                shots, billed = int(line["shots"]), int(line.get("billed") or line["shots"])
                job = Job(len(self._jobs), pubs, shots, billed, line.get("id"), line.get("tag"))
                job.randomizations = max(1, int(line.get("randomizations", 1)))
                self._jobs.append(job)
                self.entries[line["batch"]].jobs.append(job)
            case "accepted":
                job = self._jobs[line["job"]]
                job.id, job.failed, job.spent = line["id"], False, False
            case "outcome":
                job = self._jobs[line["job"]]
                job.outcome, job.handle = line["pubs"], None
            case "failure":
                job = self._jobs[line["job"]]
                # Version 1 did not count failed jobs, and its runs replay only by their own rule.
                job.failed, job.spent, job.handle = True, bool(line.get("spent")), None
                job.reason = line.get("reason")
            case "refutation":
                self._refutations.append(str(line["evidence"]))
            case "aside":
                for index in line["batches"]:
                    self.entries[index].aside = True

    def _verify(self, line: Line) -> None:
        """Unpack what a line holds, which checks its length and its checksum."""
        if line["type"] == "batch":
            for index in range(len(line["experiments"])):
                self.entries[-1].bases(index)
        elif line["type"] == "outcome":
            for piece, bits in self._jobs[line["job"]].bits():
                if len(bits) != piece.stop - piece.start:
                    raise ValueError("the outcomes do not fit their job")


def _job_line(entry: Entry, pubs: list[list[Piece]], shots: int) -> Line:
    return {"type": "job", "batch": entry.index, "shots": shots, "pubs": pubs}


def _outcome_line(job: int, outcomes: list[np.ndarray]) -> Line:
    pubs = [
        {"shape": bits.shape, "bits": compress(np.packbits(bits, bitorder="little").tobytes())}
        for bits in outcomes
    ]
    return {"type": "outcome", "job": job, "pubs": pubs}


def _stage_line(stage: QuantumCircuit) -> Line:
    """Most journals never reach a file, so a stage is described only on demand."""
    return {
        "type": "stage",
        "fingerprint": lambda: fingerprint(stage),
        "qasm": lambda: compress(qasm2.dumps(translate(stage, frozenset({"u3", "cx"}))).encode()),
    }


def _value(stored: Any) -> Any:
    return stored() if callable(stored) else stored
