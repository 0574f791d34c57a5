"""The exact state of a circuit, in the cheapest form that holds it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from qiskit.circuit.library import Initialize, UnitaryGate
from qiskit.quantum_info import Kraus

from qiskit_productlearn.compilation.operations import Op, line_order, to_circuit
from qiskit_productlearn.compilation.preparation import Preparation
from qiskit_productlearn.simulation.aer import Method, State, evolve
from qiskit_productlearn.simulation.exact.channels import Channel, to_channels
from qiskit_productlearn.simulation.exact.evolving_chain import EvolvingChain, TooEntangledError

# Limits on the wires of a circuit of gates alone. A density matrix counts each wire twice.
ALWAYS_DENSE = 16
MAX_DENSE = 26
MAX_REDUCED_QUBITS = 12
# More qubits than that can be kept if at most this many wires are traced out.
MAX_HIDDEN_WIRES = 5
# A channel becomes one matrix on its own wires and its helpers.
MAX_DILATED_WIRES = 9
# Between those limits a chain is tried first, and given up once it is the slower of the two.
TRIAL_BOND = 16
# A step at this bond takes a quarter of a second.
MAX_BOND = 256
# Ancillas with less than this weight outside |0…0⟩ count as clean.
DIRTY_WEIGHT = 1e-24


class Mixture(NamedTuple):
    """The sum of ``|row⟩⟨row|`` over the rows, which are fewer than their length."""

    rows: np.ndarray


def exact_state(
    preparation: Preparation,
) -> tuple[np.ndarray | Mixture | list[np.ndarray], list[int]]:
    """The state of the prepared qubits, and which of its sites holds each of them.

    The state is a vector, a density matrix, a mixture, or a list of right-canonical
    (left, 2, hidden, right) tensors whose hidden legs are traced out.
    """
    kept = len(preparation.qubits)
    channels, wires = _compact(preparation, load=True)
    purified = wires + sum(_helpers(channel) for channel in channels)
    pure = (
        purified <= min(2 * wires, MAX_DENSE)
        and all(len(c.wires) + _helpers(c) <= MAX_DILATED_WIRES for c in channels if _helpers(c))
    ) and (kept <= MAX_REDUCED_QUBITS or purified - kept <= MAX_HIDDEN_WIRES)
    fits = pure or (2 * wires <= MAX_DENSE and kept <= MAX_REDUCED_QUBITS)
    loads = any(channel.loads for channel in channels)
    if loads and not pure:
        channels, loads = _compact(preparation, load=False)[0], False
    if not fits or ((purified if pure else 2 * wires) > ALWAYS_DENSE and not loads):
        try:
            return _chain(channels, wires, kept, TRIAL_BOND if fits else MAX_BOND)
        except TooEntangledError:
            if not fits:
                raise
    return (_from_vector if pure else _from_matrix)(channels, wires, kept), list(range(kept))


def _compact(preparation: Preparation, load: bool) -> tuple[list[Channel], int]:
    """The channels, and the number of their wires: the kept ones first, and no idle ones."""
    channels = to_channels(preparation.circuit, load)
    wires = list(dict.fromkeys([*preparation.qubits, *(w for c in channels for w in c.wires)]))
    return _renumbered(channels, wires), len(wires)


def _renumbered(channels: list[Channel], wires: Sequence[int]) -> list[Channel]:
    place = {wire: index for index, wire in enumerate(wires)}
    return [Channel(c.kraus, tuple(place[wire] for wire in c.wires)) for c in channels]


def _to_op(channel: Channel) -> Op:
    if channel.loads:
        return Op(Initialize(channel.kraus.ravel(), normalize=True), channel.wires)
    # Copies, because Aer reads a read-only matrix transposed.
    first, *others = operators = [operator.copy() for operator in channel.kraus]
    if others:
        return Op(Kraus(operators).to_instruction(), channel.wires)
    return Op(UnitaryGate(first, check_input=False), channel.wires)


def _helpers(channel: Channel) -> int:
    """The wires that it takes to record which operator acted."""
    return (len(channel.kraus) - 1).bit_length()


def _dilated(channel: Channel, first_helper: int) -> Channel:
    """A unitary that acts as ``channel`` once its fresh helper wires are traced out."""
    count, size, _ = channel.kraus.shape
    helpers = _helpers(channel)
    columns = np.pad(channel.kraus, ((0, 2**helpers - count), (0, 0), (0, 0))).reshape(-1, size)
    unitary = np.hstack([columns, scipy.linalg.null_space(columns.conj().T)])
    return Channel(unitary[None], (*channel.wires, *range(first_helper, first_helper + helpers)))


def _from_vector(channels: list[Channel], wires: int, kept: int) -> np.ndarray | Mixture:
    """The state of the first ``kept`` wires, from Aer's vector of a purification."""
    ops = []
    for channel in channels:
        ops.append(_to_op(_dilated(channel, wires) if _helpers(channel) else channel))
        wires += _helpers(channel)
    state = evolve(State(Method.VECTOR), to_circuit(ops, range(wires)))
    rows = np.asarray(state.data).reshape(-1, 2**kept)
    if np.vdot(rows[1:], rows[1:]).real < DIRTY_WEIGHT:
        return rows[0]
    return Mixture(rows) if len(rows) < 2**kept else rows.T @ rows.conj()


def _from_matrix(channels: list[Channel], wires: int, kept: int) -> np.ndarray:
    """The state of the first ``kept`` wires, from Aer's density matrix."""
    state = evolve(State(Method.DENSITY), to_circuit(map(_to_op, channels), range(wires)))
    return np.einsum("aiaj->ij", np.asarray(state.data).reshape((2 ** (wires - kept), 2**kept) * 2))


def _chain(
    channels: list[Channel], wires: int, kept: int, max_bond: int
) -> tuple[list[np.ndarray], list[int]]:
    line = [int(wire) for wire in line_order(list(map(_to_op, channels)), range(wires))]
    chain = EvolvingChain(wires, max_bond)
    for channel in _renumbered(channels, line):
        chain.apply(*channel)
    tensors = chain.finish({site for site, wire in enumerate(line) if wire < kept})
    return tensors, np.argsort([wire for wire in line if wire < kept]).tolist()
