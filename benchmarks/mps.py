"""Fidelity and cost of learn_mps, on the exact fast sampler."""

import statistics
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from qiskit.quantum_info import random_unitary
from qiskit.synthesis import qs_decomposition

from benchmarks.fast_sampler import FastSampler
from benchmarks.harness import case, print_table, run_script, seeds, successes
from qiskit_productlearn.circuits.disentangler import disentangle
from qiskit_productlearn.execution.source import StateSource
from qiskit_productlearn.learners.mps.learn import learn_mps
from qiskit_productlearn.states.mps import MatrixProductState
from qiskit_productlearn.states.product import ProductState

EPSILON = 0.05


@dataclass(frozen=True)
class Problem:
    """A source, the exact fidelity of any answer, and the fidelity to reach."""

    source: StateSource
    fidelity: Callable[[MatrixProductState], float]
    goal: float


def superpose(parts: list[MatrixProductState], weights: list[float]) -> MatrixProductState:
    """Σ √weight · part, normalised."""
    tensors = []
    for blocks in zip(*(part.tensors for part in parts), strict=True):
        left, right = (np.cumsum([0, *(block.shape[axis] for block in blocks)]) for axis in (0, 2))
        tensors.append(np.zeros((left[-1], 2, right[-1]), dtype=complex))
        for i, block in enumerate(blocks):
            tensors[-1][left[i] : left[i + 1], :, right[i] : right[i + 1]] = block
    tensors[0] = np.tensordot(np.sqrt(weights), tensors[0], 1)[None]
    tensors[-1] = tensors[-1].sum(axis=2, keepdims=True)
    return MatrixProductState(tensors)


def pure(state: MatrixProductState, goal: float, seed: int) -> Problem:
    return Problem(StateSource(state.to_circuit(), FastSampler(seed)), state.fidelity, goal)


def mixture(parts: list[MatrixProductState], weights: list[float], seed: int) -> Problem:
    """A mixture, purified by qubits that the source traces out. The goal is the first part's."""
    labels = (len(parts) - 1).bit_length()
    flagged = [
        MatrixProductState(
            [*part.tensors, *(np.eye(2)[i >> bit & 1].reshape(1, 2, 1) for bit in range(labels))]
        )
        for i, part in enumerate(parts)
    ]
    circuit = superpose(flagged, weights).to_circuit()
    source = StateSource(circuit, FastSampler(seed), qubits=range(parts[0].num_sites))

    def fidelity(state: MatrixProductState) -> float:
        return float(np.dot(weights, [part.fidelity(state) for part in parts]))

    return Problem(source, fidelity, fidelity(parts[0]) - EPSILON)


def unrelated(n: int, seed: int) -> MatrixProductState:
    return MatrixProductState.from_product_state(ProductState.random(n, [seed, 3]))


def problem(name: str, n: int, bond: int, seed: int) -> Problem:
    """``name`` is a reference state or "random", then "+ product" or "mixed with product"."""
    base = name.split()[0]
    if base == "random":
        state, opt = MatrixProductState.random(n, bond, seed), 1.0
    else:
        reference = case(base, n, seed)
        state, opt = MatrixProductState(reference.tensors), reference.opt if bond == 1 else 1.0
    if "mixed" in name:
        return mixture([state, unrelated(n, seed)], [0.7, 0.3], seed)
    if "+" in name:
        whole = superpose([state, unrelated(n, seed)], [0.7, 0.3])
        return pure(whole, whole.fidelity(state) - EPSILON, seed)
    return pure(state, opt - EPSILON, seed)


def row(name: str, n: int, bond: int, count: int) -> list[object]:
    results, fidelities, goals = [], [], []
    for seed in seeds(count):
        task = problem(name, n, bond, seed)
        results.append(
            learn_mps(task.source, bond_dimension=bond, epsilon=EPSILON, seed=seed, progress=False)
        )
        fidelities.append(task.fidelity(results[-1].state))
        goals.append(task.goal)
    return [
        name,
        n,
        bond,
        f"{statistics.median(goals):.3f}",
        successes(np.greater_equal(fidelities, goals)),
        f"{statistics.median(fidelities):.3f} ({min(fidelities):.3f})",
        f"{statistics.median_high(r.usage.shots for r in results):,} "
        f"({max(r.usage.shots for r in results):,})",
        statistics.median_high(r.usage.jobs for r in results),
        statistics.median_high(r.bond_dimension for r in results),
        statistics.median_high(r.two_qubit_gates for r in results),
    ]


def gate_counts(width: int) -> list[object]:
    unitary = random_unitary(2**width, width).data
    kept = unitary[:, : 2 ** (width - 1)]
    density = kept @ kept.conj().T / kept.shape[1]
    step = disentangle(density, width - 1, 1e-4, np.random.default_rng(width))
    return [width, 2 ** (width - 1), step.gates, qs_decomposition(unitary).num_nonlocal_gates()]


CASES = [
    *((name, 12, 2) for name in ("random", "random + product", "random mixed with product")),
    ("random", 12, 4),
    ("trap", 12, 1),
    ("decoy", 16, 1),
    *(("w", n, 2) for n in (8, 16, 32, 64)),
    ("w mixed with product", 32, 2),
]
HEADER = ["state", "n", "bond asked", "goal", "reached", "fidelity: median (least)"]
HEADER += ["shots: median (most)", "jobs", "bond", "cx"]


def main(quick: bool) -> None:
    cases, count = ([("random", 6, 2), ("w", 6, 1)], 1) if quick else (CASES, 5)
    print_table(f"epsilon {EPSILON}", HEADER, (row(*arguments, count) for arguments in cases))
    print_table(
        "cx gates in one disentangler",
        ["window", "bond", "here", "Qiskit's synthesis of the whole unitary"],
        map(gate_counts, (2, 3) if quick else (2, 3, 4)),
    )


if __name__ == "__main__":
    run_script(main)
