"""Agnostic learning of a discrete class of product states."""

import hashlib
import math
from collections.abc import Sequence
from typing import TypeAlias

from numpy.typing import ArrayLike
from qiskit import QuantumCircuit

from qiskit_productlearn._checks import check_fraction
from qiskit_productlearn.estimation.fidelity import fidelity_shots
from qiskit_productlearn.execution.source import StateSource
from qiskit_productlearn.learners.discrete.plans import (
    DECIDING_GAP_SHARE,
    DiscreteListResult,
    DiscreteResult,
    find_best,
    list_members,
)
from qiskit_productlearn.learners.discrete.search import (
    BEAM,
    Options,
    Search,
    count_levels,
    first_gap,
    leaves,
)
from qiskit_productlearn.learners.discrete.words import Precision
from qiskit_productlearn.learners.driver import Callback, Seed
from qiskit_productlearn.learners.sites import count_sites
from qiskit_productlearn.learners.task import Task, learner
from qiskit_productlearn.protocol.batch import Usage
from qiskit_productlearn.states.alphabet import Alphabet, read_alphabets

AlphabetLike: TypeAlias = str | ArrayLike | Sequence[str | ArrayLike]

MAX_CANDIDATES = 2000
# For forecasts: the share of δ that one bound typically gets.
TYPICAL_DELTA_SHARE = 1e-3


@learner
def learn_discrete_product_states(
    source: StateSource | QuantumCircuit,
    alphabet: AlphabetLike,
    *,
    eta: float,
    epsilon: float,
    qubits_per_site: int = 1,
    order: str = "tree",
    max_candidates: int = MAX_CANDIDATES,
    delta: float = 0.01,
    seed: Seed = None,
    callback: Callback = None,
    progress: bool | None = None,
) -> Task[DiscreteListResult]:
    """List the members π of a finite class of product states that have ⟨π|ρ|π⟩ ≥ η.

    With probability 1 − δ the list holds every such member, and none below η − ε.

    Args:
        source: Copies of the state, or a circuit to run on Aer.
        alphabet: The states that a site may take: an (s, d) array of unit vectors,
            ``"stabilizer"``, or a list with one of these for each site.
        eta: The threshold η.
        epsilon: The slack ε, below η. It is also the accuracy of the reported fidelities.
        qubits_per_site: Site i is this many qubits from qubit i·qubits_per_site on, lowest first.
        order: ``"tree"`` joins blocks in pairs, in about log n jobs. ``"sweep"`` adds one site a
            job, as the paper does.
        max_candidates: The longest list allowed on any block. Past it the search keeps only a few
            good words, and the result says that it is not ``complete``.
        delta: The chance that any guarantee or interval fails.
    """
    check_fraction("eta", eta, allow_one=True)
    if epsilon >= eta:
        raise ValueError(f"epsilon must be below eta, got epsilon={epsilon!r} and eta={eta!r}")
    alphabets = _alphabets(alphabet, source.num_qubits, qubits_per_site)
    options = Options(epsilon, order, max_candidates, delta)
    return Task(
        lambda run: list_members(Search(run, alphabets, options, delta), float(eta)),
        # About 3/η words survive on each block. Longer lists cost more.
        _pass_cost(alphabets, options, eta, round(3 / eta)),
        _stored(alphabets),
        entangling=_entangling(alphabets),
    )


@learner
def learn_discrete_product_state(
    source: StateSource | QuantumCircuit,
    alphabet: AlphabetLike,
    *,
    epsilon: float,
    qubits_per_site: int = 1,
    order: str = "tree",
    max_candidates: int = MAX_CANDIDATES,
    delta: float = 0.01,
    seed: Seed = None,
    callback: Callback = None,
    progress: bool | None = None,
) -> Task[DiscreteResult]:
    """Find the member π of a finite class of product states with the highest ⟨π|ρ|π⟩.

    With probability 1 − δ, no member beats a ``certified`` answer by more than ``epsilon``. The
    other arguments are those of :func:`learn_discrete_product_states`.
    """
    alphabets = _alphabets(alphabet, source.num_qubits, qubits_per_site)
    options = Options(epsilon, order, max_candidates, delta)
    # Two passes, when the best member has a fidelity near 1/2.
    one = _pass_cost(alphabets, options, 0.5, BEAM)
    return Task(
        lambda run: find_best(Search(run, alphabets, options, delta)),
        one + one + Usage(fidelity_shots(epsilon, delta / 2), 1, 1),
        _stored(alphabets),
        entangling=_entangling(alphabets),
    )


def _entangling(alphabets: list[Alphabet]) -> str | None:
    return "a site of several qubits" if alphabets[0].qubits > 1 else None


def _pass_cost(alphabets: list[Alphabet], options: Options, level: float, kept: int) -> Usage:
    blocks = leaves(alphabets, options.order)
    bases = [math.prod(len(alphabets[site].bases) for site in block.sites) for block in blocks]
    merges = count_levels(len(blocks), options.order) - 1
    settings = max(bases) + merges * kept * (max(bases) if options.order == "sweep" else kept)
    first, last = (
        Precision(level, gap, TYPICAL_DELTA_SHARE * options.delta).shots
        for gap in (first_gap(level, options.epsilon), DECIDING_GAP_SHARE * options.epsilon)
    )
    return Usage(settings * first + last, settings + 1, merges + 2)


def _alphabets(alphabet: AlphabetLike, num_qubits: int, qubits_per_site: int) -> list[Alphabet]:
    return read_alphabets(alphabet, count_sites(num_qubits, qubits_per_site), int(qubits_per_site))


def _stored(alphabets: list[Alphabet]) -> dict[str, str | None]:
    """The class as a checkpoint knows it: a digest, which covers the size of a site too."""
    digest = hashlib.sha256()
    for site in alphabets:
        digest.update(repr(site.vectors.shape).encode() + (site.vectors.round(9) + 0j).tobytes())
    return {"alphabet": digest.hexdigest(), "qubits_per_site": None}
