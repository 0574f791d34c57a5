import copy
import math

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import DensityMatrix, Operator
from qiskit.transpiler import CouplingMap, InstructionProperties, Target
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeManilaV2, FakeTorino

from qiskit_productlearn import ExecutionError, StateSource, examples
from qiskit_productlearn.compilation.device import folded, stray_angle, working_qubits
from qiskit_productlearn.protocol.batch import Batch, Experiment
from tests.support import Spy, assert_sampled, bases, chain, measure, run_plan, stage

RING = CouplingMap.from_ring(6)
needs_bounds = pytest.mark.skipif(
    not hasattr(Target, "has_angle_bounds"), reason="this Qiskit has no angle bounds"
)


def device(coupling=RING, gates=None, dead=(), missing=(), bounds=None):
    """``dead`` parts have error 1, and ``missing`` qubits have no instruction."""
    backend = GenericBackendV2(6, gates, coupling_map=coupling, seed=1)
    target = Target(num_qubits=6, dt=backend.target.dt)
    for name, places in backend.target.items():
        kept = {
            place: InstructionProperties(error=1 if tuple(sorted(place)) in dead else 0.001)
            for place in places
            if set(missing).isdisjoint(place)
        }
        limits = {"angle_bounds": bounds[name]} if name in (bounds or ()) else {}
        kept = None if coupling is None else kept
        target.add_instruction(backend.target.operation_from_name(name), kept, **limits)
    backend._target = target
    return backend


def sent(spy):
    """Each instruction of each job, with its physical qubits."""
    for circuit in (circuit for pubs, _ in spy.jobs for circuit, _ in pubs):
        for item in circuit.data:
            yield item, tuple(circuit.find_bit(qubit).index for qubit in item.qubits)


def worst_error(placed, target):
    return max(target[item.name][qubits].error or 0 for item, qubits in placed)


@pytest.mark.parametrize(("fake", "n"), [(FakeTorino, 70), (FakeFez, 80)])
def test_wide_ghz_avoids_the_dead_couplers(fake, n):
    backend = fake()
    assert max(gate.error for gate in backend.target["cz"].values()) == 1
    root = StateSource(examples.ghz(n), backend=backend)._platform.root
    placed = [
        (item, tuple(root.circuit.find_bit(qubit).index for qubit in item.qubits))
        for item in root.circuit.data
    ]
    assert worst_error(placed, backend.target) < 0.5
    assert max(backend.target["measure"][qubit,].error for qubit in root.places) < 0.5


@pytest.mark.parametrize(("fake", "n"), [(FakeFez, 3), (FakeFez, 40), (FakeTorino, 5)])
def test_qubits_without_a_partner_are_laid_on_working_ones(fake, n):
    backend, circuit = fake(), QuantumCircuit(n)
    circuit.h(range(n))
    circuit.cx(0, 1)
    places = StateSource(circuit, backend=backend)._platform.root.places[:n]
    assert set(places) <= working_qubits(backend.target)


@pytest.mark.parametrize("dead", [[(0, 1)], [(2, 3)], [(4,)], [(0, 5), (4, 5)]])
def test_stages_ancillas_and_swaps_avoid_dead_parts(dead):
    backend = device(dead=dead)
    spy = Spy(SamplerV2(seed=1), backend.target)
    stages, settings = (stage(5, [0, 3], 1), stage(5, [4, 1], 2), stage(5, [0, 2], 3)), bases(2, 5)
    source = StateSource(chain(4), spy, backend=backend, mitigate_readout=True)
    (bits,) = measure(source, Experiment(settings, stages), shots=2000)
    assert worst_error(sent(spy), backend.target) < 0.5
    exact = QuantumCircuit(5).compose(chain(4))
    for applied in stages:
        exact.compose(applied, inplace=True)
    assert_sampled(bits, settings, DensityMatrix(exact))


def test_a_circuit_that_needs_a_dead_part_is_refused_unless_the_user_lays_it_out():
    backend = device(dead=[(0, 1), (3, 4)])
    with pytest.raises(ValueError, match=r"needs 4 qubits.* only 3 .*coupler 0-1, coupler 3-4"):
        StateSource(chain(4), backend=backend)
    laid_out = transpile(chain(4), backend, initial_layout=[0, 1, 2, 3], seed_transpiler=0)
    with pytest.warns(UserWarning, match="laid over coupler 0-1, which the backend reports as"):
        StateSource(laid_out, backend=backend)


@pytest.mark.filterwarnings("error::UserWarning")
def test_separate_parts_of_a_circuit_may_lie_on_separate_islands():
    backend, circuit = device(dead=[(0, 1), (3, 4)]), chain(3).tensor(chain(3, seed=1))
    spy, settings = Spy(SamplerV2(seed=1), backend.target), bases(2, 6)
    (bits,) = measure(StateSource(circuit, spy, backend=backend), Experiment(settings))
    assert worst_error(sent(spy), backend.target) < 0.5
    assert_sampled(bits, settings, DensityMatrix(circuit))


@pytest.mark.parametrize(("length", "unit"), [(90, "us"), (405_003, "dt")])
def test_a_delay_is_rounded_to_the_time_grid(length, unit):
    backend, circuit = FakeManilaV2(), QuantumCircuit(1)
    circuit.x(0)
    circuit.delay(length, 0, unit)
    (delay,) = StateSource(circuit, backend=backend)._platform.root.circuit.get_instructions(
        "delay"
    )
    assert delay.params[0] % backend.target.acquire_alignment == 0
    assert delay.params[0] * backend.dt == pytest.approx(90e-6, abs=4e-9)


def two_jobs(run):
    yield Batch((Experiment(bases(1, run.num_qubits)),), 10)
    run.report("first")
    yield Batch((Experiment(bases(1, 4, 1), (stage(4, [0, 3], 1),)),), 10)
    return run.budget.usage


def interrupt(step):
    raise KeyboardInterrupt


@pytest.mark.parametrize("n", [3, 6])
@pytest.mark.parametrize("how", ["dead", "missing"])
def test_resuming_names_a_qubit_that_has_gone_out_of_service(n, how, tmp_path):
    def source(backend):
        return StateSource(chain(n), spy, backend=backend, checkpoint=tmp_path / "run")

    spy = Spy(SamplerV2())
    with pytest.raises(KeyboardInterrupt):
        run_plan(source(device()), two_jobs, callback=interrupt)
    qubit = next(qubits[0] for item, qubits in sent(spy) if item.name == "measure")
    broken = device(**{how: [(qubit,) if how == "dead" else qubit]})
    with pytest.raises(ExecutionError, match=f"needs qubit {qubit}, now out of service.* 10 shots"):
        run_plan(source(broken), two_jobs)
    assert len(spy.jobs) == 1
    assert run_plan(source(device()), two_jobs).jobs == len(spy.jobs) == 2
    # What is stored needs no device.
    assert run_plan(source(broken), two_jobs).jobs == len(spy.jobs) == 2


def test_resuming_takes_another_ancilla_for_one_that_has_gone(tmp_path):
    def source(backend):
        spy.target = backend.target
        return StateSource(chain(3), spy, backend=backend, checkpoint=tmp_path / "run")

    spy = Spy(SamplerV2())
    first = source(device())
    with pytest.raises(KeyboardInterrupt):
        run_plan(first, two_jobs, callback=interrupt)
    assert run_plan(source(device(missing=[first._platform.root.places[3]])), two_jobs).jobs == 2


@needs_bounds
@pytest.mark.parametrize("name", ["rzz", "rxx", "ryy"])
def test_folding_keeps_the_unitary(name):
    target = device(None, [name, "u"], bounds={name: [(0, math.pi / 2)]}).target
    circuit = QuantumCircuit(2)
    for angle in [*np.linspace(-7, 7, 15), -math.pi / 2, math.pi, 1.5 * math.pi, -1e-12]:
        circuit.compose(chain(2, 0), inplace=True)
        getattr(circuit, name)(angle, 1, 0)
    within = folded(circuit, target)
    assert all(0 <= item.params[0] <= math.pi / 2 for item in within.get_instructions(name))
    assert Operator(within).equiv(circuit)
    branching = QuantumCircuit(2, 1)
    branching.if_test((0, 1), copy.copy(circuit), [0, 1], [])
    assert stray_angle(branching, target) == f"{name}(-7)"
    assert stray_angle(folded(branching, target), target) is None


@needs_bounds
@pytest.mark.parametrize("way", ["laid out", "transpiled", "all-to-all"])
def test_every_angle_that_is_sent_is_within_the_bounds(way):
    coupling, gates = None if way == "all-to-all" else RING, ["rzz", "cz", "rz", "sx", "x"]
    backend = device(coupling, gates, bounds={"rzz": [(0, math.pi / 2)]})
    circuit, after = chain(3, 0), QuantumCircuit(3)
    circuit.rzz(-0.6, 0, 1)
    circuit.rzz(2.5, 1, 2)
    after.rzz(-2, 0, 2)
    given = circuit
    if way == "transpiled":
        given = transpile(circuit, device(RING, gates), optimization_level=0)
    spy, settings = Spy(SamplerV2(seed=1), backend.target), bases(3, 3)
    (bits,) = measure(StateSource(given, spy, backend=backend), Experiment(settings, (after,)))
    angles = [item.params[0] for item, _ in sent(spy) if item.name == "rzz"]
    assert angles
    assert all(0 <= angle <= math.pi / 2 for angle in angles)
    assert_sampled(bits, settings, DensityMatrix(circuit.compose(after)))


@needs_bounds
def test_angles_that_cannot_be_folded_are_refused_before_any_shot():
    backend, spy = device(None, ["cx", "rz", "sx"], bounds={"rz": [(-1, 1)]}), Spy(SamplerV2())
    circuit = QuantumCircuit(1)
    circuit.rz(0.5, 0)
    with pytest.raises(ValueError, match=r"any basis needs rz.*angle bounds"):
        measure(StateSource(circuit, spy, backend=backend), Experiment(bases(1, 1)))
    circuit.rz(2, 0)
    with pytest.raises(ValueError, match=r"needs rz\(2\).*angle bounds"):
        StateSource(circuit, spy, backend=backend)
    assert not spy.jobs
