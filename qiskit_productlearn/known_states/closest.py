"""The closest product state to a state that is known exactly."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Statevector

from qiskit_productlearn._checks import check_count, check_fraction
from qiskit_productlearn._parallel import Shared, check_executor
from qiskit_productlearn._storage import Report
from qiskit_productlearn.known_states.upper_bounds import bound_from_summit, upper_bound
from qiskit_productlearn.optimization.landscapes.base import Landscape
from qiskit_productlearn.optimization.landscapes.chain import ChainLandscape, TracedChainLandscape
from qiskit_productlearn.optimization.landscapes.dense import VectorLandscape, matrix_landscape
from qiskit_productlearn.optimization.multistart import default_starts, explore, finish
from qiskit_productlearn.simulation.exact.state import exact_state
from qiskit_productlearn.states.mps import MatrixProductState
from qiskit_productlearn.states.product import ProductState

# The default search pauses after this many starts, and ends there if its answer is proven exact.
FIRST_STARTS = 32
# The gap in ln F that counts as exact.
EXACT = 1e-8
# Chains this small are expanded, since any subsystem of a dense state can give a bound.
MAX_EXPANDED_AMPLITUDES = 2**14
MAX_EXPANDED_MIXED_LEVELS = 2**6

KnownState: TypeAlias = (
    ArrayLike | Statevector | DensityMatrix | MatrixProductState | ProductState | QuantumCircuit
)


@dataclass(frozen=True, kw_only=True, repr=False)
class ClosestProductStateResult(Report):
    """What :func:`closest_product_state` found: ``fidelity`` ≤ OPT ≤ ``upper_bound``.

    Attributes:
        state: The best product state found.
        fidelity: Its fidelity ⟨π|ρ|π⟩ with the given state.
        upper_bound: A value that no product state exceeds.
        geometric_entanglement: 1 − ``fidelity``. For a mixed state this is not the convex-roof
            measure.
        log_fidelity: ln ``fidelity``, which stays accurate where ``fidelity`` underflows to 0.
        log_upper_bound: ln ``upper_bound``, likewise.
        certified: Whether ``upper_bound`` ≤ (1 + tolerance)·``fidelity``. Otherwise ``state`` is
            the best local optimum that the search met.
        bound_method: The proof behind ``upper_bound``: ``"local"``, ``"schmidt"``, ``"marginal"``,
            ``"blocks"``, ``"branch_and_bound"`` or ``"trivial"``.
        starts: The number of starts that ran.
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

    def _rows(self) -> list[tuple[str, str]]:
        if self.certified:
            gap = abs(math.expm1(self.log_upper_bound - self.log_fidelity))
            proof = f"yes, within a relative {gap:.1g} of the best"
        else:
            proof = f"no, this is the best of {self.starts:,} starts"
        return [
            ("sites", str(self.state.num_sites)),
            ("fidelity", _format_exponential(self.log_fidelity)),
            ("upper bound", f"{_format_exponential(self.log_upper_bound)} ({self.bound_method})"),
            ("geometric entanglement", f"{self.geometric_entanglement:.10g}"),
            ("certified", proof),
        ]


def closest_product_state(
    state: KnownState,
    *,
    starts: int | None = None,
    seed: int | np.random.Generator | None = None,
    executor: Executor | None = None,
    dims: int | Sequence[int] | None = None,
    tolerance: float = 1e-3,
) -> ClosestProductStateResult:
    """Maximise ⟨π|ρ|π⟩ over product states π, and bound the maximum from above.

    Args:
        state: A vector or density matrix (an array, ``Statevector`` or ``DensityMatrix``) in
            Qiskit's order, with site 0 as the lowest digit; a ``MatrixProductState``; or a circuit.
            Any norm will do. A circuit is simulated exactly, without its final measurements; if it
            is transpiled, site i is its virtual qubit i.
        starts: The number of local searches. The default is 64 to 2,048, more for smaller states,
            and stops at 32 if the answer is then proven exact.
        seed: Fixes the answer, whatever the executor and its number of workers.
        executor: A ``concurrent.futures.Executor`` or Dask client over which to spread the starts.
        dims: For a vector or matrix, the levels of each site, site 0 first, or one number for all
            sites. The default is a Qiskit object's own, and qubits for an array.
        tolerance: Work on the upper bound ends once it is within a factor 1 + tolerance of the
            fidelity.
    """
    if starts is not None:
        check_count("starts", starts)
    check_fraction("tolerance", tolerance)
    check_executor(executor)
    rng = np.random.default_rng(seed)
    landscape, order = _landscape(state, dims)
    shared = Shared(executor, landscape)

    count = starts or FIRST_STARTS
    peaks = explore(shared, count, rng)
    summit = finish(landscape, peaks)
    bound = upper_bound(landscape, summit, tolerance)
    if starts is None and bound.log_value > summit.log_fidelity + EXACT:
        count = default_starts(landscape)
        summit = finish(landscape, explore(shared, count - FIRST_STARTS, rng, peaks))
        bound = min(bound, bound_from_summit(landscape, summit))

    vectors = np.zeros((len(order), max(landscape.dims)), dtype=complex)
    for row, site in zip(vectors, order, strict=True):
        row[: landscape.dims[site]] = summit.vectors[site]
    return ClosestProductStateResult(
        state=ProductState(vectors, tuple(landscape.dims[site] for site in order)),
        fidelity=math.exp(summit.log_fidelity),
        # Never rounded down to zero, which would be false.
        upper_bound=max(math.exp(bound.log_value), sys.float_info.min),
        geometric_entanglement=abs(math.expm1(summit.log_fidelity)),
        log_fidelity=summit.log_fidelity,
        log_upper_bound=bound.log_value,
        certified=bound.log_value <= summit.log_fidelity + math.log1p(tolerance),
        bound_method=bound.method,
        starts=int(count),
    )


def _landscape(
    state: KnownState, dims: int | Sequence[int] | None
) -> tuple[Landscape, Sequence[int]]:
    """The state's landscape, and which of its sites stands for each site of the state."""
    if dims is not None and isinstance(state, QuantumCircuit | MatrixProductState | ProductState):
        raise ValueError(f"dims is for vectors and matrices; a {type(state).__name__} has its own")
    if isinstance(state, QuantumCircuit):
        simulated, order = exact_state(state)
        return _simulated_landscape(simulated), order
    if isinstance(state, ProductState):
        state = MatrixProductState.from_product_state(state)
    if isinstance(state, MatrixProductState):
        landscape = _chain_landscape(state)
    else:
        landscape = _dense_landscape(state, dims)
    if max(landscape.dims) < 2:
        raise ValueError("the state must have a site of at least 2 levels")
    return landscape, range(len(landscape.dims))


def _simulated_landscape(state: np.ndarray | list[np.ndarray]) -> Landscape:
    if isinstance(state, np.ndarray):
        return _dense_landscape(state, None)
    if all(tensor.shape[2] == 1 for tensor in state):
        return _chain_landscape(MatrixProductState(tensor[:, :, 0] for tensor in state))
    landscape = TracedChainLandscape(state)
    if 2 ** len(state) <= MAX_EXPANDED_MIXED_LEVELS:
        return _dense_landscape(landscape.windows(len(state))[0], None)
    return landscape


def _chain_landscape(state: MatrixProductState) -> Landscape:
    if math.prod(state.dims) <= MAX_EXPANDED_AMPLITUDES:
        return VectorLandscape(state.to_statevector().data, state.dims)
    return ChainLandscape(state.tensors)


def _dense_landscape(state: KnownState, dims: int | Sequence[int] | None) -> Landscape:
    if isinstance(state, Statevector | DensityMatrix):
        state, dims = state.data, state.dims() if dims is None else dims
    array = np.asarray(state)
    if array.dtype.kind not in "biufc":
        raise TypeError(
            "state must be a vector or density matrix of numbers, a MatrixProductState or a "
            f"QuantumCircuit, got {type(state).__name__}"
        )
    if array.ndim == 2 and 1 in array.shape:
        array = array.ravel()
    if array.size < 2 or array.shape not in ((len(array),), (len(array),) * 2):
        raise ValueError(
            f"state must be a vector or a square matrix of size 2 or more, got shape {array.shape}"
        )
    levels = _site_levels(len(array), 2 if dims is None else dims)
    return VectorLandscape(array, levels) if array.ndim == 1 else matrix_landscape(array, levels)


def _site_levels(size: int, dims: int | Sequence[int]) -> tuple[int, ...]:
    if not isinstance(dims, Sequence | np.ndarray):
        check_count("dims", dims, minimum=2)
        count = round(math.log(size, dims))
        if dims**count != size:
            raise ValueError(
                f"the state's size, {size}, is not a power of {dims}: give the sites' dims"
            )
        return (int(dims),) * count
    for levels in dims:
        check_count("each of dims", levels)
    if math.prod(map(int, dims)) != size:
        raise ValueError(f"dims {tuple(dims)} do not multiply to the state's size, {size}")
    return tuple(map(int, dims))


def _format_exponential(log_value: float) -> str:
    value = math.exp(log_value)
    return f"{value:.10g}" if value > sys.float_info.min else f"exp({log_value:.10g})"
