"""Re-implementations of complex SPSA (arXiv:2110.03709) and its local-cost variant (2304.13388).

The all-zeros frequency is a binomial draw from the exact fidelity, which is exactly what a
noiseless sampler gives. The local cost is a normal draw with its exact mean and variance.
"""

import functools
from dataclasses import dataclass

import numba
import numpy as np

from benchmarks.fast_sampler import flatten
from benchmarks.harness import Case
from qiskit_productlearn.protocol.batch import Usage
from qiskit_productlearn.states.qubits import PAULIS, random_vectors

PROBE_DECAY = 0.101
PERTURBATIONS = np.array([1, 1j, -1, -1j])


@dataclass(frozen=True)
class Stage:
    """Iteration k measures twice, ``shots`` times each, a distance probe/(k+1)^0.101 either way.

    It then moves by step/(k+1+delay)^decay times the gradient. The defaults are the published ones.
    """

    iterations: int = 150
    shots: int = 8192
    step: float = 3.0
    probe: float = 0.1
    decay: float = 0.602
    delay: float = 0.0


@dataclass(frozen=True)
class Settings:
    """Each start runs ``local``, if given, then ``main``; ``final_shots`` each pick the best."""

    main: Stage = Stage()
    local: Stage | None = None
    starts: int = 5
    final_shots: int = 8192

    @property
    def usage(self) -> Usage:
        """The cost, with both measurements of an iteration and all starts in one job."""
        stages = [stage for stage in (self.local, self.main) if stage]
        iterations = sum(stage.iterations for stage in stages)
        shots = sum(2 * stage.iterations * stage.shots for stage in stages)
        final = self.starts > 1
        return Usage(
            self.starts * (shots + final * self.final_shots),
            self.starts * (2 * iterations + final),
            iterations + final,
        )


def spsa(case: Case, settings: Settings, rng: np.random.Generator) -> np.ndarray:
    """The (n, 2) vectors that the method ends on."""
    state = flatten(case.tensors)
    starts = random_vectors(rng, settings.starts, case.n, 2)
    for vectors in starts:
        for stage, local in ((settings.local, True), (settings.main, False)):
            if stage:
                k = np.arange(1, stage.iterations + 1)
                steps = stage.step / (k + stage.delay) ** stage.decay
                probes = stage.probe / k**PROBE_DECAY
                _climb(*state, transfers(case), vectors, steps, probes, stage.shots, local, rng)
    hits = [_zeros(*state, vectors, settings.final_shots, rng) for vectors in starts]
    return starts[np.argmax(hits)]


@numba.njit(cache=True, fastmath=True)
def _climb(flat, bonds, maps, vectors, steps, probes, shots, local, rng):
    direction = np.empty_like(vectors)
    trials = np.empty((2, len(vectors), 2), dtype=np.complex128)
    for k in range(len(steps)):
        for qubit in range(len(vectors)):
            draw = int(16 * rng.random())
            direction[qubit, 0] = PERTURBATIONS[draw & 3]
            direction[qubit, 1] = PERTURBATIONS[draw >> 2]
        _move(vectors, probes[k], direction, trials[0])
        _move(vectors, -probes[k], direction, trials[1])
        if local:
            plus, plus_variance = pair_statistics(maps, trials[0])
            minus, minus_variance = pair_statistics(maps, trials[1])
            plus += rng.normal() * np.sqrt((plus_variance + minus_variance) / shots)
        else:
            plus = _zeros(flat, bonds, trials[0], shots, rng)
            minus = _zeros(flat, bonds, trials[1], shots, rng)
        # The gradient divides by the conjugate of the direction, which for units is the direction.
        _move(vectors, steps[k] * (plus - minus) / (2 * probes[k]), direction, vectors)


@numba.njit(cache=True, fastmath=True)
def _move(vectors, distance, direction, out):
    for qubit in range(len(vectors)):
        up = vectors[qubit, 0] + distance * direction[qubit, 0]
        down = vectors[qubit, 1] + distance * direction[qubit, 1]
        scale = 1 / np.sqrt(up.real**2 + up.imag**2 + down.real**2 + down.imag**2)
        out[qubit, 0], out[qubit, 1] = scale * up, scale * down


@numba.njit(cache=True, fastmath=True)
def _zeros(flat, bonds, vectors, shots, rng):
    """The measured frequency of all zeros in the basis ``vectors``."""
    edge, following = np.ones(bonds.max(), np.complex128), np.ones(bonds.max(), np.complex128)
    offset = 0
    for site in range(len(vectors)):
        left, right = bonds[site], bonds[site + 1]
        up, down = np.conj(vectors[site, 0]), np.conj(vectors[site, 1])
        for j in range(right):
            total = 0j
            for i in range(left):
                entry = offset + 2 * i * right + j
                total += edge[i] * (up * flat[entry] + down * flat[entry + right])
            following[j] = total
        offset += 2 * left * right
        edge, following = following, edge
    return rng.binomial(shots, min(1.0, abs(edge[0]) ** 2)) / shots


@functools.lru_cache(maxsize=64)
def transfers(case: Case) -> np.ndarray:
    """For each site and each of I, X, Y and Z, the real map from one bond's matrix to the next's.

    A Hermitian matrix H is held as the real vector of Re H + Im H.
    """
    bond = max(map(len, case.tensors))
    units = np.eye(bond**2).reshape(-1, bond, bond)
    basis = ((1 + 1j) * units + (1 - 1j) * units.transpose(0, 2, 1)) / 2
    operators = np.array([np.eye(2), *PAULIS])
    maps = []
    for tensor in case.tensors:
        padded = np.pad(tensor, [(0, bond - len(tensor)), (0, 0), (0, bond - tensor.shape[2])])
        images = np.einsum("uab,aic,pji,bjd->pucd", basis, padded, operators, padded.conj())
        maps.append((images.real + images.imag).reshape(4, bond**2, bond**2))
    return np.array(maps)


@numba.njit(cache=True, fastmath=True)
def pair_statistics(maps, vectors):
    """The mean and the variance, in one shot, of the share of pairs of qubits that read 00.

    The published method draws random pairs. The mean over all pairs of the same shots is the same
    cost with less noise.
    """
    n, size = len(maps), maps.shape[2]
    # Column k ends as the mean of C(K, k), where K counts the zeros.
    edge, following = np.zeros((size, 5)), np.zeros((size, 5))
    edge[0, 0] = 1
    for site in range(n):
        coherence = np.conj(vectors[site, 0]) * vectors[site, 1]
        z = vectors[site, 0].real ** 2 + vectors[site, 0].imag ** 2 - 0.5
        for j in range(size):
            m0 = m1 = m2 = m3 = m4 = 0.0
            for i in range(size):
                either = maps[site, 0, i, j]
                zero = either / 2 + z * maps[site, 3, i, j]
                zero += coherence.real * maps[site, 1, i, j] + coherence.imag * maps[site, 2, i, j]
                m0 += either * edge[i, 0]
                m1 += either * edge[i, 1] + zero * edge[i, 0]
                m2 += either * edge[i, 2] + zero * edge[i, 1]
                m3 += either * edge[i, 3] + zero * edge[i, 2]
                m4 += either * edge[i, 4] + zero * edge[i, 3]
            following[j, 0], following[j, 1], following[j, 2] = m0, m1, m2
            following[j, 3], following[j, 4] = m3, m4
        edge, following = following, edge
    pairs = n * (n - 1) / 2
    mean = edge[0, 2] / pairs
    return mean, max(0.0, (edge[0, 2] + 6 * edge[0, 3] + 6 * edge[0, 4]) / pairs**2 - mean**2)
