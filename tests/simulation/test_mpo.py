import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, amplitude_damping_error, depolarizing_error
from qiskit_aer.noise.device import basic_device_gate_errors
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_productlearn.compilation.operations import to_ops
from qiskit_productlearn.compilation.preparation import active_qubits, narrowed
from qiskit_productlearn.execution.source import StateSource
from qiskit_productlearn.protocol.batch import Experiment
from qiskit_productlearn.simulation import mpo, snapshots
from qiskit_productlearn.simulation.channels import Channels
from qiskit_productlearn.simulation.noise import _part
from qiskit_productlearn.simulation.state import Method, State
from qiskit_productlearn.states.qubits import PAULIS
from tests.support import assert_sampled, bases, chain, marginal, measure, stage

BASIS = np.array([np.eye(2), *PAULIS])


def density(state, kept):
    """The density matrix of the sites ``kept``, the first of the chain being the lowest bit."""
    rho = np.ones((1, 1, 1))
    for site, tensor in enumerate(state.data):
        local = np.tensordot(tensor, BASIS, (1, 0)) if site in kept else tensor[:, 0, :, None, None]
        rho = np.tensordot(rho, local, 1).transpose(3, 0, 4, 1, 2)
        rho = rho.reshape(rho.shape[0] * rho.shape[1], -1, rho.shape[-1])
        rho /= abs(rho).max()
    return DensityMatrix(rho[..., 0] / np.trace(rho[..., 0]))


def trace_distance(first, second):
    return abs(np.linalg.eigvalsh(first.data - second.data)).sum() / 2


def evolved(circuit, max_bond=128):
    qubits = range(circuit.num_qubits)
    return mpo.evolve_mpo(State(Method.MPO), to_ops(circuit, qubits), qubits, Channels(), max_bond)


def noisy(circuit, rate):
    result = circuit.copy_empty_like()
    error = depolarizing_error(rate, 2).compose(amplitude_damping_error(rate), [1])
    for item in circuit.data:
        result.append(item)
        if len(item.qubits) == 2:
            result.append(error, item.qubits)
    return result


def ghz(n):
    circuit = QuantumCircuit(n)
    circuit.h(0)
    circuit.cx(range(n - 1), range(1, n))
    return circuit


@pytest.mark.parametrize("circuit", [ghz(10), chain(10, 3)], ids=["ghz", "chain"])
def test_ten_qubits_of_a_device_agree_with_aers_density_matrix(circuit):
    backend = FakeFez()
    source = StateSource(circuit, backend=backend)
    measure(source, Experiment(bases(2, 10)), shots=1)
    root = source._platform.root
    snapshot = source._platform.simulator._cache[root].snapshot
    assert snapshot.state.method == Method.MPO
    assert set(snapshot.qubits) == active_qubits(root.circuit)

    model = NoiseModel(backend.operation_names)
    places = {(item.name, tuple(q._index for q in item.qubits)) for item in root.circuit.data}
    for name, qubits in places:
        for *_, error in basic_device_gate_errors(target=_part(backend.target, name, qubits)):
            model.add_quantum_error(error, name, list(map(snapshot.qubits.index, qubits)))
    exact = narrowed(root.circuit, list(snapshot.qubits))
    exact.save_density_matrix()
    result = AerSimulator(method="density_matrix", noise_model=model).run(exact).result()
    rho = result.data()["density_matrix"]
    assert rho.purity().real < 0.97
    assert trace_distance(density(snapshot.state, range(10)), rho) < 1e-5


def test_distant_gates_resets_and_measurements():
    circuit = QuantumCircuit(6, 1).compose(noisy(chain(6, 2), 0.1))
    circuit.compose(stage(6, [4, 0, 2], 1), inplace=True)
    circuit.reset(3)
    circuit.compose(noisy(stage(6, [5, 1], 2), 0.2), inplace=True)
    rho = DensityMatrix(circuit).data
    circuit.measure(0, 0)
    rho = rho * np.tile(np.eye(2), (32, 32))
    assert trace_distance(density(evolved(circuit), range(6)), DensityMatrix(rho)) < 1e-6


@pytest.mark.parametrize("rate", [0.003, 0.3])
def test_a_long_chain_agrees_with_its_light_cone(rate):
    circuit = noisy(chain(100, 3), rate)
    cone = QuantumCircuit(8)
    for item in circuit.data:
        qubits = [circuit.find_bit(qubit).index - 92 for qubit in item.qubits]
        if min(qubits) >= 0:
            cone.append(item.operation, qubits)
    exact = marginal(DensityMatrix(cone), range(4, 8))
    assert trace_distance(density(evolved(circuit), range(96, 100)), exact) < 1e-5


def test_no_bond_is_cut_to_fit(monkeypatch):
    circuit = noisy(chain(8, 4), 0.01)
    bond = evolved(circuit).bonds.max()
    assert evolved(circuit, max_bond=bond - 1) is None
    monkeypatch.setattr(mpo, "DROPPED_WEIGHT", 1e-3)
    assert evolved(circuit) is None


@pytest.mark.parametrize("settings", [1, 3])
@pytest.mark.parametrize("outgrown", [False, True])
def test_noisy_stages_and_ancillas_follow_the_preparation(settings, outgrown, monkeypatch):
    if outgrown:
        monkeypatch.setattr(snapshots, "_mpo_limit", lambda width, shots: 16 if width == 14 else 1)
    model = NoiseModel(["u", "cx"])
    model.add_all_qubit_quantum_error(depolarizing_error(0.2, 2), "cx")
    after = QuantumCircuit(15)
    after.cx(2, 14)
    after.cx(1, 0)
    source = StateSource(QuantumCircuit(14).compose(chain(3)), noise_model=model)
    chosen, wires = bases(settings, 15), [0, 1, 2, 14]
    (bits,) = measure(source, Experiment(chosen, (after,)), shots=1000)
    small = QuantumCircuit(4).compose(chain(3))
    small.cx([2, 1], [3, 0])
    exact = QuantumCircuit(4)
    for item in small.data:
        exact.append(item)
        if item.name == "cx":
            exact.append(depolarizing_error(0.2, 2), item.qubits)
    assert_sampled(bits[..., wires], chosen[:, wires], DensityMatrix(exact))
