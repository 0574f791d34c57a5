"""The compiled loops of a chain's search. They release the interpreter's lock."""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)
# Lets a product and a sum become one instruction.
_FUSED = ("contract",)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile at the first call, and keep the code for later processes. Sums take any order."""
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", *_FUSED}}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # There is no folder to keep it in.
        return numba.njit(function, **options)


@intrinsic(prefer_literal=True)
def _add_products(_: Any, side: Any, *arrays: Any) -> tuple[Any, Callable[..., None]]:
    """out += Σ_t left[lefts[t]]·right[rights[t]], for the arrays (out, left, lefts, right, rights).

    Each row of the tile ``out`` stays in a vector register, with its real and imaginary parts
    interleaved. Numba's own loops would leave it in memory.
    """
    rows, lanes = range(side.literal_value), range(2 * side.literal_value)
    row_type, order_type = ir.VectorType(_FLOAT, len(lanes)), ir.VectorType(_INDEX, len(lanes))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def tile(stack: Any, places: Any, term: Any) -> Any:
            place = builder.sext(builder.load(builder.gep(places.data, [term])), term.type)
            return builder.gep(stack.data, [builder.mul(place, term.type(len(rows) ** 2))])

        def address(start: Any, row: int, lane: int = 0, kind: Any = row_type) -> Any:
            floats = builder.bitcast(start, _FLOAT.as_pointer())
            entry = builder.gep(floats, [_INDEX(row * len(lanes) + lane)])
            return builder.bitcast(entry, kind.as_pointer())

        def shuffled(vector: Any, order: list[int]) -> Any:
            return builder.shuffle_vector(vector, vector, order_type(order))

        def add_multiple(total: Any, scalar: Any, vector: Any) -> None:
            copies = shuffled(builder.insert_element(vector, scalar, _INDEX(0)), [0] * len(lanes))
            term = builder.fmul(copies, vector, flags=_FUSED)
            builder.store(builder.fadd(builder.load(total), term, flags=_FUSED), total)

        out, left, lefts, right, rights = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(arrays, cgutils.unpack_tuple(builder, arguments[1]), strict=True)
        )
        targets = [address(out.data, i) for i in rows]
        totals = [cgutils.alloca_once_value(builder, builder.load(t, align=4)) for t in targets]
        with cgutils.for_range(builder, lefts.nitems) as loop:
            first, second = tile(left, lefts, loop.index), tile(right, rights, loop.index)
            for k in rows:
                row = builder.load(address(second, k), align=4)
                swapped = shuffled(row, [lane ^ 1 for lane in lanes])
                times_i = builder.fmul(swapped, row_type([-1.0, 1.0] * len(rows)))
                for lane, vector in ((2 * k, row), (2 * k + 1, times_i)):
                    for i, total in enumerate(totals):
                        add_multiple(total, builder.load(address(first, i, lane, _FLOAT)), vector)
        for total, target in zip(totals, targets, strict=True):
            builder.store(builder.load(total), target, align=4)

    return numba.void(side, numba.types.StarArgTuple(arrays)), generate


def _compiled_for(side: int, function: Callable[..., None]) -> Callable[..., None]:
    # Numba files its code by name, and two processes that write under one name can mix theirs up.
    function.__qualname__ += f"_{side}"
    return compiled(function)


@functools.cache
def product_kernel(side: int) -> Callable[..., None]:
    """For tiles of this side: out[outs[n]] becomes or gains Σ left[lefts[n]]·right[rights[n]]."""

    def multiply(
        out: np.ndarray,
        left: np.ndarray,
        right: np.ndarray,
        outs: np.ndarray,
        lefts: np.ndarray,
        rights: np.ndarray,
        add: bool,
    ) -> None:
        for member in range(len(out)):
            for n in range(len(outs)):
                total = out[member, outs[n]]
                if not add:
                    for i in range(side):
                        for j in range(side):
                            total[i, j] = 0
                _add_products(side, total, left[member], lefts[n], right[member], rights[n])

    return _compiled_for(side, multiply)


@functools.cache
def adjoint_kernel(side: int) -> Callable[..., None]:
    """For tiles of this side: out[outs[n]] becomes the adjoint of given[ins[n]]."""

    def adjoin(out: np.ndarray, given: np.ndarray, outs: np.ndarray, ins: np.ndarray) -> None:
        for member in range(len(out)):
            for n in range(len(outs)):
                # An unsigned index spares the test for a negative one.
                target, source = np.uint32(outs[n]), np.uint32(ins[n])
                for i in range(side):
                    for j in range(side):
                        out[member, target, i, j] = given[member, source, j, i].conjugate()

    return _compiled_for(side, adjoin)
