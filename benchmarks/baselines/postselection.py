"""Post-selected tomography: each qubit's state, given that the others read as expected."""

from dataclasses import dataclass

import numpy as np

from benchmarks.baselines.problems import Problem
from benchmarks.baselines.tomography import marginal_tops
from qiskit_productlearn.states.qubits import PAULI_BASES, from_bloch, orthogonal

# A round splits the qubits anew up to this many times, so that no one split biases it.
SPLITS = 4


@dataclass(frozen=True)
class Round:
    """One job. Each part of the qubits in turn is measured along X and Y, and the rest along Z.

    Attributes:
        keep: The weight that a shot keeps for each 1 among the other qubits along Z.
        gain: How far to go towards the state that was measured.
    """

    shots: int
    parts: int = 2
    keep: float = 0.4
    gain: float = 1.0


@dataclass(frozen=True)
class Schedule:
    """Start from ``marginal_shots`` in each of X, Y and Z, and re-centre after each round.

    On a chain, only the qubits within ``reach`` count as the others.
    """

    marginal_shots: int
    rounds: tuple[Round, ...]
    reach: int = 3

    @property
    def jobs(self) -> int:
        return 1 + len(self.rounds)


def plain_schedule(budget: int) -> Schedule:
    """The short form: the marginals, then two rounds on halves."""
    return Schedule(budget // 30, (Round(budget * 2 // 10), Round(budget * 7 // 10)))


def postselect(problem: Problem, schedule: Schedule, rng: np.random.Generator) -> np.ndarray:
    """The (n, 2) vectors that the method ends on."""
    vectors = marginal_tops(problem, schedule.marginal_shots, rng)
    others = problem.neighbours(schedule.reach).astype(np.float32)
    for step in schedule.rounds:
        axes = _axes(problem, step, rng)
        frames = np.stack([vectors, orthogonal(vectors)], axis=1)
        bases = np.einsum("sqi,qij->sqj", PAULI_BASES[axes], frames)
        bits = problem.measure(rng, bases, step.shots // len(axes)).transpose(0, 2, 1)
        ones = (others * (axes == 2)[:, None]) @ bits.astype(np.float32)
        weights = np.exp(np.float32(np.log(step.keep)) * ones)
        kept, down = weights.sum(axis=2), (weights * bits).sum(axis=2)
        along = axes[..., None] == np.arange(3)
        bloch = np.einsum("sq,sqa->qa", kept - 2 * down, along)
        bloch /= np.einsum("sq,sqa->qa", kept, along) + 1e-30
        vectors = np.einsum("qi,qij->qj", from_bloch(bloch * [step.gain, step.gain, 1]), frames)
    return vectors


def _axes(problem: Problem, step: Round, rng: np.random.Generator) -> np.ndarray:
    """(settings, n) axes in the current frame: 0, 1, 2 for X, Y, Z."""
    parts = min(step.parts, step.shots // 2)
    # On a chain, qubits of one part stay as far apart as they can.
    part = np.tile(np.arange(problem.n) % parts, (min(SPLITS, step.shots // (2 * parts)), 1))
    if not problem.chain:
        part = rng.permuted(part, axis=1)
    first = rng.integers(2, size=part.shape)
    return np.vstack(
        [np.where(part == k, axis, 2) for k in range(parts) for axis in (first, 1 - first)]
    )
