"""The final fidelity of an answer, from fresh shots in its own basis."""

import math
from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit

from qiskit_productlearn.estimation.intervals import binomial_interval
from qiskit_productlearn.estimation.run import Planner, Run
from qiskit_productlearn.execution.batch import Batch, Experiment

# The first look is sized from a guess and nearly always suffices, so it gets most of delta.
FIRST_LOOK_SHARE = 0.9
# The guess is moved this far towards 1/2, where the variance is largest.
GUESS_MARGIN = 0.04


@dataclass(frozen=True)
class Estimate:
    """A measured fidelity and its confidence interval."""

    value: float
    interval: tuple[float, float]

    @property
    def error(self) -> float:
        """The distance to the farther end of the interval."""
        return max(self.value - self.interval[0], self.interval[1] - self.value)


def fidelity_shots(epsilon: float, delta: float, guess: float = 0.5) -> int:
    """Shots after which the exact interval around a fidelity near ``guess`` is within ε."""
    hardest = min(0.5, max(0.0, min(guess, 1 - guess)) + GUESS_MARGIN)
    shots = math.ceil(1 / epsilon)
    while Estimate(hardest, binomial_interval(hardest * shots, shots, delta)).error > epsilon:
        shots = math.ceil(shots * 1.02)
    return math.ceil(shots * 1.02)


def zero_scores(run: Run, bits: np.ndarray, wires: np.ndarray | None = None) -> np.ndarray:
    """For each shot, an unbiased score of "these wires are all 0", readout corrected."""
    wires = np.arange(run.num_qubits) if wires is None else wires
    if run.readout is None:
        return ~bits[..., wires].any(axis=-1)
    weights = run.readout.inverse[wires, 0]
    return np.where(bits[..., wires], weights[:, 1], weights[:, 0]).prod(axis=-1)


def score_fidelity(run: Run, bits: np.ndarray, delta: float) -> Estimate:
    """The chance of all zeros from (shots, wires) bits; the interval misses with chance ≤ δ."""
    hits = int(zero_scores(run, bits).sum())
    return Estimate(hits / len(bits), binomial_interval(hits, len(bits), delta))


def measure_fidelity(
    run: Run,
    basis: np.ndarray,
    epsilon: float,
    delta: float,
    *,
    guess: float = 0.5,
    stages: tuple[QuantumCircuit, ...] = (),
) -> Planner[Estimate]:
    """Measure the chance that ``stages`` leave the product state ``basis``, to within ε.

    This spends the reserve. If the budget is short the interval is wider, and still holds.
    """
    run.reserve = 0
    experiment = Experiment(basis[None], stages)
    estimate = Estimate(0.0, (0.0, 1.0))
    bits = np.zeros((0, len(basis)), dtype=bool)
    for share, expected in ((FIRST_LOOK_SHARE, guess), (1 - FIRST_LOOK_SHARE, 0.5)):
        shots = int(
            min(fidelity_shots(epsilon, share * delta, expected) - len(bits), run.spendable)
        )
        if estimate.error <= epsilon or shots < 1:
            break
        (fresh,) = yield Batch((experiment,), shots)
        bits = np.concatenate([bits, fresh[0]])
        estimate = score_fidelity(run, bits, share * delta)
    return estimate
