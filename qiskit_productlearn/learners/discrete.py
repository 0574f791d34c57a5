"""Agnostic learning of a discrete class of product states."""

import dataclasses
import hashlib
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

from numpy.typing import ArrayLike
from qiskit import QuantumCircuit

from qiskit_productlearn._checks import check_epsilon, check_fraction
from qiskit_productlearn.estimation.fidelity import fidelity_shots
from qiskit_productlearn.estimation.run import Planner, T
from qiskit_productlearn.estimation.words import Precision
from qiskit_productlearn.execution.batch import Usage
from qiskit_productlearn.execution.source import StateSource
from qiskit_productlearn.learners.discrete_plans import (
    DECIDING_GAP_SHARE,
    DiscreteListResult,
    DiscreteResult,
    find_best,
    list_members,
)
from qiskit_productlearn.learners.discrete_search import (
    BEAM,
    Options,
    Search,
    count_levels,
    first_gap,
    leaves,
)
from qiskit_productlearn.learners.driver import Callback, Seed, as_source, drive
from qiskit_productlearn.learners.sites import count_sites
from qiskit_productlearn.states.alphabet import Alphabet, read_alphabets

AlphabetLike: TypeAlias = str | ArrayLike | Sequence[str | ArrayLike]

MAX_CANDIDATES = 2000
# For forecasts: the share of δ that one bound typically gets.
TYPICAL_DELTA_SHARE = 1e-3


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
) -> DiscreteListResult:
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
        seed: Fixes the random bases, and the samples of the built-in simulator.
        callback: Called with a ``Progress`` after each job.
        progress: Whether to show a bar; by default in a terminal or a notebook.
    """
    _check_threshold(eta, epsilon)
    return _learn(
        source,
        alphabet,
        qubits_per_site,
        lambda search: list_members(search, float(eta)),
        {"learner": "learn_discrete_product_states", "eta": float(eta)},
        Options(epsilon, order, max_candidates, delta),
        seed=seed,
        callback=callback,
        progress=progress,
    )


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
) -> DiscreteResult:
    """Find the member π of a finite class of product states with the highest ⟨π|ρ|π⟩.

    With probability 1 − δ, no member beats a ``certified`` answer by more than ``epsilon``. The
    other arguments are those of :func:`learn_discrete_product_states`.
    """
    return _learn(
        source,
        alphabet,
        qubits_per_site,
        find_best,
        {"learner": "learn_discrete_product_state"},
        Options(epsilon, order, max_candidates, delta),
        seed=seed,
        callback=callback,
        progress=progress,
    )


def forecast_learn_discrete_product_states(
    num_qubits: int,
    *,
    alphabet: AlphabetLike,
    eta: float,
    epsilon: float,
    qubits_per_site: int = 1,
    order: str = "tree",
    max_candidates: int = MAX_CANDIDATES,
    delta: float = 0.01,
) -> Usage:
    """The cost when about 3/η words survive on each block. Longer lists cost more."""
    _check_threshold(eta, epsilon)
    options = Options(epsilon, order, max_candidates, delta)
    return _forecast_pass(
        _alphabets(alphabet, num_qubits, qubits_per_site), options, eta, round(3 / eta)
    )


def forecast_learn_discrete_product_state(
    num_qubits: int,
    *,
    alphabet: AlphabetLike,
    epsilon: float,
    qubits_per_site: int = 1,
    order: str = "tree",
    max_candidates: int = MAX_CANDIDATES,
    delta: float = 0.01,
) -> Usage:
    """The cost when the best member has a fidelity near 1/2."""
    options = Options(epsilon, order, max_candidates, delta)
    alphabets = _alphabets(alphabet, num_qubits, qubits_per_site)
    passes = [_forecast_pass(alphabets, options, 0.5, kept) for kept in (BEAM, BEAM)]
    return sum(passes, Usage(fidelity_shots(epsilon, delta / 2), 1, 1))


def _forecast_pass(alphabets: list[Alphabet], options: Options, level: float, kept: int) -> Usage:
    blocks = leaves(alphabets, options.order)
    bases = [math.prod(len(alphabets[site].bases) for site in block.sites) for block in blocks]
    merges = count_levels(len(blocks), options.order) - 1
    settings = max(bases) + merges * kept * (max(bases) if options.order == "sweep" else kept)
    first, last = (
        Precision(level, gap, TYPICAL_DELTA_SHARE * options.delta).shots
        for gap in (first_gap(level, options.epsilon), DECIDING_GAP_SHARE * options.epsilon)
    )
    return Usage(settings * first + last, settings + 1, merges + 2)


def _check_threshold(eta: float, epsilon: float) -> None:
    check_fraction("eta", eta, allow_one=True)
    check_epsilon(epsilon)
    if epsilon >= eta:
        raise ValueError(f"epsilon must be below eta, got epsilon={epsilon!r} and eta={eta!r}")


def _alphabets(alphabet: AlphabetLike, num_qubits: int, qubits_per_site: int) -> list[Alphabet]:
    return read_alphabets(alphabet, count_sites(num_qubits, qubits_per_site), int(qubits_per_site))


def _learn(
    source: StateSource | QuantumCircuit,
    alphabet: AlphabetLike,
    qubits_per_site: int,
    plan: Callable[[Search], Planner[T]],
    problem: dict[str, object],
    options: Options,
    *,
    seed: Seed,
    callback: Callback,
    progress: bool | None,
) -> T:
    source = as_source(source)
    alphabets = _alphabets(alphabet, source.num_qubits, qubits_per_site)
    digest = hashlib.sha256()
    for site in alphabets:
        digest.update(repr(site.vectors.shape).encode() + (site.vectors.round(9) + 0j).tobytes())
    return drive(
        source,
        lambda run: plan(Search(run, alphabets, options, options.delta)),
        {**problem, **dataclasses.asdict(options), "alphabet": digest.hexdigest()},
        seed=seed,
        callback=callback,
        progress=progress,
    )
