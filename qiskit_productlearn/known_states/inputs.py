"""The objects that users hold a known state in, turned into what the solver reads."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.circuit import Qubit
from qiskit.quantum_info import Clifford, DensityMatrix, StabilizerState, Statevector
from qiskit_aer.library import SetDensityMatrix, SetStatevector

from qiskit_productlearn._checks import check_count
from qiskit_productlearn.compilation.preparation import prepare
from qiskit_productlearn.optimization.landscapes.base import Landscape
from qiskit_productlearn.optimization.landscapes.chain import ChainLandscape, TracedChainLandscape
from qiskit_productlearn.optimization.landscapes.dense import (
    DenseLandscape,
    VectorLandscape,
    matrix_landscape,
)
from qiskit_productlearn.optimization.landscapes.low_rank import (
    factored_landscape,
    mixture_landscape,
)
from qiskit_productlearn.simulation.exact.state import Mixture, exact_state
from qiskit_productlearn.states.mps import MatrixProductState
from qiskit_productlearn.states.product import ProductState

# Chains this small are expanded, since any subsystem of a dense state can give a bound.
MAX_EXPANDED_AMPLITUDES = 2**14
MAX_EXPANDED_MIXED_LEVELS = 2**6

KnownState: TypeAlias = (
    ArrayLike
    | Statevector
    | DensityMatrix
    | Clifford
    | StabilizerState
    | MatrixProductState
    | ProductState
    | QuantumCircuit
)
Dims: TypeAlias = int | Sequence[int] | None


@dataclass(frozen=True)
class Known:
    """A known state in the solver's terms.

    Attributes:
        landscape: Its fidelity with product states.
        order: Site i of the user's state is site ``order[i]`` of ``landscape`` and of ``pure``.
        pure: The state as a vector of any norm or as a chain, and ``None`` if it is mixed.
        notes: What the user should know about how the input was read.
    """

    landscape: Landscape
    order: Sequence[int]
    pure: np.ndarray | MatrixProductState | None = None
    notes: tuple[str, ...] = ()


def known_state(
    state: KnownState, dims: Dims = None, qubits: Iterable[int | Qubit] | None = None
) -> Known:
    """Read anything that :func:`closest_product_state` takes."""
    kind = type(state).__name__
    if isinstance(state, Clifford | StabilizerState):
        state = (state if isinstance(state, Clifford) else state.clifford).to_circuit()
    elif isinstance(state, ProductState):
        state = MatrixProductState.from_product_state(state)
    elif _is_instance(state, "quimb.tensor", "MatrixProductState"):
        state = MatrixProductState.from_quimb(state)
    if dims is not None and isinstance(state, QuantumCircuit | MatrixProductState):
        raise ValueError(f"dims is for vectors and matrices; a {kind} has its own")
    if isinstance(state, QuantumCircuit):
        return _from_circuit(state, qubits)
    if qubits is not None:
        raise ValueError(f"qubits is for circuits, not for a {kind}: take its partial trace first")
    known = _from_chain(state) if isinstance(state, MatrixProductState) else _dense(state, dims)
    if max(known.landscape.dims) < 2:
        raise ValueError("the state must have a site of at least 2 levels")
    return known


def pure_target(target: KnownState, qubits: Iterable[int | Qubit] | None = None) -> Known:
    """Read the pure state of qubits that a user meant to prepare; its ``pure`` is never None."""
    known = known_state(target, qubits=qubits)
    if known.pure is None:
        raise ValueError("the target must be a pure state, and this one is mixed")
    if set(known.landscape.dims) != {2}:
        raise ValueError(
            f"the target's sites must be qubits, and have {known.landscape.dims} levels"
        )
    return known


def preparing_circuit(array: np.ndarray) -> QuantumCircuit:
    """A circuit that sets its qubits to a vector, a density matrix or a tensor, for a learner."""
    if len(sizes := set(array.shape) - {1}) != 1 or any(size & (size - 1) for size in sizes):
        raise ValueError(f"a learner needs a state of qubits, and this has the shape {array.shape}")
    known = _dense(array, 2)
    landscape = known.landscape
    if part := landscape.positive_part:
        warnings.warn(
            f"the matrix has negative eigenvalues that add up to {1 - part.weight:.2g}, and the "
            "shots are drawn without them; closest maximises it as it stands",
            stacklevel=2,
        )
        landscape = part.landscape
    assert isinstance(landscape, DenseLandscape)
    circuit = QuantumCircuit(len(known.order))
    if isinstance(landscape, VectorLandscape):
        vector = landscape.vector.astype(complex)
        setter = SetStatevector(vector / np.linalg.norm(vector))
    else:
        setter = SetDensityMatrix(landscape.marginal(range(circuit.num_qubits)))
    circuit.append(setter, np.argsort(known.order).tolist())
    return circuit


def _is_instance(state: object, module: str, name: str) -> bool:
    """``isinstance`` without an import: the library is loaded if the user holds its object."""
    return isinstance(state, getattr(sys.modules.get(module), name, ()))


def _from_circuit(circuit: QuantumCircuit, qubits: Iterable[int | Qubit] | None) -> Known:
    preparation = prepare(circuit, qubits)
    state, order = exact_state(preparation)
    if isinstance(state, Mixture):
        known = _from_mixture(state.rows, len(order))
    elif isinstance(state, np.ndarray):
        known = _dense(state, 2)
    elif all(tensor.shape[2] == 1 for tensor in state):
        known = _from_chain(MatrixProductState(tensor[:, :, 0] for tensor in state))
    elif 2 ** len(state) <= MAX_EXPANDED_MIXED_LEVELS:
        known = _dense(TracedChainLandscape(state).windows(len(state))[0], 2)
    else:
        known = Known(TracedChainLandscape(state), order)
    return replace(known, order=order, notes=(*preparation.notes, *known.notes))


def _from_mixture(rows: np.ndarray, qubits: int) -> Known:
    landscape = mixture_landscape(rows, (2,) * qubits)
    return _dense(rows.T @ rows.conj(), 2) if landscape is None else _from_landscape(landscape)


def _from_landscape(landscape: Landscape) -> Known:
    pure = landscape.vector if isinstance(landscape, VectorLandscape) else None
    return Known(landscape, range(len(landscape.dims)), pure, _negativity_notes(landscape))


def _from_chain(state: MatrixProductState) -> Known:
    order = range(state.num_sites)
    if math.prod(state.dims) <= MAX_EXPANDED_AMPLITUDES:
        return Known(VectorLandscape(state.to_statevector().data, state.dims), order, state)
    return Known(ChainLandscape(state.tensors), order, state)


def _dense(state: Any, dims: Dims) -> Known:
    if _is_instance(state, "qutip", "Qobj"):
        return _from_qutip(state, dims)
    if isinstance(state, Statevector | DensityMatrix):
        state, dims = state.data, state.dims() if dims is None else dims
    array = np.asarray(state.toarray() if hasattr(state, "toarray") else state)
    if array.dtype.kind not in "biufc":
        raise TypeError(
            "state must be a vector or density matrix of numbers, a MatrixProductState, a Clifford "
            f"or a QuantumCircuit, got {type(state).__name__}"
        )
    if array.size >= 2 and _has_site_axes(array.shape, dims):
        # Axis 0 is the highest digit of the flat array, so the sites are reversed, not the data.
        return _reversed(_dense(array.ravel(), array.shape[::-1]))
    if array.ndim == 2 and 1 in array.shape:
        array = array.ravel()
    if array.size < 2 or array.shape not in ((len(array),), (len(array),) * 2):
        raise ValueError(
            "state must be a vector, a square matrix or a tensor with an axis for each site, of "
            f"size 2 or more, got shape {array.shape}" + (f" and dims {dims}" if dims else "")
        )
    levels = _site_levels(len(array), 2 if dims is None else dims)
    order = range(len(levels))
    if array.ndim == 1:
        return Known(VectorLandscape(array, levels), order, array)
    return _from_landscape(factored_landscape(array, levels) or matrix_landscape(array, levels))


def _has_site_axes(shape: tuple[int, ...], dims: Dims) -> bool:
    """Two axes are a matrix, unless ``dims`` lists them as the two sites."""
    if isinstance(dims, Sequence | np.ndarray):
        return len(shape) > 1 and tuple(dims) == shape
    return len(shape) > 2 and (dims is None or set(shape) == {dims})


def _from_qutip(state: Any, dims: Dims) -> Known:
    if not (state.isket or state.isbra or state.isoper):
        raise ValueError(f"the Qobj must be a ket, a bra or a density matrix, not a {state.type}")
    state = state.dag() if state.isbra else state
    dims = state.dims[0] if dims is None else dims
    # QuTiP's first subsystem is the highest digit.
    levels = dims[::-1] if isinstance(dims, Sequence | np.ndarray) else dims
    return _reversed(_dense(state.full(), levels))


def _reversed(known: Known) -> Known:
    return replace(known, order=known.order[::-1])


def _negativity_notes(landscape: Landscape) -> tuple[str, ...]:
    if landscape.positive_part is None:
        return ()
    return (
        "The matrix is not positive: at trace 1 its negative eigenvalues add up to "
        f"{1 - landscape.positive_part.weight:.2g}. It was maximised as it stands, unclipped.",
    )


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
