"""What every learner's result has."""

from dataclasses import dataclass

from qiskit_productlearn._storage import Report
from qiskit_productlearn.protocol.batch import Usage
from qiskit_productlearn.protocol.run import Progress


@dataclass(frozen=True, kw_only=True, repr=False)
class LearnerResult(Report):
    """The base of all learners' results. ``LearnerResult.from_json`` reads any of them.

    Attributes:
        usage: The shots, circuits and jobs that the sampler ran.
        stop_reason: Why the learner stopped: ``"converged"``, ``"max_shots"``, or a reason that
            the learner's own result lists.
        history: The steps of the run.
        epsilon: The accuracy asked for.
        delta: The chance, at most, that any stated interval or guarantee fails.
        notes: Anything else that the user should know, in sentences.
    """

    usage: Usage
    stop_reason: str
    history: tuple[Progress, ...]
    epsilon: float
    delta: float
    notes: tuple[str, ...] = ()

    def _rows(self) -> list[tuple[str, str]]:
        return [
            ("cost", str(self.usage)),
            ("stopped", self.stop_reason),
            *(("note", note) for note in self.notes),
        ]

    @property
    def _confidence(self) -> str:
        return f"{100 * (1 - self.delta):.14g}% confidence"

    def _format_interval(self, interval: tuple[float, float]) -> str:
        low, high = interval
        return f"[{low:.4f}, {high:.4f}] at {self._confidence}"
