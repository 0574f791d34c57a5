"""The learners on fake backends: fit to the target, accuracy under noise, mitigation, resuming."""

import functools
import tempfile
from pathlib import Path

import numpy as np
from qiskit.primitives import BaseSamplerV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import Sampler
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeGuadalupeV2, FakeManilaV2
from scipy.optimize import minimize

from benchmarks.harness import case, print_table, run_script, seeds, successes
from qiskit_productlearn.execution.source import StateSource
from qiskit_productlearn.learners.block import estimate_low_weight_block
from qiskit_productlearn.learners.cost import estimate_cost
from qiskit_productlearn.learners.discrete.learn import (
    learn_discrete_product_state,
    learn_discrete_product_states,
)
from qiskit_productlearn.learners.mps.learn import learn_mps
from qiskit_productlearn.learners.product.closest import learn_product_state
from qiskit_productlearn.learners.product.cover import learn_product_cover
from qiskit_productlearn.learners.product.decide import decide_product_fidelity
from qiskit_productlearn.states.product import ProductState

MPS = {"method": "matrix_product_state", "mps_sample_measure_algorithm": "mps_probabilities"}
CLIFFORD = {"measurement": "clifford"}
CALLS = [
    (learn_product_state, {"epsilon": 0.1}),
    (learn_product_state, {"epsilon": 0.1, "method": "high_fidelity", **CLIFFORD}),
    (learn_product_cover, {"eta": 0.5, "epsilon": 0.15}),
    (learn_product_cover, {"eta": 0.5, "epsilon": 0.15, **CLIFFORD}),
    (decide_product_fidelity, {"close": 0.7, "far": 0.4}),
    (learn_discrete_product_states, {"alphabet": "stabilizer", "eta": 0.3, "epsilon": 0.1}),
    (learn_discrete_product_state, {"alphabet": "stabilizer", "epsilon": 0.1}),
    (estimate_low_weight_block, {"max_weight": 1, "epsilon": 0.15}),
    (estimate_low_weight_block, {"max_weight": 1, "epsilon": 0.15, **CLIFFORD}),
    (learn_mps, {"bond_dimension": 2, "epsilon": 0.2}),
]


class Strict(BaseSamplerV2):
    """Rejects any instruction outside ``target``, and counts what it passes on."""

    def __init__(self, sampler, target=None):
        self.sampler, self.target = sampler, target
        self.circuits, self.jobs = [], 0

    def run(self, pubs, *, shots=None):
        for circuit, _ in pubs:
            for item in circuit.data if self.target else ():
                qubits = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
                if not self.target.instruction_supported(item.name, qubits):
                    raise ValueError(f"the target has no {item.name} on {qubits}")
            self.circuits.append(circuit)
        self.jobs += 1
        return self.sampler.run(pubs, shots=shots)


def title(learner, options):
    return f"`{learner.__name__}`" + (", Clifford" if "measurement" in options else "")


def every_learner(calls, n):
    backend = FakeManilaV2() if n <= 5 else FakeGuadalupeV2()
    for learner, options in calls:
        sampler = Strict(Sampler(mode=backend), backend.target)
        source = StateSource(case("trap", n).circuit, sampler, backend=backend)
        expected = estimate_cost(learner, source, **options).usage
        result = learner(source, seed=0, **options)
        gates = max(circuit.num_nonlocal_gates() for circuit in sampler.circuits)
        usage = result.usage
        yield title(learner, options), usage.shots, expected.shots, usage.jobs, expected.jobs, gates


def wide_run(n):
    backend, reference = FakeFez(), case("trap", n)
    ideal = SamplerV2(seed=0, options={"backend_options": MPS})
    sampler = Strict(ideal, backend.target)
    source = StateSource(reference.circuit, sampler, backend=backend)
    result = learn_product_state(source, epsilon=0.1, method="high_fidelity", seed=0)
    gates = max(circuit.num_nonlocal_gates() for circuit in sampler.circuits)
    yield n, reference.circuit.num_nonlocal_gates(), gates, reference.gap(result.state)


def noisy_state(source, simulator):
    """Aer's density matrix of the compiled preparation, under the backend's noise."""
    circuit = source._platform.root.circuit.copy()
    circuit.save_density_matrix(list(source._platform.root.places[: source.num_qubits]))
    return np.asarray(simulator.run(circuit, shots=1).result().data()["density_matrix"])


def fidelity(rho, vectors):
    vector = functools.reduce(np.kron, vectors[::-1])
    return float((vector.conj() @ rho @ vector).real / (vector.conj() @ vector).real)


def optimum(rho, starts):
    """By quasi-Newton steps from the ideal state's optima, sharing no code with the learners."""

    def loss(x):
        return -fidelity(rho, x.view(complex).reshape(-1, 2))

    return max(-minimize(loss, start.ravel().view(float), tol=1e-4).fun for start in starts)


def under_noise(name, n, backend, runtime, count):
    simulator = AerSimulator.from_backend(backend, method="density_matrix")
    optima, gaps, shots = [], [], []
    for seed in seeds(count):
        reference = case(name, n, seed)
        sampler = Sampler(mode=backend, options={"simulator": {"seed_simulator": seed}})
        source = StateSource(reference.circuit, sampler if runtime else None, backend=backend)
        result = learn_product_state(source, epsilon=0.05, seed=seed)
        rho = noisy_state(source, simulator)
        starts = [*np.moveaxis(reference.rotations, 2, 0), result.state.vectors]
        optima.append(optimum(rho, [start.copy() for start in starts]))
        gaps.append(optima[-1] - fidelity(rho, result.state.vectors))
        shots.append(result.usage.shots)
    path = "Runtime `Sampler`" if runtime else "default simulator"
    passed = successes(gap <= 0.05 for gap in gaps)
    return name, n, backend.name, path, np.mean(optima), passed, max(gaps), np.median(shots)


def mitigation(n, count):
    model = NoiseModel()
    model.add_all_qubit_readout_error(ReadoutError([[0.98, 0.02], [0.02, 0.98]]))
    for mitigate in (False, True):
        runs = []
        for seed in seeds(count):
            state = ProductState.random(n, seed)
            source = StateSource(state.to_circuit(), noise_model=model, mitigate_readout=mitigate)
            result = learn_product_state(source, epsilon=0.05, seed=seed)
            true, (low, high) = state.fidelity(result.state), result.fidelity_interval
            runs.append((true, result.fidelity, result.usage.shots, low <= true <= high))
        true, reported, shots, held = np.array(runs).T
        yield mitigate, true.mean(), reported.mean(), successes(held), np.median(shots)


class Interrupting(Strict):
    """Stops the run when it is about to submit one more job than ``allowed``."""

    allowed = 1

    def run(self, pubs, *, shots=None):
        if self.jobs == self.allowed:
            raise KeyboardInterrupt
        return super().run(pubs, shots=shots)


def resuming(calls, n):
    circuit = case("trap", n).circuit
    for learner, options in calls:
        whole = learner(StateSource(circuit, SamplerV2(seed=0)), seed=0, **options)
        result, seed, jobs = None, 0, 0
        with tempfile.TemporaryDirectory() as folder:
            while result is None:
                sampler = Interrupting(SamplerV2(seed=0))
                source = StateSource(circuit, sampler, checkpoint=Path(folder, "run"))
                try:
                    result = learner(source, seed=seed, **options)
                except KeyboardInterrupt:
                    seed = None
                jobs += sampler.jobs
            size = source.checkpoint.stat().st_size
        same = result.to_json() == whole.to_json()
        yield title(learner, options), whole.usage.jobs, jobs, same, size


def main(quick: bool) -> None:
    calls = CALLS[:1] if quick else CALLS
    print_table(
        "Every learner through the Runtime Sampler, behind a check of the target",
        ["learner", "shots", "estimated", "jobs", "estimated", "most two-qubit gates"],
        every_learner(calls, 2 if quick else 5),
    )
    print_table(
        "`trap` compiled for the 156 qubits of FakeFez, and sampled without noise",
        ["qubits", "two-qubit gates in the circuit", "in the deepest job", "gap"],
        wide_run(10 if quick else 100),
    )
    states = [("ghz", 5, FakeManilaV2()), ("trap", 8, FakeGuadalupeV2())]
    print_table(
        "Gap to the noisy state's own optimum, epsilon 0.05",
        ["state", "qubits", "backend", "through", "OPT", "gap ≤ 0.05", "worst gap", "shots"],
        (
            under_noise(*state, runtime, 1 if quick else 3 if runtime else 10)
            for state in states[: 1 if quick else 2]
            for runtime in (False, True)[: 1 if quick else 2]
        ),
    )
    print_table(
        "A product state with 2% readout error, epsilon 0.05",
        ["mitigated", "true fidelity", "reported", "interval holds it", "shots"],
        mitigation(6 if quick else 30, 1 if quick else 10),
    )
    print_table(
        "Interrupted before every job, and resumed without a seed",
        ["learner", "jobs uninterrupted", "jobs submitted in all", "same result", "file bytes"],
        resuming(calls, 2 if quick else 6),
    )


if __name__ == "__main__":
    run_script(main)
