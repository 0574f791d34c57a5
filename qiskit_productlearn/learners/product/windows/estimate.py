"""ln F of any product state, from fresh shots in its own basis, however small F is."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from qiskit_productlearn.estimation.fidelity import (
    RESERVE_SHARE,
    Estimate,
    fidelity_shots,
    score_fidelity,
)
from qiskit_productlearn.learners.product.windows.graph import Sweep
from qiskit_productlearn.learners.product.windows.tuning import FINAL_SHOTS, SURVIVORS
from qiskit_productlearn.protocol.batch import Batch, Experiment, Usage
from qiskit_productlearn.protocol.budget import OutOfShots
from qiskit_productlearn.protocol.readout import Readout
from qiskit_productlearn.protocol.run import Planner, Run

APPROXIMATION = (
    "Too few shots read all zeros, so ln F is summed from each qubit's chance of 0 given that "
    "its neighbours read 0. Its interval is approximate: it assumes that far qubits matter little."
)


@dataclass(frozen=True, eq=False)
class LogFidelity:
    """A measured ln F.

    Attributes:
        interval: Its confidence interval, whose lower end may be −∞.
        profile: Each qubit's share of −log₂ F.
        counted: F by the count of all-zero shots, whose interval rests on no locality.
        approximate: Whether ``interval`` is not that of ``counted``: see ``APPROXIMATION``.
    """

    value: float
    interval: tuple[float, float]
    profile: np.ndarray
    counted: Estimate
    approximate: bool

    @property
    def fidelity(self) -> Estimate:
        """The same statement about F."""
        low, high = self.interval
        return Estimate(math.exp(self.value), (math.exp(low), math.exp(high)))


def final_cost(num_qubits: int, epsilon: float, delta: float, guess: float = -math.inf) -> Usage:
    """What :func:`measure_log_fidelity` spends if ln F is near ``guess``; by default, the most."""
    # Enough all-zero shots for a quarter of the width that is allowed, in case the guess is high.
    hits = (8 * ndtri(delta / 2) / (epsilon * num_qubits)) ** 2
    shots = min(FINAL_SHOTS / epsilon, (hits + 1) * math.exp(min(-guess, 100)))
    return Usage(max(math.ceil(shots), fidelity_shots(epsilon, delta)), 1, 1)


def reserve_log_shots(run: Run, epsilon: float, delta: float) -> None:
    """Hold back the shots and the job of :func:`measure_log_fidelity`."""
    most = final_cost(run.num_qubits, epsilon, delta).shots
    # More than a plain fidelity's share, since only a part of the shots serves each factor.
    run.budget.reserve = math.ceil(min(most, 2 * RESERVE_SHARE * run.budget.shots_left))


def measure_log_fidelity(
    run: Run,
    vectors: np.ndarray,
    sweep: Sweep,
    epsilon: float,
    delta: float,
    *,
    guess: float = -math.inf,
) -> Planner[LogFidelity]:
    """Measure ln F in one job, aiming at an interval ε·n wide. This spends the reserve."""
    budget = run.budget
    budget.reserve = 0
    wanted = final_cost(run.num_qubits, epsilon, delta, guess).shots
    shots = int(min(wanted, budget.spendable))
    try:
        if not (shots and budget.jobs_left):
            raise OutOfShots
        ((bits,),) = yield Batch((Experiment(vectors[None]),), shots, independent=True)
    except OutOfShots:
        budget.cut_short = True
        nothing = Estimate(0.0, (0.0, 1.0))
        return LogFidelity(-math.inf, (-math.inf, 0.0), np.zeros(0), nothing, False)
    result = score_log_fidelity(run, bits, sweep, epsilon, delta)
    if result.approximate:
        run.caveat(APPROXIMATION)
    low, high = result.interval
    budget.cut_short |= shots < wanted and high - low > epsilon * run.num_qubits
    return result


def score_log_fidelity(
    run: Run, bits: np.ndarray, sweep: Sweep, epsilon: float, delta: float
) -> LogFidelity:
    """ln F from (shots, n) bits, by counting if that leaves an interval of at most ε·n.

    Otherwise each factor P(0 | the earlier qubits read 0) is conditioned on as many of the nearest
    as the shots allow. What the rest would change is judged by halving their number, and added to
    the interval.
    """
    width, z = epsilon * run.num_qubits, -float(ndtri(delta / 2))
    factors = _Factors(bits, sweep, run.readout)
    for share in SURVIVORS:
        depths = factors.depths(share * len(bits))
        terms, influence, zeros = factors.at(depths)
        if z * np.linalg.norm(influence) <= width / 4:
            break
    value = min(0.0, float(terms.sum()))

    counted = score_fidelity(run, bits, delta)
    floor, ceiling = (math.log(end) if end > 0 else -math.inf for end in counted.interval)
    approximate = ceiling - floor > width
    if approximate:
        rough, rough_influence, _ = factors.at(factors.halved(depths))
        shift = (terms - rough).sum() ** 2 - np.sum((influence - rough_influence) ** 2)
        # A count of no ones does not show that there are none.
        unseen = z**2 / len(bits)
        noise = math.hypot(float(np.linalg.norm(influence)), _calibration_noise(run.readout, bits))
        error = z * noise + math.sqrt(max(0, shift)) + unseen
        low, high = value - error if zeros > z**2 else -math.inf, value + error
        # A count that contradicts the factors shows that far qubits do matter.
        approximate = value - error < ceiling and floor < high
    if approximate:
        floor, ceiling = max(floor, low), min(ceiling, high)
    elif counted.value > 0:
        value = math.log(counted.value)
    value = min(max(floor, value), ceiling)
    # A share below zero is the noise of the readout's correction.
    profile = (-terms).clip(min=1e-12)
    profile *= -value / math.log(2) / profile.sum()
    return LogFidelity(value, (floor, ceiling), profile, counted, approximate)


def _calibration_noise(readout: Readout | None, bits: np.ndarray) -> float:
    """The standard error that the measured flip rates leave in ln F."""
    if readout is None:
        return 0.0
    flips = readout.flips + 1 / readout.shots
    ones = bits.mean(axis=0).clip(max=0.9)
    variances = flips[:, 0] + flips[:, 1] * (ones / (1 - ones)) ** 2
    return math.sqrt(np.sum(variances / (1 - flips.sum(axis=1)) ** 2) / readout.shots)


class _Factors:
    """The chain rule for the chance of all zeros, averaged over a sweep and its reverse."""

    def __init__(self, bits: np.ndarray, sweep: Sweep, readout: Readout | None) -> None:
        self._zeros = np.ascontiguousarray(~bits.astype(bool).T)
        self._scores = self._zeros
        if readout is not None:
            weights = readout.inverse[:, 0].astype(np.float32)
            self._scores = np.where(self._zeros, weights[:, :1], weights[:, 1:])
        self._given = [*enumerate(sweep.earlier), *enumerate(sweep.later)]

    def depths(self, survivors: float) -> list[int]:
        """For each factor, how many of its nearest qubits read 0 together in this many shots."""
        packed = np.packbits(self._zeros, axis=1)
        together = (np.bitwise_and.accumulate(packed[near]) for _, near in self._given)
        return [int(np.sum(np.bitwise_count(rows).sum(axis=1) >= survivors)) for rows in together]

    def halved(self, depths: list[int]) -> list[int]:
        """Half as deep, but for the factors that leave out no qubit and so have no bias."""
        pairs = zip(depths, self._given, strict=True)
        return [depth if depth == len(near) else depth // 2 for depth, (_, near) in pairs]

    def at(self, depths: list[int]) -> tuple[np.ndarray, np.ndarray, float]:
        """Each qubit's term, each shot's effect on their sum, and the fewest zeros behind one."""
        size, shots = self._zeros.shape
        terms, influence, fewest = np.zeros(size), np.zeros(shots), math.inf
        for depth, (qubit, near) in zip(depths, self._given, strict=True):
            given = np.multiply.reduce(self._scores[near[:depth]], dtype=self._scores.dtype)
            both = given * self._scores[qubit]
            # The halves take the bias out of a count's logarithm, and keep it finite.
            total, zeros = (max(0.0, float(part.sum(dtype=float))) + 0.5 for part in (given, both))
            terms[qubit] += math.log(zeros / total) / 2
            influence += both * (0.5 / zeros) - given * (0.5 / total)
            fewest = min(fewest, zeros)
        return terms, influence, fewest
