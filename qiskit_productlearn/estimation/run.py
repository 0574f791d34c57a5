"""What a planner may know about its run: never the circuit, the sampler or the amplitudes."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import TypeAlias, TypeVar

import numpy as np

from qiskit_productlearn._storage import Storable
from qiskit_productlearn.estimation.readout import Readout
from qiskit_productlearn.execution.batch import Batch, Usage

T = TypeVar("T")

# Yields batches, is sent each batch's bits, and returns a T.
Planner: TypeAlias = Generator[Batch, list[np.ndarray], T]


class OutOfShots(Exception):
    """Thrown into a planner in place of the bits of a batch that the budget cannot pay for."""


@dataclass(frozen=True)
class Progress(Storable):
    """One step of a run, as passed to ``callback`` and kept in ``history``.

    Attributes:
        stage: What the learner has just done, in words.
        usage: The cost so far.
        qubits: How many qubits the current candidates span.
        fidelities: Working estimates for those candidates, best first. They steer the search, so
            they lean high and carry no guarantee.
        interval: A confidence interval for OPT, once there is one.
    """

    stage: str
    usage: Usage
    qubits: int = 0
    fidelities: tuple[float, ...] = ()
    interval: tuple[float, float] | None = None


@dataclass
class Run:
    """The state of one learner call. The driver keeps ``usage`` and ``shots_left`` current.

    Attributes:
        readout: The calibration, when the readout is mitigated.
        shots_left: What the budget still allows.
        least_shots: A setting costs this many shots however few it asks for, as under twirling.
        reserve: Shots that the planner holds back for its final estimate. A batch that would eat
            into them gets :class:`OutOfShots`.
    """

    num_qubits: int
    rng: np.random.Generator
    readout: Readout | None = None
    shots_left: float = math.inf
    least_shots: int = 1
    reserve: int = 0
    usage: Usage = field(default_factory=Usage)
    history: list[Progress] = field(default_factory=list)
    listener: Callable[[Progress], object] | None = None

    @property
    def spendable(self) -> float:
        """The most shots that the next batch may ask for."""
        return max(0, self.shots_left - self.reserve)

    def report(
        self,
        stage: str,
        qubits: int = 0,
        fidelities: tuple[float, ...] = (),
        interval: tuple[float, float] | None = None,
    ) -> None:
        """Record a step and tell the listener."""
        self.history.append(Progress(stage, self.usage, qubits, fidelities, interval))
        if self.listener is not None:
            self.listener(self.history[-1])
