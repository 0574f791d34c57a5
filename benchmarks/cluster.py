"""One Dask worker against two, on a noisy run that Aer is made to simulate shot by shot.

The cluster is local and each worker has one thread, so the timing needs two idle cores.
"""

import time
from unittest import mock

from distributed import Client, LocalCluster
from qiskit_aer.noise import NoiseModel, depolarizing_error

from benchmarks.harness import case, print_table, run_script
from qiskit_productlearn.execution.source import StateSource
from qiskit_productlearn.learners.product.closest import learn_product_state
from qiskit_productlearn.simulation import snapshots


def timed_run(workers: int, n: int, epsilon: float, processes: bool):
    model = NoiseModel(["u", "cx"])
    model.add_all_qubit_quantum_error(depolarizing_error(0.002, 2), "cx")
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=processes,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as client,
        mock.patch.object(snapshots, "evolve_mpo", return_value=None),
    ):
        # Importing Qiskit is no part of the run.
        client.run(lambda: bool(__import__("qiskit_productlearn.simulation.simulator")))
        source = StateSource(case("trap", n).circuit, noise_model=model, executor=client)
        start = time.perf_counter()
        result = learn_product_state(source, epsilon=epsilon, method="high_fidelity", seed=0)
        return time.perf_counter() - start, result


def main(quick: bool) -> None:
    n, epsilon = (2, 0.2) if quick else (16, 0.01)
    runs = {workers: timed_run(workers, n, epsilon, processes=not quick) for workers in (1, 2)}
    alone, first = runs[1]
    print_table(
        f"`trap` at {n} qubits with 0.2% error on each CNOT, epsilon {epsilon}",
        ["workers", "shots", "seconds", "speed-up", "same result"],
        (
            (workers, result.usage.shots, seconds, alone / seconds, result.state == first.state)
            for workers, (seconds, result) in runs.items()
        ),
    )


if __name__ == "__main__":
    run_script(main)
