"""Contractions of a dense tensor with a batch of product vectors.

A tensor is a flat array in which site 0 is the lowest digit. ``factors[i]`` has shape
(batch, levels of site i).
"""

from collections.abc import Callable, Sequence

import numpy as np


def kron_rows(factors: Sequence[np.ndarray]) -> np.ndarray:
    """The tensor product of the factors, for each member of the batch."""
    if len(factors) == 1:
        return factors[0]
    half = len(factors) // 2
    low, high = kron_rows(factors[:half]), kron_rows(factors[half:])
    return (high[:, :, None] * low[:, None, :]).reshape(len(low), -1)


def sweep(
    tensor: np.ndarray,
    factors: list[np.ndarray],
    update: Callable[[int, np.ndarray], np.ndarray],
    first: int = 0,
    stop: int | None = None,
) -> None:
    """Replace each factor in turn with ``update(site, tensor contracted with all the others)``.

    The sites are halved recursively, and each half sees the tensor with the other half already
    contracted. Only the first split reads the whole tensor, in two matrix products.
    """
    stop = len(factors) if stop is None else stop
    if stop - first == 1:
        factors[first] = update(first, np.broadcast_to(tensor, factors[first].shape))
        return
    middle = (first + stop) // 2
    high = kron_rows(factors[middle:stop])
    matrix = tensor.reshape(*tensor.shape[:-1], high.shape[1], -1)
    shared = tensor.ndim == 1
    part = high @ matrix if shared else (high[:, None, :] @ matrix)[:, 0]
    sweep(part, factors, update, first, middle)
    low = kron_rows(factors[first:middle])
    part = low @ matrix.T if shared else (matrix @ low[:, :, None])[:, :, 0]
    sweep(part, factors, update, middle, stop)
