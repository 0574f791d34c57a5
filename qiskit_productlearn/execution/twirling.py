"""Runtime's twirling, of which each randomisation is a circuit of its own.

The learners twirl the readout themselves wherever a bound rests on it, and a calibration makes
that needless. There Runtime's twirling of measurements would only multiply the circuits, so it is
turned off. Nothing here can stand in for its twirling of gates, which always stays on.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from qiskit_productlearn.compilation.gates import Twirled
from qiskit_productlearn.protocol.batch import Batch

# Runtime's rule where the options say "auto": the most randomisations, and the fewest shots of one.
AUTO_RANDOMIZATIONS, AUTO_SHOTS = 32, 64


class Dispatch(NamedTuple):
    """How one setting is sent: as so many ``circuits``, of ``shots`` each."""

    circuits: int
    shots: int

    @property
    def total(self) -> int:
        """The shots in all."""
        return self.circuits * self.shots


@dataclass(frozen=True)
class RuntimeTwirling:
    """What a sampler twirls in the jobs of one batch.

    Attributes:
        count, each: The randomisations of a setting and the shots of one; ``None`` is "auto".
    """

    gates: bool = False
    measure: bool = False
    count: int | None = None
    each: int | None = None

    @classmethod
    def of(cls, options: list[Any]) -> RuntimeTwirling:
        """As the user has set it, in the first of these options that twirls."""
        for given in options:
            gates, measure = given.enable_gates is True, given.enable_measure is True
            if gates or measure:
                sizes = (given.num_randomizations, given.shots_per_randomization)
                count, each = (size if isinstance(size, int) else None for size in sizes)
                return cls(gates, measure, count, each)
        return cls()

    @property
    def kind(self) -> Twirled | None:
        """The gates too, or the measurements alone, or nothing."""
        return "gates" if self.gates else "measure" if self.measure else None

    def for_batch(self, batch: Batch, keep_measure: bool) -> RuntimeTwirling:
        """Without what ``batch`` has no use for, and with the independence that it needs."""
        if not batch.independent:
            return self
        # A calibration has no gate to twirl.
        gates = self.gates and any(experiment.prepare for experiment in batch.experiments)
        return RuntimeTwirling(gates, self.measure and keep_measure, None, batch.shared_shots)

    def dispatch(self, shots: int, least: int) -> Dispatch:
        """Runtime's rule for ``shots``, with at least ``least`` for each circuit."""
        if not self.kind:
            return Dispatch(1, max(shots, least))
        automatic = max(AUTO_SHOTS, math.ceil(shots / AUTO_RANDOMIZATIONS))
        each = self.each or (math.ceil(shots / self.count) if self.count else automatic)
        if each < least:
            return Dispatch(math.ceil(shots / least), least)
        return Dispatch(self.count or math.ceil(shots / each), each)

    def options(self, dispatch: Dispatch) -> Iterator[tuple[str, object]]:
        """What to set in the sampler's twirling options for one job."""
        yield from (("enable_gates", self.gates), ("enable_measure", self.measure))
        if self.kind:
            yield "num_randomizations", dispatch.circuits
            yield "shots_per_randomization", dispatch.shots
