import itertools

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import Statevector, random_clifford, random_statevector
from qiskit.transpiler import CouplingMap

from qiskit_productlearn import MatrixProductState, ProductState, closest_product_state, examples
from qiskit_productlearn.known_states.stabilizers import bracket, graph_of_chain, graph_state
from qiskit_productlearn.proofs.cuts import cut_rank, largest_graph_weight, largest_weight


def graph_circuit(size, edges):
    circuit = QuantumCircuit(size)
    circuit.h(range(size))
    for first, second in edges:
        circuit.cz(int(first), int(second))
    return circuit


def vector_of(graph):
    circuit = graph_circuit(len(graph.frames), np.argwhere(np.triu(graph.adjacency)))
    for qubit, frame in enumerate(graph.frames):
        circuit.unitary(frame, qubit)
    return Statevector(circuit)


@pytest.mark.parametrize("seed", range(12))
def test_a_rotated_stabilizer_state_is_a_graph_state(seed):
    size = 1 + seed % 6
    clifford = random_clifford(size, seed)
    plain = Statevector(clifford.to_circuit())
    assert vector_of(graph_state(clifford)).equiv(plain)
    assert vector_of(graph_of_chain(MatrixProductState.from_statevector(plain).tensors)).equiv(
        plain
    )
    circuit = examples.rotated(clifford.to_circuit(), seed)
    graph, state = graph_state(circuit), Statevector(circuit)
    assert vector_of(graph).equiv(state)
    assert largest_graph_weight(graph.adjacency) == pytest.approx(largest_weight(state.data))
    cuts = bracket(graph)
    reached = abs(ProductState(cuts.vectors).to_statevector().inner(state)) ** 2
    assert reached == pytest.approx(0.5**cuts.reached)
    assert closest_product_state(state, seed=0, starts=16, tolerance=0.5).fidelity < (
        0.5**cuts.rank + 1e-12
    )


def test_the_cut_rank_counts_the_schmidt_weights():
    graph = graph_state(random_clifford(6, 3))
    tensor = vector_of(graph).data.reshape((2,) * 6).T
    for side in itertools.combinations(range(6), 3):
        rank = np.linalg.matrix_rank(np.moveaxis(tensor, side, range(3)).reshape(8, 8), 1e-9)
        assert 2 ** cut_rank(graph.adjacency, np.isin(range(6), side)) == rank


def test_a_grid_that_no_chain_holds_is_solved():
    edges = [(a, b) for a, b in CouplingMap.from_grid(12, 12).get_edges() if a < b]
    order = np.random.default_rng(0).permutation(144)
    result = closest_product_state(examples.rotated(graph_circuit(144, order[edges]), 0))
    assert (result.certified, result.bound_method) == (True, "cut_rank")
    assert result.log_fidelity == pytest.approx(-72 * np.log(2))


def test_a_routed_circuit_keeps_its_qubits():
    circuit = examples.rotated(random_clifford(4, 5).to_circuit(), 0)
    routed = transpile(
        circuit,
        coupling_map=CouplingMap.from_line(7),
        initial_layout=[5, 0, 3, 2],
        optimization_level=0,
    )
    assert vector_of(graph_state(routed)).equiv(Statevector(circuit))


def test_other_states_are_not_taken_for_stabilizer_states():
    nearly = QuantumCircuit(2)
    nearly.ry(np.pi / 2 + 1e-9, 0)
    nearly.cx(0, 1)
    reset = examples.ghz(3)
    reset.reset(1)
    assert [graph_state(c) for c in (nearly, reset, examples.w(3))] == [None] * 3
    assert graph_state(examples.ghz(3), [0, 1]) is None
    chain = MatrixProductState.from_statevector(random_statevector(8, 0))
    assert graph_of_chain(chain.tensors) is None
