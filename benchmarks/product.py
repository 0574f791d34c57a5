"""The product-state learners on the reference states: gap, cost, coverage and certificates."""

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import quantum_volume
from qiskit.quantum_info import DensityMatrix
from qiskit_aer import AerSimulator
from qiskit_aer.noise import amplitude_damping_error, depolarizing_error

from benchmarks.devices import fidelity, optimum
from benchmarks.harness import RANDOM, case, print_table, run_script, seeds, successes
from qiskit_productlearn import ProductState, learn_product_cover, learn_product_state

# Aer runs up to this size, and the exact FastSampler above it.
AER_QUBITS = 32
HEADER = ["state", "qubits", "sampler", "within ε", "worst gap"]

# Unlike the brickwork, these circuits entangle qubits that are far apart in the merge tree.
RANDOM["volume"] = lambda n, seed: quantum_volume(n, 3, seed=seed).decompose()


def runs(name, n, count, *, aer, state_options=None, **options):
    for seed in seeds(count):
        reference = case(name, n, seed, **(state_options or {}))
        source = reference.circuit if aer else reference.source()
        yield reference, learn_product_state(source, seed=seed, progress=False, **options)


def accuracy(name, n, aer, found):
    gaps = [reference.gap(result.state) for reference, result in found]
    passed = successes(gap <= found[0][1].epsilon for gap in gaps)
    return name, n, "Aer" if aer else "fast", passed, round(max(gaps), 4)


def trap_row(n, method, count):
    epsilon = 0.01
    found = list(runs("trap", n, count, aer=True, epsilon=epsilon, method=method))
    results = [result for _, result in found]
    search = max(result.history[-2].usage.shots for result in results)
    shots, jobs = np.max([(r.usage.shots, r.usage.jobs) for r in results], axis=0)
    allowed = 15 * n / epsilon + 2 / epsilon**2
    row = accuracy(method, n, True, found)
    return (
        *row[:2],
        *row[3:],
        round(search * epsilon / n, 1),
        shots,
        round(shots / allowed, 2),
        jobs,
    )


def cost_row(name, n, count, *, aer, label=None, **state_options):
    found = list(runs(name, n, count, aer=aer, state_options=state_options))
    shots, jobs = np.transpose([(r.usage.shots // n, r.usage.jobs) for _, r in found])
    best = round(float(np.mean([reference.opt for reference, _ in found])), 3)
    row = accuracy(label or name, n, aer, found)
    return *row, best, int(np.median(shots)), shots.max(), jobs.max()


def noisy_row(name, n, count):
    """Depolarising two-qubit gates and damped one-qubit gates, against Aer's density matrix."""
    errors = {"cx": depolarizing_error(0.02, 2), "u": amplitude_damping_error(0.005)}
    gaps, optima = [], []
    for seed in seeds(count):
        circuit = transpile(case(name, n, seed).circuit, basis_gates=["u", "cx"], seed_transpiler=0)
        noisy = QuantumCircuit(n)
        for item in circuit.data:
            noisy.append(item)
            noisy.append(errors[item.name], item.qubits)
        result = learn_product_state(noisy, seed=seed, progress=False)
        noisy.save_density_matrix()
        data = AerSimulator(method="density_matrix").run(noisy, shots=1).result().data()
        rho = DensityMatrix(data["density_matrix"]).data
        starts = [ProductState.random(n, start).vectors.copy() for start in range(24)]
        optima.append(optimum(rho, starts))
        gaps.append(optima[-1] - fidelity(rho, result.state.vectors))
    passed = successes(gap <= 0.02 for gap in gaps)
    return name, n, round(float(np.mean(optima)), 3), passed, round(max(gaps), 4)


def coverage_row(states, count, **options):
    found = [pair for name, n in states for pair in runs(name, n, count, aer=False, **options)]
    held, bounded, accurate, certified, wrong = [], [], [], [], []
    for reference, result in found:
        true = reference.fidelity(result.state)
        held.append(result.fidelity_interval[0] <= true <= result.fidelity_interval[1])
        bounded.append(result.opt_interval[0] <= reference.opt <= result.opt_interval[1] + 1e-12)
        accurate.append(abs(result.fidelity - true) <= result.epsilon)
        certified.append(result.certified)
        wrong.append(result.certified and reference.opt - true > result.epsilon)
    counts = map(successes, (held, bounded, accurate, certified))
    return options["delta"], options["certify"], *counts, sum(wrong)


def certify_row(name, n, epsilon, count, **state_options):
    options = {"epsilon": epsilon, "certify": True, "state_options": state_options}
    results = [result for _, result in runs(name, n, count, aer=True, **options)]
    shots, jobs = np.median([(r.usage.shots, r.usage.jobs) for r in results], axis=0)
    return name, n, epsilon, successes(r.certified for r in results), int(shots), int(jobs)


def cover_row(order, n, count):
    found, clean, complete, empty, usage = [], [], [], [], []
    # The first seeds had a part in tuning the sweep.
    for seed in seeds(2 * count)[count:]:
        reference = case("three", n, seed)
        options = {"epsilon": 0.05, "order": order, "seed": seed, "progress": False}
        result = learn_product_cover(reference.source(), eta=0.22, **options)
        nearest = [max(map(b.fidelity, result.states), default=0) for b in reference.branches]
        found.append(min(nearest) >= 0.9)
        clean.append(all(reference.fidelity(state) >= 0.17 for state in result.states))
        complete.append(result.complete)
        usage.append((result.usage.shots, result.usage.jobs))
        above = learn_product_cover(reference.source(), eta=reference.opt + 0.051, **options)
        empty.append(not above.states)
    counts = map(successes, (found, clean, complete, empty))
    return order, *counts, *np.median(usage, axis=0).astype(int)


def main(quick: bool) -> None:
    count = 1 if quick else 10

    def some(items):
        return items[:1] if quick else items

    print_table(
        "`trap` on Aer, epsilon 0.01: the most of any run",
        ["method", *HEADER[1:2], *HEADER[3:], "search shots, in n/ε", "shots", "share", "jobs"],
        (
            trap_row(n, method, count)
            for method in ("high_fidelity", "auto")
            for n in some([8, 16, 32, 64, 100])
        ),
    )
    costs = [*HEADER, "OPT", "median shots/n", "most shots/n", "most jobs"]
    names = ["ghz", "w", "dicke", "three", "decoy"]
    large = [(name, n) for name in names for n in (8, 16, 32, 64)] + [("w", 100)]
    print_table(
        "States far from a product, epsilon 0.02",
        costs,
        (cost_row(name, n, count, aer=n <= AER_QUBITS) for name, n in some(large)),
    )
    small = [
        ("higuchi_sudbery", 4, {}),
        ("ring5", 5, {}),
        ("cluster", 6, {}),
        ("cluster", 8, {}),
        ("ising", 12, {}),
        ("symmetric", 8, {}),
        ("symmetric", 12, {}),
        ("random", 6, {"depth": 8, "label": "brickwork, depth 8"}),
        ("random", 8, {"label": "brickwork, depth 4"}),
        ("random", 12, {"label": "brickwork, depth 4"}),
        ("random", 12, {"depth": 8, "label": "brickwork, depth 8"}),
        ("volume", 10, {"label": "quantum volume, depth 3"}),
    ]
    print_table(
        "Graph, symmetric and random states, epsilon 0.02",
        costs,
        (
            cost_row(name, n, 1 if quick else 20, aer=False, **extra)
            for name, n, extra in some(small)
        ),
    )
    print_table(
        "Mixed states on Aer, epsilon 0.02",
        ["state", "qubits", "OPT", *HEADER[3:]],
        (
            noisy_row(*state, count)
            for state in some([("w", 3), ("ghz", 6), ("w", 6), ("random", 6)])
        ),
    )
    states = some([("w", 3), ("ghz", 6), ("trap", 10), ("random", 4), ("three", 7)])
    print_table(
        "Coverage, epsilon 0.05",
        ["delta", "certify", "fidelity held", "OPT held", "within ε", "certified", "wrongly"],
        (
            coverage_row(states, 1 if quick else 50, epsilon=0.05, delta=delta, certify=certify)
            for delta in some([0.01, 0.2])
            for certify in (False, True)
        ),
    )
    proofs = [("ghz", 2, 0.05), ("w", 3, 0.05), ("random", 4, 0.05), ("higuchi_sudbery", 4, 0.05)]
    proofs += [("cluster", 4, 0.05), ("ring5", 5, 0.05), ("ghz", 8, 0.02), ("trap", 24, 0.02)]
    print_table(
        "`certify=True` on Aer",
        ["state", "qubits", "epsilon", "certified", "median shots", "median jobs"],
        (certify_row(*proof, count) for proof in some(proofs)),
    )
    print_table(
        "The cover of `three` at 14 qubits, eta 0.22, epsilon 0.05",
        ["order", "every branch", "none too low", "complete", "empty above OPT", "shots", "jobs"],
        (cover_row(order, 4 if quick else 14, count) for order in some(["tree", "sweep"])),
    )


if __name__ == "__main__":
    run_script(main)
