"""An upper bound on the best product-state fidelity of a matrix product state."""

import math
from collections.abc import Sequence

import numpy as np

# Blocks of a chain have at most this many sites and levels; longer ones gain little.
MAX_BLOCK_SITES = 6
MAX_BLOCK_LEVELS = 81
# Blocks whose array is larger are left out. They are slow, and beaten by the bond's own cut.
MAX_BLOCK_ENTRIES = 2**16


def chain_bound(tensors: Sequence[np.ndarray]) -> float:
    """ln of a bound for a right-canonical chain that can fall exponentially with its length.

    Contract the first j sites with any product state, which leaves a vector on bond j. Its squared
    length is at most the top Schmidt weight there, and never grows along the chain. Across a
    block of sites it shrinks by at least the block's top squared singular value, taken between
    its physical legs and its two bonds. Dynamic programming picks the blocks.
    """
    logs = [0.0]
    weights = np.ones((1, 1))
    blocks: list[np.ndarray] = []  # Those that end at this bond, shortest first.
    for tensor in tensors:
        weights = np.tensordot(tensor, np.tensordot(weights, tensor.conj(), 1), ([0, 1], [0, 1]))
        options = [logs[-1], math.log(top_eigenvalue(weights))]
        _, levels, right = tensor.shape
        shorter, blocks = [np.eye(len(tensor))[:, None], *blocks[: MAX_BLOCK_SITES - 1]], []
        for block in shorter:
            left, width = len(block), block.shape[1] * levels
            if width > MAX_BLOCK_LEVELS or left * width * right > MAX_BLOCK_ENTRIES:
                break
            blocks.append(np.tensordot(block, tensor, 1).reshape(left, width, right))
            matrix = blocks[-1].swapaxes(0, 1).reshape(width, -1)
            matrix = matrix if width <= left * right else matrix.T
            options.append(logs[-len(blocks)] + math.log(top_eigenvalue(matrix @ matrix.conj().T)))
        logs.append(min(options))
    return logs[-1]


def top_eigenvalue(matrix: np.ndarray) -> float:
    return float(np.linalg.eigvalsh(matrix)[-1])
