"""How a default call's shots, jobs, planning time and memory grow with the qubits and with 1/ε."""

import functools
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.harness import FIRST_SEED, case, print_table, run_script
from qiskit_productlearn import StateSource, learn_product_state

HEADER = ["state", "qubits", "ε", "gap", "shots", "settings", "jobs", "planning (s)", "peak MB"]
CASES = [("trap", n, 0.02) for n in (100, 300)] + [("w", n, 0.02) for n in (32, 100)]
CASES += [("w", 32, epsilon) for epsilon in (0.006, 0.002)]


def timed_run(name, n, epsilon):
    """All CPU time outside the sampling counts as planning."""
    reference, sampling = case(name, n, FIRST_SEED), []
    sample = functools.partial(reference.measure, np.random.default_rng([FIRST_SEED, 3]))

    def measure(bases, shots):
        start = time.process_time()
        bits = sample(bases, shots)
        sampling.append(time.process_time() - start)
        return bits

    start, source = time.process_time(), StateSource.from_function(measure, n)
    result = learn_product_state(source, epsilon=epsilon, seed=FIRST_SEED, progress=False)
    planning, usage = time.process_time() - start - sum(sampling), result.usage
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    gap = f"{reference.gap(result.state):.4f}"
    return name, n, epsilon, gap, usage.shots, usage.circuits, usage.jobs, f"{planning:.1f}", peak


def rows(cases):
    # A fresh process for each run, so that the peak memory is that run's alone.
    context = multiprocessing.get_context("forkserver")
    for arguments in cases:
        with ProcessPoolExecutor(1, context) as pool:
            yield pool.submit(timed_run, *arguments).result()


def main(quick: bool) -> None:
    print_table("One run a row", HEADER, rows([("trap", 4, 0.1)] if quick else CASES))


if __name__ == "__main__":
    run_script(main)
