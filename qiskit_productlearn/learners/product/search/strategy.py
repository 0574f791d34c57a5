"""The search for the best product state: which learner runs, and from which start."""

import numpy as np

from qiskit_productlearn.estimation.tomography import measure_marginals
from qiskit_productlearn.learners.product.proof import Proof
from qiskit_productlearn.learners.product.search.candidates import Cover
from qiskit_productlearn.learners.product.search.context import Search, depth_for, halves
from qiskit_productlearn.learners.product.search.high_fidelity import (
    COARSE_SHOTS_PER_QUBIT,
    LEAP,
    MIN_COARSE_SHOTS,
    learn_high_fidelity,
)
from qiskit_productlearn.learners.product.search.leaves import MAX_LEAF
from qiskit_productlearn.learners.product.search.merge import grow_cover
from qiskit_productlearn.learners.product.search.polish import polish_best
from qiskit_productlearn.learners.product.search.rules import CoverRules
from qiskit_productlearn.protocol.batch import Usage
from qiskit_productlearn.protocol.run import Planner
from qiskit_productlearn.states.qubits import PAULIS, from_bloch

# The high-fidelity learner is tried when every leaf is at least this close to a product state.
NEAR_PRODUCT = 0.72


def by_high_fidelity(search: Search, proof: Proof) -> Planner[bool]:
    """The paper's learner from single qubits up. Returns whether it converged above 2/3."""
    size = search.run.num_qubits
    depth = depth_for(size, 1)
    shots = max(MIN_COARSE_SHOTS, COARSE_SHOTS_PER_QUBIT * min(size, 2**LEAP))
    marginals = yield from measure_marginals(
        search.run, halves(size, depth), search.budget.shots(shots)
    )
    for marginal in marginals:
        search.best[marginal.qubits] = top_state(marginal.matrix)
    proof.add_marginals(marginals)
    search.run.report("single-qubit tomography", 1)
    return (yield from learn_high_fidelity(search, depth, patient=True))


def top_state(matrix: np.ndarray) -> np.ndarray:
    """The top eigenvector of a 2 × 2 Hermitian matrix, with a phase that no library chooses."""
    return from_bloch(np.einsum("aij,ji->a", PAULIS, matrix).real)


def by_cover(
    search: Search, covers: list[Cover], rules: CoverRules, *, auto: bool
) -> Planner[None]:
    """Merge the leaves' covers and polish the best member; ``auto`` first tries the short way."""
    if auto and search.fidelity >= NEAR_PRODUCT:
        depth = (len(covers) - 1).bit_length()
        if (yield from learn_high_fidelity(search, depth, patient=False)):
            return
    cover = yield from grow_cover(search, covers, rules)
    yield from polish_best(search, cover)


def forecast_search(num_qubits: int, epsilon: float, *, near_product: bool = False) -> Usage:
    """The typical cost of the search, fitted to runs on the example states."""
    levels = depth_for(num_qubits, MAX_LEAF)
    if near_product:
        shots = 50 * num_qubits + (4 * num_qubits + 20) / epsilon
        return Usage(int(shots), 100 + int(1.5 / epsilon), 3 + levels // LEAP)
    shots = 8000 + 2200 * num_qubits + 22 * num_qubits / epsilon + 3.5 / epsilon**2
    return Usage(int(shots), 600 + 250 * levels + int(6 / epsilon), 6 + 4 * levels)
