"""The one owner of a run's budget. Planners say what they would like, and it answers."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from qiskit_productlearn.protocol.batch import Usage

# A coarse job takes at most this share of what is left.
JOB_SHARE = 0.25
# A job that ends the search may take nearly all; rounding up to whole settings needs the rest.
LAST_JOB_SHARE = 0.95
# With fewer shots than this a measurement tells a search nothing.
MIN_SHOTS = 24


class OutOfShots(Exception):
    """Thrown into a planner in place of the bits of a batch that the budget cannot pay for."""


@dataclass
class Budget:
    """What a run has spent, and may still spend. The driver keeps the first three current.

    Attributes:
        shots_left: What ``max_shots`` still allows.
        under_ceiling: Whether the call's own ceiling, and not ``max_shots``, sets ``shots_left``.
        rounds_left: What ``max_jobs`` still allows. A round is one batch.
        least_shots: A setting costs this many shots however few it asks for, as under twirling.
        reserve: Shots held back for the final estimate. A batch that would eat into them gets
            :class:`OutOfShots`.
        cut_short: Whether any measurement got less than it would have liked.
    """

    usage: Usage = field(default_factory=Usage)
    shots_left: float = math.inf
    rounds_left: float = math.inf
    least_shots: int = 1
    reserve: int = 0
    cut_short: bool = False
    under_ceiling: bool = False
    _limit: float = math.inf

    @property
    def spendable(self) -> float:
        """The most shots that the next batch may ask for."""
        return max(0, self.shots_left - self.reserve)

    @property
    def jobs_left(self) -> float:
        """The batches that may still run. A reserve holds one back."""
        return max(0, self.rounds_left - bool(self.reserve))

    @property
    def room(self) -> float:
        """The shots that the present phase has left."""
        return max(0, min(self.spendable, self._limit - self.usage.shots))

    def limit(self) -> tuple[str, str]:
        """The ``stop_reason`` of a run that was cut short, and the limit in words."""
        if self.rounds_left < 1 and (self.under_ceiling or self.shots_left == math.inf):
            return "max_jobs", "max_jobs"
        return "max_shots", "the ceiling of estimate_cost" if self.under_ceiling else "max_shots"

    @contextlib.contextmanager
    def phase(self, share: float = 1, *, leaving: float = 0) -> Iterator[None]:
        """Let a phase plan for only a share of the room, or for all but ``leaving`` shots."""
        outer = self._limit
        share *= max(0.0, 1 - leaving / max(1, self.room))
        self._limit = self.usage.shots + share * self.room
        try:
            yield
        finally:
            self._limit = outer

    @contextlib.contextmanager
    def until_spent(self) -> Iterator[None]:
        """Leave the block quietly at the first batch that cannot be paid for."""
        try:
            yield
        except OutOfShots:
            self.cut_short = True

    def count(self, wanted: int, shots: float, share: float) -> int:
        """How many of ``wanted`` measurements of ``shots`` each fit in a share of the room."""
        count = int(min(wanted, share * self.room / shots))
        self.cut_short |= count < wanted
        return count

    def shots(self, wanted: float, layers: int = 1, share: float = JOB_SHARE) -> int:
        """The shots that each of ``layers`` measurements gets."""
        allowed = min(wanted, share * self.room / layers)
        self.cut_short |= allowed < wanted
        return max(MIN_SHOTS, int(allowed))
