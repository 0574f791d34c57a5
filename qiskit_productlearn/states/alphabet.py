"""The finite sets of site states that make up a discrete class of product states."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator

from qiskit_productlearn.states.product import ProductState
from qiskit_productlearn.states.subspace import column_phases

# Lengths may be off by this much, as for amplitudes typed to six digits.
NORM_TOLERANCE = 1e-5
# Overlaps this near to 0 count as orthogonal, and this near to 1 as the same state.
OVERLAP_TOLERANCE = 1e-9
# Every pair of letters is compared, and each basis is a circuit to run.
MAX_LETTERS = 4096
# Four qubits have 36,720 stabilizer states.
MAX_STABILIZER_QUBITS = 3


@dataclass(frozen=True, eq=False)
class Alphabet:
    """One site's states, sorted into orthonormal sets that a measurement can tell apart.

    Attributes:
        vectors: An (s, d) array, one row a letter.
        bases: The letters of each set.
        basis_of: The set of each letter.
        outcome_of: Its position in that set, which is the outcome that signals it.
    """

    vectors: np.ndarray
    bases: tuple[tuple[int, ...], ...]
    basis_of: np.ndarray
    outcome_of: np.ndarray

    @property
    def qubits(self) -> int:
        """The qubits of the site."""
        return self.vectors.shape[1].bit_length() - 1


def read_alphabets(alphabet: Any, sites: int, qubits_per_site: int) -> list[Alphabet]:
    """One checked alphabet a site, from a name, an array of vectors, or a list of these."""
    entries = list(alphabet) if isinstance(alphabet, Sequence | np.ndarray) else []
    if isinstance(alphabet, str) or not any(map(_is_alphabet, entries)):
        return [_read(alphabet, qubits_per_site, "alphabet")] * sites
    if len(entries) != sites:
        raise ValueError(f"alphabet lists {len(entries)} sites, and the state has {sites}")
    return [_read(entry, qubits_per_site, f"alphabet[{i}]") for i, entry in enumerate(entries)]


def spell(alphabets: Sequence[Alphabet], letters: np.ndarray) -> ProductState:
    """The member whose site i is letter ``letters[i]``."""
    return ProductState([site.vectors[i] for site, i in zip(alphabets, letters, strict=True)])


@functools.cache
def stabilizer_alphabet(qubits: int) -> Alphabet:
    """All stabilizer states of a site, basis by basis. For one qubit: 0, 1, +, −, +i, −i."""
    gates = []
    for name, wires in [
        *itertools.product(["h", "s"], itertools.permutations(range(qubits), 1)),
        *itertools.product(["cx"], itertools.permutations(range(qubits), 2)),
    ]:
        circuit = QuantumCircuit(qubits)
        getattr(circuit, name)(*wires)
        gates.append(Operator(circuit).data)

    def keys(basis: np.ndarray) -> list[bytes]:
        return [(state.round(6) + 0j).tobytes() for state in (basis / column_phases(basis)).T]

    bases = [np.eye(2**qubits, dtype=complex)]
    seen = set(keys(bases[0]))
    for basis in bases:
        for image in gates @ basis:
            if keys(image)[0] not in seen:
                seen.update(keys(image))
                bases.append(image)
    return _sort_into_bases(np.hstack(bases).T)


def _is_alphabet(entry: Any) -> bool:
    """Whether this is a whole site's alphabet and not one vector."""
    if isinstance(entry, np.ndarray):
        return entry.ndim > 1
    if isinstance(entry, str):
        return True
    return isinstance(entry, Sequence) and not all(map(np.isscalar, entry))


def _read(entry: Any, qubits: int, name: str) -> Alphabet:
    if isinstance(entry, str):
        if entry != "stabilizer":
            raise ValueError(f"{name} must be 'stabilizer' or state vectors, got {entry!r}")
        if qubits > MAX_STABILIZER_QUBITS:
            raise ValueError(
                f"'stabilizer' needs qubits_per_site of at most {MAX_STABILIZER_QUBITS}, "
                f"got {qubits}"
            )
        return stabilizer_alphabet(qubits)
    try:
        vectors = np.array(entry, dtype=complex)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold vectors of numbers, all of one length") from None
    if vectors.ndim != 2 or not len(vectors) or vectors.shape[1] != 2**qubits:
        raise ValueError(
            f"{name} must have shape (states, {2**qubits}) for qubits_per_site={qubits}, "
            f"got {vectors.shape}"
        )
    if len(vectors) > MAX_LETTERS:
        raise ValueError(f"{name} may hold at most {MAX_LETTERS} states, got {len(vectors)}")
    norms = np.linalg.norm(vectors, axis=1)
    for row in np.flatnonzero(~(abs(norms - 1) <= NORM_TOLERANCE)):
        raise ValueError(f"state {row} of {name} is not normalised: its length is {norms[row]:.6g}")
    vectors /= norms[:, None]
    overlaps = abs(np.triu(vectors.conj() @ vectors.T, 1))
    for first, second in np.argwhere(overlaps > 1 - OVERLAP_TOLERANCE):
        raise ValueError(f"states {first} and {second} of {name} are duplicates, up to a phase")
    return _sort_into_bases(vectors)


def _sort_into_bases(vectors: np.ndarray) -> Alphabet:
    orthogonal = abs(vectors.conj() @ vectors.T) < OVERLAP_TOLERANCE
    basis_of, outcome_of = np.full((2, len(vectors)), -1)
    bases: list[tuple[int, ...]] = []
    while (fits := basis_of < 0).any():
        members = []
        while fits.any():
            members.append(int(fits.argmax()))
            fits &= orthogonal[members[-1]]
        basis_of[members], outcome_of[members] = len(bases), range(len(members))
        bases.append(tuple(members))
    return Alphabet(vectors, tuple(bases), basis_of, outcome_of)
