import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import PermutationGate, QFTGate
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import DensityMatrix, Statevector, partial_trace, random_clifford
from qiskit.transpiler import CouplingMap
from qiskit_aer.noise import amplitude_damping_error, depolarizing_error

from qiskit_productlearn.compilation.preparation import prepare
from qiskit_productlearn.optimization.landscapes.chain import TracedChainLandscape
from qiskit_productlearn.simulation.exact import state as module


@pytest.fixture(params=["dense", "chain"])
def density(request, monkeypatch):
    """The density matrix of a circuit's state, by each of the two simulations."""
    if request.param == "chain":
        monkeypatch.setattr(module, "MAX_DENSE", 0)

    def simulate(circuit):
        state, order = module.exact_state(prepare(circuit, None))
        assert isinstance(state, list) == (request.param == "chain")
        if isinstance(state, module.Mixture):
            state = state.rows.T @ state.rows.conj()
        if isinstance(state, list):
            state = TracedChainLandscape(state).windows(len(state))[0]
        axes = [len(order) - 1 - site for site in reversed(order)]
        tensor = DensityMatrix(state).data.reshape((2,) * 2 * len(order))
        return tensor.transpose(axes + [len(order) + a for a in axes]).reshape(2 ** len(order), -1)

    return simulate


def scrambled(qubits, seed, clbits=0):
    circuit = QuantumCircuit(qubits, clbits)
    for qubit, angles in enumerate(np.random.default_rng(seed).uniform(0, 3, (qubits, 3))):
        circuit.u(*angles, qubit)
    return circuit.compose(random_circuit(qubits, 3, max_operands=min(qubits, 3), seed=seed))


@pytest.mark.parametrize("seed", range(3))
def test_gates_of_every_kind(density, seed):
    circuit = scrambled(5, seed)
    circuit.append(QFTGate(3), [4, 0, 2])
    circuit.append(random_clifford(2, seed), [3, 1])
    circuit.append(PermutationGate([2, 0, 1]), [0, 1, 4])
    circuit.mcx([0, 1, 2, 4], 3)
    circuit.rccx(2, 0, 3)
    circuit.delay(10, 0)
    expected = DensityMatrix(circuit).data
    circuit.measure_all()
    assert np.allclose(density(circuit), expected)


def test_resets_and_noise(density):
    circuit = scrambled(4, 1)
    circuit.reset(2)
    circuit.append(amplitude_damping_error(0.3).tensor(depolarizing_error(0.2, 1)), [3, 0])
    circuit.compose(scrambled(4, 2), inplace=True)
    assert np.allclose(density(circuit), DensityMatrix(circuit).data)


def test_a_measurement_in_mid_circuit_dephases(density):
    circuit = QuantumCircuit(1, 1)
    circuit.ry(1, 0)
    circuit.measure(0, 0)
    circuit.h(0)
    assert np.allclose(density(circuit), np.array([[1, np.cos(1)], [np.cos(1), 1]]) / 2)


def test_teleportation(density):
    circuit = QuantumCircuit(3, 2)
    circuit.u(1, 2, 3, 0)
    circuit.h(1)
    circuit.cx([1, 0], [2, 1])
    circuit.h(0)
    circuit.measure([0, 1], [0, 1])
    with circuit.if_test((1, 1)):
        circuit.x(2)
    flip = QuantumCircuit(1)
    flip.z(0)
    circuit.if_test((0, 1), flip, [2], [])
    circuit.reset([0, 1])
    expected = QuantumCircuit(3)
    expected.u(1, 2, 3, 2)
    assert np.allclose(density(circuit), DensityMatrix(expected).data)


def test_else_branches_registers_and_loops(density):
    circuit = QuantumCircuit(3, 2)
    circuit.h([0, 1, 2])
    circuit.measure([0, 1], [0, 1])
    with circuit.if_test((circuit.cregs[0], 2)) as otherwise:
        circuit.reset(2)
    with otherwise, circuit.for_loop(range(2)):
        circuit.t(2)
    expected = sum(
        DensityMatrix.from_label(label).data / 4 for label in ("r00", "r01", "010", "r11")
    )
    assert np.allclose(density(circuit), expected)


def test_a_transpiled_circuit_gives_its_virtual_qubits(density):
    circuit = scrambled(4, 3)
    routed = transpile(
        circuit.measure_all(inplace=False),
        coupling_map=CouplingMap.from_line(40),
        basis_gates=["rz", "sx", "cx"],
        initial_layout=[25, 20, 23, 19],
        optimization_level=1,
        seed_transpiler=0,
    )
    assert np.allclose(density(routed), DensityMatrix(circuit).data)


def test_an_entangled_ancilla_is_traced_out(density):
    routed = transpile(
        scrambled(2, 4), coupling_map=CouplingMap.from_line(3), initial_layout=[1, 2]
    )
    routed.cry(1.0, 1, 0)
    assert np.allclose(density(routed), partial_trace(Statevector(routed), [0]).data)


def test_initialize_stays_pure():
    circuit = QuantumCircuit(2)
    circuit.initialize([0.6, 0, 0, 0.8j])
    assert Statevector(module.exact_state(prepare(circuit, None))[0]).equiv([0.6, 0, 0, 0.8j])


def test_wires_are_lined_up_to_keep_bonds_small():
    circuit = QuantumCircuit(60)
    circuit.h(range(30))
    circuit.cx(range(30), range(30, 60))
    tensors, order = module.exact_state(prepare(circuit, None))
    assert max(map(len, tensors)) == 2
    assert all(abs(order[qubit] - order[qubit + 30]) == 1 for qubit in range(30))


def test_too_much_entanglement_falls_back_or_is_refused(monkeypatch):
    monkeypatch.setattr(module, "ALWAYS_DENSE", 0)
    monkeypatch.setattr(module, "TRIAL_BOND", 2)
    monkeypatch.setattr(module, "MAX_BOND", 2)
    circuit = scrambled(6, 0).compose(scrambled(6, 1))
    assert Statevector(module.exact_state(prepare(circuit, None))[0]).equiv(Statevector(circuit))
    monkeypatch.setattr(module, "MAX_DENSE", 0)
    with pytest.raises(ValueError, match="too entangled"):
        module.exact_state(prepare(circuit, None))


def test_what_cannot_be_simulated_is_named():
    unbound, opaque, looping, computed = (QuantumCircuit(1, 1) for _ in range(4))
    unbound.rx(Parameter("t"), 0)
    opaque.append(Gate("mystery", 1, []), [0])
    with looping.while_loop((0, 0)):
        looping.h(0)
        looping.measure(0, 0)
    with computed.if_test(computed.add_var("flag", True)):
        computed.x(0)
    for circuit, cause in [
        (QuantumCircuit(), "qubits"),
        (unbound, "parameter"),
        (opaque, "mystery"),
        (looping, "while_loop"),
        (computed, "variables"),
    ]:
        with pytest.raises(ValueError, match=cause):
            module.exact_state(prepare(circuit, None))
