"""The state that the product-state learners share while they search."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from qiskit_productlearn.estimation.probes import Probe, probe
from qiskit_productlearn.estimation.run import Planner, Run
from qiskit_productlearn.estimation.scheme import Root, Scheme, Survey
from qiskit_productlearn.states.qubits import PAULI_BASES

T = TypeVar("T")

# Under a budget a coarse job takes at most this share of what is left.
JOB_SHARE = 0.25
# A job that ends the search may take nearly all; rounding up to whole settings needs the rest.
LAST_JOB_SHARE = 0.95
# With fewer shots than this a measurement tells the search nothing.
MIN_SHOTS = 24


@dataclass
class Search:
    """A search in progress.

    Attributes:
        epsilon: How far below the optimum the search may end.
        delta: The chance of ending farther below that the search plans for.
        best: The (n, 2) vectors to return if the budget ran out now.
        fidelity: A working estimate of their fidelity.
        cut_short: Whether the budget has reduced any measurement.
    """

    run: Run
    scheme: Scheme
    epsilon: float
    delta: float
    best: np.ndarray = field(init=False)
    fidelity: float = 0.5
    cut_short: bool = False
    _limit: float = math.inf

    def __post_init__(self) -> None:
        self.best = np.tile(PAULI_BASES[2], (self.run.num_qubits, 1))

    @contextlib.contextmanager
    def within(self, share: float) -> Iterator[None]:
        """Let a phase of the search plan for only this share of what is left."""
        outer = self._limit
        self._limit = self.run.usage.shots + share * self.room
        try:
            yield
        finally:
            self._limit = outer

    @property
    def room(self) -> float:
        """The shots that the present phase has left."""
        return max(0, min(self.run.spendable, self._limit - self.run.usage.shots))

    def how_many(self, wanted: int, shots: float, share: float) -> int:
        """How many of ``wanted`` measurements of ``shots`` each fit in a share of the room."""
        count = int(min(wanted, share * self.room / shots))
        self.cut_short |= count < wanted
        return count

    def afford(self, shots: float, layers: int = 1, share: float = JOB_SHARE) -> int:
        """The shots that each of ``layers`` measurements gets, when it would like ``shots``."""
        allowed = min(shots, share * self.room / layers)
        self.cut_short |= allowed < shots
        return max(MIN_SHOTS, int(allowed))

    def survey(
        self,
        groups: Sequence[Sequence[Root]],
        shots: float,
        max_weight: int,
        share: float = JOB_SHARE,
    ) -> Planner[list[list[Survey]]]:
        """Survey the roots of each block, in one job. Different blocks share their shots."""
        each = self.afford(shots, max(map(len, groups)), share)
        return _across_blocks(
            groups, lambda layers: self.scheme.survey(self.run, layers, each, max_weight)
        )

    def probe(
        self, groups: Sequence[Sequence[Root]], shots: float, share: float = JOB_SHARE
    ) -> Planner[list[list[Probe]]]:
        """Measure the fidelity of the roots of each block directly, in one job."""
        each = self.afford(shots, max(1, *map(len, groups)), share)
        return _across_blocks(groups, lambda layers: probe(self.run, layers, each))


def _across_blocks(
    groups: Sequence[Sequence[Root]], measure: Callable[[list[list[Root]]], Planner[list[list[T]]]]
) -> Planner[list[list[T]]]:
    """Measure the k-th roots of all blocks as one layer, and sort the answers back by block."""
    layers = [[root for root in row if root is not None] for row in itertools.zip_longest(*groups)]
    answers = [iter(row) for row in (yield from measure(layers))] if layers else []
    return [[next(answers[k]) for k in range(len(group))] for group in groups]


def halves(num_qubits: int, depth: int) -> list[np.ndarray]:
    """The blocks left after halving the qubits ``depth`` times."""
    blocks = [np.arange(num_qubits)]
    for _ in range(depth):
        blocks = [half for block in blocks for half in np.array_split(block, 2) if len(half)]
    return blocks


def depth_for(num_qubits: int, block_size: int) -> int:
    """The fewest halvings that leave no block larger than ``block_size``."""
    return (math.ceil(num_qubits / block_size) - 1).bit_length()
