"""The entanglement bounds: their cost, their false alarms, and how entcalcpy's compare."""

import importlib.util
import math

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import (
    DensityMatrix,
    Statevector,
    random_density_matrix,
    random_statevector,
)
from qiskit.transpiler import CouplingMap

from benchmarks.harness import print_table, run_script, timed
from benchmarks.mixtures import Mixture, dephased_ghz, without_gates
from qiskit_productlearn import (
    MatrixProductState,
    ProductState,
    StateSource,
    bound_entanglement,
    closest_product_state,
    estimate_cost,
    examples,
)
from qiskit_productlearn.learners.driver import drive

SEED = 1000
# False alarms are counted at a delta large enough for them to show.
LOOSE_DELTA = 0.2
ASYMMETRIC = (0.0, 0.3)
# entcalcpy's default search is too slow to run. These give each of its bounds some seconds.
PEER_SDP, PEER_WORK = {"sdpaccuracy": 1e-6, "itera": 1000}, 6000
TWIRLED = {"randomizations": 32, "least_shots": 64}


def grid_cluster(side):
    circuit = QuantumCircuit(side**2)
    circuit.h(range(side**2))
    for first, second in sorted(CouplingMap.from_grid(side, side).get_edges()):
        if first < second:
            circuit.cz(first, second)
    return circuit


def dephased_ghz_states(quick):
    exact = (1 - math.sqrt(1 - 0.8**2)) / 2
    for size in (4,) if quick else (12, 100):
        circuit = examples.rotated(examples.ghz(size), SEED)
        device = dephased_ghz(circuit, 0.8)
        results = [
            bound_entanglement(device.source(seed), target=circuit, epsilon=0.02, seed=seed)
            for seed in range(SEED, SEED + (2 if quick else 10))
        ]
        lows, highs = np.array([result.entanglement_interval for result in results]).T
        yield (
            size,
            f"{np.sum((lows <= exact) & (exact <= highs))}/{len(results)}",
            f"{lows.min():.3f}",
            f"{highs.max():.3f}",
            max(result.usage.shots for result in results),
            max(result.usage.jobs for result in results),
        )


def targets(quick):
    rng = np.random.default_rng(SEED)
    ansatz = efficient_su2(14, reps=1)
    circuits = {"W 20": examples.w(20), "cluster 6 × 6": grid_cluster(6)}
    if not quick:
        circuits |= {
            "W 100": examples.w(100),
            "random 10": MatrixProductState.from_statevector(random_statevector(1024, SEED)),
            "efficient_su2 14": ansatz.assign_parameters(rng.uniform(0, 6, ansatz.num_parameters)),
        }
    for name, state in circuits.items():
        circuit = state if isinstance(state, QuantumCircuit) else state.to_circuit()
        source = StateSource(examples.rotated(circuit, rng), max_shots=1_000_000)
        result, seconds = timed(bound_entanglement, source, seed=SEED)
        cost = estimate_cost(bound_entanglement, source).usage.shots
        yield name, *_verdict(result), cost, str(result.usage), f"{seconds:.1f}"


def fake_backends(quick):
    if quick or not importlib.util.find_spec("qiskit_ibm_runtime"):
        return
    from qiskit_ibm_runtime.fake_provider import FakeFez

    backend = FakeFez()
    for mitigate in (False, True):
        source = StateSource(examples.ghz(12), backend=backend, mitigate_readout=mitigate)
        result = bound_entanglement(source, search=False, seed=SEED)
        fidelity = "[{:.3f}, {:.3f}]".format(*result.target_fidelity_interval)
        yield backend.name, mitigate, fidelity, *_verdict(result), str(result.usage)


def coherent_errors(quick):
    for name, size in [("ghz", 4)] if quick else [("ghz", 12)]:
        target, rng = getattr(examples, name)(size), np.random.default_rng(SEED)
        moved = target.copy()
        for qubit in range(size):
            moved.rz(1.5 / size, qubit)
            moved.rx(rng.normal() / math.sqrt(size), qubit)
        plain, aligned = (
            bound_entanglement(
                Mixture([moved], flips=(0.002, 0.012)).source(SEED),
                target=target,
                align=align,
                search=False,
                seed=SEED,
            )
            for align in (False, True)
        )
        fidelities = (f"{result.target_fidelity:.2f}" for result in (plain, aligned))
        yield f"{name} {size}", *fidelities, str(aligned.usage)


def separable_devices():
    """Fully separable states, as (device, target). Most have the highest fidelity that any has."""
    ghz, w = (examples.rotated(circuit, 1) for circuit in (examples.ghz(4), examples.w(4)))
    chain = MatrixProductState.random(4, 2, 1).to_circuit()
    # For this target XZ, ZX and YY all count positively, so a lean towards 0 raises each.
    pair, leaning = examples.cluster(2), ProductState.from_bloch(np.ones((2, 3))).to_circuit()

    def closest(circuit):
        return closest_product_state(circuit, seed=0, starts=32).state.to_circuit()

    return {
        "dephased GHZ": (dephased_ghz(ghz, 0), ghz),
        "dephased GHZ, twirled": (dephased_ghz(ghz, 0, **TWIRLED), ghz),
        "W's closest product": (Mixture([closest(w)]), w),
        "a random state's closest product": (Mixture([closest(chain)]), chain),
        "dead entangling gates": (Mixture([without_gates(pair, lambda *_: True)]), pair),
        "asymmetric readout": (Mixture([leaning], flips=ASYMMETRIC), pair),
        "slightly asymmetric readout": (Mixture([leaning], flips=(0, 0.02)), pair),
    }


def biseparable_devices():
    """Mixtures of states that split along different cuts, each with the highest fidelity."""
    ghz, w = examples.ghz(4), examples.w(4)
    split = []
    for alone in range(4):
        circuit = QuantumCircuit(4)
        split.append(circuit.compose(examples.w(3), [q for q in range(4) if q != alone]))
    cuts = [MatrixProductState.from_statevector(_halves(cut)).to_circuit() for cut in (1, 2, 3)]
    line = examples.cluster(4)
    pairs = without_gates(line, lambda first, _: first == 1)
    return {
        "W, one qubit apart": (Mixture(split), w),
        "W, one qubit apart, twirled": (Mixture(split, **TWIRLED), w),
        "cluster, cut anywhere": (Mixture(cuts), line),
        "cluster, one dead gate, asymmetric readout": (Mixture([pairs], flips=ASYMMETRIC), line),
        "GHZ, one dead gate": (Mixture([without_gates(ghz, lambda first, _: first == 1)]), ghz),
    }


def _halves(cut):
    """The best product across a cut of the four-qubit cluster state."""
    left, _, right = np.linalg.svd(Statevector(examples.cluster(4)).data.reshape(-1, 2**cut))
    return np.kron(left[:, 0], right[0])


def repeated(device, target, runs, epsilon):
    """The results of many runs. The target is solved once, which is most of the time."""
    options = {"target": target, "epsilon": epsilon, "delta": LOOSE_DELTA, "search": False}
    _, task, _ = bound_entanglement._prepare(device.source(0), **options)
    return [
        drive(
            device.source(seed), task.plan, task.problem, seed=seed, callback=None, progress=False
        )
        for seed in range(SEED, SEED + runs)
    ]


def false_alarms(quick):
    runs = 2 if quick else 100
    for verdict, devices in (("entangled", separable_devices), ("genuine", biseparable_devices)):
        for name, (device, target) in devices().items():
            given = sum(getattr(result, verdict) for result in repeated(device, target, runs, 0.05))
            yield verdict, name, f"{given}/{runs}"


def entcalcpy_bounds(matrix, size):
    if not importlib.util.find_spec("entcalcpy"):
        return "not installed", ""
    import qutip
    from entcalcpy import entcalcpy

    state, dims, rank = qutip.Qobj(matrix), [2] * size, np.linalg.matrix_rank(matrix)
    (root, _), low_seconds = timed(entcalcpy.geppt, state, dims, **PEER_SDP)
    # With the free solver it returns 1 − √F. Its own formula, 1 − F, is stronger.
    low = 1 - (1 - root) ** 2
    members = int(min(max(8, rank**2), 2 * len(matrix)))
    search = {"r": members, "iteramax": PEER_WORK // (members * size), "sepitera": 2}
    high, high_seconds = timed(entcalcpy.uppersame, state, dims, **search)
    return f"[{low:.4f}, {high:.4f}]", f"{low_seconds + high_seconds:.1f}"


def against_entcalcpy(quick):
    for size in () if quick else (5,):
        levels = 2**size
        w = DensityMatrix(examples.w(size)).data
        matrices = {
            "W, 20% white noise": 0.8 * w + 0.2 * np.eye(levels) / levels,
            "random, rank 2": random_density_matrix(levels, 2, seed=SEED).data,
            "random, full rank": random_density_matrix(levels, seed=SEED).data,
        }
        for name, matrix in matrices.items():
            result, seconds = timed(closest_product_state, matrix, seed=SEED)
            ours = "[{:.4f}, {:.4f}]".format(*result.entanglement_interval)
            yield name, size, ours, f"{seconds:.1f}", *entcalcpy_bounds(matrix, size)


def _verdict(result):
    genuine = "untested" if result.biseparable_limit is None else result.genuine
    return "[{:.3f}, {:.3f}]".format(*result.entanglement_interval), genuine


TABLES = {
    dephased_ghz_states: (
        "qubits",
        "hold E",
        "least lower end",
        "greatest upper end",
        "shots",
        "jobs",
    ),
    targets: ("target", "interval", "genuine", "estimated shots", "cost", "seconds"),
    fake_backends: ("backend", "mitigated", "fidelity", "interval", "genuine", "cost"),
    coherent_errors: ("target", "fidelity", "with align", "cost with align"),
    false_alarms: ("verdict", "state", "given"),
    against_entcalcpy: ("matrix", "qubits", "ours", "seconds", "entcalcpy", "seconds"),
}


def main(quick: bool) -> None:
    for rows, header in TABLES.items():
        print_table(rows.__name__.replace("_", " ").capitalize(), header, rows(quick))


if __name__ == "__main__":
    run_script(main)
