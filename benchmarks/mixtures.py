"""A faulty device that prepares a mixture of known states, for ``StateSource.from_function``."""

import functools

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from benchmarks.fast_sampler import flatten, sample_chain, simulate
from qiskit_productlearn import StateSource
from qiskit_productlearn.states.qubits import orthogonal


class Mixture:
    """Each shot is of one of the ``circuits``, drawn by ``weights``.

    Args:
        flips: How often a 0 reads as 1, and a 1 as 0.
        randomizations: As under twirling, a setting draws only this many circuits, and its shots
            share them.
        least_shots: With ``randomizations``, the fewest shots that share one.
    """

    def __init__(self, circuits, weights=None, flips=(0, 0), randomizations=None, least_shots=1):
        self.circuits, self.num_qubits = circuits, circuits[0].num_qubits
        weights = np.ones(len(circuits)) if weights is None else np.array(weights, dtype=float)
        self.weights, self.flips = weights / weights.sum(), np.array(flips)
        self.randomizations, self.least_shots = randomizations, least_shots
        self.chains = [flatten(simulate(circuit)) for circuit in circuits]

    def source(self, seed, *, mitigate=False, **options):
        rng = np.random.default_rng([seed, 1])
        if mitigate:
            blank = Mixture([QuantumCircuit(self.num_qubits)], flips=self.flips)
            options["calibrate"] = functools.partial(blank.measure, rng)
        measure = functools.partial(self.measure, rng)
        return StateSource.from_function(measure, self.num_qubits, **options)

    def fidelity(self, target):
        """Before the readout, for a small target."""
        overlaps = [Statevector(c).inner(Statevector(target)) for c in self.circuits]
        return float(self.weights @ np.abs(overlaps) ** 2)

    def measure(self, rng, bases, shots):
        share = max(self.least_shots, -(-shots // (self.randomizations or shots)))
        drawn = rng.choice(len(self.chains), (len(bases), -(-shots // share)), p=self.weights)
        drawn = drawn.repeat(share, axis=1)[:, :shots]
        turns = np.stack([bases, orthogonal(bases)], axis=-2).conj()
        bits = np.zeros((len(bases), shots, self.num_qubits), dtype=bool)
        for index, chain in enumerate(self.chains):
            columns = np.zeros((self.num_qubits, len(bases) * shots), dtype=bool)
            sample_chain(*chain, turns, shots, rng, columns)
            bits[drawn == index] = columns.T.reshape(bits.shape)[drawn == index]
        if self.flips.any():
            bits ^= rng.random(bits.shape) < self.flips[bits.astype(int)]
        return bits


def dephased_ghz(ghz: QuantumCircuit, coherence: float, **faults) -> Mixture:
    """``ghz`` starts with a Hadamard gate on qubit 0, and may end with any single-qubit gates."""
    minus = QuantumCircuit(ghz.num_qubits)
    minus.x(0)
    return Mixture([ghz, minus.compose(ghz)], [1 + coherence, 1 - coherence], **faults)


def without_gates(circuit: QuantumCircuit, dead) -> QuantumCircuit:
    """The circuit on a device whose two-qubit gates do nothing where ``dead(first, second)``."""
    broken = circuit.copy_empty_like()
    for item in circuit.data:
        wires = [circuit.find_bit(qubit).index for qubit in item.qubits]
        if len(wires) == 1 or not dead(*wires):
            broken.append(item)
    return broken
