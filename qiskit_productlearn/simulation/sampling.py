"""Draw outcomes from a dense state that Aer has computed, in many product bases.

Aer would rotate the whole state qubit by qubit for each setting. Far less of it is needed.
"""

import functools

import numpy as np

from qiskit_productlearn.states.qubits import PAULIS, orthogonal, to_bloch

# Settings are finished together once their arrays hold at most this many numbers, to stay in cache.
BATCH_NUMBERS = 2**17

# Qubits of a vector that are measured in one matrix product.
BLOCK_QUBITS = 5

# Row P gives tr(P·ρ) from the entries of a single qubit's ρ.
TO_PAULI = np.array([np.eye(2), *PAULIS]).conj().reshape(4, 4)


def sample_vector(
    vector: np.ndarray, wires: list[int], bases: np.ndarray, shots: int, rng: np.random.Generator
) -> np.ndarray:
    """(settings, shots, wires) outcomes of measuring the qubits ``wires`` of ``vector``.

    The qubits are measured a few at a time, and branches that no shot has taken are dropped.
    """
    width = len(vector).bit_length() - 1
    frames = np.tile(np.eye(2, dtype=complex), (len(bases), width, 1, 1))
    frames[:, wires] = np.stack([bases, orthogonal(bases)], axis=-2).conj()
    outcomes = np.zeros((len(bases), shots), dtype=np.uint32)
    for outcome, frame in zip(outcomes, frames[:, ::-1], strict=True):
        branches, taken = vector[None], np.zeros(shots, dtype=int)
        for first in range(0, width, BLOCK_QUBITS):
            rotation = functools.reduce(np.kron, frame[first : first + BLOCK_QUBITS])
            size = len(rotation)
            branches = rotation @ branches.reshape(len(branches), size, -1)
            parts = branches.view(float)
            bounds = np.vecdot(parts, parts).cumsum(axis=1)[taken]
            seen = np.sum(bounds[:, :-1] <= rng.random((shots, 1)) * bounds[:, -1:], axis=1)
            outcome[:] = outcome * size + seen
            kept, taken = np.unique(taken * size + seen, return_inverse=True)
            branches = branches.reshape(len(branches) * size, -1)[kept]
    return (outcomes[..., None] & (1 << np.array(wires, dtype=np.uint32))) != 0


def sample_density(
    matrix: np.ndarray, wires: list[int], bases: np.ndarray, shots: int, rng: np.random.Generator
) -> np.ndarray:
    """(settings, shots, wires) outcomes of measuring the qubits ``wires`` of ``matrix``.

    Only the rotated diagonal is computed, and settings that agree on their first qubits share
    most of that work.
    """
    bloch = to_bloch(bases)[:, :, None, :] * np.array([1, -1])[:, None]
    projectors = np.concatenate([np.ones_like(bloch[..., :1]), bloch], axis=-1) / 2
    chances = _probabilities(_pauli_coefficients(matrix, wires)[None], projectors)
    bounds = np.cumsum(np.maximum(chances, 0), axis=1)
    outcomes = np.array(
        [np.searchsorted(row[:-1], row[-1] * rng.random(shots), side="right") for row in bounds],
        dtype=np.uint16,
    )
    return (outcomes[..., None] & (1 << np.arange(len(wires), dtype=np.uint16)[::-1])) != 0


def _pauli_coefficients(matrix: np.ndarray, wires: list[int]) -> np.ndarray:
    """tr(P·ρ) for every Pauli string on ``wires``, the first wire being the slowest index."""
    width = len(matrix).bit_length() - 1
    rows = list(range(width))[::-1]
    columns = [width + qubit if qubit in wires else qubit for qubit in rows]
    pairs = [axis for wire in wires for axis in (wire, width + wire)]
    tensor = np.einsum(matrix.reshape((2,) * 2 * width), rows + columns, pairs)
    for _ in wires:
        tensor = tensor.reshape(4, -1).T @ TO_PAULI.T
    return tensor.real.ravel()


def _probabilities(tensor: np.ndarray, projectors: np.ndarray) -> np.ndarray:
    """(settings, outcomes) from (outcomes so far, Pauli strings) and (settings, wires, 2, 4)."""
    settings, wires = projectors.shape[:2]
    if settings == 1 or not wires or settings * tensor.size <= BATCH_NUMBERS:
        batch = np.broadcast_to(tensor, (settings, *tensor.shape))
        for wire in range(wires):
            rest = 4 ** (wires - wire - 1)
            batch = projectors[:, None, wire] @ batch.reshape(settings, -1, 4, rest)
        return batch.reshape(settings, -1)
    chances = np.empty((settings, len(tensor) << wires))
    distinct, which = np.unique(projectors[:, 0], axis=0, return_inverse=True)
    for index, projector in enumerate(distinct):
        measured = (projector @ tensor.reshape(len(tensor), 4, -1)).reshape(2 * len(tensor), -1)
        chances[which == index] = _probabilities(measured, projectors[which == index, 1:])
    return chances
