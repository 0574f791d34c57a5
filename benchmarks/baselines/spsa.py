"""Re-implementations of complex SPSA (arXiv:2110.03709) and its local-cost variant (2304.13388).

The all-zeros frequency is a binomial draw from the exact fidelity, which is exactly what a
noiseless sampler gives. The local cost has its exact mean and variance.
"""

import functools
from dataclasses import dataclass

import numba
import numpy as np

from benchmarks.baselines.problems import Problem
from benchmarks.baselines.tomography import marginal_tops
from qiskit_productlearn.states.qubits import PAULIS, random_vectors

PROBE_DECAY = 0.101
PERTURBATIONS = np.array([1, 1j, -1, -1j])
# The local cost draws at most this many shots, and scales their noise to the number asked for.
DRAWN_SHOTS = 2
# How fast the running mean of the cost forgets.
FORGETTING = 0.02


@dataclass(frozen=True)
class Stage:
    """Iteration k measures twice, ``shots`` times each, a distance probe/(k+1)^0.101 either way.

    It then moves by step/(k+1+delay)^decay times the gradient. The defaults are the published ones.

    Attributes:
        floor: If positive, the step is also divided by this plus the running mean of the cost, so
            that one gain suits high and low fidelities.
    """

    iterations: int = 150
    shots: int = 8192
    step: float = 3.0
    probe: float = 0.1
    decay: float = 0.602
    delay: float = 0.0
    floor: float = 0.0


@dataclass(frozen=True)
class Settings:
    """Each start runs ``local``, if given, then ``main``; ``final_shots`` each pick the best.

    With ``marginal_shots`` in each of X, Y and Z, each start is a fresh estimate of the marginals'
    top eigenvectors, and else it is random.
    """

    main: Stage = Stage()
    local: Stage | None = None
    starts: int = 5
    final_shots: int = 8192
    marginal_shots: int = 0

    @property
    def shots(self) -> int:
        climb = sum(2 * stage.iterations * stage.shots for stage in self._stages)
        return self.starts * (
            3 * self.marginal_shots + climb + (self.starts > 1) * self.final_shots
        )

    @property
    def jobs(self) -> int:
        """With both measurements of an iteration, and all starts, in one job."""
        iterations = sum(stage.iterations for stage in self._stages)
        return bool(self.marginal_shots) + iterations + (self.starts > 1)

    @property
    def _stages(self) -> list[Stage]:
        return [stage for stage in (self.local, self.main) if stage]


def spsa(problem: Problem, settings: Settings, rng: np.random.Generator) -> np.ndarray:
    """The (n, 2) vectors that the method ends on."""
    starts = random_vectors(rng, settings.starts, problem.n, 2)
    for vectors in starts:
        if settings.marginal_shots:
            vectors[:] = marginal_tops(problem, settings.marginal_shots, rng)
        for stage, local in ((settings.local, True), (settings.main, False)):
            if stage:
                k = np.arange(1, stage.iterations + 1)
                steps = stage.step / (k + stage.delay) ** stage.decay
                gains = steps, stage.probe / k**PROBE_DECAY, stage.floor
                pairs = pair_tables(problem) if local else (np.zeros((0, 0)),) * 2
                _climb(*problem.flat, *pairs, vectors, *gains, stage.shots, rng)
    if len(starts) == 1:
        return starts[0]
    hits = [rng.binomial(settings.final_shots, min(1, problem.fidelity(v))) for v in starts]
    return starts[np.argmax(hits)]


@numba.njit(cache=True, fastmath=True)
def _climb(flat, bonds, weights, moments, vectors, steps, probes, floor, shots, rng):
    direction, trial = np.empty_like(vectors), np.empty_like(vectors)
    work, costs, mean = np.empty((3, bonds.max()), np.complex128), np.empty(2), 0.0
    for k in range(len(steps)):
        for qubit in range(len(vectors)):
            draw = int(16 * rng.random())
            direction[qubit, 0] = PERTURBATIONS[draw & 3]
            direction[qubit, 1] = PERTURBATIONS[draw >> 2]
        for side in range(2):
            _move(vectors, (1 - 2 * side) * probes[k], direction, trial)
            if len(weights):
                costs[side] = local_cost(flat, bonds, weights, moments, trial, shots, work, rng)
            else:
                costs[side] = rng.binomial(shots, _fidelity(flat, bonds, trial, work)) / shots
        mean += max(FORGETTING, 1 / (k + 1)) * (costs.mean() - mean)
        step = steps[k] / (floor + mean) if floor else steps[k]
        # The gradient divides by the conjugate of the direction, which for units is the direction.
        _move(vectors, step * (costs[0] - costs[1]) / (2 * probes[k]), direction, vectors)


@numba.njit(cache=True, fastmath=True)
def _move(vectors, distance, direction, out):
    for qubit in range(len(vectors)):
        up = vectors[qubit, 0] + distance * direction[qubit, 0]
        down = vectors[qubit, 1] + distance * direction[qubit, 1]
        scale = 1 / np.sqrt(up.real**2 + up.imag**2 + down.real**2 + down.imag**2 + 1e-300)
        out[qubit, 0], out[qubit, 1] = scale * up, scale * down


@numba.njit(cache=True, fastmath=True, inline="always")
def _absorb(flat, offset, left, right, work):
    """Rows 1 and 2 of ``work`` become row 0 times the site's matrices for 0 and for 1."""
    for j in range(right):
        work[1, j] = work[2, j] = 0
    for i in range(left):
        edge, row = work[0, i], offset + 2 * i * right
        for j in range(right):
            work[1, j] += edge * flat[row + j]
            work[2, j] += edge * flat[row + right + j]
    return offset + 2 * left * right


@numba.njit(cache=True, fastmath=True)
def _fidelity(flat, bonds, vectors, work):
    work[0, 0], offset = 1, 0
    for site in range(len(vectors)):
        offset = _absorb(flat, offset, bonds[site], bonds[site + 1], work)
        up, down = np.conj(vectors[site, 0]), np.conj(vectors[site, 1])
        for j in range(bonds[site + 1]):
            work[0, j] = up * work[1, j] + down * work[2, j]
    return min(1.0, abs(work[0, 0]) ** 2)


@numba.njit(cache=True, fastmath=True)
def _zeros(flat, bonds, vectors, work, rng):
    """One shot in the basis ``vectors``: 1 for each qubit that reads 0."""
    zeros = np.empty(len(vectors))
    work[0, 0], offset, norm = 1, 0, 1.0
    for site in range(len(vectors)):
        offset = _absorb(flat, offset, bonds[site], bonds[site + 1], work)
        up, down, chance = vectors[site, 0], vectors[site, 1], 0.0
        for j in range(bonds[site + 1]):
            work[0, j] = np.conj(up) * work[1, j] + np.conj(down) * work[2, j]
            chance += work[0, j].real ** 2 + work[0, j].imag ** 2
        zeros[site] = rng.random() * norm < chance
        if not zeros[site]:
            chance = 0.0
            for j in range(bonds[site + 1]):
                work[0, j] = up * work[2, j] - down * work[1, j]
                chance += work[0, j].real ** 2 + work[0, j].imag ** 2
        norm = chance
    return zeros


@functools.lru_cache(maxsize=256)
def pair_tables(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Each ordered pair's weight in the local cost, and that times its 16 Pauli moments over 4.

    The published method draws random pairs. The mean over all pairs of the same shots is the same
    cost with less noise. On a chain the pairs are neighbours.
    """
    n, operators = problem.n, np.array([np.eye(2), *PAULIS])
    moments = np.zeros((4 * n, 4 * n))
    # The bond's matrix for each earlier qubit and operator, then the one for no operator.
    edges = np.ones((1, 1, 1))
    for site, tensor in enumerate(problem.tensors):
        kets = np.tensordot(edges, tensor, (1, 0))
        states = np.tensordot(kets, tensor.conj(), ((1, 3), (0, 2)))
        values = np.einsum("eij,pji->ep", states[:-1], operators).real
        moments[: 4 * site, 4 * site : 4 * site + 4] = values
        kets = np.concatenate([kets[:-1], operators[:, None] @ kets[-1], kets[-1:]])
        edges = np.tensordot(kets, tensor.conj(), ((1, 2), (0, 1)))
    weights = problem.neighbours(1) / problem.neighbours(1).sum()
    return weights, np.kron(weights, np.ones((4, 4))) * (moments + moments.T) / 4


@numba.njit(cache=True, fastmath=True)
def local_cost(flat, bonds, weights, moments, vectors, shots, work, rng):
    """The measured share of pairs of qubits that read 00."""
    drawn, share = min(shots, DRAWN_SHOTS), 0.0
    for _ in range(drawn):
        zeros = _zeros(flat, bonds, vectors, work, rng)
        share += zeros @ (weights @ zeros) / drawn
    if shots == drawn:
        return share
    axes = np.ones(4 * len(vectors))
    for qubit in range(len(vectors)):
        coherence = 2 * np.conj(vectors[qubit, 0]) * vectors[qubit, 1]
        axes[4 * qubit + 1], axes[4 * qubit + 2] = coherence.real, coherence.imag
        axes[4 * qubit + 3] = 2 * (vectors[qubit, 0].real ** 2 + vectors[qubit, 0].imag ** 2) - 1
    mean = axes @ (moments @ axes)
    return mean + (share - mean) * np.sqrt(drawn / shots)
