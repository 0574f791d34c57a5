"""Circuits for states whose closest product state is known or instructive.

OPT is the best fidelity of any product state. Kets below are unnormalised, and D(n, k) is the
normalised sum of the n-bit strings with k ones. Two-qubit gates join neighbours on a line, unless a
docstring says otherwise.
"""

import math
from collections.abc import Sequence

import numpy as np
import rustworkx
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import StatePreparation
from qiskit.providers import BackendV2
from qiskit.quantum_info import random_unitary
from qiskit.synthesis import OneQubitEulerDecomposer
from scipy.linalg import polar
from scipy.optimize import minimize_scalar

from qiskit_productlearn._checks import check_count
from qiskit_productlearn.circuits.dead_parts import dead_parts
from qiskit_productlearn.circuits.ladders import hop, prepare_next, unary_state
from qiskit_productlearn.states.mps import MatrixProductState
from qiskit_productlearn.states.product import ProductState
from qiskit_productlearn.states.qubits import random_vectors

__all__ = [
    "HIGUCHI_SUDBERY_OPTIMUM",
    "RING5_OPTIMUM",
    "cluster",
    "cluster_optimum",
    "decoy",
    "device_graph_state",
    "dicke",
    "dicke_optimum",
    "ghz",
    "higuchi_sudbery",
    "ising",
    "ising_optimum",
    "random_symmetric",
    "ring5",
    "rotated",
    "superposition",
    "symmetric",
    "three",
    "trap",
    "w",
]

RING5_OPTIMUM = (3 + math.sqrt(3)) / 36
HIGUCHI_SUDBERY_OPTIMUM = 2 / 9

_Seed = int | np.random.Generator | None


def rotated(circuit: QuantumCircuit, seed: _Seed = None) -> QuantumCircuit:
    """Apply Haar-random local unitaries to a state.

    OPT stays the same, and the computational basis is no longer special.

    Args:
        circuit: Prepares the state. It is not changed.
        seed: Fixes the random draw.

    Returns:
        A copy without final measurements, followed by one gate on every qubit.
    """
    rng = np.random.default_rng(seed)
    result = circuit.remove_final_measurements(inplace=False)
    for qubit in result.qubits:
        result.u(*OneQubitEulerDecomposer("U").angles(random_unitary(2, rng).data), qubit)
    return result


def trap(n: int) -> QuantumCircuit:
    """√0.88·|0ⁿ⟩ + √0.12·|+ⁿ⟩. OPT tends to 0.88 as n grows.

    The light branch tilts every qubit's marginal a little, and over many qubits the tilts ruin
    the answer of single-qubit tomography.

    Args:
        n: The number of qubits.

    Returns:
        A circuit that prepares the state.

    Raises:
        ValueError: If ``n`` is below 1.
    """
    check_count("n", n)
    # In a frame turned by π/8 the branches are (cos ∓ sin)ⁿ. On m qubits they span a plane, in
    # which they lie at the angles ∓opening[m]; one qubit carries that plane down the line.
    opening = np.arccos(2 ** (-np.arange(n + 1) / 2)) / 2
    cos, sin = np.cos(opening), np.sin(opening)
    heavy, light = math.sqrt(0.88), math.sqrt(0.12)
    circuit = QuantumCircuit(n, name="trap")
    circuit.ry(2 * math.atan2((light - heavy) * sin[n], (light + heavy) * cos[n]), 0)
    for qubit in range(n - 1):
        rest = n - 1 - qubit
        even = math.atan2(sin[1] * sin[rest], cos[1] * cos[rest])
        odd = math.atan2(cos[1] * sin[rest], sin[1] * cos[rest])
        prepare_next(circuit, qubit, even, odd)
        circuit.cx(qubit + 1, qubit)
    circuit.ry(math.pi / 4, range(n))
    return circuit


def ghz(n: int) -> QuantumCircuit:
    """|0ⁿ⟩ + |1ⁿ⟩. OPT is ½ for n ≥ 2.

    Args:
        n: The number of qubits.

    Returns:
        A circuit that prepares the state.

    Raises:
        ValueError: If ``n`` is below 1.
    """
    check_count("n", n)
    circuit = QuantumCircuit(n, name="ghz")
    circuit.h(0)
    for qubit in range(n - 1):
        circuit.cx(qubit, qubit + 1)
    return circuit


def w(n: int) -> QuantumCircuit:
    """D(n, 1). OPT is ``dicke_optimum(n, 1)``, which tends to 1/e.

    Args:
        n: The number of qubits.

    Returns:
        A circuit that prepares the state.

    Raises:
        ValueError: If ``n`` is below 1.
    """
    return _named("w", dicke(n, 1))


def dicke(n: int, k: int) -> QuantumCircuit:
    """D(n, k), in fewer than 6n·min(k, n−k) CNOTs. OPT is :func:`dicke_optimum`.

    Args:
        n: The number of qubits.
        k: The number of ones.

    Returns:
        A circuit that prepares the state.

    Raises:
        ValueError: Unless n ≥ 1 and 0 ≤ k ≤ n.
    """
    _check_weight(n, k)
    circuit = symmetric(n, [0] * min(k, n - k) + [1])
    if k > n - k:
        circuit.x(range(n))
    return _named("dicke", circuit)


def dicke_optimum(n: int, k: int) -> float:
    """OPT of the Dicke state D(n, k).

    Args:
        n: The number of qubits.
        k: The number of ones.

    Returns:
        C(n, k)·(k/n)ᵏ·(1 − k/n)ⁿ⁻ᵏ.

    Raises:
        ValueError: Unless n ≥ 1 and 0 ≤ k ≤ n.
    """
    _check_weight(n, k)
    n, k = int(n), int(k)
    return math.comb(n, k) * k**k * (n - k) ** (n - k) / n**n


def decoy(n: int) -> QuantumCircuit:
    """√0.2·|0ⁿ⟩ + √0.8·D(n, 3). OPT is near 0.3, and |0ⁿ⟩ is a local optimum at 0.2.

    Args:
        n: The number of qubits.

    Returns:
        A circuit that prepares the state.

    Raises:
        ValueError: If ``n`` is below 3.
    """
    check_count("n", n, minimum=3)
    return _named("decoy", symmetric(n, np.sqrt([0.2, 0, 0, 0.8])))


def random_symmetric(n: int, seed: _Seed = None) -> QuantumCircuit:
    """A Haar-random state among those that no permutation of the qubits changes.

    Args:
        n: The number of qubits.
        seed: Fixes the random draw.

    Returns:
        A circuit that prepares the state.

    Raises:
        ValueError: If ``n`` is below 1.
    """
    check_count("n", n)
    return symmetric(n, random_vectors(np.random.default_rng(seed), n + 1))


def symmetric(n: int, amplitudes: ArrayLike) -> QuantumCircuit:
    """Σₖ amplitudes[k]·D(n, k), in about 6n CNOTs for each amplitude after the first.

    Args:
        n: The number of qubits.
        amplitudes: From 1 to n + 1 complex numbers, of any norm. Missing ones are zero.

    Returns:
        A circuit that prepares the state.

    Raises:
        ValueError: If ``n`` is below 1, or the amplitudes are too many, all zero or not finite.
    """
    check_count("n", n)
    values = np.asarray(amplitudes, dtype=complex)
    if values.ndim != 1 or not 1 <= len(values) <= n + 1:
        raise ValueError(f"amplitudes must be 1 to {n + 1} numbers, got shape {values.shape}")
    if not np.isfinite(values).all() or not values.any():
        raise ValueError("amplitudes must be finite and not all zero")
    top = int(np.flatnonzero(values)[-1])
    circuit = unary_state(n, values[: top + 1])
    # The ones still to be placed stand in a row from `first` on. Of k ones and m qubits left,
    # `first` keeps its one with chance k/m; otherwise the zero behind the row moves to its front.
    for first in range(n - 1):
        left = n - first
        longest = min(top, left - 1)
        for k in range(longest, 0, -1):
            angle = math.acos(math.sqrt(k / left))
            hop(circuit, first + k - 1, angle, fully_if_followed=k < longest)
    return circuit


def superposition(states: Sequence[ProductState], amplitudes: ArrayLike) -> QuantumCircuit:
    """Σⱼ amplitudes[j]·|states[j]⟩. Gates span up to 1 + ⌈log₂ len(states)⌉ adjacent qubits.

    Args:
        states: Product states of the same qubits. They need not be orthogonal.
        amplitudes: One complex number for each state, of any norm.

    Returns:
        A circuit that prepares the normalised sum.

    Raises:
        ValueError: If the states differ in size, or there is not one amplitude for each.
    """
    values = np.asarray(amplitudes, dtype=complex)
    if not len(states) or values.shape != (len(states),):
        raise ValueError(
            f"give one amplitude a state, got shape {values.shape} for {len(states)} states"
        )
    if len({state.dims for state in states}) > 1:
        raise ValueError("the states differ in their number of qubits")
    vectors = np.array([state.vectors for state in states])
    tensors = list(np.einsum("jsd,jk->sjdk", vectors, np.eye(len(states))))
    tensors[0] = np.tensordot(values, tensors[0], 1)[None]
    tensors[-1] = tensors[-1].sum(axis=2, keepdims=True)
    return _named("superposition", MatrixProductState(tensors).to_circuit())


def three(n: int, seed: _Seed = None) -> QuantumCircuit:
    """Three random product states with weights 0.4, 0.33 and 0.27. OPT tends to 0.4.

    The branches are three draws of ``ProductState.random(n, rng)``, heaviest first, with
    ``rng = numpy.random.default_rng(seed)``. Gates span up to three adjacent qubits.

    Args:
        n: The number of qubits.
        seed: Fixes the random draw.

    Returns:
        A circuit that prepares the state.

    Raises:
        ValueError: If ``n`` is below 1.
    """
    check_count("n", n)
    rng = np.random.default_rng(seed)
    branches = [ProductState.random(n, rng) for _ in range(3)]
    return _named("three", superposition(branches, np.sqrt([0.4, 0.33, 0.27])))


def cluster(n: int) -> QuantumCircuit:
    """The graph state of a line. OPT is :func:`cluster_optimum`.

    Args:
        n: The number of qubits.

    Returns:
        A circuit that prepares the state.

    Raises:
        ValueError: If ``n`` is below 1.
    """
    check_count("n", n)
    circuit = QuantumCircuit(n, name="cluster")
    circuit.h(range(n))
    for qubit in [*range(0, n - 1, 2), *range(1, n - 1, 2)]:
        circuit.cz(qubit, qubit + 1)
    return circuit


def cluster_optimum(n: int) -> float:
    """OPT of the line's graph state.

    Args:
        n: The number of qubits.

    Returns:
        2^−⌊n/2⌋.

    Raises:
        ValueError: If ``n`` is below 1.
    """
    check_count("n", n)
    return 0.5 ** (n // 2)


def device_graph_state(backend: BackendV2) -> QuantumCircuit:
    """The graph state on all working couplers of a device, compiled for it.

    Args:
        backend: The device. A qubit or coupler counts as dead if its error is ½ or more.

    Returns:
        A circuit with a layout. Its virtual qubits are those with a working coupler, in the
        device's order.

    Raises:
        TypeError: If ``backend`` is not a ``BackendV2``.
        ValueError: If it has no coupling map, or no coupler that works.
    """
    if not isinstance(backend, BackendV2):
        raise TypeError(f"backend must be a BackendV2, got {type(backend).__name__}")
    coupling, dead = backend.target.build_coupling_map(), dead_parts(backend.target)
    if coupling is None:
        raise ValueError(f"{backend.name} has no coupling map: take cluster(n), or another graph")
    couplers = sorted({(min(edge), max(edge)) for edge in coupling.get_edges()})
    couplers = [(a, b) for a, b in couplers if dead.isdisjoint([(a,), (b,), (a, b)])]
    if not couplers:
        raise ValueError(f"{backend.name} has no coupler that works")
    physical, edges = np.unique(couplers, return_inverse=True)
    graph = rustworkx.PyGraph()
    graph.extend_from_edge_list(list(map(tuple, edges.reshape(-1, 2).tolist())))
    # Gates of one colour share no qubit, so they run at once.
    if rustworkx.is_bipartite(graph):
        colours = rustworkx.graph_bipartite_edge_color(graph)
    else:
        colours = rustworkx.graph_misra_gries_edge_color(graph)
    circuit = QuantumCircuit(len(physical), name="device_graph_state")
    circuit.h(circuit.qubits)
    for edge in sorted(colours, key=lambda edge: (colours[edge], edge)):
        circuit.cz(*graph.get_edge_endpoints_by_index(edge))
    return transpile(
        circuit, backend, initial_layout=physical.tolist(), optimization_level=1, seed_transpiler=0
    )


def ring5() -> QuantumCircuit:
    """The graph state of a 5-cycle; one gate closes the ring. OPT is (3 + √3)/36.

    Returns:
        A circuit that prepares the state.
    """
    circuit = cluster(5)
    circuit.cz(4, 0)
    return _named("ring5", circuit)


def higuchi_sudbery() -> QuantumCircuit:
    """0011 + 1100 + ω(1010 + 0101) + ω²(1001 + 0110), with ω = e^(2πi/3). OPT is 2/9.

    Its gates join any two of the four qubits.

    Returns:
        A circuit that prepares the state.
    """
    vector = np.zeros(16, dtype=complex)
    for power, string in enumerate((0b0011, 0b1010, 0b1001)):
        vector[[string, 15 - string]] = np.exp(2j * math.pi * power / 3) / math.sqrt(6)
    circuit = QuantumCircuit(4, name="higuchi_sudbery")
    circuit.append(StatePreparation(vector), range(4))
    return transpile(circuit, basis_gates=["u", "cx"], optimization_level=1)


def ising(n: int, h: float) -> QuantumCircuit:
    """The even-parity ground state of −ΣXᵢXᵢ₊₁ − hΣZᵢ on a ring of even n.

    The circuit is exact and has n(n−1)/2 ``rxx`` gates. OPT is :func:`ising_optimum`.

    Args:
        n: The number of qubits.
        h: The transverse field. The critical point is at 1.

    Returns:
        A circuit that prepares the state.

    Raises:
        ValueError: If ``n`` is odd or below 2, or ``h`` is not finite.
    """
    _check_ring(n, h)
    # Zⱼ and XⱼXⱼ₊₁ are products of adjacent Majorana operators, so `rz` and `rxx` turn adjacent
    # rows of the state's covariance matrix. Find the turns that lead to |0…0⟩, and undo them.
    couplings = np.diag(np.tile([float(h), 1.0], n)[:-1], 1)
    couplings[-1, 0] = -1
    covariance = polar(couplings - couplings.T)[0]
    circuit = QuantumCircuit(n)
    for row in range(0, 2 * n - 2, 2):
        for mode in range(2 * n - 2, row, -1):
            pair = slice(mode, mode + 2)
            angle = math.atan2(-covariance[row, mode + 1], covariance[row, mode])
            cos, sin = math.cos(angle), math.sin(angle)
            turn = np.array([[cos, -sin], [sin, cos]])
            covariance[pair] = turn @ covariance[pair]
            covariance[:, pair] = covariance[:, pair] @ turn.T
            if mode % 2:
                circuit.rxx(angle, mode // 2, mode // 2 + 1)
            else:
                circuit.rz(angle, mode // 2)
    return _named("ising", circuit.inverse())


def ising_optimum(n: int, h: float) -> float:
    """OPT of :func:`ising`: maxₓ ∏ₖ [(1 − x)·cos θₖ + x·sin θₖ·cot(k/2)]², for 0 ≤ x ≤ 1.

    Here k = π(2m + 1)/n for 0 ≤ m < n/2, and θₖ = ½·atan2(sin k, h − cos k).

    Args:
        n: The number of qubits.
        h: The transverse field. The critical point is at 1.

    Returns:
        The best fidelity of any product state, from a search over x alone.

    Raises:
        ValueError: If ``n`` is odd or below 2, or ``h`` is not finite.
    """
    _check_ring(n, h)
    k = math.pi * np.arange(1, n, 2) / n
    theta = np.arctan2(np.sin(k), abs(h) - np.cos(k)) / 2

    def loss(x: float) -> float:
        return -2 * np.log((1 - x) * np.cos(theta) + x * np.sin(theta) / np.tan(k / 2)).sum()

    # The loss is convex, but the bounded search never tries the end point.
    inside = minimize_scalar(loss, bounds=(0, 1), method="bounded", options={"xatol": 1e-12})
    return math.exp(-min(inside.fun, loss(0)))


def _named(name: str, circuit: QuantumCircuit) -> QuantumCircuit:
    circuit.name = name
    return circuit


def _check_weight(n: int, k: int) -> None:
    check_count("n", n)
    check_count("k", k, minimum=0)
    if k > n:
        raise ValueError(f"k must be at most n = {n}, got {k}")


def _check_ring(n: int, h: float) -> None:
    check_count("n", n, minimum=2)
    if n % 2:
        raise ValueError(f"n must be even, got {n}")
    if not math.isfinite(h):
        raise ValueError(f"h must be finite, got {h!r}")
