"""The covers that a merge tree starts from."""

import numpy as np

from qiskit_productlearn.estimation.probes import Probe
from qiskit_productlearn.estimation.tomography import Marginal, measure_marginals
from qiskit_productlearn.learners.product.proof import Proof
from qiskit_productlearn.learners.product.search.candidates import Candidate, Cover
from qiskit_productlearn.learners.product.search.context import Search, depth_for, halves
from qiskit_productlearn.learners.product.search.rules import CoverRules
from qiskit_productlearn.optimization.small_matrices import local_optima
from qiskit_productlearn.protocol.run import Planner
from qiskit_productlearn.states.product import ProductState
from qiskit_productlearn.states.qubits import PAULI_BASES, orthogonal

# Graph states look alike on any two or three qubits, so leaves are as large as 3ᵏ settings allow.
MAX_LEAF = 6
# Shots for each unit of tomography's variance, 1.5ᵏ: a leaf's fidelities then err by about 0.03.
LEAF_SHOTS = 500
# When one leaf is the whole state, its tomography alone must tell the peaks apart.
WHOLE_STATE_FACTOR = 3
# Under a budget the leaves take at most this share of it.
LEAF_SHARE = 0.12
# Leaves shrink where a sampler's least shots a setting would cost more than this many times over.
OVERPAY = 2
# They are the first job, before a sampler's rounding is known: even at this they must fit a budget.
ROUNDING = 64
# Starts of the classical search of a leaf: for all its peaks, and for the best of a residual.
PEAK_STARTS, RESIDUAL_STARTS = 32, 6
# A residual's best state joins a leaf's cover if it explains this share of the best fidelity.
RESIDUAL_SHARE = 0.25

_UNMEASURED = Probe(1.0, 1.0, 1)


def solve_leaves(search: Search, proof: Proof, rules: CoverRules) -> Planner[list[Cover]]:
    """Covers of small blocks from one job of tomography, which also bounds OPT."""
    run = search.run
    for leaf in range(MAX_LEAF, 0, -1):
        blocks = halves(run.num_qubits, depth_for(run.num_qubits, leaf))
        precision = WHOLE_STATE_FACTOR if len(blocks) == 1 else 1
        shots = search.budget.shots(
            precision * LEAF_SHOTS * 1.5 ** len(blocks[0]), share=LEAF_SHARE
        )
        settings = 3 ** len(blocks[0])
        if (
            settings * run.budget.least_shots <= OVERPAY * shots
            and settings * ROUNDING <= run.budget.spendable
        ):
            break
    marginals = yield from measure_marginals(search.run, blocks, shots)
    covers = [_leaf_cover(search, marginal, rules) for marginal in marginals]
    proof.add_marginals(marginals)
    search.fidelity = min(cover.members[0].fidelity if cover.members else 0.0 for cover in covers)
    fidelities = tuple(member.fidelity for member in covers[0].members)
    search.run.report("solving small blocks", len(blocks[0]), fidelities, (0.0, proof.upper))
    return covers


def _leaf_cover(search: Search, marginal: Marginal, rules: CoverRules) -> Cover:
    """The cover of a small block, solved classically from its tomography.

    The best state on all qubits need not be a peak of a small block. So besides the peaks we take
    the best product states of what is left when those found so far are subtracted.
    """
    rng, matrix = search.run.rng, marginal.matrix
    values, peaks = local_optima(matrix, PEAK_STARTS, rng)
    search.best[marginal.qubits] = peaks[0]
    pool = [
        Candidate(vectors, Probe(value, value, marginal.shots), settled=True)
        for value, vectors in zip(values.tolist(), peaks, strict=True)
    ]
    least = RESIDUAL_SHARE * (rules.floor or values[0])
    residual, left, state = matrix, values[0], ProductState(peaks[0]).to_statevector().data
    for _ in range(rules.width(pool)):
        residual = residual - left * np.outer(state, state.conj())
        left, vectors = (best[0] for best in local_optima(residual, RESIDUAL_STARTS, rng))
        if left < least:
            break
        state = ProductState(vectors).to_statevector().data
        value = float(np.vdot(state, matrix @ state).real)
        pool.append(Candidate(vectors, Probe(value, value, marginal.shots)))
    return Cover(marginal.qubits, rules.select(pool))


def empty_cover() -> Cover:
    """The cover of no qubits, whose one member is the empty product."""
    return Cover(np.arange(0), [Candidate(np.zeros((0, 2), dtype=complex), _UNMEASURED)])


def net_covers(num_qubits: int) -> list[Cover]:
    """The start of the paper's sweep: the empty product, then the six-state net of each qubit."""
    net = [Candidate(v[None], _UNMEASURED) for v in (*PAULI_BASES, *orthogonal(PAULI_BASES))]
    return [empty_cover(), *(Cover(np.array([qubit]), net) for qubit in range(num_qubits))]
