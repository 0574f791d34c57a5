"""The exact state of a circuit, in the cheapest form that holds it."""

from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Kraus

from qiskit_productlearn.compilation.operations import Op, line_order, to_circuit
from qiskit_productlearn.compilation.preparation import prepare
from qiskit_productlearn.simulation.aer import Method, State, evolve
from qiskit_productlearn.simulation.exact.channels import Channel, to_channels
from qiskit_productlearn.simulation.exact.evolving_chain import EvolvingChain, TooEntangledError

# Limits on the wires of a circuit of gates alone. A density matrix counts each wire twice.
ALWAYS_DENSE = 16
MAX_DENSE = 26
MAX_REDUCED_QUBITS = 12
# Between those limits a chain is tried first, and given up once it is the slower of the two.
TRIAL_BOND = 16
# A step at this bond takes a quarter of a second.
MAX_BOND = 256
# Ancillas with less than this weight outside |0…0⟩ count as clean.
DIRTY_WEIGHT = 1e-24


def exact_state(
    circuit: QuantumCircuit, qubits: Sequence[int] | None = None
) -> tuple[np.ndarray | list[np.ndarray], list[int]]:
    """The state that ``circuit`` prepares, and which of its sites holds each qubit.

    The state is a vector, a density matrix, or a list of right-canonical
    (left, 2, hidden, right) tensors whose hidden legs are traced out.
    """
    preparation = prepare(circuit, qubits)
    kept, channels = preparation.qubits, to_channels(preparation.circuit)
    wires = list(dict.fromkeys([*kept, *(wire for c in channels for wire in c.wires)]))
    channels = _renumbered(channels, wires)
    unitary = all(len(channel.kraus) == 1 for channel in channels)
    size = len(wires) * (1 if unitary else 2)
    fits = size <= MAX_DENSE and (
        len(kept) <= MAX_REDUCED_QUBITS or (unitary and len(kept) == len(wires))
    )
    if size > ALWAYS_DENSE or not fits:
        try:
            return _chain(channels, len(wires), len(kept), TRIAL_BOND if fits else MAX_BOND)
        except TooEntangledError:
            if not fits:
                raise
    return _dense(channels, len(wires), len(kept), unitary), list(range(len(kept)))


def _renumbered(channels: list[Channel], wires: Sequence[int]) -> list[Channel]:
    place = {wire: index for index, wire in enumerate(wires)}
    return [Channel(c.kraus, tuple(place[wire] for wire in c.wires)) for c in channels]


def _to_op(channel: Channel) -> Op:
    # Copies, because Aer reads a read-only matrix transposed.
    first, *others = operators = [operator.copy() for operator in channel.kraus]
    if others:
        return Op(Kraus(operators).to_instruction(), channel.wires)
    return Op(UnitaryGate(first, check_input=False), channel.wires)


def _dense(channels: list[Channel], wires: int, kept: int, unitary: bool) -> np.ndarray:
    """The vector or density matrix of the first ``kept`` wires, from Aer."""
    circuit = to_circuit(map(_to_op, channels), range(wires))
    state = np.asarray(evolve(State(Method.VECTOR if unitary else Method.DENSITY), circuit).data)
    if not unitary:
        return np.einsum("aiaj->ij", state.reshape((2 ** (wires - kept), 2**kept) * 2))
    rows = state.reshape(-1, 2**kept)
    return rows[0] if np.vdot(rows[1:], rows[1:]).real < DIRTY_WEIGHT else rows.T @ rows.conj()


def _chain(
    channels: list[Channel], wires: int, kept: int, max_bond: int
) -> tuple[list[np.ndarray], list[int]]:
    line = [int(wire) for wire in line_order(list(map(_to_op, channels)), range(wires))]
    chain = EvolvingChain(wires, max_bond)
    for channel in _renumbered(channels, line):
        chain.apply(*channel)
    tensors = chain.finish({site for site, wire in enumerate(line) if wire < kept})
    return tensors, np.argsort([wire for wire in line if wire < kept]).tolist()
