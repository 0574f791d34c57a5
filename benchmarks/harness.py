"""Randomly rotated reference states with exact fidelities, and tools that the scripts share.

The optima come from closed forms or from the plain solvers below, never from the package's own.
"""

import argparse
import functools
import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import random_unitary
from qiskit.synthesis import OneQubitEulerDecomposer
from scipy.optimize import minimize

from benchmarks.fast_sampler import FastSampler, flatten, sample_chain, simulate
from qiskit_productlearn.circuits import examples
from qiskit_productlearn.execution.source import StateSource
from qiskit_productlearn.states.product import ProductState
from qiskit_productlearn.states.qubits import orthogonal, random_vectors

# Tuning used seeds below this.
FIRST_SEED = 1000
SOLVER_STARTS = 200
SOLVER_SWEEPS = 300
RANDOM_CIRCUIT_DEPTH = 4


def seeds(count: int) -> range:
    """Seeds to report on."""
    return range(FIRST_SEED, FIRST_SEED + count)


def random_circuit(n: int, seed: int, depth: int = RANDOM_CIRCUIT_DEPTH) -> QuantumCircuit:
    """Brickwork layers of Haar-random two-qubit gates."""
    rng = np.random.default_rng(seed)
    circuit = QuantumCircuit(n)
    for layer in range(depth):
        for qubit in range(layer % 2, n - 1, 2):
            circuit.unitary(random_unitary(4, rng), [qubit, qubit + 1])
    return circuit.decompose()


# States that do not depend on the seed: the circuit, and OPT where it has a closed form.
FIXED = {
    "product": (QuantumCircuit, lambda n: 1.0),
    "trap": (examples.trap, None),
    "ghz": (examples.ghz, lambda n: 0.5 if n > 1 else 1.0),
    "w": (examples.w, lambda n: examples.dicke_optimum(n, 1)),
    "dicke": (lambda n, k=2: examples.dicke(n, k), lambda n, k=2: examples.dicke_optimum(n, k)),
    "decoy": (examples.decoy, None),
    "cluster": (examples.cluster, examples.cluster_optimum),
    "ring5": (lambda n: examples.ring5(), lambda n: examples.RING5_OPTIMUM),
    "higuchi_sudbery": (
        lambda n: examples.higuchi_sudbery(),
        lambda n: examples.HIGUCHI_SUDBERY_OPTIMUM,
    ),
    "ising": (lambda n, h=1: examples.ising(n, h), lambda n, h=1: examples.ising_optimum(n, h)),
}
RANDOM = {"three": examples.three, "symmetric": examples.random_symmetric, "random": random_circuit}
SYMMETRIC = {"trap", "decoy", "symmetric"}


@dataclass(frozen=True, eq=False)
class Case:
    """A reference state after a random rotation of every qubit.

    Attributes:
        tensors: The exact state, as right-canonical (left, 2, right) arrays.
        rotations: The (n, 2, 2) unitaries that were applied.
        branches: The product states that ``three`` superposes, rotated and heaviest first.
    """

    name: str
    seed: int
    circuit: QuantumCircuit
    tensors: list[np.ndarray]
    rotations: np.ndarray
    branches: tuple[ProductState, ...]
    find_opt: Callable[[], float]

    @property
    def n(self) -> int:
        return self.circuit.num_qubits

    @functools.cached_property
    def opt(self) -> float:
        """The best fidelity of any product state."""
        return self.find_opt()

    def fidelity(self, state: ProductState | np.ndarray) -> float:
        """The exact fidelity of a product state, or of its (n, 2) unit vectors."""
        return float(fidelities(self.tensors, np.asarray(getattr(state, "vectors", state))))

    def gap(self, state: ProductState | np.ndarray) -> float:
        """OPT less the exact fidelity."""
        return self.opt - self.fidelity(state)

    def measure(self, rng: np.random.Generator, bases: np.ndarray, shots: int) -> np.ndarray:
        """(settings, shots, n) bits in these bases."""
        frames = np.stack([bases, orthogonal(bases)], axis=-2).conj()
        bits = np.zeros((self.n, len(bases) * shots), dtype=bool)
        sample_chain(*flatten(self.tensors), frames, shots, rng, bits)
        return bits.T.reshape(len(bases), shots, -1)

    def source(self, **options) -> StateSource:
        """Copies of the state from a freshly seeded :class:`FastSampler`."""
        return StateSource(
            self.circuit, FastSampler(np.random.default_rng([self.seed, 2])), **options
        )


def case(name: str, n: int | None = None, seed: int = 0, **options) -> Case:
    """The state ``name``, a key of FIXED or RANDOM, on n qubits.

    Options are ``k`` for dicke (2), ``h`` for ising (1) and ``depth`` for random (4).
    """
    plain, tensors, find_opt = _unrotated(name, n, seed if name in RANDOM else None, **options)
    rng = np.random.default_rng([seed, 1])
    rotations = np.array([random_unitary(2, rng).data for _ in tensors])
    circuit = plain.copy()
    for qubit, rotation in enumerate(rotations):
        circuit.u(*OneQubitEulerDecomposer("U").angles(rotation), qubit)
    branches = tuple(
        ProductState(np.einsum("qij,qj->qi", rotations, vectors))
        for vectors in (_branches(n, seed) if name == "three" else ())
    )
    tensors = [rotation @ tensor for rotation, tensor in zip(rotations, tensors, strict=True)]
    return Case(name, seed, circuit, tensors, rotations, branches, find_opt)


@functools.lru_cache(maxsize=64)
def _unrotated(name: str, n: int, seed: int | None, **options):
    if name in RANDOM:
        circuit, closed_form = RANDOM[name](n, seed, **options), None
    else:
        make, closed_form = FIXED[name]
        circuit = make(n, **options)
    tensors = simulate(circuit)

    @functools.cache
    def find_opt() -> float:
        if closed_form:
            return closed_form(n, **options)
        if name in SYMMETRIC and n > 2:
            return symmetric_optimum(tensors)
        starts = random_vectors(np.random.default_rng(0), SOLVER_STARTS, n, 2)
        if name == "three":
            starts = np.concatenate([_branches(n, seed), starts[: SOLVER_STARTS // 10]])
        return float(fidelities(tensors, alternating_ascent(tensors, starts)).max())

    return circuit, tensors, find_opt


def _branches(n: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return np.array([ProductState.random(n, rng).vectors for _ in range(3)])


def fidelities(tensors: Sequence[np.ndarray], vectors: np.ndarray) -> np.ndarray:
    """The exact fidelities of product states, given as (..., n, 2) unit vectors."""
    bras = vectors.conj().reshape(-1, *vectors.shape[-2:])
    left = np.ones((len(bras), 1))
    for site, tensor in enumerate(tensors):
        left = _absorb(left, tensor, bras[:, site])
    return abs(left.reshape(vectors.shape[:-2])) ** 2


def _absorb(edge: np.ndarray, tensor: np.ndarray, bras: np.ndarray) -> np.ndarray:
    return bras[:, :1] * (edge @ tensor[:, 0]) + bras[:, 1:] * (edge @ tensor[:, 1])


def alternating_ascent(
    tensors: Sequence[np.ndarray], starts: np.ndarray, sweeps: int = SOLVER_SWEEPS
) -> np.ndarray:
    """From (starts, n, 2) vectors, set each qubit in turn to its best state given the others."""
    vectors, best = starts.copy(), 0.0
    for _ in range(sweeps):
        rights = [np.ones((len(vectors), 1))]
        for site in range(len(tensors) - 1, 0, -1):
            rights.append(_absorb(rights[-1], tensors[site].T, vectors[:, site].conj()))
        left = rights[0]
        for site, tensor in enumerate(tensors):
            field = np.einsum("sdr,sr->sd", np.tensordot(left, tensor, 1), rights.pop())
            vectors[:, site] = field / np.linalg.norm(field, axis=1, keepdims=True)
            left = _absorb(left, tensor, vectors[:, site].conj())
        previous, best = best, abs(left[:, 0]) ** 2
        if np.max(best - previous) < 1e-11:
            break
    return vectors


def symmetric_optimum(tensors: Sequence[np.ndarray]) -> float:
    """OPT of a symmetric state of three or more qubits, whose best product state is symmetric."""

    def value(angles: np.ndarray) -> np.ndarray:
        polar, azimuth = angles
        qubit = np.stack([np.cos(polar / 2), np.sin(polar / 2) * np.exp(1j * azimuth)], axis=-1)
        return fidelities(
            tensors, np.broadcast_to(qubit[..., None, :], (*polar.shape, len(tensors), 2))
        )

    grid = np.mgrid[0 : math.pi : 61j, 0 : 2 * math.pi : 60j].reshape(2, -1)
    # The best point of each latitude, so that a peak at a pole does not take every start.
    scores = value(grid).reshape(61, 60)
    starts = (60 * np.arange(61) + scores.argmax(axis=1))[np.argsort(-scores.max(axis=1))[:6]]
    return max(-float(minimize(lambda x: -value(x), grid[:, i], tol=1e-7).fun) for i in starts)


def timed(function, *args, clock=time.process_time, **options):
    start = clock()
    return function(*args, **options), clock() - start


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as ``rows`` yields it."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)


def _cell(value: object) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return f"{value:,}"
    return str(value)


def successes(outcomes: Iterable[bool]) -> str:
    """Outcomes as "9/10"."""
    outcomes = list(outcomes)
    return f"{sum(map(bool, outcomes))}/{len(outcomes)}"


def run_script(
    main: Callable[[bool], None], published: Callable[[Path], None] | None = None
) -> None:
    """Call ``main(quick)``, or ``published(folder)``, as the command line asks."""
    parser = argparse.ArgumentParser(description=main.__globals__["__doc__"])
    parser.add_argument("--quick", action="store_true", help="a few small cases, to check it runs")
    if published:
        parser.add_argument(
            "--published", type=Path, metavar="FOLDER", help="analyse other people's records only"
        )
    arguments = parser.parse_args()
    if published and arguments.published:
        published(arguments.published)
    else:
        main(arguments.quick)
