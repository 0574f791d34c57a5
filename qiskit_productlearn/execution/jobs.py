"""Submit jobs to a sampler and collect them, without losing or repeating one."""

from __future__ import annotations

import contextlib
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from qiskit.primitives import BaseSamplerV2

from qiskit_productlearn.checkpoints.journal import Entry, Job, Journal, Piece
from qiskit_productlearn.execution.samplers import Quirks

T = TypeVar("T")

# The pauses before a request is repeated after a network error or an expired wait.
RETRY_SECONDS = (0.2, 1, 2, 5, 15)
# HTTP statuses that say "try again".
BUSY_STATUSES = frozenset({408, 429, 500, 502, 503, 504})

# Errors by the names of their classes, since Runtime may not be installed.
WAIT_EXPIRED = frozenset({"JobTimeoutError", "TimeoutError"})
NETWORK = frozenset({"ConnectionError", "Timeout", "ChunkedEncodingError"})
FAILED = frozenset({"JobError", "MalformedResult"})
CANCELLED = frozenset({"RuntimeInvalidStateError", "CancelledError"})
OUT_OF_TIME = frozenset({"RuntimeJobMaxTimeoutError"})


class ExecutionError(RuntimeError):
    """A job could not be run. What was measured before is kept, and the same call resumes.

    Attributes:
        job_id: The sampler's name for the job, if it got as far as having one.
    """

    def __init__(self, message: str, job_id: str | None = None) -> None:
        super().__init__(message)
        self.job_id = job_id


class BadReturnError(ExecutionError, ValueError):
    """A user's function returned something other than bits.

    Attributes:
        bases: What the function was asked to measure.
        returned: What it returned, untouched.
    """

    def __init__(self, message: str, bases: np.ndarray, returned: object) -> None:
        super().__init__(f"{message}. This error keeps it, as its attribute 'returned'")
        self.bases = bases
        self.returned = returned


class MalformedResult(Exception):
    """A sampler's result does not have the shape of what was submitted."""


class Jobs:
    """The jobs of one learner call on a user's sampler."""

    def __init__(self, sampler: BaseSamplerV2, quirks: Quirks, journal: Journal) -> None:
        self._sampler = sampler
        self._quirks = quirks
        self._journal = journal
        # Jobs of earlier calls are submitted again even if they were cancelled: the user resumed.
        self._own: set[Job] = set()

    def submit(
        self,
        entry: Entry,
        pieces: list[list[Piece]],
        pubs: Sequence[Any],
        shots: int,
        rng: np.random.Generator,
    ) -> None:
        """Submit one job, and note its id."""
        with self._quirks.borrowed(rng, len(pubs), self._journal.header["run"]) as reseeded:

            def attempt() -> Any:
                with uninterrupted():
                    handle = self._sampler.run(pubs, shots=shots)
                    job_id = str(handle.job_id()) if hasattr(handle, "job_id") else None
                    self._own.add(self._journal.add_job(entry, pieces, shots, job_id, handle))
                return handle

            before = len(entry.jobs)
            try:
                handle = _patiently(attempt, lambda: len(entry.jobs) == before)
            except Exception as error:
                if len(entry.jobs) > before:
                    raise
                raise ExecutionError(f"the job could not be submitted: {_words(error)}") from error
            if reseeded and (future := getattr(handle, "_future", None)) is not None:
                # The simulator reads its seed in another thread. Errors surface in ``collect``.
                with contextlib.suppress(Exception):
                    future.exception()

    def collect(self, entry: Entry, job: Job) -> ExecutionError | None:
        """Wait for a job, and store its outcomes or its failure.

        Returns:
            The error of a job that failed in a way that is worth a new submission.
        """
        try:
            if job.handle is None and not self._fetch(job):
                return None
            result = _patiently(job.handle.result)
            with uninterrupted():
                outcomes = _decode(result, entry, job)
                self._journal.add_outcome(job, outcomes)
            return None
        except Exception as cause:
            if not job.pending:
                raise
            return self._diagnose(job, cause)

    def _diagnose(self, job: Job, cause: Exception) -> ExecutionError | None:
        final = _is(cause, FAILED | CANCELLED | OUT_OF_TIME) and not _is_transient(cause)
        if _is_transient(cause):
            event = "has not answered; it may still be running, and was not submitted again"
        elif _is(cause, CANCELLED):
            event = "was cancelled"
        elif _is(cause, OUT_OF_TIME):
            event = "used up its QPU time; raise the sampler's max_execution_time"
        else:
            event = "failed"
            # Unless the job is known to be lost, a later call asks the service about it afresh.
            job.handle = None
        error = ExecutionError(f"job {job.id or job.index} {event} ({_words(cause)})", job.id)
        error.__cause__ = cause
        if not final:
            raise error
        self._journal.add_failure(job, type(cause).__name__)
        if job not in self._own:
            return None
        if _is(cause, FAILED):
            return error
        raise error

    def _fetch(self, job: Job) -> bool:
        """Find a job of an earlier call, or write it off."""
        service = self._quirks.service
        if service is not None and job.id is not None:
            try:
                job.handle = _patiently(lambda: service.job(job.id))
                return True
            except Exception as error:
                if not (self._quirks.local or _is(error, {"RuntimeJobNotFound"})):
                    raise
        if not self._quirks.local:
            warnings.warn(
                f"job {job.id or job.index} was submitted earlier and cannot be fetched through "
                "this sampler, so it is submitted again",
                stacklevel=2,
            )
        self._journal.add_failure(job, "not found")
        return False


def _decode(result: Any, entry: Entry, job: Job) -> list[np.ndarray]:
    """The (settings, shots, wires) bits of each PUB. This is where Qiskit's bit order ends."""
    if result is None or len(result) != len(job.pubs):
        raise MalformedResult(f"{len(job.pubs)} PUBs were sent and {len(result or ())} came back")
    outcomes = []
    for pieces, pub in zip(job.pubs, result, strict=True):
        # Ours is "meas", with underscores added while the user's circuit has the name.
        names = [name for name in pub.data if name.rstrip("_") == "meas"]
        array: Any = pub.data[max(names, key=len)] if names else None
        if not hasattr(array, "num_bits"):
            raise TypeError("the sampler must return classified bits in the register 'meas'")
        settings = sum(piece.stop - piece.start for piece in pieces)
        wires = entry.experiments[pieces[0].experiment]["shape"][1]
        if (array.size, array.num_bits) != (settings, wires):
            raise MalformedResult(
                f"{settings} settings of {wires} bits were sent, "
                f"and {array.size} of {array.num_bits} bits came back"
            )
        if not array.num_shots:
            raise MalformedResult("no shots came back")
        packed = array.array.reshape(settings, array.num_shots, array.array.shape[-1])[..., ::-1]
        outcomes.append(np.unpackbits(packed, axis=-1, count=wires, bitorder="little").view(bool))
    return outcomes


def _patiently(request: Callable[[], T], repeatable: Callable[[], bool] = lambda: True) -> T:
    for pause in RETRY_SECONDS:
        try:
            return request()
        except Exception as error:
            if not (_is_transient(error) and repeatable()):
                raise
        time.sleep(pause)
    return request()


def _is(error: BaseException, names: frozenset[str] | set[str]) -> bool:
    return any(kind.__name__ in names for kind in type(error).__mro__)


def _is_transient(error: BaseException | None) -> bool:
    """Runtime wraps network errors in its own, so the causes count too."""
    if error is not None and _is(error, FAILED | CANCELLED | OUT_OF_TIME):
        return _is(error, WAIT_EXPIRED)
    while error is not None:
        if _is(error, WAIT_EXPIRED | NETWORK) or getattr(error, "status_code", 0) in BUSY_STATUSES:
            return True
        error = error.__cause__ or error.__context__
    return False


def _words(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold a first Ctrl-C back until the block is done; a second one gets through."""
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return
    held = []

    def hold(number: int, frame: Any) -> None:
        held.append((number, frame))
        signal.signal(signal.SIGINT, previous)

    signal.signal(signal.SIGINT, hold)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if held:
            previous(*held[0])
