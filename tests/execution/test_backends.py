import contextlib

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import DensityMatrix, Statevector
from qiskit.transpiler import CouplingMap, PassManager, generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import Batch as RuntimeBatch
from qiskit_ibm_runtime import Sampler, Session
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeManilaV2

from qiskit_productlearn.circuits.rotations import basis_angles
from qiskit_productlearn.estimation.fidelity import measure_fidelity
from qiskit_productlearn.execution.source import StateSource
from qiskit_productlearn.protocol.batch import Experiment
from tests.support import (
    Spy,
    assert_counts,
    assert_sampled,
    assert_state,
    bases,
    chain,
    histogram,
    marginal,
    measure,
    run_plan,
    stage,
)


def line(n, gates=None):
    return GenericBackendV2(n, gates, coupling_map=CouplingMap.from_line(n, False), seed=1)


def needs_routing():
    circuit = chain(4)
    circuit.cx(0, 3)
    circuit.swap(0, 1)
    circuit.cx(0, 2)
    circuit.t(2)
    return circuit


def measured(circuit):
    return [circuit.find_bit(item.qubits[0]).index for item in circuit.get_instructions("measure")]


@pytest.mark.parametrize("gates", [None, ["ecr", "rz", "sx", "x"], ["cz", "rx", "ry"]])
@pytest.mark.parametrize("simulated", [False, True])
def test_routed_stages_fit_and_act_on_the_right_wires(gates, simulated):
    backend, wires = line(8, gates), [3, 0, 1]
    options = {"noise_model": NoiseModel()}
    if not simulated:
        options = {"sampler": Spy(SamplerV2(seed=1), backend.target)}
    source = StateSource(needs_routing(), backend=backend, qubits=wires, **options)
    # The transpiler would like to borrow the traced-out qubit as a clean ancilla for this.
    encoder = QuantumCircuit(5)
    encoder.h([3, 4])
    encoder.mcx([0, 1, 2, 3], 4)
    encoder.ch(4, 0)
    stages, settings = (encoder, stage(5, [4, 1], 1)), bases(2, 5)
    plain, staged = measure(source, Experiment(settings[:, :3]), Experiment(settings, stages))

    assert_sampled(plain, settings[:, :3], marginal(Statevector(needs_routing()), wires))
    exact = QuantumCircuit(6).compose(needs_routing())
    for applied in stages:
        exact.compose(applied, [*wires, 4, 5], inplace=True)
    assert_sampled(staged, settings, marginal(Statevector(exact), [*wires, 4, 5]))


def test_too_many_ancillas_are_refused_before_any_job():
    spy = Spy(SamplerV2())
    with pytest.raises(ValueError, match="needs 6 qubits, ancillas included"):
        measure(StateSource(chain(4), spy, backend=line(5)), Experiment(bases(1, 6)))
    assert not spy.jobs


def test_calibration_applies_after_routing():
    backend, model = line(4), NoiseModel()
    for qubit, rate in enumerate([0.3, 0.0, 0.02, 0.15]):
        model.add_readout_error(ReadoutError([[1 - rate, rate], [0.05, 0.95]]), [qubit])
    circuit, mover = QuantumCircuit(4), QuantumCircuit(4)
    circuit.x([0, 1])
    mover.cx(0, 3)
    mover.cx(1, 2)
    mover.swap(1, 3)
    mover.cx(2, 0)
    expected = np.eye(2, dtype=complex)[[0, 1, 1, 1]]
    spy = Spy(
        SamplerV2(options={"backend_options": {"noise_model": model}}, seed=1), backend.target
    )
    source = StateSource(circuit, spy, backend=backend, mitigate_readout=True)
    estimate = run_plan(
        source, lambda run: measure_fidelity(run, expected, 0.04, 0.01, guess=1, stages=(mover,))
    )
    assert estimate.value > 0.96
    assert len({tuple(measured(sent)) for pubs, _ in spy.jobs for sent, _ in pubs}) == 1


def test_pass_manager_and_transpiled_circuits_keep_their_layout():
    backend = line(8)
    manager = generate_preset_pass_manager(1, backend, initial_layout=[7, 5, 6, 4])
    routed = transpile(needs_routing(), backend, initial_layout=[7, 5, 6, 4], seed_transpiler=1)
    for circuit, options in ((needs_routing(), {"pass_manager": manager}), (routed, {})):
        spy = Spy(SamplerV2(seed=1), backend.target)
        assert_state(
            StateSource(circuit, spy, backend=backend, **options), DensityMatrix(needs_routing())
        )
        assert sorted(measured(spy.jobs[0][0][0][0])) == [4, 5, 6, 7]
    with pytest.raises(ValueError, match="does not fit the backend: it has u on"):
        StateSource(chain(2), backend=backend, pass_manager=PassManager())


@pytest.mark.parametrize(
    "mode", [contextlib.nullcontext, Session, RuntimeBatch], ids=["job", "session", "batch"]
)
def test_runtime_modes_options_and_tags(mode):
    tags = []

    class Tagged(Sampler):
        def run(self, pubs, *, shots=None):
            tags.extend(self.options.environment.job_tags)
            return Spy(super(), self.backend().target).run(pubs, shots=shots)

    with mode(FakeManilaV2()) as context:
        sampler = Tagged(mode=context, options={"environment": {"job_tags": ["mine"]}})
        sampler.options.dynamical_decoupling.enable = mode is Session
        # The backend is the sampler's.
        (bits,) = measure(StateSource(needs_routing(), sampler), Experiment(bases(2, 4)), shots=30)
    assert bits.shape == (2, 30, 4)
    assert tags[:2] == ["mine", "qiskit-productlearn"]
    assert sampler.options.environment.job_tags == ["mine"]


def test_fake_backend_alone_has_the_noise_of_local_mode():
    backend, settings = FakeManilaV2(), bases(2, 4)
    source = StateSource(needs_routing(), backend=backend)
    (bits,) = measure(source, Experiment(settings), shots=20_000)
    spy = Spy(SamplerV2())
    measure(StateSource(needs_routing(), spy, backend=backend), Experiment(settings), shots=1)
    reference = SamplerV2.from_backend(backend, seed=1)
    (result,) = reference.run(
        [(spy.jobs[0][0][0][0], basis_angles(settings))], shots=200_000
    ).result()
    expected = [histogram(shots) / 200_000 for shots in result.data.meas.to_bool_array("little")]
    assert_counts([histogram(shots) for shots in bits], np.array(expected))


def test_aer_as_backend_keeps_its_options():
    backend = AerSimulator(method="matrix_product_state")
    (bits,) = measure(StateSource(chain(80), backend=backend), Experiment(bases(1, 80)), shots=3)
    assert bits.shape == (1, 3, 80)


def test_100_qubits_on_156_need_no_further_two_qubit_gate():
    backend = FakeFez()
    mps = SamplerV2(options={"backend_options": {"method": "matrix_product_state"}})
    spy = Spy(mps, backend.target)
    measure(StateSource(chain(100), spy, backend=backend), Experiment(bases(1, 100)), shots=1)
    assert spy.jobs[0][0][0][0].count_ops()["cz"] == chain(100).count_ops()["cx"]


def test_fake_backend_relaxes_during_delays():
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.delay(2000, unit="us")
    circuit.measure_all()
    zero = Experiment(np.array([[[1, 0]]], complex))
    (bits,) = measure(StateSource(circuit, backend=FakeManilaV2()), zero)
    assert bits.mean() < 0.1


def test_backend_without_noise_data():
    backend = GenericBackendV2(4, ["iswap", "u"], noise_info=False, seed=1)
    assert_state(StateSource(needs_routing(), backend=backend), DensityMatrix(needs_routing()))


def test_sampler_that_returns_no_bits_is_refused():
    sampler = Sampler(mode=FakeManilaV2(), options={"execution": {"meas_type": "kerneled"}})
    with pytest.raises(ValueError, match="meas_type"):
        StateSource(chain(2), sampler)
