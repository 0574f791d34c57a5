"""The accuracy and speed of closest_product_state."""

import itertools
import warnings

import numpy as np
import tensorly
from qiskit.quantum_info import random_statevector
from tensorly.decomposition import parafac

from benchmarks.harness import FIRST_SEED, print_table, run_script, successes, timed
from qiskit_productlearn.circuits import examples
from qiskit_productlearn.known_states.closest import closest_product_state
from qiskit_productlearn.states.qubits import random_vectors


def closed_forms(quick):
    cases = [
        ("ring5", examples.ring5(), examples.RING5_OPTIMUM),
        ("Higuchi–Sudbery", examples.higuchi_sudbery(), examples.HIGUCHI_SUDBERY_OPTIMUM),
    ]
    n = 8 if quick else 50
    cases += [
        (f"GHZ {n}", examples.ghz(n), 0.5),
        (f"W {n}", examples.w(n), examples.dicke_optimum(n, 1)),
        (f"Dicke {n}, 4", examples.dicke(n, 4), examples.dicke_optimum(n, 4)),
        (f"cluster {n}", examples.cluster(n), examples.cluster_optimum(n)),
    ]
    n = 8 if quick else 12
    cases.append((f"Ising {n}, h = 1", examples.ising(n, 1), examples.ising_optimum(n, 1)))
    for name, circuit, optimum in cases:
        runs = [
            timed(closest_product_state, examples.rotated(circuit, seed), seed=seed)
            for seed in range(FIRST_SEED, FIRST_SEED + (1 if quick else 3))
        ]
        errors = [abs(result.fidelity - optimum) for result, _ in runs]
        bound = min((result for result, _ in runs), key=lambda result: result.upper_bound)
        yield (
            name,
            optimum,
            successes(e < 1e-8 and optimum <= bound.upper_bound for e in errors),
            f"{max(errors):.0e}",
            f"{bound.upper_bound:.4g} ({bound.bound_method})",
            f"{np.median([seconds for _, seconds in runs]):.2f}",
        )


def hard_searches(quick):
    """States with no closed form, against a search that is 4 times as long."""

    def graph(n, rng):
        strings, parity = np.arange(2**n), 0
        for a, b in itertools.combinations(range(n), 2):
            parity ^= (strings >> a) & (strings >> b) & rng.integers(2)
        return 1.0 - 2 * parity

    def symmetric(n, rng):
        weights = np.bitwise_count(np.arange(2**n))
        return (random_vectors(rng, n + 1) / np.sqrt(np.bincount(weights)))[weights]

    kinds = {
        "graph state": (graph, 14),
        "symmetric state": (symmetric, 14),
        "Haar-random vector": (lambda n, rng: random_vectors(rng, 2**n), 14),
    }
    for name, (draw, n) in kinds.items():
        found = []
        for seed in range(FIRST_SEED, FIRST_SEED + (1 if quick else 5)):
            state = draw(4 if quick else n, np.random.default_rng(seed))
            result = closest_product_state(state, seed=seed, starts=8 if quick else None)
            longer = closest_product_state(state, seed=seed + FIRST_SEED, starts=4 * result.starts)
            found.append(result.log_fidelity > longer.log_fidelity - 1e-8)
        yield name, result.state.num_sites, successes(found)


def tensorly_fidelity(vector, n, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options = {"init": "random", "n_iter_max": 200, "tol": 1e-10, "random_state": seed}
        product = tensorly.cp_to_tensor(parafac(vector.reshape((2,) * n), rank=1, **options))
    return abs(np.vdot(product, vector)) ** 2 / np.vdot(product, product).real


def against_tensorly(quick):
    n, starts = (8, 2) if quick else (16, 20)
    vector = random_statevector(2**n, FIRST_SEED).data
    peer, seconds = timed(lambda: max(tensorly_fidelity(vector, n, k) for k in range(starts)))
    yield f"TensorLy, {starts} starts", peer, f"{seconds:.2g}"
    for name, count in ((f"ours, {starts} starts", starts), ("ours, default", None)):
        result, seconds = timed(closest_product_state, vector, starts=count, seed=FIRST_SEED)
        yield name, result.fidelity, f"{seconds:.2g}"


TABLES = {
    closed_forms: ("state", "OPT", "within 1e-8", "worst error", "upper bound", "seconds"),
    hard_searches: ("random", "qubits", "matches 4 times the starts"),
    against_tensorly: ("solver", "fidelity", "seconds"),
}


def main(quick: bool) -> None:
    for rows, header in TABLES.items():
        print_table(rows.__name__.replace("_", " ").capitalize(), header, rows(quick))


if __name__ == "__main__":
    run_script(main)
