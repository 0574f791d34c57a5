"""Schmidt weights of a pure state across cuts of its qubits.

The top weight across a cut is the best fidelity of any state that is a product across it. So its
least value over any cuts bounds OPT, and its greatest value over all cuts bounds the fidelity of
every mixture of states that split, each along a cut of its own.
"""

import itertools

import numpy as np
from scipy.sparse.csgraph import connected_components

from qiskit_productlearn.proofs.chains import top_eigenvalue
from qiskit_productlearn.proofs.optimum import ROUNDING
from qiskit_productlearn.states.graph import row_reduce


def cut_rank(adjacency: np.ndarray, left: np.ndarray) -> int:
    """The r for which a graph state has 2ʳ equal Schmidt weights across the cut of a mask.

    Gates within a side change no weight. They remove its edges, and add rows or columns of the
    block that joins the sides over GF(2), until only r separate edges are left.
    """
    return len(row_reduce(adjacency[np.ix_(left, ~left)])[1])


def largest_graph_weight(adjacency: np.ndarray) -> float:
    """The largest weight of a graph state: every cut of a connected graph has rank 1 or more."""
    return 0.5 if len(adjacency) > 1 and connected_components(adjacency)[0] == 1 else 1.0


def largest_weight(vector: np.ndarray) -> float:
    """The largest weight of a unit vector of qubits, from all of its cuts."""
    count = len(vector).bit_length() - 1
    tensor = vector.reshape((2,) * count)
    largest = 0.0 if count > 1 else 1.0
    for size in range(1, count // 2 + 1):
        for side in itertools.combinations(range(count), size):
            rows = np.moveaxis(tensor, side, range(size)).reshape(2**size, -1)
            marginal = rows @ rows.conj().T
            # The Frobenius norm bounds the top eigenvalue, and rules out most wide cuts.
            if np.linalg.norm(marginal) > largest:
                largest = max(largest, top_eigenvalue(marginal))
    return min(1.0, largest + ROUNDING)
