"""A platform that knows nothing of Qiskit, for ``StateSource.from_function``."""

import zlib

import numpy as np


class Lab:
    """Samples a state vector exactly. The samples depend only on ``seed`` and on the request."""

    def __init__(self, vector, seed=0, flips=0.0):
        self.vector, self.seed, self.flips = np.asarray(vector, complex), seed, flips
        self.calls = []

    @property
    def shots(self):
        return sum(settings * shots for settings, shots in self.calls)

    def __call__(self, bases, shots):
        self.calls.append((len(bases), shots))
        rng = np.random.default_rng([self.seed, shots, zlib.crc32(bases.tobytes())])
        outcomes = []
        for setting in bases:
            amplitudes = self.vector
            # Each step turns the lowest qubit, and makes it the highest.
            for up, down in setting:
                turn = np.array([[up.conjugate(), down.conjugate()], [-down, up]])
                amplitudes = turn @ amplitudes.reshape(-1, 2).T
            chances = abs(amplitudes.ravel()) ** 2
            outcomes.append(rng.choice(len(chances), shots, p=chances / chances.sum()))
        bits = np.array(outcomes)[..., None] >> np.arange(bases.shape[1]) & 1
        return bits ^ (rng.random(bits.shape) < self.flips)
