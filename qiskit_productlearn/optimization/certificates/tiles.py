"""Stacks of complex matrices that are kept as small square tiles, and sums of their products.

A tile spans a bond, or part of one. Transposing sites then only changes which tiles meet, and no
entry is moved. A stack is a contiguous (members, tiles, side, side) array of single precision.
"""

import functools
import math

import numpy as np

from qiskit_productlearn.optimization.certificates.kernels import adjoint_kernel, product_kernel

# The bytes of a cache line. Products take half as long again if rows straddle two.
LINE = 64


def aligned(shape: tuple[int, ...], kind: type = np.complex64) -> np.ndarray:
    """An empty array that starts on a cache line."""
    memory = np.empty(math.prod(shape) * np.dtype(kind).itemsize + LINE, np.uint8)
    return np.ndarray(shape, kind, memory, -memory.__array_interface__["data"][0] % LINE)


def tiled(matrices: np.ndarray, side: int) -> np.ndarray:
    """The stack of (members, ..., rows, columns) matrices, with the tiles of each row by row."""
    tiles = matrices.reshape(len(matrices), -1, side, matrices.shape[-1] // side, side)
    stack = aligned(tiles.swapaxes(2, 3).shape)
    stack[...] = tiles.swapaxes(2, 3)
    return stack.reshape(len(matrices), -1, side, side)


def untiled(stack: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The (members, *shape) matrices of a stack."""
    side = stack.shape[-1]
    tiles = stack.reshape(len(stack), -1, shape[-1] // side, side, side)
    return tiles.swapaxes(2, 3).reshape(len(stack), *shape)


def numbered(*shape: int) -> np.ndarray:
    """The place of each tile in its stack, for matrices of this shape in tiles."""
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def upper(places: np.ndarray) -> np.ndarray:
    """The places of a square matrix, with −1 below the diagonal, which a product then skips."""
    return np.where(places <= places.T, places, -1)


class TileProduct:
    """An ``einsum`` whose entries are tiles, which are given by their places."""

    def __init__(self, formula: str, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
        inputs, kept = formula.split("->")
        unsummed = formula + "".join(sorted(set(inputs) - {",", *kept}))
        wanted = out.ravel() >= 0
        self._places = [out.ravel()[wanted]]
        for pair in ((left, np.ones_like(right)), (np.ones_like(left), right)):
            terms = np.einsum(unsummed, *pair).reshape(out.size, -1)
            self._places.append(np.ascontiguousarray(terms[wanted]))

    def __call__(
        self, out: np.ndarray, left: np.ndarray, right: np.ndarray, *, add: bool = False
    ) -> np.ndarray:
        """Write or add the product of two stacks to ``out``, and return that."""
        product_kernel(out.shape[-1])(out, left, right, *self._places, add)
        return out


def adjoints(stack: np.ndarray) -> np.ndarray:
    """A stack in which each tile's place holds its adjoint."""
    out, places = aligned(stack.shape), numbered(stack.shape[1])
    adjoint_kernel(stack.shape[-1])(out, stack, places, places)
    return out


def mirror(stack: np.ndarray) -> np.ndarray:
    """Complete Hermitian matrices from their :func:`upper` tiles, in place."""
    adjoint_kernel(stack.shape[-1])(stack, stack, *_mirror_images(math.isqrt(stack.shape[1])))
    return stack


@functools.cache
def _mirror_images(rows: int) -> tuple[np.ndarray, np.ndarray]:
    places = numbered(rows, rows)
    return places[places > places.T], places.T[places > places.T]
