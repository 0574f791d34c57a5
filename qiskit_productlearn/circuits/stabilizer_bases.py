"""Complete sets of mutually unbiased stabilizer bases, turned by a random Clifford.

Each basis of such a set is that of a uniformly random Clifford, and together they measure every
Pauli operator exactly once. The mean of their shadows therefore has shot noise only.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import random_clifford

from qiskit_productlearn.circuits.encoder.constructions import walsh_transform

# An irreducible polynomial over GF(2) of each degree from 1, with bit i for xⁱ.
FIELD_POLYNOMIALS = (0x3, 0x7, 0xB, 0x13, 0x25, 0x43, 0x83, 0x11D, 0x211)


@dataclass(frozen=True, eq=False)
class StabilizerBasis:
    """A Clifford measurement in graph form, with about r²/4 two-qubit gates on r qubits.

    Apply H where ``turned``, S on the diagonal of ``graph`` and CZ on its edges, then measure X.
    """

    turned: np.ndarray
    graph: np.ndarray

    def append_to(self, circuit: QuantumCircuit, wires: Sequence[int]) -> None:
        """Add the gates that come before the X measurement."""
        for qubit in np.flatnonzero(self.turned).tolist():
            circuit.h(wires[qubit])
        for first, second in np.argwhere(np.triu(self.graph)):
            if first == second:
                circuit.s(wires[first])
            else:
                circuit.cz(wires[first], wires[second])

    def amplitudes(self, values: np.ndarray) -> np.ndarray:
        """The (outcomes, values) amplitudes of reading each outcome from each register value."""
        size = len(self.turned)
        strings = np.arange(2**size)
        digits = strings[:, None] >> np.arange(size) & 1
        phases = np.array([1, 1j, -1, -1j])[np.sum(digits @ self.graph * digits, axis=1) % 4]
        mask = int(self.turned @ (1 << np.arange(size)))
        signs = np.where(np.bitwise_count(strings[:, None] & values & mask) & 1, -1, 1)
        spread = signs * ((strings[:, None] ^ values) & ~mask == 0)
        return walsh_transform(phases[:, None] * spread) / np.sqrt(2 ** (size + mask.bit_count()))


def random_unbiased_bases(size: int, rng: np.random.Generator) -> list[StabilizerBasis]:
    """2^size + 1 mutually unbiased bases of ``size`` qubits, in random order."""
    twirl = random_clifford(size, rng).symplectic_matrix.astype(int)
    return [_graph_form(group @ twirl % 2) for group in rng.permutation(_pauli_partition(size))]


@functools.cache
def _pauli_partition(size: int) -> np.ndarray:
    """The [X | Z] generators of commuting groups that contain each Pauli operator once.

    The Hankel matrices of a shift register with an irreducible polynomial are symmetric and
    differ by invertible matrices, which is what the groups [I | A] need.
    """
    taps = FIELD_POLYNOMIALS[size - 1] >> np.arange(size) & 1
    sequences = np.arange(2**size)[:, None] >> np.arange(size) & 1
    for _ in range(size - 1):
        sequences = np.column_stack([sequences, sequences[:, -size:] @ taps % 2])
    identity = np.eye(size, dtype=int)
    hankels = sequences[:, np.add.outer(range(size), range(size))]
    groups = [np.hstack([identity, hankel]) for hankel in hankels]
    return np.array([*groups, np.hstack([0 * identity, identity])])


def _graph_form(generators: np.ndarray) -> StabilizerBasis:
    """Reduce [X | Z] to [I | graph], exchanging X and Z on each qubit that has no pivot."""
    size = len(generators)
    rows = generators.astype(bool)
    turned = np.zeros(size, dtype=bool)
    for qubit in range(size):
        if not rows[qubit:, qubit].any():
            turned[qubit] = True
            rows[:, [qubit, size + qubit]] = rows[:, [size + qubit, qubit]]
        pivot = qubit + int(np.argmax(rows[qubit:, qubit]))
        rows[[qubit, pivot]] = rows[[pivot, qubit]]
        rows[rows[:, qubit] & (np.arange(size) != qubit)] ^= rows[qubit]
    return StabilizerBasis(turned, rows[:, size:].astype(int))
