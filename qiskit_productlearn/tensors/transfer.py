"""A site of a chain as a map from matrices on its left bond to those on its level and right."""

import numpy as np


def site_operators(tensor: np.ndarray) -> np.ndarray:
    """The operators (hidden, levels·right, left) of a (left, levels, hidden, right) tensor."""
    left, _, hidden, _ = tensor.shape
    return np.ascontiguousarray(tensor.transpose(2, 1, 3, 0)).reshape(hidden, -1, left)


def sandwich(matrix: np.ndarray, operators: np.ndarray) -> np.ndarray:
    """Σ (1 ⊗ K)·matrix·(1 ⊗ K)† over the operators K, which act on the lowest digit.

    Both arrays may have the same leading axes, for a batch of sites.
    """
    *batch, hidden, outer, inner = operators.shape
    size = matrix.shape[-1] // inner * outer
    blocks = matrix.reshape(*batch, -1, inner, matrix.shape[-1])
    terms = [
        (each[..., None, :, :] @ blocks).reshape(*batch, -1, inner) @ each.conj().mT
        for each in (operators[..., index, :, :] for index in range(hidden))
    ]
    return sum(terms[1:], terms[0]).reshape(*batch, size, size)
