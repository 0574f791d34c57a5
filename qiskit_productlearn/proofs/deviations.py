"""Finite-sample bounds on the quantities that bound OPT. docs/guarantees.md has the proofs.

Both bounds use the same idea. The quantity is a maximum, reached at some fixed if unknown point.
The estimate's maximum is at least its value at that point, which is a plain mean of independent
shots. So one scalar Bernstein bound does, with no net and no factor for the dimension.
"""

import math

import numpy as np

from qiskit_productlearn.proofs.intervals import (
    bernstein_deviation,
    binomial_upper,
    bounded_mean_upper,
)
from qiskit_productlearn.protocol.readout import Readout


def tomography_deviation(
    readout: Readout | None, qubits: np.ndarray, shots: int, delta: float
) -> float:
    """How far the tomography of ``qubits`` can understate the fidelity of one product state."""
    if readout is None:
        # A shot scores ∏(1 + 3r·s)/2, whose mean square is at most 1.5ᵏ(1 + 2F)/3.
        top = 1.5 ** len(qubits)
        worst = min(1.0, top / 3)
        variance = top * (1 + 2 * worst) / 3 - worst**2
        return bernstein_deviation(variance, 1.5 * 2 ** len(qubits), shots, delta)

    # The corrected signs are as large as ``gain``, and the calibration's error moves the mean of a
    # qubit's factor by at most ``drift``.
    gain = abs(readout.inverse[qubits, 0] - readout.inverse[qubits, 1]).max(axis=1)
    flips, calibration = readout.flips[qubits], readout.shots
    share = delta / (8 * len(qubits))
    above = binomial_upper(flips * calibration, calibration, share) - flips
    below = binomial_upper((1 - flips) * calibration, calibration, share) - (1 - flips)
    drift = math.sqrt(3) * np.maximum(above, below).max(axis=1) / (1 - flips.sum(axis=1))
    variance = float(np.prod(3 * (1 + gain**2) / 4 + drift))
    reach = 2 * float(np.prod((1 + 3 * gain) / 2))
    return bernstein_deviation(variance, reach, shots, delta / 2) + float(np.prod(1 + drift)) - 1


def leakage(bits: np.ndarray, groups: int, delta: float) -> tuple[float, float]:
    """Upper bounds on the bias and the variance in a measured slope, from Z-basis bits."""
    squared_bias = variance = 0.0
    share = delta / (2 * groups)
    for part in np.array_split(np.arange(bits.shape[1]), groups):
        weights = inside(bits, part).sum(axis=1)
        occupied = float(binomial_upper(np.count_nonzero(weights), len(bits), share))
        heavy = weights[weights > 1].sum() / (len(part) * len(bits))
        heavy = len(part) * bounded_mean_upper(heavy, len(bits), share) if len(part) > 1 else 0.0
        squared_bias += occupied * heavy
        spread = (1 + math.sqrt(6 * occupied + 4 * heavy)) ** 2
        variance = max(variance, min(len(part), spread) / 4)
    return math.sqrt(squared_bias), variance


def inside(bits: np.ndarray, part: np.ndarray) -> np.ndarray:
    """The bits on ``part`` of the shots that read 0 everywhere else."""
    return bits[~np.delete(bits, part, axis=1).any(axis=1)][:, part]
