"""Covers grown over subsystems (``alg:outer_loop``), in tree order or as the paper's sweep.

A good state on A∪B is good on A and on B. So the search for A∪B starts from pairs of members of
the two covers, and looks near each pair (``alg:inner_loop``).
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from qiskit_productlearn.estimation.probes import Probe
from qiskit_productlearn.estimation.run import Planner
from qiskit_productlearn.estimation.scheme import Root, Survey
from qiskit_productlearn.estimation.tomography import Marginal
from qiskit_productlearn.learners.candidates import Candidate, Cover, ascend, choose, survey_shots
from qiskit_productlearn.learners.search import Search
from qiskit_productlearn.optimization.ascent import (
    TRUST_RADIUS,
    collective_direction,
    gradient_step,
    spiral,
)
from qiskit_productlearn.optimization.dense import local_optima
from qiskit_productlearn.states.qubits import PAULI_BASES, displace, orthogonal

# Starts of the classical search of a leaf, for each member that its cover may hold.
LEAF_STARTS = 6
# Well-separated states of fidelity η number about 1/η at most (claim:cover_size).
WIDTH_FACTOR = 1.5
MIN_WIDTH, MAX_WIDTH = 4, 16
# With no threshold given, a block keeps candidates down to this share of its best.
RELATIVE_FLOOR = 0.12
# A candidate may gain this factor by climbing, so it is kept while that would clear the floor.
CLIMB_ALLOWANCE = 2.0
# All-zero shots that a probe of a good candidate should see: its error is then about 7%.
PROBE_HITS = 150
# The first look at pairs, and the spiral, only have to find what stands out.
GLANCE_HITS = 60
# Squared length of the noise in a step: a coarse root then loses 5% of its fidelity.
STEP_NOISE = 0.05
# A candidate is settled when its next step would gain less than this share of its fidelity.
SETTLED_GAIN = 0.15
# Rounds of survey and step for a block. The last block gets more: nothing after it can mend it.
ROUNDS, FINAL_ROUNDS = 2, 6
# Points on the spiral: about one for each unit area of z, the size of a peak.
SPIRAL_POINTS = 24
# Mass along a collective direction, relative to the best fidelity, that is worth a spiral.
COLLECTIVE_MASS = 0.5
# A shorter step replaces the full one when it measures better by this many standard errors.
PREFERENCE = 1.0


@dataclass(frozen=True)
class CoverRules:
    """What a cover keeps.

    Attributes:
        floor: Candidates below this fidelity are dropped. ``None`` follows the best one found.
        separation: The least tangent distance between members.
        degree: The degree of the polynomial oracle, if it is used.
    """

    floor: float | None = None
    separation: float = 1.0
    degree: int | None = None

    def scale(self, search: Search, candidates: list[Candidate]) -> float:
        """The fidelity that measurements on these candidates must resolve."""
        best = max((max(c.fidelity, c.probe.nearness / 3) for c in candidates), default=1.0)
        return max(best if self.floor is None else min(best, 2 * self.floor), 2 * search.epsilon)

    def width(self, search: Search, candidates: list[Candidate]) -> int:
        """How many of the candidates a cover may hold."""
        if self.floor is not None:
            return max(MIN_WIDTH, math.ceil(WIDTH_FACTOR / self.floor))
        return min(
            max(MIN_WIDTH, math.ceil(WIDTH_FACTOR / self.scale(search, candidates))), MAX_WIDTH
        )

    def select(self, search: Search, candidates: list[Candidate], final: bool) -> list[Candidate]:
        """The members of a cover, best first."""
        floor = self.floor
        if floor is None:
            best = max(candidate.fidelity for candidate in candidates)
            floor = best * (1 - SETTLED_GAIN if final else RELATIVE_FLOOR)
        hopeful = [candidate for candidate in candidates if _potential(candidate) >= floor]
        members = choose(hopeful, self.width(search, candidates), self.separation)
        return sorted(members, key=lambda candidate: -candidate.fidelity)


def _potential(candidate: Candidate) -> float:
    allowance = 1 + SETTLED_GAIN if candidate.settled else CLIMB_ALLOWANCE
    return allowance * candidate.fidelity + 2 * candidate.probe.error


def leaf_cover(search: Search, marginal: Marginal, rules: CoverRules) -> Cover:
    """The cover of a small block, solved classically from its tomography."""
    values, optima = local_optima(marginal.matrix, LEAF_STARTS * MAX_WIDTH, search.run.rng)
    candidates = [
        Candidate(vectors, Probe(value, value, marginal.shots), settled=True)
        for value, vectors in zip(values.tolist(), optima, strict=True)
    ]
    search.best[marginal.qubits] = optima[0]
    return Cover(marginal.qubits, rules.select(search, candidates, final=False))


def net_covers(num_qubits: int) -> list[Cover]:
    """The start of the sweep: the empty product, then the six-state net of each qubit."""
    unmeasured = Probe(1.0, 1.0, 1)
    net = [Candidate(v[None], unmeasured) for v in (*PAULI_BASES, *orthogonal(PAULI_BASES))]
    empty = Cover(np.arange(0), [Candidate(np.zeros((0, 2), dtype=complex), unmeasured)])
    return [empty, *(Cover(np.array([qubit]), net) for qubit in range(num_qubits))]


def grow_cover(
    search: Search, covers: list[Cover], rules: CoverRules, *, sweep: bool = False
) -> Planner[Cover]:
    """Merge covers of adjacent blocks into one: all pairs at once, or in a sweep only the first.

    The result has no members, and may span fewer qubits, if some block has none.
    """
    if len(covers) == 1:
        covers = [net_covers(0)[0], *covers]
    while len(covers) > 1 and all(cover.members for cover in covers):
        count = 1 if sweep else len(covers) // 2
        pairs = [(covers[2 * k], covers[2 * k + 1]) for k in range(count)]
        merged = yield from _pair_up(search, pairs, rules)
        covers = merged + covers[2 * count :]
        yield from _climb(search, merged, rules, final=len(covers) == 1)
    return min(covers, key=lambda cover: len(cover.members))


def _pair_up(
    search: Search, pairs: list[tuple[Cover, Cover]], rules: CoverRules
) -> Planner[list[Cover]]:
    """Measure all pairs of members, and keep those with the most mass on and around them."""
    groups = [
        [
            Root(
                np.concatenate([left.qubits, right.qubits]), np.concatenate([a.vectors, b.vectors])
            )
            for a, b in itertools.product(left.members, right.members)
        ]
        for left, right in pairs
    ]
    scale = min(rules.scale(search, cover.members) for pair in pairs for cover in pair)
    probes = yield from search.probe(groups, 2 * GLANCE_HITS / scale)
    covers = []
    for roots, results in zip(groups, probes, strict=True):
        pool = [Candidate(root.vectors, found) for root, found in zip(roots, results, strict=True)]
        floor = rules.floor or RELATIVE_FLOOR * max(map(_promise, pool))
        hopeful = [c for c in pool if CLIMB_ALLOWANCE * _promise(c) >= floor]
        members = choose(hopeful, rules.width(search, pool), rules.separation, _promise)
        covers.append(Cover(roots[0].qubits, members))
    return covers


def _promise(candidate: Candidate) -> float:
    return (candidate.fidelity + candidate.probe.nearness) / 2


def _climb(search: Search, covers: list[Cover], rules: CoverRules, *, final: bool) -> Planner[None]:
    """Survey the unsettled members, measure the moves that suggests, and keep the best."""
    for _ in range(FINAL_ROUNDS if final else ROUNDS):
        active = [[member for member in cover.members if not member.settled] for cover in covers]
        if not any(active):
            break
        scales = [rules.scale(search, cover.members) for cover in covers]
        shots = max(
            survey_shots(member, STEP_NOISE * scale**2)
            for members, scale in zip(active, scales, strict=True)
            for member in members
        )
        roots = [cover.roots(members) for cover, members in zip(covers, active, strict=True)]
        surveys = yield from search.survey(roots, shots, max(2, rules.degree or 0))
        moves = [
            _propose(search, *arguments, rules)
            for arguments in zip(covers, active, surveys, scales, strict=True)
        ]
        groups = [
            [Root(cover.qubits, vectors) for move in block for vectors in move.targets()]
            for cover, block in zip(covers, moves, strict=True)
        ]
        probes = yield from search.probe(groups, PROBE_HITS / min(scales))
        for cover, block, results in zip(covers, moves, probes, strict=True):
            pool = [member for member in cover.members if member.settled]
            remaining = iter(results)
            for move in block:
                pool += move.outcomes([next(remaining) for _ in move.targets()])
            cover.members = rules.select(search, pool, final) if pool else []
            if cover.members:
                search.best[cover.qubits] = cover.members[0].vectors
        fidelities = tuple(member.fidelity for member in covers[0].members)
        search.fidelity = max(fidelities, default=0.0)
        search.run.report("merging covers", len(covers[0].qubits), fidelities)


@dataclass(eq=False)
class _Move:
    """What one survey suggests: ``steps`` to replace its root, and ``jumps`` to other peaks."""

    root: Candidate
    steps: list[np.ndarray]
    settled: bool
    jumps: list[np.ndarray]

    def targets(self) -> list[np.ndarray]:
        return [displace(self.root.vectors, z) for z in self.steps + self.jumps]

    def outcomes(self, probes: list[Probe]) -> list[Candidate]:
        found = [
            Candidate(vectors, result, explored=self.root.explored)
            for vectors, result in zip(self.targets(), probes, strict=True)
        ]
        steps, jumps = found[: len(self.steps)], found[len(self.steps) :]
        step = max(steps, key=lambda c: c.fidelity + PREFERENCE * c.probe.error * (c is steps[0]))
        step.settled = self.settled
        # A jump that is clearly worse than the step is a slope, not a new peak.
        rivals = [
            c for c in jumps if c.fidelity + 2 * c.probe.error >= step.fidelity * (1 - SETTLED_GAIN)
        ]
        return [step, *choose(rivals, 2, 1.0)]


def _propose(
    search: Search,
    cover: Cover,
    members: list[Candidate],
    surveys: list[Survey],
    scale: float,
    rules: CoverRules,
) -> list[_Move]:
    moves = []
    for member, survey in zip(members, surveys, strict=True):
        step = ascend(member, survey)
        settled = step.gain < SETTLED_GAIN * survey.fidelity
        steps = [step.z]
        if not settled:
            fidelity = max(survey.fidelity, member.probe.error)
            steps += [step.z / 2, gradient_step(fidelity, survey.z, survey.noise).z]
        moves.append(_Move(member, steps, settled, []))

    # One spiral a round, around the root that has the most collective mass near it.
    fresh = [
        (move, survey)
        for move, survey in zip(moves, surveys, strict=True)
        if not move.root.explored
    ]
    modes = [(*collective_direction(survey.fluctuations()), move) for move, survey in fresh]
    if modes:
        mass, direction, move = max(modes, key=lambda mode: mode[0])
        if mass > COLLECTIVE_MASS * scale:
            move.jumps += list(spiral(direction, SPIRAL_POINTS))
            move.root.explored = True
    return moves
