import numpy as np
import pytest
from qiskit.transpiler import CouplingMap

from qiskit_productlearn.learners.product.windows.graph import Sweep, adjacency, check_coupling


def test_a_coupling_is_sorted_and_undirected():
    assert check_coupling([(2, 1), [0, 1], np.array([1, 2])], 3) == ((0, 1), (1, 2))
    assert check_coupling(CouplingMap.from_ring(3), 4) == ((0, 1), (0, 2), (1, 2))
    assert check_coupling([], 3) == ()
    assert check_coupling(None, 3) is None


@pytest.mark.parametrize(
    ("coupling", "error", "message"),
    [
        ("line", TypeError, "pairs of qubits"),
        (3, TypeError, "pairs of qubits"),
        ([0, 1], TypeError, "pairs of qubit indices"),
        ([(0, 1, 2)], TypeError, "pairs of qubit indices"),
        ([(0, 1.5)], TypeError, "pairs of qubit indices"),
        ([(True, False)], TypeError, "pairs of qubit indices"),
        ([(0, -1)], ValueError, "0 to 2"),
        (CouplingMap.from_line(5), ValueError, "not as the device does"),
        ([(1, 1)], ValueError, "with itself"),
    ],
)
def test_a_bad_coupling_is_named(coupling, error, message):
    with pytest.raises(error, match=message):
        check_coupling(coupling, 3)


def test_a_line_is_swept_from_its_first_qubit():
    sweep = Sweep.across(adjacency(None, 5))
    assert sweep.order.tolist() == [0, 1, 2, 3, 4]
    assert sweep.earlier[3].tolist() == [2, 1, 0]
    assert sweep.later[1].tolist() == [2, 3, 4]


def test_correlations_order_a_complete_graph():
    places = np.array([3, 0, 4, 1, 2])
    sweep = Sweep.across(np.ones((5, 5), bool), 0.5 ** abs(places - places[:, None]))
    assert places[sweep.order].tolist() in ([0, 1, 2, 3, 4], [4, 3, 2, 1, 0])


@pytest.mark.parametrize("coupling", [(), ((0, 3), (1, 4)), ((0, 1), (0, 2), (1, 2), (2, 4))])
def test_every_pair_is_conditioned_once_on_any_graph(coupling):
    sweep = Sweep.across(adjacency(coupling, 5))
    for qubit in range(5):
        assert sorted([qubit, *sweep.earlier[qubit], *sweep.later[qubit]]) == list(range(5))
        assert all(qubit in sweep.later[other] for other in sweep.earlier[qubit])
