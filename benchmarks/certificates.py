"""How near closest_product_state(certify=True) brings its upper bound to the fidelity."""

import functools
import math
import time

import numpy as np
from qiskit.quantum_info import random_density_matrix, random_statevector

from benchmarks import families, shallow_states
from benchmarks.harness import FIRST_SEED, print_table, run_script, seeds, successes, timed
from qiskit_productlearn import MatrixProductState, closest_product_state, examples

TOLERANCE = 0.01
FLIPS = 0.02
CHAIN_BOND = 8
# The work on a chain ends at this gap in ln F for each site.
SITE_GAP = 0.002

# A chain's search uses every core, so it is timed by the clock on the wall.
wall_timed = functools.partial(timed, closest_product_state, clock=time.perf_counter)


def haar(n, rng):
    return random_statevector(2**n, rng).data


def depolarised(vector, flips):
    """The density matrix in which each qubit's outcome, in any basis, flips with this chance."""
    n = len(vector).bit_length() - 1
    matrix = np.outer(vector, np.conj(vector)).astype(complex)
    for qubit in range(n):
        tensor = matrix.reshape((2 ** (n - 1 - qubit), 2, 2**qubit) * 2)
        mixed = np.einsum("aibcid,jk->ajbckd", tensor, np.eye(2) / 2)
        matrix = ((1 - 2 * flips) * tensor + 2 * flips * mixed).reshape(matrix.shape)
    return matrix


def small_states(quick):
    def vector(n, seed):
        kinds = (haar, *families.HELD_OUT)
        return families.draw(kinds[seed % len(kinds)], n, seed).vector

    kinds = {
        "vector": (vector, {7: 14, 8: 14, 9: 7, 10: 3}),
        "2% flips": (lambda n, s: depolarised(vector(n, s), FLIPS), {7: 7, 8: 7, 9: 4, 10: 1}),
        "random, rank 4": (lambda n, s: random_density_matrix(2**n, 4, seed=s), {7: 3, 8: 3, 9: 1}),
        "random, full rank": (lambda n, s: random_density_matrix(2**n, seed=s), {7: 2, 8: 1}),
    }
    for name, (draw, counts) in kinds.items():
        for n, count in ({4: 1} if quick else counts).items():
            options = {"certify": True, "tolerance": TOLERANCE}
            runs = [
                timed(closest_product_state, draw(n, s), seed=s, **options) for s in seeds(count)
            ]
            widest = max(result.upper_bound / result.fidelity - 1 for result, _ in runs)
            times = [seconds for _, seconds in runs]
            certified = successes(result.certified for result, _ in runs)
            yield (
                name,
                n,
                certified,
                f"{widest:.1%}",
                f"{np.median(times):.1f}",
                f"{max(times):.1f}",
            )


def chains(quick):
    def family(name):
        def draw(n, seed):
            state = shallow_states._solved(name, n, seed)[0]
            return MatrixProductState(state).compress(CHAIN_BOND)

        return name, draw

    def random(bond):
        return f"random, bond {bond}", lambda n, seed: MatrixProductState.random(n, bond, seed)

    cases = [(*family(name), 100, 1) for name in ("critical ising", "xy", "heisenberg")]
    cases += [(*family(name), 100, 3) for name in ("efficient_su2", "brickwork", "quench")]
    cases += [(*random(4), 100, 3), (*random(6), 50, 2), (*random(6), 100, 1)]
    cases += [(*random(8), 50, 2), (*random(8), 100, 1)]
    for name, draw, n, count in [(*random(2), 15, 1)] if quick else cases:
        options = {"certify": True, "tolerance": math.expm1(SITE_GAP * n)}
        runs = [wall_timed(draw(n, s), seed=s, **options) for s in seeds(count)]
        widest = max(result.log_upper_bound - result.log_fidelity for result, _ in runs) / n
        times = [seconds for _, seconds in runs]
        certified = successes(result.certified for result, _ in runs)
        yield name, n, certified, f"{widest:.4f}", f"{min(times):.0f}", f"{max(times):.0f}"


def ising_ring(quick):
    n = 6 if quick else 50
    ring = examples.rotated(examples.ising(n, 1), FIRST_SEED)
    for certify in (False, True):
        result, seconds = wall_timed(ring, seed=FIRST_SEED, certify=certify)
        optimum = examples.ising_optimum(n, 1)
        excess = f"{result.upper_bound / optimum - 1:.3%}"
        yield certify, optimum, result.upper_bound, excess, f"{seconds:.0f}"


TABLES = {
    small_states: ("state", "qubits", "within 1%", "widest gap", "median seconds", "most seconds"),
    chains: ("chain", "sites", "within it", "widest gap a site", "least seconds", "most seconds"),
    ising_ring: ("certify", "OPT", "upper bound", "excess", "seconds"),
}


def main(quick: bool) -> None:
    for rows, header in TABLES.items():
        print_table(rows.__name__.replace("_", " ").capitalize(), header, rows(quick))


if __name__ == "__main__":
    run_script(main)
