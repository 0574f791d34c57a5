"""How shots, settings, jobs, our own time and memory grow with the qubits and with 1/ε."""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

from qiskit_aer import AerSimulator

from benchmarks.harness import FIRST_SEED, case, print_table, run_script
from qiskit_productlearn import learn_product_state

HEADER = ["state", "qubits", "epsilon", "gap", "shots", "settings", "jobs"]
HEADER += ["our seconds", "Aer's seconds", "ratio", "peak MB", "of it the run's"]


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def measure(name, n, epsilon, method):
    """One run on Aer. All CPU time outside Aer's own execution of a job counts as ours."""
    reference, aer = case(name, n, FIRST_SEED), 0.0
    execute = AerSimulator._execute_circuits_job

    def timed(*arguments, **keywords):
        nonlocal aer
        start = time.process_time()
        result = execute(*arguments, **keywords)
        aer += time.process_time() - start
        return result

    before, start = peak_megabytes(), time.process_time()
    with mock.patch.object(AerSimulator, "_execute_circuits_job", timed):
        result = learn_product_state(
            reference.circuit, epsilon=epsilon, method=method, seed=0, progress=False
        )
    ours, peak, usage = time.process_time() - start - aer, peak_megabytes(), result.usage
    cost = usage.shots, usage.circuits, usage.jobs, round(ours, 2), round(aer, 1)
    gap = round(reference.gap(result.state), 4)
    return name, n, epsilon, gap, *cost, round(ours / aer, 2), peak, peak - before


def rows(cases, method):
    # A fresh process for each run, so that the peak memory is that run's alone.
    context = multiprocessing.get_context("spawn")
    for arguments in cases:
        with ProcessPoolExecutor(1, context) as pool:
            yield pool.submit(measure, *arguments, method).result()


def main(quick: bool) -> None:
    near = [("trap", n, 0.01) for n in (10, 32, 100, 300, 1000)]
    near += [("trap", 32, epsilon) for epsilon in (0.03, 0.003, 0.001)]
    far = [("w", n, 0.02) for n in (8, 16, 32, 64, 100)]
    far += [("w", 32, epsilon) for epsilon in (0.006, 0.002)]
    far += [(name, 32, 0.02) for name in ("ghz", "dicke", "three", "decoy")]
    print_table("`high_fidelity`", HEADER, rows(near[:1] if quick else near, "high_fidelity"))
    if not quick:
        print_table("`auto`", HEADER, rows(far, "auto"))


if __name__ == "__main__":
    run_script(main)
