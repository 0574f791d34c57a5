"""Small random chains, with their best product states from brute force on the dense state."""

import functools
import math

import numpy as np

from qiskit_productlearn.states.qubits import random_vectors
from qiskit_productlearn.tensors.canonical import right_canonical
from tests.exact import best_product_state

# The levels of each site, the bond, and the hidden levels that make the state mixed.
# The last has bonds that span one tile and two.
CHAINS = [((2,) * 6, 3, 1), ((2, 3, 2, 3, 2), 3, 1), ((2, 2, 3, 2), 2, 2), ((3, 3, 2, 2), 9, 2)]


def random_chain(dims, bond, hidden, seed):
    rng, bonds = np.random.default_rng(seed), [1, *[bond] * (len(dims) - 1), 1]
    shapes = [(bonds[i], levels, hidden, bonds[i + 1]) for i, levels in enumerate(dims)]
    return right_canonical([random_vectors(rng, math.prod(s)).reshape(s) for s in shapes])[0]


def purification(tensors):
    """The (levels, hidden) matrix of amplitudes, with site 0 as the lowest digit."""
    block = np.ones((1, 1, 1))
    for tensor in tensors:
        grown = np.einsum("ahl,lbkr->bahkr", block, tensor)
        block = grown.reshape(len(block) * tensor.shape[1], -1, tensor.shape[3])
    return block[..., 0]


@functools.cache
def solved(dims, bond, hidden):
    tensors = random_chain(dims, bond, hidden, 0)
    rows = purification(tensors)
    optimum, vectors = best_product_state(rows @ rows.conj().T, dims)
    return tensors, math.log(optimum), vectors
