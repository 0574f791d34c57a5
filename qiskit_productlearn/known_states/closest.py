"""The closest product state to a state that is known exactly."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
from qiskit.circuit import Qubit

from qiskit_productlearn._checks import check_count, check_fraction
from qiskit_productlearn._parallel import Shared, check_executor
from qiskit_productlearn._storage import Report
from qiskit_productlearn.known_states.certificates import tightened
from qiskit_productlearn.known_states.inputs import Known, KnownState, known_state
from qiskit_productlearn.known_states.roof import roof_interval
from qiskit_productlearn.known_states.stabilizers import Bracket, bracket, graph_state
from qiskit_productlearn.known_states.upper_bounds import Bound, bound_from_summit, upper_bound
from qiskit_productlearn.optimization.landscapes.base import Landscape
from qiskit_productlearn.optimization.landscapes.dense import DensityLandscape
from qiskit_productlearn.optimization.multistart import Summit, default_starts, explore, finish
from qiskit_productlearn.proofs.optimum import ROUNDING
from qiskit_productlearn.simulation.exact.evolving_chain import TooEntangledError
from qiskit_productlearn.states.product import ProductState

# The default search pauses after this many starts, and ends there if its answer is proven exact.
FIRST_STARTS = 32
# The gap in ln F that counts as exact.
EXACT = 1e-8
# The seconds of work on a certificate: by default, and with ``certify``.
DEFAULT_SECONDS, CERTIFY_SECONDS = 2.5, 60.0
# With ``certify``, a chain whose bound is nearly tight gets up to this much more: enough for a
# random chain of 50 sites and bond 8, and nearly for one of 100.
OVERTIME_SECONDS = 360.0


@dataclass(frozen=True, kw_only=True, repr=False)
class ClosestProductStateResult(Report):
    """What :func:`closest_product_state` found: ``fidelity`` ≤ OPT ≤ ``upper_bound``.

    Attributes:
        state: The best product state found.
        fidelity: Its fidelity ⟨π|ρ|π⟩ with the given state.
        upper_bound: A value that no product state exceeds.
        geometric_entanglement: 1 − ``fidelity``, an upper bound on the geometric measure. For a
            mixed state it can be far above it.
        entanglement_interval: Holds the convex-roof geometric measure, of a pure or a mixed state.
            ``None`` for a matrix with negative eigenvalues, and in files of release 0.1.
        log_fidelity: ln ``fidelity``, which stays accurate where ``fidelity`` underflows to 0.
        log_upper_bound: ln ``upper_bound``, likewise.
        certified: Whether ``upper_bound`` ≤ (1 + tolerance)·``fidelity``. Otherwise ``state`` is
            the best local optimum that the search met.
        bound_method: The proof behind ``upper_bound``: ``"local"``, ``"schmidt"``, ``"marginal"``,
            ``"blocks"``, ``"symmetric"``, ``"cut_rank"``, ``"partial_transpose"``, ``"chain"``,
            ``"branch_and_bound"`` or ``"trivial"``.
        starts: The number of starts that ran. A stabilizer state may need none.
        notes: Anything else that the user should know, in sentences.
    """

    _title = "Closest product state"

    state: ProductState
    fidelity: float
    upper_bound: float
    geometric_entanglement: float
    log_fidelity: float
    log_upper_bound: float
    certified: bool
    bound_method: str
    starts: int
    notes: tuple[str, ...] = ()
    entanglement_interval: tuple[float, float] | None = None

    def _rows(self) -> list[tuple[str, str]]:
        if self.certified:
            gap = abs(math.expm1(self.log_upper_bound - self.log_fidelity))
            proof = f"yes, within a relative {gap:.1g} of the best"
        else:
            proof = f"no, this is the best of {self.starts:,} starts" if self.starts else "no"
        entanglement = f"at most {self.geometric_entanglement:.10g}"
        if self.entanglement_interval is not None:
            entanglement = "in [{:.6g}, {:.6g}]".format(*self.entanglement_interval)
        return [
            ("sites", str(self.state.num_sites)),
            ("fidelity", _format_exponential(self.log_fidelity)),
            ("upper bound", f"{_format_exponential(self.log_upper_bound)} ({self.bound_method})"),
            ("geometric entanglement", entanglement),
            ("certified", proof),
            *(("note", note) for note in self.notes),
        ]


def closest_product_state(
    state: KnownState,
    *,
    starts: int | None = None,
    seed: int | np.random.Generator | None = None,
    executor: Executor | None = None,
    dims: int | Sequence[int] | None = None,
    tolerance: float = 1e-3,
    qubits: Iterable[int | Qubit] | None = None,
    certify: bool = False,
) -> ClosestProductStateResult:
    """Maximise ⟨π|ρ|π⟩ over product states π, and bound the maximum from above.

    Args:
        state: A vector or density matrix (an array, ``Statevector`` or ``DensityMatrix``) in
            Qiskit's order, with site 0 as the lowest digit; a tensor whose axis i is site i; a
            ``MatrixProductState``, ours or quimb's; a ``Clifford`` or ``StabilizerState``; QuTiP's
            ``Qobj``; or a circuit. Any norm will do. A circuit is simulated exactly, without its
            final measurements; if it is transpiled, site i is its virtual qubit i.
        starts: The number of local searches. The default is 64 to 2,048, more for smaller states,
            and stops at 32 if the answer is then proven exact.
        seed: Fixes the answer, whatever the executor and its number of workers.
        executor: A ``concurrent.futures.Executor`` or Dask client over which to spread the starts.
        dims: For a vector or matrix, the levels of each site, site 0 first, or one number for all
            sites. The default is a Qiskit object's own, and qubits for an array.
        tolerance: Work on the upper bound ends once it is within a factor 1 + tolerance of the
            fidelity.
        qubits: For a circuit, the qubits to keep, in this order; the rest are traced out.
        certify: Work on the upper bound for up to about a minute, and not for a few seconds. That
            closes the gap for most states of up to 10 qubits, and for chains of small bond. A
            highly entangled chain may take ten more, to come near 0.002 a site in ln F.

    Returns:
        The best product state found, its fidelity, and a proven upper bound on OPT.

    Raises:
        TypeError: If ``state`` is none of these.
        ValueError: If it is no state, is too entangled to simulate, or an option is out of range.

    Examples:
        >>> from qiskit_productlearn import closest_product_state, examples
        >>> result = closest_product_state(examples.w(3), seed=1)
        >>> round(result.fidelity, 4), result.certified
        (0.4444, True)
    """
    if starts is not None:
        check_count("starts", starts)
    check_fraction("tolerance", tolerance)
    check_executor(executor)
    rng = np.random.default_rng(seed)
    # An iterator could be read only once.
    qubits = list(qubits) if isinstance(qubits, Iterator) else qubits
    graph = graph_state(state, qubits) if dims is None else None
    cuts = None if graph is None else bracket(graph)
    if cuts is not None and cuts.rank == cuts.reached:
        return from_bracket(cuts, tolerance)
    try:
        known = known_state(state, dims, qubits)
    except TooEntangledError:
        if cuts is None:
            raise
        return from_bracket(cuts, tolerance)
    return solve(
        known, rng, tolerance, starts=starts, executor=executor, cuts=cuts, certify=certify
    )


def solve(
    known: Known,
    rng: np.random.Generator,
    tolerance: float,
    *,
    starts: int | None = None,
    executor: Executor | None = None,
    cuts: Bracket | None = None,
    certify: bool = False,
) -> ClosestProductStateResult:
    """:func:`closest_product_state` for a state that has been read."""
    landscape, order = known.landscape, known.order
    summit, bound, count = _search(landscape, rng, tolerance, starts, executor)
    if cuts is not None:
        bound = min(bound, _cut_bound(cuts))
    seconds, overtime = (CERTIFY_SECONDS, OVERTIME_SECONDS) if certify else (DEFAULT_SECONDS, 0.0)
    bound = tightened(bound, landscape, summit, tolerance, seconds, overtime)
    vectors = np.zeros((len(order), max(landscape.dims)), dtype=complex)
    for row, site in zip(vectors, order, strict=True):
        row[: landscape.dims[site]] = summit.vectors[site]
    state = ProductState(vectors, tuple(landscape.dims[site] for site in order))
    result = _result(state, summit.log_fidelity, bound, tolerance, count, known.notes)
    if not landscape.mixed:
        return result
    interval: tuple[float, float] | None = (0.0, result.geometric_entanglement)
    if landscape.positive_part:
        interval = None
    elif isinstance(landscape, DensityLandscape):

        def optimum(other: Landscape, rough: float) -> float:
            peak, quick, _ = _search(other, rng, rough, FIRST_STARTS, None)
            return math.exp(tightened(quick, other, peak, rough, seconds / 2).log_value)

        interval = roof_interval(landscape, result.fidelity, optimum, tolerance, rng)
    return replace(result, entanglement_interval=interval)


def from_bracket(cuts: Bracket, tolerance: float) -> ClosestProductStateResult:
    """The answer for a stabilizer state, from its graph alone."""
    notes = ("No search ran: the state is the best product of Pauli eigenstates that was found.",)
    return _result(
        ProductState(cuts.vectors),
        -cuts.reached * math.log(2),
        _cut_bound(cuts),
        tolerance,
        0,
        notes if cuts.rank < cuts.reached else (),
    )


def _cut_bound(cuts: Bracket) -> Bound:
    return Bound(min(0.0, ROUNDING * len(cuts.vectors) - cuts.rank * math.log(2)), "cut_rank")


def _search(
    landscape: Landscape,
    rng: np.random.Generator,
    tolerance: float,
    starts: int | None,
    executor: Executor | None,
) -> tuple[Summit, Bound, int]:
    shared = Shared(executor, landscape)
    count = starts or FIRST_STARTS
    peaks = explore(shared, count, rng)
    summit = finish(landscape, peaks)
    bound = upper_bound(landscape, summit, tolerance)
    if starts is None and bound.log_value > summit.log_fidelity + EXACT:
        count = default_starts(landscape)
        summit = finish(landscape, explore(shared, count - FIRST_STARTS, rng, peaks))
        bound = min(bound, bound_from_summit(landscape, summit))
    return summit, bound, int(count)


def _result(
    state: ProductState,
    log_fidelity: float,
    bound: Bound,
    tolerance: float,
    starts: int,
    notes: tuple[str, ...],
) -> ClosestProductStateResult:
    """The result, with the interval of a pure state, whose measure is 1 − OPT."""
    low, high = (abs(math.expm1(min(0.0, log))) for log in (bound.log_value, log_fidelity))
    return ClosestProductStateResult(
        state=state,
        fidelity=math.exp(log_fidelity),
        # Never rounded down to zero, which would be false.
        upper_bound=max(math.exp(bound.log_value), sys.float_info.min),
        geometric_entanglement=high,
        entanglement_interval=(low, high),
        log_fidelity=log_fidelity,
        log_upper_bound=bound.log_value,
        certified=bound.log_value <= log_fidelity + math.log1p(tolerance),
        bound_method=bound.method,
        starts=starts,
        notes=notes,
    )


def _format_exponential(log_value: float) -> str:
    value = math.exp(log_value)
    return f"{value:.10g}" if value > sys.float_info.min else f"exp({log_value:.10g})"
