import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster
from qiskit import QuantumCircuit
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_aer.primitives import SamplerV2

from qiskit_productlearn._parallel import Shared
from qiskit_productlearn.execution.source import StateSource
from qiskit_productlearn.protocol.batch import Batch, Experiment
from qiskit_productlearn.simulation import simulator
from tests.support import bases, chain, run_plan, stage

LOOPBACK = {
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "dashboard_address": None,
    "worker_dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}


@pytest.fixture(autouse=True)
def _small_tasks(monkeypatch):
    monkeypatch.setattr(simulator, "TASK_SHOTS", 25)


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def plan(run):
    found = []
    for step in range(2):
        stages = (stage(2, [0, 1], step),)
        experiments = (Experiment(bases(count, run.num_qubits), stages) for count in (4, 1))
        found += yield Batch(tuple(experiments), 20)
        run.report(f"step {step}")
    return np.concatenate(found, axis=None)


def samples(executor, **options):
    """From state vectors, an MPS, a density matrix, an MPO and trajectories."""
    model = NoiseModel(["u", "cx"])
    model.add_all_qubit_quantum_error(depolarizing_error(0.05, 2), "cx")
    dynamic = QuantumCircuit(4, 1).compose(chain(4))
    dynamic.measure(0, 0)
    with dynamic.if_test((0, 1)):
        dynamic.x(1)
    circuits = [chain(4), chain(15, 12), chain(20), chain(4), chain(14), dynamic]
    sources = [
        StateSource(circuit, noise_model=noise, executor=executor)
        for circuit, noise in zip(circuits, [None] * 3 + [model] * 3, strict=True)
    ]
    return np.concatenate([run_plan(source, plan, **options) for source in sources])


def test_threads_give_the_same_samples():
    with ThreadPoolExecutor(3) as executor:
        assert np.array_equal(samples(executor), samples(None))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_forked_processes_give_the_same_samples_after_aer_has_run():
    SamplerV2().run([chain(2).measure_all(inplace=False)]).result()
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as executor:
        assert np.array_equal(samples(executor), samples(None))


def test_dask_gives_the_same_samples(client):
    assert np.array_equal(samples(client.get_executor()), samples(None))


def test_dask_is_sent_the_state_once(client, monkeypatch):
    sent, scatter = [], client.scatter
    monkeypatch.setattr(client, "scatter", lambda x, **how: sent.append(x) or scatter(x, **how))

    def three_jobs(run):
        for _ in range(3):
            yield Batch((Experiment(bases(4, 10)),), 20)

    run_plan(StateSource(chain(10), executor=client), three_jobs)
    assert len(sent) == 1


def test_worker_lost_in_mid_run(client, monkeypatch, tmp_path):
    marker, sample = tmp_path / "died", simulator.sample

    def die_once(state, task):
        try:
            marker.touch(exist_ok=False)
        except FileExistsError:
            return sample(state, task)
        os._exit(1)

    expected = samples(None)
    monkeypatch.setattr(simulator, "sample", die_once)
    assert np.array_equal(samples(client), expected)
    assert marker.exists()


def test_shared_value_is_sent_again_when_every_copy_is_lost(client):
    shared = Shared(client, 2)
    assert shared.map(pow, range(3)) == [1, 2, 4]
    client.cancel(shared._remote, force=True)
    assert shared.map(pow, range(3)) == [1, 2, 4]


def test_adaptive_cluster_without_a_worker_gets_one():
    with (
        LocalCluster(n_workers=0, processes=False, protocol="tcp://", **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False, timeout=3) as client,
    ):
        cluster.adapt(minimum=0, maximum=1, interval="50ms")
        assert Shared(client, 2).map(pow, range(3)) == [1, 2, 4]


def test_map_keeps_order_and_passes_errors_on(client):
    with ProcessPoolExecutor(2) as processes:
        for executor in (None, processes, client):
            assert Shared(executor, {1: "a", 4: "b"}).map(dict.get, range(5))[1::3] == ["a", "b"]
            with pytest.raises(ZeroDivisionError):
                Shared(executor, 1).map(divmod, [1, 0])


def test_executor_is_not_silently_ignored():
    with ThreadPoolExecutor(1) as executor, pytest.warns(UserWarning, match="executor is unused"):
        StateSource(chain(2), SamplerV2(), executor=executor)
