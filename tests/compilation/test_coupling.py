from qiskit import QuantumCircuit, transpile
from qiskit.providers.fake_provider import GenericBackendV2

from qiskit_productlearn import StateSource
from tests.support import run_plan

LINE = GenericBackendV2(4, coupling_map=[[0, 1], [1, 2], [2, 3]], seed=0)


def coupling(source):
    def plan(run):
        return run.coupling
        yield

    return run_plan(source, plan)


def star():
    circuit = QuantumCircuit(4)
    circuit.h(2)
    circuit.barrier()
    circuit.cx(2, [0, 1, 3])
    return circuit


def test_pairs_are_positions_in_the_result_before_routing():
    assert coupling(StateSource(star(), backend=LINE)) == ((0, 2), (1, 2), (2, 3))
    assert coupling(StateSource(star(), qubits=[2, 3, 0])) == ((0, 1), (0, 2))
    assert coupling(StateSource(QuantumCircuit(3))) == ()


def test_sub_circuits_and_branches_are_opened():
    circuit = QuantumCircuit(5, 1)
    circuit.append(star().to_instruction(), [3, 2, 1, 0])
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(0)
        circuit.cz(4, 3)
    assert coupling(StateSource(circuit)) == ((0, 1), (1, 2), (1, 3), (3, 4))


def test_it_is_unknown_after_the_users_routing_and_for_a_function():
    routed = transpile(star(), LINE, seed_transpiler=0, optimization_level=0)
    assert coupling(StateSource(routed)) is None
    assert coupling(StateSource.from_function(print, 3)) is None
