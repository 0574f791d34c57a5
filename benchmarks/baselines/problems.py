"""The states on which the methods are compared, in one form."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from benchmarks import families
from benchmarks.fast_sampler import flatten, sample_chain
from benchmarks.harness import alternating_ascent, case, fidelities
from benchmarks.shallow_states import shallow
from qiskit_productlearn import MatrixProductState
from qiskit_productlearn.states.qubits import orthogonal

# The default call's epsilon, and what it aims at in ln F for each qubit where the overlap is small.
EPSILON, LOG_GOAL = 0.02, 0.005
# Below this OPT almost any answer would be within epsilon.
LEAST_OPT = 0.05
CHAINS = ("efficient_su2", "quench", "xy")
# Chains are cut to this bond, so that tuning can afford them. OPT is that of the cut state.
CHAIN_BOND = 8


@dataclass(frozen=True, eq=False)
class Problem:
    """A pure state, as right-canonical tensors.

    Attributes:
        chain: Whether it is a shallow state on a line. Every method is then told so, and the gap
            is that of ln F for each qubit.
    """

    tensors: list[np.ndarray]
    opt: float
    chain: bool = False

    @property
    def n(self) -> int:
        return len(self.tensors)

    @property
    def goal(self) -> float:
        """The largest gap that counts as a success."""
        return LOG_GOAL if self.chain else EPSILON

    @functools.cached_property
    def flat(self) -> tuple[np.ndarray, np.ndarray]:
        return flatten(self.tensors)

    def fidelity(self, vectors: np.ndarray) -> float:
        return float(fidelities(self.tensors, vectors))

    def gap(self, vectors: np.ndarray) -> float:
        found = self.fidelity(vectors)
        return np.log(self.opt / (found + 1e-300)) / self.n if self.chain else self.opt - found

    def neighbours(self, reach: int) -> np.ndarray:
        """An (n, n) mask of the other qubits: on a chain, only those within ``reach``."""
        distances = abs(np.subtract.outer(*[np.arange(self.n)] * 2))
        return (distances > 0) & (distances <= (reach if self.chain else self.n))

    def measure(self, rng: np.random.Generator, bases: np.ndarray, shots: int) -> np.ndarray:
        """(settings, shots, n) bits in these bases."""
        frames = np.stack([bases, orthogonal(bases)], axis=-2).conj()
        bits = np.zeros((self.n, len(bases) * shots), dtype=bool)
        sample_chain(*self.flat, frames, shots, rng, bits)
        return bits.T.reshape(len(bases), shots, -1)


def _in_turn(members: tuple, seed: int):
    return members[seed % len(members)]


def _held_out(n: int, seed: int) -> Problem:
    state = families.draw(_in_turn(families.HELD_OUT, seed), n, seed)
    return Problem(list(MatrixProductState.from_statevector(state.vector).tensors), state.opt)


def _chain(n: int, seed: int) -> Problem:
    state = shallow(_in_turn(CHAINS, seed), n, seed)
    tensors = list(MatrixProductState(state.tensors).compress(CHAIN_BOND).tensors)
    peak = alternating_ascent(tensors, state.peak[None])[0]
    return Problem(tensors, float(fidelities(tensors, peak)), chain=True)


MIXES: dict[str, Callable[[int, int], Problem]] = {"ordinary": _held_out, "shallow": _chain}


@functools.cache
def problem(state: str, seed: int) -> Problem:
    """``state`` is a reference state or a key of MIXES, and its qubits: "w 8", "ordinary 12"."""
    name, n = state.split()
    if name in MIXES:
        return MIXES[name](int(n), seed)
    reference = case(name, int(n), seed)
    return Problem(reference.tensors, reference.opt)


def problems(state: str, first_seed: int, count: int) -> dict[int, Problem]:
    """The first ``count`` seeds whose state is a real test, with their states."""
    drawn = ((seed, problem(state, seed)) for seed in itertools.count(first_seed))
    return dict(
        itertools.islice(((s, p) for s, p in drawn if p.chain or p.opt >= LEAST_OPT), count)
    )
