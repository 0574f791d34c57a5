"""Answer the batches of one learner call: from the journal if it can, else with new jobs."""

from __future__ import annotations

import bisect
import dataclasses
import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np

from qiskit_productlearn.checkpoints.journal import Entry, Journal, Piece
from qiskit_productlearn.circuits.rotations import basis_angles
from qiskit_productlearn.compilation.compiler import Compiler, Pub
from qiskit_productlearn.execution.jobs import Jobs, uninterrupted
from qiskit_productlearn.execution.samplers import Quirks
from qiskit_productlearn.protocol.batch import Batch, Usage

# How often the same settings are submitted after their job has failed.
RESUBMISSIONS = 2
# How often settings that came back short are topped up.
TOP_UPS = 3
# A third of the payload limit of IBM's service, with rough sizes for an angle and an instruction.
MAX_JOB_BYTES = 100_000_000
ANGLE_BYTES = 11
INSTRUCTION_BYTES = 60
# Two independent settings hardly ever agree in every shot (less than once in 10¹⁸ pairs) if one of
# the first wires shows each outcome this often.
TELLTALE_COUNT = 32
TELLTALE_WIRES = 8


class Direct(Protocol):
    """What measures at once, in this process."""

    def run(self, pubs: Sequence[Pub], shots: int, rng: np.random.Generator) -> list[np.ndarray]:
        """The (settings, shots, wires) outcomes of each PUB."""


class Runner:
    """Runs the batches of one learner call.

    Args:
        mixed: Whether the preparation differs from shot to shot.
        job_pubs: The most PUBs of a job.

    Attributes:
        usage: What the answered batches cost, replayed ones included.
    """

    def __init__(
        self,
        journal: Journal,
        compiler: Compiler,
        engine: Direct | Jobs,
        quirks: Quirks,
        max_shots: int | None,
        mixed: bool,
        job_pubs: float = math.inf,
    ) -> None:
        self.usage = Usage()
        self._journal = journal
        self._compiler = compiler
        self._engine = engine
        self._quirks = quirks
        self._max_shots = max_shots or math.inf
        self._job_shots = quirks.job_shots(compiler.root.circuit)
        self._job_pubs = job_pubs
        self._device_shots = quirks.device_shots
        self._setting_shots = min(self._device_shots, quirks.independent_shots(mixed))
        self._unused = list(journal.entries)
        self._seen: set[int] = set()
        self._warned: set[str] = set()
        self.planner_rng = self._rng(0)
        self.least_shots = quirks.least_shots

    @property
    def shots_left(self) -> float:
        """What ``max_shots`` still allows."""
        return max(0, self._max_shots - self.usage.shots)

    def run(self, batch: Batch, allowance: float) -> list[np.ndarray] | None:
        """The bits of each experiment, or ``None`` if ``allowance`` shots cannot pay for them.

        If the sampler's rounding alone would break the allowance, fewer shots are asked for.
        """
        _check(batch)
        if batch.total_shots > allowance:
            return None
        if not batch.experiments:
            return []
        cost = functools.partial(self._billed, settings=batch.settings)
        if (
            batch.settings > 1
            and cost(batch.shots) > allowance
            and self._quirks.unsure(batch.shots)
        ):
            # The guess at the sampler's rounding may be far too careful, and one setting shows it.
            first, before = batch.experiments[0], self.usage.shots
            probe = dataclasses.replace(first, bases=first.bases[:1])
            self.run(Batch((probe,), batch.shots), allowance)
            allowance -= self.usage.shots - before
        shots = self._affordable(cost, int(batch.shots), allowance)
        if not shots:
            return None
        entry = self._entry(batch)
        complete = self._complete(entry, batch, shots, allowance)
        self.usage += entry.usage
        if self.usage.shots > self._max_shots:
            self._warn(
                "overrun",
                f"the sampler ran more shots than it was asked for: {self.usage.shots:,} in all, "
                f"with max_shots={self._max_shots:,}",
            )
        if not complete:
            return None
        outcomes = _assemble(entry)
        if isinstance(self._engine, Jobs):
            self._look_for_repeats(outcomes)
        return outcomes

    def _entry(self, batch: Batch) -> Entry:
        for entry in self._unused:
            if self._journal.holds(entry, batch):
                self._unused.remove(entry)
                return entry
        if stored := sum(entry.usage.shots for entry in self._unused):
            self._warn(
                "diverged",
                f"the resumed run asks for other measurements than the {stored:,} stored shots "
                "that are left, perhaps because max_shots or a library changed. It goes on with "
                "new jobs; the stored records are kept, and do not count towards max_shots",
            )
        return self._journal.add_batch(batch)

    def _complete(self, entry: Entry, batch: Batch, shots: int, allowance: float) -> bool:
        """Collect and submit jobs until every setting has ``shots`` shots; say if each has any."""
        compiled = functools.cache(lambda index: self._compiler.pub(batch.experiments[index]))
        failures = 0
        while True:
            errors = [
                self._engine.collect(entry, job)
                for job in entry.jobs
                if job.pending and isinstance(self._engine, Jobs)
            ]
            if error := next(filter(None, errors), None):
                failures += 1
                if failures > RESUBMISSIONS:
                    raise error
            held, shortfalls = self._tally(entry)
            missing = [
                np.where(tries <= TOP_UPS, np.maximum(shots - count, 0), 0)
                for count, tries in zip(held, shortfalls, strict=True)
            ]
            requests = _by_shortfall(missing)
            cost = sum(
                self._billed(wanted, _settings(pieces)) for wanted, pieces in requests.items()
            )
            if not requests or cost > allowance - entry.usage.shots:
                break
            for wanted, pieces in requests.items():
                pubs = {piece.experiment: compiled(piece.experiment) for piece in pieces}
                copies, each = self._copies(wanted, _settings(pieces))
                most = self._job_shots // self._quirks.billed(each)
                for groups in _pack(pieces * copies, pubs, most, self._job_pubs):
                    # A job's seed does not depend on what failed or was interrupted before it.
                    index, start, _ = groups[0][0]
                    rng = self._rng(1, entry.index, index, start, int(held[index][start]))
                    self._submit(entry, groups, pubs, each, rng)
                    for index, start, stop in itertools.chain(*groups):
                        held[index][start:stop] += each
        fewest = min(int(count.min()) for count in held)
        if 0 < fewest < shots:
            self._warn(
                "short",
                f"the sampler returned only {fewest:,} of {shots:,} shots for some settings; "
                "the run goes on with those",
            )
        return fewest > 0

    def _submit(
        self,
        entry: Entry,
        groups: list[list[Piece]],
        compiled: dict[int, Pub],
        shots: int,
        rng: np.random.Generator,
    ) -> None:
        pubs = [
            dataclasses.replace(
                compiled[pieces[0].experiment],
                bases=np.concatenate([compiled[i].bases[start:stop] for i, start, stop in pieces]),
            )
            for pieces in groups
        ]
        if isinstance(self._engine, Jobs):
            bound = [(self._compiler.circuit(pub), basis_angles(pub.bases)) for pub in pubs]
            self._engine.submit(entry, groups, bound, shots, rng)
            return
        outcomes = self._engine.run(pubs, shots, rng)
        with uninterrupted():
            job = self._journal.add_job(entry, groups, shots, None, None)
            self._journal.add_outcome(job, outcomes)

    def _tally(self, entry: Entry) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """For each experiment's settings, the shots in hand and how often they came back short."""
        held = [np.zeros(experiment["shape"][0], int) for experiment in entry.experiments]
        shortfalls = [np.zeros_like(count) for count in held]
        for job in entry.jobs:
            short: set[Piece] = set()
            for pieces, pub in zip(job.pubs, job.outcome or (), strict=False):
                received = pub["shape"][1]
                self._quirks.observe(job.shots, received)
                for index, start, stop in pieces:
                    held[index][start:stop] += received
                short.update(pieces if received < job.shots else ())
            for index, start, stop in short:
                shortfalls[index][start:stop] += 1
        return held, shortfalls

    def _copies(self, shots: int, settings: int) -> tuple[int, int]:
        """How often to repeat each setting, and with how many shots, to stay within the limits."""
        longest = min(self._job_shots, self._setting_shots if settings > 1 else self._device_shots)
        if self._quirks.billed(min(shots, longest)) > longest:
            # Leave room for the sampler's rounding.
            longest = self._affordable(self._quirks.billed, longest, longest) or longest
        copies = math.ceil(shots / longest)
        return copies, math.ceil(shots / copies)

    def _billed(self, shots: int, settings: int) -> int:
        copies, each = self._copies(shots, settings)
        return settings * copies * self._quirks.billed(each)

    @staticmethod
    def _affordable(cost: Callable[[int], int], shots: int, allowance: float) -> int:
        """``shots``, or fewer so that their ``cost`` is within ``allowance``; 0 if none are."""
        if cost(shots) <= allowance:
            return shots
        return bisect.bisect_right(range(1, shots), allowance, key=cost)

    def _look_for_repeats(self, outcomes: list[np.ndarray]) -> None:
        for bits in outcomes:
            ones = np.count_nonzero(bits[..., :TELLTALE_WIRES], axis=1)
            varied = np.minimum(ones, bits.shape[1] - ones).max(axis=1) >= TELLTALE_COUNT
            for setting in np.flatnonzero(varied):
                mark = hash(np.packbits(bits[setting]).tobytes())
                if mark in self._seen:
                    self._warn(
                        "repeats",
                        "the sampler returned the very same shots twice, so it seems to reuse a "
                        "fixed seed. Error bars need fresh samples: remove the seed",
                    )
                self._seen.add(mark)

    def _rng(self, *key: int) -> np.random.Generator:
        seed = int(self._journal.header["seed"])
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))

    def _warn(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warnings.warn(message, stacklevel=2)


def _check(batch: Batch) -> None:
    """A planner's slip must not reach a sampler."""
    for experiment in batch.experiments:
        bases = experiment.bases
        if bases.ndim != 3 or bases.shape[2] != 2 or not bases.size or not np.isfinite(bases).all():
            raise ValueError(f"bases must be finite, of shape (settings, wires, 2): {bases.shape}")
    if batch.shots < 1:
        raise ValueError(f"a batch needs at least one shot, got {batch.shots}")


def _settings(pieces: list[Piece]) -> int:
    return sum(piece.stop - piece.start for piece in pieces)


def _by_shortfall(missing: list[np.ndarray]) -> dict[int, list[Piece]]:
    """The runs of settings that lack shots, by how many: a job has one shot count."""
    requests: dict[int, list[Piece]] = {}
    for index, counts in enumerate(missing):
        edges = [0, *(np.flatnonzero(np.diff(counts)) + 1).tolist(), len(counts)]
        for start, stop in itertools.pairwise(edges):
            if counts[start]:
                requests.setdefault(int(counts[start]), []).append(Piece(index, start, stop))
    return requests


def _pack(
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


def _assemble(entry: Entry) -> list[np.ndarray]:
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
