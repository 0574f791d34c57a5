"""Evolve a noisy state of little entanglement once, as a matrix product operator.

In the Pauli basis a density matrix is a real vector with four entries a qubit, and a channel is a
real matrix. So the chain evolves as a pure state's does, but with no unitary steps.

No bond is cut beyond rounding noise: a state that needs more is left to another method.

Aer's matrix-product method can only sample a channel anew in each shot. quimb evolves the chain no
faster, compiles for half a minute at its first use, and draws shots one at a time.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from qiskit.circuit import Gate

from qiskit_productlearn.compilation.operations import Op
from qiskit_productlearn.simulation.channels import Channels, transfer_matrix
from qiskit_productlearn.simulation.exact.evolving_chain import EvolvingChain, TooEntangledError
from qiskit_productlearn.simulation.state import Method, State

# The share of the squared norm that a step may drop. It moves probabilities by about its root.
DROPPED_WEIGHT = 1e-13
# Norms undervalue the very mixed part of a wide state, so its loss is caught in the trace.
TRACE_TOLERANCE = 1e-5
# A channel's matrix has 16ᵏ entries.
MAX_CHANNEL_QUBITS = 3

CHANNEL_NAMES = frozenset({"kraus", "quantum_channel", "measure", "reset"})
# |0⟩⟨0| in the orthonormal basis I, X, Y, Z over √2.
ZERO = np.array([1, 0, 0, 1]).reshape(1, 4, 1) / math.sqrt(2)


def evolve_mpo(
    state: State, ops: list[Op], qubits: Sequence[float], channels: Channels, max_bond: int
) -> State | None:
    """The state after ``ops``, or ``None`` if a chain cannot hold it. New qubits start at 0."""
    ops = [op for op in ops if op.qubits or op.instruction.name != "roerror"]
    if not all(
        (isinstance(op.instruction, Gate) or op.instruction.name in CHANNEL_NAMES)
        and len(op.qubits) <= MAX_CHANNEL_QUBITS
        for op in ops
    ):
        return None
    position = {label: index for index, label in enumerate(qubits)}
    steps = (
        (transfer_matrix(channels.superoperator(op.instruction)), [position[q] for q in op.qubits])
        for op in ops
    )
    tensors = [*(state.data or ()), *[ZERO] * (len(qubits) - state.width)]
    chain = EvolvingChain.from_tensors(tensors, max_bond, DROPPED_WEIGHT)
    try:
        for matrix, sites in _fused(steps):
            chain.apply(matrix[None], sites, unitary=False)
    except TooEntangledError:
        return None
    tensors = [tensor[:, :, 0] for tensor in chain.finish(range(len(qubits)))]
    sign, log_trace = _log_trace(tensors)
    if not abs(log_trace + chain.log_norm - _stored_log_trace(state)) < TRACE_TOLERANCE:
        return None
    return State(Method.MPO, len(qubits), [sign * tensors[0], *tensors[1:]])


def _stored_log_trace(state: State) -> float:
    """The logarithm of the trace that the stored tensors give, since they have unit norm."""
    return _log_trace(state.data)[1] if state.width else 0.0


def _log_trace(tensors: list[np.ndarray]) -> tuple[float, float]:
    """The sign and the logarithm of the trace, which may be beyond the range of a float."""
    vector, logarithm = np.ones(1), 0.0
    for tensor in tensors:
        vector = vector @ tensor[:, 0] * math.sqrt(2)
        if not (norm := np.linalg.norm(vector)):
            return 0.0, -math.inf
        vector, logarithm = vector / norm, logarithm + math.log(norm)
    return float(vector[0]), logarithm


def _fused(steps: Iterable[tuple[np.ndarray, list[int]]]) -> list[tuple[np.ndarray, list[int]]]:
    """Join each step to the last one on its sites, where that covers them all.

    A routed swap, say, is three gates with noise, whose bonds are larger midway than at the end.
    """
    fused: list[tuple[np.ndarray, list[int]]] = []
    last: dict[int, int] = {}
    for matrix, sites in steps:
        earlier = {last.get(site) for site in sites}
        if len(earlier) == 1 and (index := earlier.pop()) is not None:
            block, covered = fused[index]
            axes = [len(covered) - 1 - covered.index(site) for site in reversed(sites)]
            rows = np.moveaxis(block.reshape(*(4,) * len(covered), -1), axes, range(len(axes)))
            rows = (matrix @ rows.reshape(len(matrix), -1)).reshape(rows.shape)
            fused[index] = np.moveaxis(rows, range(len(axes)), axes).reshape(block.shape), covered
        else:
            last.update(dict.fromkeys(sites, len(fused)))
            fused.append((matrix, sites))
    return fused
