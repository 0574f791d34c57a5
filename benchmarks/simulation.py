"""CPU time of the default simulator for one batch, against Aer's sampler on the same circuits."""

import time

import numpy as np
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_aer.primitives import SamplerV2

from benchmarks.harness import case, print_table, random_circuit, run_script
from qiskit_productlearn.execution.source import StateSource
from qiskit_productlearn.learners.driver import drive
from qiskit_productlearn.protocol.batch import Batch, Experiment
from qiskit_productlearn.states.qubits import PAULI_BASES

SHOTS = 100
# State, qubits, whether it is noisy, and settings. Aer's sampler gets a tenth of the settings.
BATCHES = [
    ("w", 8, False, 1000),
    ("w", 16, False, 500),
    ("scrambled", 20, False, 20),
    ("decoy", 32, False, 200),
    ("trap", 100, False, 200),
    ("trap", 1000, False, 10),
    ("w", 8, True, 1000),
    ("w", 12, True, 200),
    ("w", 16, True, 10),
]


def seconds_per_setting(source, settings):
    """The second of two batches, since the first also simulates the preparation."""

    def plan(run):
        bases = PAULI_BASES[run.rng.integers(3, size=(settings, run.num_qubits))]
        if not source._platform.paid:
            yield Batch((Experiment(bases[:1]),), 1)
        start = time.process_time()
        yield Batch((Experiment(bases),), SHOTS)
        return (time.process_time() - start) / settings

    return drive(source, plan, {"learner": "timing"}, seed=0, callback=None, progress=False)


def row(name, n, noisy, settings):
    scrambled, model = name == "scrambled", None
    circuit = random_circuit(n, 0, depth=2 * n) if scrambled else case(name, n).circuit
    if noisy:
        model = NoiseModel(["u", "cx"])
        model.add_all_qubit_quantum_error(depolarizing_error(0.005, 2), "cx")
    source = StateSource(circuit, noise_model=model)
    ours = seconds_per_setting(source, settings)
    chain = n > 12 and not scrambled
    options = {"method": "matrix_product_state" if chain else "automatic", "noise_model": model}
    plain = StateSource(
        source._platform.root.circuit, SamplerV2(options={"backend_options": options})
    )
    theirs = seconds_per_setting(plain, int(np.ceil(settings / 10)))
    snapshot = source._platform.simulator._cache[source._platform.root].snapshot
    method = snapshot.state.method.replace("_", " ") + ", shot by shot" * snapshot.by_shot
    return name, n, "yes" if noisy else "no", method, 1e3 * ours, 1e3 * theirs


def main(quick: bool) -> None:
    print_table(
        f"Milliseconds for a setting of {SHOTS} shots",
        ["state", "qubits", "noise", "method", "default", "Aer's `SamplerV2`"],
        (row(*batch) for batch in (BATCHES[:1] if quick else BATCHES)),
    )


if __name__ == "__main__":
    run_script(main)
