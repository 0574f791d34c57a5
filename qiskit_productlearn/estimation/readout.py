"""Per-qubit readout calibration."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Readout:
    """Measured flip rates: ``flips[q, b]`` is how often qubit q in state b read as 1 − b."""

    flips: np.ndarray
    shots: int

    @property
    def inverse(self) -> np.ndarray:
        """An (n, 2, 2) array: ``inverse[q, b, seen]`` is unbiased for "qubit q was in state b"."""
        zero, one = self.flips.T
        return np.linalg.inv(np.array([[1 - zero, one], [zero, 1 - one]]).transpose(2, 0, 1))
