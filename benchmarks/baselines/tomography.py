"""Tomography of each qubit, and of the whole state."""

import numpy as np
from qiskit_aer import AerSimulator

from benchmarks.fast_sampler import flatten, sample_chain
from benchmarks.harness import Case
from qiskit_productlearn.known_states.closest import closest_product_state
from qiskit_productlearn.states.qubits import PAULI_BASES, from_bloch, orthogonal


def single_qubit_tomography(case: Case, shots: int, rng: np.random.Generator) -> np.ndarray:
    """The top eigenvector of each qubit's marginal, from ``shots`` shots in each of X, Y and Z."""
    rotations = np.stack([PAULI_BASES, orthogonal(PAULI_BASES)], axis=1).conj()
    bits = np.empty((case.n, 3 * shots), dtype=bool)
    sample_chain(*flatten(case.tensors), rotations[:, None].repeat(case.n, 1), shots, rng, bits)
    return from_bloch(1 - 2 * bits.reshape(case.n, 3, shots).mean(axis=2))


def exact_marginal_tops(case: Case) -> np.ndarray:
    """What single-qubit tomography tends to with unlimited shots."""
    left, tops = np.ones((1, 1)), []
    for tensor in case.tensors:
        joint = np.einsum("ab,aic,bjd->ijcd", left, tensor, tensor.conj(), optimize=True)
        tops.append(np.linalg.eigh(np.einsum("ijcc->ij", joint))[1][:, -1])
        left = np.einsum("iicd->cd", joint)
    return np.array(tops)


def full_tomography(case: Case, shots: int, rng: np.random.Generator) -> np.ndarray:
    """The best product state of qiskit-experiments' estimate, from ``shots`` in 3ⁿ bases on Aer."""
    from qiskit_experiments.library import StateTomography

    simulator = AerSimulator(seed_simulator=int(rng.integers(2**62)))
    data = StateTomography(case.circuit).run(simulator, shots=shots).block_for_results()
    estimate = data.analysis_results("state", dataframe=True).iloc[0].value
    return closest_product_state(estimate, seed=rng).state.vectors
