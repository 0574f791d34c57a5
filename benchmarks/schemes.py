"""The `local` scheme against the paper's `clifford` scheme, with and without a device's noise."""

import numpy as np
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

from benchmarks.harness import case, print_table, run_script, seeds, successes
from qiskit_productlearn import StateSource, learn_product_state

EPSILON = 0.05


def row(name, n, backend, measurement, count):
    """Gaps are to the ideal state, so that both schemes are held to one standard."""
    gaps, usages = [], []
    for seed in seeds(count):
        reference = case(name, n, seed)
        source = StateSource(reference.circuit, backend=backend)
        options = {"epsilon": EPSILON, "measurement": measurement, "seed": seed, "progress": False}
        result = learn_product_state(source, **options)
        gaps.append(reference.gap(result.state))
        usages.append((result.usage.shots, result.usage.circuits, result.usage.jobs))
    noise = "none" if backend is None else backend.name
    accuracy = successes(gap <= EPSILON for gap in gaps), round(np.median(gaps), 4)
    return name, n, noise, measurement, *accuracy, *np.median(usages, axis=0).astype(int)


def main(quick: bool) -> None:
    states = [("trap", 3)] if quick else [("trap", 7), ("ghz", 7), ("w", 7)]
    print_table(
        f"Aer, epsilon {EPSILON}: medians",
        ["state", "qubits", "noise", "scheme", "within ε", "gap", "shots", "settings", "jobs"],
        (
            row(name, n, backend, measurement, 1 if quick else 10)
            for name, n in states
            for backend in (None, FakeGuadalupeV2())
            for measurement in ("local", "clifford")
        ),
    )


if __name__ == "__main__":
    run_script(main)
