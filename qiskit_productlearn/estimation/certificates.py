"""Finite-sample bounds on the quantities that bound OPT. docs/guarantees.md has the proofs.

Both bounds use the same idea. The quantity is a maximum, reached at some fixed if unknown point.
The estimate's maximum is at least its value at that point, which is a plain mean of independent
shots. So one scalar Bernstein bound does, with no net and no factor for the dimension.
"""

import math
from dataclasses import dataclass

import numpy as np

from qiskit_productlearn.estimation.intervals import (
    bernstein_deviation,
    binomial_interval,
    binomial_upper,
    bounded_mean_upper,
)
from qiskit_productlearn.estimation.run import Planner, Run
from qiskit_productlearn.estimation.scheme import Root, layer_frame
from qiskit_productlearn.estimation.tomography import outcome_signs
from qiskit_productlearn.execution.batch import Batch, Experiment
from qiskit_productlearn.states.qubits import displace


def tomography_deviation(run: Run, qubits: np.ndarray, shots: int, delta: float) -> float:
    """How far the tomography of ``qubits`` can understate the fidelity of one product state."""
    if run.readout is None:
        # A shot scores ∏(1 + 3r·s)/2, whose mean square is at most 1.5ᵏ(1 + 2F)/3.
        top = 1.5 ** len(qubits)
        worst = min(1.0, top / 3)
        variance = top * (1 + 2 * worst) / 3 - worst**2
        return bernstein_deviation(variance, 1.5 * 2 ** len(qubits), shots, delta)

    # The corrected signs are as large as ``gain``, and the calibration's error moves the mean of a
    # qubit's factor by at most ``drift``.
    gain = abs(outcome_signs(run, qubits)).max(axis=1)
    flips, calibration = run.readout.flips[qubits], run.readout.shots
    share = delta / (8 * len(qubits))
    above = binomial_upper(flips * calibration, calibration, share) - flips
    below = binomial_upper((1 - flips) * calibration, calibration, share) - (1 - flips)
    drift = math.sqrt(3) * np.maximum(above, below).max(axis=1) / (1 - flips.sum(axis=1))
    variance = float(np.prod(3 * (1 + gain**2) / 4 + drift))
    reach = 2 * float(np.prod((1 + 3 * gain) / 2))
    return bernstein_deviation(variance, reach, shots, delta / 2) + float(np.prod(1 + drift)) - 1


@dataclass(frozen=True, eq=False)
class Slope:
    """Bounds at one root that hold together.

    Attributes:
        z_norm: An upper bound on ‖z‖.
        fidelity: An interval for the root's fidelity.
        bits: The (shots, qubits) outcomes in the root's own basis.
    """

    z_norm: float
    fidelity: tuple[float, float]
    bits: np.ndarray


def measure_slope(run: Run, root: Root, groups: int, shots: int, delta: float) -> Planner[Slope]:
    """Bound ‖z‖ from 2·groups + 1 fixed settings of ``shots`` each.

    One group of qubits at a time is measured along X or Y, and a shot counts if the others all
    read 0. That ignores the rest of the group instead of projecting it, and the shots in the
    root's basis bound the resulting bias. Unlike a survey's, these shots are all independent.
    """
    parts = np.array_split(np.arange(len(root.qubits)), groups)
    z = np.zeros((2 * groups + 1, run.num_qubits), dtype=complex)
    for index, part in enumerate(parts):
        z[2 * index : 2 * index + 2, root.qubits[part]] = [[1], [1j]]
    (bits,) = yield Batch((Experiment(displace(layer_frame([root], run.num_qubits), z)),), shots)
    bits = bits[..., root.qubits]

    power = 0.0
    for index, across in enumerate(bits[:-1]):
        inside = _inside(across, parts[index // 2])
        power += float(np.sum(((len(inside) / 2 - inside.sum(axis=0)) / len(across)) ** 2))
    own = bits[-1]
    bias, variance = leakage(own, groups, delta / 3)
    deviation = bernstein_deviation(variance, math.sqrt(len(parts[0])), len(own), delta / 3)
    fidelity = binomial_interval(int(np.sum(~own.any(axis=1))), len(own), delta / 3)
    return Slope(math.sqrt(power) + deviation + bias, fidelity, own)


def leakage(bits: np.ndarray, groups: int, delta: float) -> tuple[float, float]:
    """Upper bounds on the bias and the variance in :func:`measure_slope`, from Z-basis bits."""
    squared_bias = variance = 0.0
    share = delta / (2 * groups)
    for part in np.array_split(np.arange(bits.shape[1]), groups):
        weights = _inside(bits, part).sum(axis=1)
        occupied = float(binomial_upper(np.count_nonzero(weights), len(bits), share))
        heavy = weights[weights > 1].sum() / (len(part) * len(bits))
        heavy = len(part) * bounded_mean_upper(heavy, len(bits), share) if len(part) > 1 else 0.0
        squared_bias += occupied * heavy
        spread = (1 + math.sqrt(6 * occupied + 4 * heavy)) ** 2
        variance = max(variance, min(len(part), spread) / 4)
    return math.sqrt(squared_bias), variance


def _inside(bits: np.ndarray, part: np.ndarray) -> np.ndarray:
    """The bits on ``part`` of the shots that read 0 everywhere else."""
    return bits[~np.delete(bits, part, axis=1).any(axis=1)][:, part]
