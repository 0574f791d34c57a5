"""The search for the best product state: which learner runs, and from which start."""

import numpy as np

from qiskit_productlearn.estimation.run import Planner
from qiskit_productlearn.estimation.tomography import measure_marginals
from qiskit_productlearn.learners.candidates import Cover
from qiskit_productlearn.learners.high_fidelity import (
    COARSE_SHOTS_PER_QUBIT,
    LEAP,
    MIN_COARSE_SHOTS,
    learn_high_fidelity,
)
from qiskit_productlearn.learners.merge import CoverRules, grow_cover, leaf_cover
from qiskit_productlearn.learners.polish import polish
from qiskit_productlearn.learners.proof import Proof
from qiskit_productlearn.learners.search import Search, depth_for, halves
from qiskit_productlearn.states.qubits import PAULIS, from_bloch

# Graph states look alike on any two or three qubits, so leaves are as large as 3ᵏ settings allow.
MAX_LEAF = 6
# Shots for each unit of tomography's variance, 1.5ᵏ: a leaf's fidelities then err by about 0.03.
LEAF_SHOTS = 500
# The high-fidelity learner is tried when every leaf is at least this close to a product state.
NEAR_PRODUCT = 0.72


def solve_leaves(search: Search, proof: Proof, rules: CoverRules) -> Planner[list[Cover]]:
    """Covers of small blocks from one job of tomography, which also bounds OPT."""
    size = search.run.num_qubits
    for leaf in range(MAX_LEAF, 0, -1):
        blocks = halves(size, depth_for(size, leaf))
        shots = search.afford(LEAF_SHOTS * 1.5 ** len(blocks[0]))
        if shots >= 3 ** len(blocks[0]):
            break
    marginals = yield from measure_marginals(search.run, blocks, shots)
    covers = [leaf_cover(search, marginal, rules) for marginal in marginals]
    proof.add_marginals(marginals)
    search.fidelity = min(cover.members[0].fidelity if cover.members else 0.0 for cover in covers)
    fidelities = tuple(member.fidelity for member in covers[0].members)
    search.run.report("solving small blocks", len(blocks[0]), fidelities, (0.0, proof.upper))
    return covers


def by_high_fidelity(search: Search, proof: Proof) -> Planner[bool]:
    """The paper's learner from single qubits up. Returns whether it converged above 2/3."""
    size = search.run.num_qubits
    depth = depth_for(size, 1)
    shots = max(MIN_COARSE_SHOTS, COARSE_SHOTS_PER_QUBIT * min(size, 2**LEAP))
    marginals = yield from measure_marginals(search.run, halves(size, depth), search.afford(shots))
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
    yield from polish(search, cover, race=True)
