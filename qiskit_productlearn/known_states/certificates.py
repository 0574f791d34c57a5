"""The upper bounds that need a search for a certificate, and which part of a state they are given.

A small state is bounded whole. A larger one is bounded as a chain, cut down to the bonds that the
time allows, and through the largest marginal that it allows.
"""

import bisect
import math
from collections.abc import Iterator, Sequence

import numpy as np

from qiskit_productlearn._parallel import Shared
from qiskit_productlearn.known_states.upper_bounds import Bound, entangled_first, widen
from qiskit_productlearn.optimization.certificates import chain_shapes, dense
from qiskit_productlearn.optimization.landscapes.base import Landscape
from qiskit_productlearn.optimization.landscapes.chain import ChainLandscape, TracedChainLandscape
from qiskit_productlearn.optimization.landscapes.dense import (
    DenseLandscape,
    DensityLandscape,
    VectorLandscape,
)
from qiskit_productlearn.optimization.multistart import Summit, explore, finish, ties
from qiskit_productlearn.proofs.chains import checked_chain_bound, distance_bound, top_eigenvalue
from qiskit_productlearn.proofs.optimum import (
    MAX_CELLS,
    ROUNDING,
    branched_bound,
    transposed_bound,
)
from qiskit_productlearn.tensors.canonical import right_canonical, split_sites, truncate

# A matrix is tried if the time buys this many steps, and is given no more than that many.
MIN_STEPS, MAX_STEPS = 60, 800
# The local searches on a marginal, which tell its certificate what to aim at, and how closely.
MARGINAL_STARTS, MARGINAL_TOLERANCE = 32, 5e-3
MARGINAL_WINDOW = 5
# A vector is written as a chain if it has at most so many amplitudes for each second.
AMPLITUDES_PER_SECOND = 2**15
# Truncating a chain may cost this share of the tolerance, or more where the time would otherwise
# not buy this many steps.
TRUNCATION_SHARE, CHAIN_STEPS = 0.25, 384


def tightened(
    bound: Bound,
    landscape: Landscape,
    summit: Summit,
    tolerance: float,
    seconds: float,
    overtime: float = 0.0,
) -> Bound:
    """``bound``, or a lower one from about ``seconds`` of work, which ends within ``tolerance``.

    A chain whose bound is nearly tight may take ``overtime`` seconds more.
    """
    # A little less than the whole gap, which leaves room for rounding.
    proofs = _proofs(landscape, summit, bound, 0.99 * math.log1p(tolerance), seconds, overtime)
    while bound.log_value > summit.log_fidelity + math.log1p(tolerance):
        if (proof := next(proofs, None)) is None:
            break
        bound = min(bound, widen(landscape, proof))
    return bound


def _proofs(
    landscape: Landscape,
    summit: Summit,
    known: Bound,
    tolerance: float,
    seconds: float,
    overtime: float,
) -> Iterator[Bound]:
    dims = landscape.dims
    if isinstance(landscape, DenseLandscape):
        sites = list(range(len(dims)))
        if not landscape.mixed:
            # Nothing is lost by tracing out one site of a pure state: its best vector is implied.
            sites.remove(int(np.argmax(dims)))
        if _affordable([dims[site] for site in sites], seconds):
            yield from _whole(landscape, sites, math.exp(summit.log_fidelity), tolerance, seconds)
            return
    if (tensors := _as_chain(landscape, seconds)) is not None:
        for proof in _along_chain(tensors, landscape, summit, known, tolerance, seconds, overtime):
            known, seconds = min(known, proof), seconds / 4
            yield proof
    if not landscape.positive_part:
        yield from _of_marginal(landscape, known, max(tolerance, MARGINAL_TOLERANCE), seconds / 4)


def _affordable(dims: Sequence[int], seconds: float) -> bool:
    cuts = dense.CUTS_PER_SITE * len(dims)
    return MIN_STEPS * dense.step_seconds(math.prod(dims), cuts) <= seconds


def _whole(
    landscape: DenseLandscape, sites: list[int], fidelity: float, tolerance: float, seconds: float
) -> Iterator[Bound]:
    matrix, dims = landscape.marginal(sites), [landscape.dims[site] for site in sites]
    gap = max(tolerance * fidelity, ROUNDING)
    step = dense.step_seconds(len(matrix), dense.CUTS_PER_SITE * len(dims))
    value = transposed_bound(matrix, dims, fidelity, gap, min(seconds, MAX_STEPS * step))
    yield Bound(math.log(value), "partial_transpose")
    if set(dims) == {2} and 2 <= len(dims) <= max(MAX_CELLS):
        yield Bound(math.log(branched_bound(matrix, fidelity, gap, value)), "branch_and_bound")


def _of_marginal(
    landscape: Landscape, known: Bound, tolerance: float, seconds: float
) -> Iterator[Bound]:
    """OPT(ρ) ≤ OPT(ρ_S)."""
    if isinstance(landscape, DenseLandscape):
        sites = entangled_first(landscape)
        while sites and not _affordable([landscape.dims[site] for site in sites], seconds):
            sites.pop()
        dims = [landscape.dims[site] for site in sites]
        # Some basis state has a fidelity of 1/levels or more, so a marginal cannot prove less.
        if len(dims) < 2 or known.log_value <= -math.log(math.prod(dims)):
            return
        matrix = landscape.marginal(sites)
    elif isinstance(landscape, TracedChainLandscape) and set(landscape.dims) == {2}:
        dims = [2] * min(len(landscape.dims), MARGINAL_WINDOW)
        matrix = min(landscape.windows(len(dims)), key=top_eigenvalue)
    else:
        return
    marginal = DensityLandscape(matrix, dims)
    peaks = explore(Shared(None, marginal), MARGINAL_STARTS, np.random.default_rng(0))
    if (attained := finish(marginal, peaks).log_fidelity) < known.log_value:
        optimum = math.exp(attained)
        value = transposed_bound(matrix, dims, optimum, tolerance * optimum, seconds)
        yield Bound(math.log(value), "partial_transpose")


def _as_chain(landscape: Landscape, seconds: float) -> list[np.ndarray] | None:
    """Right-canonical (left, levels, hidden, right) tensors of the state, if they are to be had."""
    if isinstance(landscape, TracedChainLandscape):
        return landscape.purification
    if isinstance(landscape, ChainLandscape):
        tensors = landscape.tensors
    elif isinstance(landscape, VectorLandscape):
        if len(landscape.vector) > AMPLITUDES_PER_SECOND * seconds:
            return None
        block = landscape.vector.astype(complex).reshape(landscape.dims[::-1]).T
        tensors = right_canonical(split_sites(block[None, ..., None]))[0]
    else:
        return None
    return [tensor[:, :, None] for tensor in tensors]


def _along_chain(
    tensors: list[np.ndarray],
    landscape: Landscape,
    summit: Summit,
    known: Bound,
    tolerance: float,
    seconds: float,
    overtime: float = 0.0,
) -> Iterator[Bound]:
    """A chain at distance d from the state has every product amplitude within d of the state's."""
    allowed = TRUNCATION_SHARE * tolerance / 2 * math.exp(summit.log_fidelity / 2)
    kept, distance = _truncated(tensors, allowed, seconds)
    log_distance = math.log(distance) if distance else -math.inf
    # What the truncation alone costs in ln F.
    lost = 2 * float(np.logaddexp(0, log_distance - summit.log_fidelity / 2))
    if kept is None or summit.log_fidelity + lost >= known.log_value:
        return
    # The search needs Numba, which is slow to import.
    from qiskit_productlearn.optimization.certificates import chain

    optima = [each.vectors for each in ties(landscape, summit, np.random.default_rng(0))]
    goal = max(tolerance - lost, lost / 4)
    links = chain.find_chain_certificate(kept, optima, goal, seconds, overtime, lost)
    if links is not None:
        amplitude = np.logaddexp(checked_chain_bound(kept, links) / 2, log_distance)
        yield Bound(2 * float(amplitude), "chain")


def _truncated(
    tensors: list[np.ndarray], allowed: float, seconds: float
) -> tuple[list[np.ndarray] | None, float]:
    """A chain with smaller bonds and its distance, which is ``allowed`` or less if time permits."""

    def seconds_at(bond: int) -> float:
        shapes = [(min(bond, len(t)), *t.shape[1:3], min(bond, t.shape[3])) for t in tensors]
        return CHAIN_STEPS * chain_shapes.step_seconds(shapes, 0)

    widest = max(len(tensor) for tensor in tensors)
    if not (bond := bisect.bisect(range(1, widest + 1), seconds, key=seconds_at)):
        return None, 0.0
    # No distance can be shown to be below the rounding of a chain's overlap with itself.
    if bond == widest and allowed < 2 * distance_bound(tensors, tensors):
        return tensors, 0.0
    kept = right_canonical(truncate(tensors, bond, allowed**2 / len(tensors)))[0]
    if all(new.shape == old.shape for new, old in zip(kept, tensors, strict=True)):
        return tensors, 0.0
    return kept, distance_bound(tensors, kept)
