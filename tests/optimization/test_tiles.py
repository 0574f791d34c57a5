"""Products of tiles against NumPy's."""

import numba
import numpy as np
import pytest

from qiskit_productlearn.optimization.certificates import kernels, tiles
from qiskit_productlearn.optimization.certificates.tiles import numbered, tiled, untiled
from qiskit_productlearn.states.qubits import random_vectors

SIDES = [2, 4, 6, 8]


def matrices(side, rows, columns, seed):
    return random_vectors(np.random.default_rng(seed), 2, rows * side, columns * side)


@pytest.mark.parametrize("side", SIDES)
def test_a_product_is_written_or_added(side):
    left, right, before = matrices(side, 2, 3, 0), matrices(side, 3, 4, 1), matrices(side, 2, 4, 2)
    product = tiles.TileProduct("ik,kj->ij", numbered(2, 3), numbered(3, 4), numbered(2, 4))
    for add in (False, True):
        out = product(tiled(before, side), tiled(left, side), tiled(right, side), add=add)
        assert np.allclose(untiled(out, before.shape[1:]), add * before + left @ right, atol=1e-6)


@pytest.mark.parametrize("side", SIDES)
def test_a_hermitian_product_is_completed_from_its_upper_tiles(side):
    factor, out = matrices(side, 3, 2, 0), tiled(np.full((2, 3 * side, 3 * side), np.nan), side)
    places, stack = numbered(3, 2), tiled(factor, side)
    product = tiles.TileProduct("ik,jk->ij", places, places, tiles.upper(numbered(3, 3)))
    assert np.isnan(product(out, stack, tiles.adjoints(stack))[:, [3, 6, 7]]).all()
    whole = untiled(tiles.mirror(out), (3 * side, 3 * side))
    assert np.allclose(whole, factor @ factor.conj().mT, atol=1e-6)


def test_arrays_start_on_a_cache_line():
    arrays = [tiles.aligned((count, 3)) for count in range(1, 20)]
    assert {array.ctypes.data % tiles.LINE for array in arrays} == {0}


def test_loops_compile_where_their_code_cannot_be_kept():
    """Numba finds no folder for a function without a file, as in a read-only installation."""
    homeless = (lambda x: x + 1).__code__.replace(co_filename="<nowhere>")
    function = type(matrices)(homeless, {"__name__": __name__})
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(function, cache=True)
    assert kernels.compiled(function)(1) == 2
