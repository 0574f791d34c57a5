"""ln F as the windows predict it, and the search for its highest peak."""

import numpy as np
from scipy.optimize import minimize

from qiskit_productlearn.learners.product.windows.graph import Sweep
from qiskit_productlearn.learners.product.windows.marginals import Marginals
from qiskit_productlearn.learners.product.windows.tuning import BEAM, CLIMB_STEPS, STARTS, WINDOW


class WindowLandscape:
    """The sum over qubits of ln P(0 | the nearest earlier qubits read 0), for Bloch vectors."""

    def __init__(self, marginals: Marginals, sweep: Sweep) -> None:
        size = len(sweep.order)
        self._order = sweep.order
        windows = [np.append(near[: WINDOW - 1], qubit) for qubit, near in enumerate(sweep.earlier)]
        # Short windows are padded with an extra qubit n, whose Bloch vector has no effect.
        self._windows = np.full((size, WINDOW), size)
        self._tensors = np.zeros((size, 4**WINDOW))
        for qubit, marginal in enumerate(map(marginals.of, windows)):
            self._windows[qubit, -marginal.ndim :] = windows[qubit]
            self._tensors[qubit, : marginal.size] = marginal.ravel() / marginal.size**0.5
        # About the noise of a window's probabilities. Without it, noise makes false peaks.
        self._floor = marginals.total**-0.5

    def terms(self, bloch: np.ndarray) -> np.ndarray:
        """Each qubit's term, as (states, n), for (states, n, 3) unit vectors."""
        factors = self._factors(bloch)
        return self._conditional(self._partials(factors)[-1], factors[-1])[0].T

    def value(self, bloch: np.ndarray) -> float:
        """The predicted ln F of (n, 3) unit vectors."""
        return float(self.terms(bloch[None]).sum())

    def summit(self, rng: np.random.Generator, known: np.ndarray | None = None) -> np.ndarray:
        """The best (n, 3) Bloch vectors found from random starts, and from a ``known`` state."""
        states = rng.normal(size=(STARTS, len(self._order), 3))
        if known is not None:
            states[0] = known
        states = self.climb(states)
        while len(states) > 1:
            pairs = states.reshape(-1, 2, *states.shape[1:])
            states = self.climb(np.array([self.splice(pair) for pair in pairs]))
        return states[0]

    def climb(self, states: np.ndarray) -> np.ndarray:
        """Move (states, n, 3) directions uphill."""

        def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
            points = flat.reshape(states.shape)
            lengths = np.linalg.norm(points, axis=-1, keepdims=True)
            bloch = points / lengths
            value, slope = self.value_and_slope(bloch)
            return -value, ((bloch * np.vecdot(bloch, slope)[..., None] - slope) / lengths).ravel()

        options = {"maxfun": CLIMB_STEPS, "ftol": 1e-6}
        found = minimize(loss, _unit(states).ravel(), jac=True, method="L-BFGS-B", options=options)
        return _unit(found.x.reshape(states.shape))

    def value_and_slope(self, bloch: np.ndarray) -> tuple[float, np.ndarray]:
        """The sum of all the states' terms, and its gradient."""
        factors = self._factors(bloch)
        partials = self._partials(factors)
        terms, by_zero, by_one = self._conditional(partials[-1], factors[-1])
        slope = np.zeros((bloch.shape[1] + 1, len(bloch), 4))
        slope[:-1] = (by_zero - by_one)[..., None] * partials[-1]
        later = (by_zero - by_one)[..., None] * factors[-1]
        later[..., 0] = by_zero + by_one
        for slot in range(WINDOW - 2, -1, -1):
            if slot:
                block = partials[slot].reshape(*later.shape[:2], 4, -1)
                pull = (block @ later[..., None])[..., 0]
                later = (factors[slot][..., None] * later[:, :, None]).reshape(*later.shape[:2], -1)
            else:
                pull = later @ self._tensors.reshape(len(later), 4, -1).swapaxes(1, 2)
            np.add.at(slope, self._windows[:, slot], pull)
        return float(terms.sum()), slope[:-1, :, 1:].swapaxes(0, 1)

    def splice(self, pair: np.ndarray) -> np.ndarray:
        """The best way to take each qubit from one of two states, by dynamic programming.

        On a line this is exact. On a wide graph only the best partial choices are kept.
        """
        size = len(self._order)
        factors = self._factors(pair)
        table = self._tensors[:, None]
        for factor in factors[:-1]:
            table = factor[:, None] @ table.reshape(size, -1, 4, table.shape[-1] // 4)
        tables = self._conditional(table.reshape(size, -1, 1, 4), factors[-1][:, None])[0]
        # The step after which each qubit's choice no longer matters.
        last_use = np.zeros(size + 1, dtype=int)
        for step, qubit in enumerate(self._order):
            last_use[self._windows[qubit]] = step
        choices, scores = np.zeros((1, size + 1), dtype=np.uint8), np.zeros(1)
        places = 1 << np.arange(WINDOW)[::-1]
        for step, qubit in enumerate(self._order):
            choices, scores = np.repeat(choices, 2, axis=0), np.repeat(scores, 2)
            choices[1::2, qubit] = 1
            scores += tables[qubit].ravel()[choices[:, self._windows[qubit]] @ places]
            ranked = np.argsort(-scores, kind="stable")
            keys = np.packbits(choices[ranked] & (last_use > step), axis=1)
            firsts = np.unique(keys.view(f"V{keys.shape[1]}").ravel(), return_index=True)[1]
            kept = ranked[np.sort(firsts)[:BEAM]]
            choices, scores = choices[kept], scores[kept]
        states = np.array([pair[choices[0, :size], np.arange(size)], *pair])
        return states[self.terms(states).sum(axis=1).argmax()]

    def _factors(self, bloch: np.ndarray) -> np.ndarray:
        """(1, x, y, z) for each slot of each window, as (slots, n, states, 4)."""
        padded = np.ones((bloch.shape[1] + 1, len(bloch), 4))
        padded[:-1, :, 1:] = bloch.swapaxes(0, 1)
        return padded[self._windows.T]

    def _partials(self, factors: np.ndarray) -> list[np.ndarray]:
        """The tensors with 0, 1, … slots contracted, until only each window's own qubit is left."""
        size, count = factors.shape[1:3]
        partials = [self._tensors, factors[0] @ self._tensors.reshape(size, 4, -1)]
        for factor in factors[1:-1]:
            partials.append(
                (factor[:, :, None] @ partials[-1].reshape(size, count, 4, -1))[:, :, 0]
            )
        return partials

    def _conditional(self, state: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, ...]:
        """ln P(0) of a sub-normalised qubit, and its slopes in the weights of 0 and of 1."""
        zero = np.vecdot(state, factor)
        weights = np.array([zero, 2 * state[..., 0] - zero])
        roots = np.hypot(weights, self._floor)
        positive = weights + roots
        total = positive.sum(axis=0)
        by_zero, by_one = positive[1] / total / roots
        return np.log(positive[0] / total), by_zero, -by_one


def _unit(points: np.ndarray) -> np.ndarray:
    return points / np.linalg.norm(points, axis=-1, keepdims=True)
