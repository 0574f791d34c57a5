"""The last stretch of a cover: full precision for its members, or a race and then for one."""

import math
from dataclasses import replace

from scipy.special import ndtri

from qiskit_productlearn.learners.product.search.candidates import (
    Candidate,
    Cover,
    ascend,
    choose,
    survey_shots,
)
from qiskit_productlearn.learners.product.search.context import Search
from qiskit_productlearn.optimization.steps import noise_spread
from qiskit_productlearn.protocol.budget import JOB_SHARE, LAST_JOB_SHARE
from qiskit_productlearn.protocol.run import Planner
from qiskit_productlearn.states.qubits import displace

# Share of the fidelity that a member may be short of its peak after the coarse rounds.
COARSE_LOSS = 0.1
# Each round aims at a gap this many times smaller, so the last dominates the cost.
GROWTH = 6
# Share of epsilon for the noise of the last step; the rest covers the race and slow directions.
NOISE_SHARE = 0.5
# A gentle slope hides in the curvature's noise until the gap aimed at is this share of the
# fidelity. The winner is polished that far, at up to the next factor in shots.
SLOPE_LOSS, MAX_SLOPE_COST = 0.025, 3
# A step that gains less than this many times the gap aimed at is the last one needed.
LAST_GAIN = 2.0
MAX_ROUNDS = 8
# An early heat of the race separates members that differ by this many times the gap aimed at.
HEAT_RESOLUTION = 6
# The final of the race stops at whichever of these shares of its shots first shows a winner.
FINAL_LOOKS = (0.35, 1.0)
# Under a budget, the share of the race's shots that a survey of the rivals may take.
RIVALS_SHARE = 0.6
# Members nearer than this are on the same peak.
SAME_PEAK = 0.5


def polish_all(search: Search, cover: Cover) -> Planner[None]:
    """Bring each member within epsilon of its peak."""
    gap = COARSE_LOSS * cover.members[0].fidelity
    yield from _refine(search, cover, gap, NOISE_SHARE * search.epsilon)


def polish_best(search: Search, cover: Cover) -> Planner[None]:
    """Race the members, and bring only the winner within epsilon of its peak."""
    goal = NOISE_SHARE * search.epsilon
    gap = COARSE_LOSS * cover.members[0].fidelity
    # Noise costs all rivals about the same, so only its excess over the mean has to be small.
    spread = noise_spread(len(cover.qubits), search.delta)
    rival_goal = goal * spread / max(spread - 1, spread / GROWTH)
    # One member brought to the top is worth more than several left half-way.
    with search.budget.phase(leaving=_shots(search, cover.members[:1], goal)):
        if len(cover.members) > 1:
            each = _shots(search, cover.members, 2 * rival_goal)
            count = search.budget.count(len(cover.members), each, RIVALS_SHARE)
            cover.members = cover.members[: max(1, count)]
        if len(cover.members) > 1:
            gap = yield from _refine(search, cover, gap, rival_goal, heats=True)
            yield from _race(search, cover, search.epsilon, 1, FINAL_LOOKS)
    cover.members = cover.members[:1]
    slope_goal = max(goal / MAX_SLOPE_COST, SLOPE_LOSS * cover.members[0].fidelity)
    yield from _refine(search, cover, gap, min(goal, slope_goal))


def _shots(search: Search, members: list[Candidate], gap: float) -> float:
    """The shots of a survey whose noise leaves each of these members less than ``gap`` short."""
    spread = noise_spread(len(members[0].vectors), search.delta)
    return max(
        survey_shots(member, gap * max(member.fidelity, search.epsilon) / spread)
        for member in members
    )


def _next_gap(gap: float, goal: float) -> float:
    """Counted back from the goal, so that no two rounds cost nearly the same."""
    rounds = math.ceil(math.log(max(1, gap / (LAST_GAIN * goal)), GROWTH))
    return goal * GROWTH ** max(0, rounds - 1)


def _refine(
    search: Search, cover: Cover, gap: float, goal: float, *, heats: bool = False
) -> Planner[float]:
    """Step the members from ``gap`` to ``goal`` below their peaks, and return the gap reached.

    With ``heats``, members that fall behind are dropped, and it stops once only one is left.
    """
    pending = cover.members
    share = RIVALS_SHARE if heats else LAST_JOB_SHARE
    for round_ in range(MAX_ROUNDS):
        price, start = len(pending) * _shots(search, pending, 1), 0 if round_ else gap
        gap, all_in = search.budget.accuracy(_next_gap(gap, goal), goal, price, share, start)
        shots = _shots(search, pending, gap)
        (surveys,) = yield from search.survey([cover.roots(pending)], shots, 2, share)
        for member, survey in zip(pending, surveys, strict=True):
            step = ascend(member, survey)
            member.vectors = displace(member.vectors, step.z)
            member.probe = replace(member.probe, fidelity=survey.fidelity + step.gain)
            member.settled = gap == goal and step.gain < LAST_GAIN * gap
        cover.members = choose(cover.members, len(cover.members), SAME_PEAK)
        _record(search, cover, "polishing")
        if heats and not all_in and not all(member.settled for member in cover.members):
            yield from _race(search, cover, HEAT_RESOLUTION * gap, JOB_SHARE)
        pending = [member for member in cover.members if not member.settled]
        # A further round on what little is left would only add noise.
        if all_in or not pending or (heats and len(cover.members) == 1):
            break
    return gap


def _race(
    search: Search, cover: Cover, resolution: float, share: float, looks: tuple[float, ...] = (1.0,)
) -> Planner[None]:
    """Measure the members well enough to order two that differ by ``resolution``.

    A member leaves once it is clearly behind or, if it is settled, clearly not epsilon ahead.
    """
    sigmas = -ndtri(search.delta)
    chance = min(0.5, max(cover.members[0].fidelity, search.epsilon))
    wanted = 2 * chance * (1 - chance) * (sigmas / resolution) ** 2
    shots = search.budget.shots(wanted, len(cover.members), share) if len(cover.members) > 1 else 0
    for before, after in zip((0.0, *looks), looks, strict=False):
        if len(cover.members) == 1:
            return
        roots = cover.roots(cover.members)
        (probes,) = yield from search.probe([roots], (after - before) * shots, 1)
        for member, result in zip(cover.members, probes, strict=True):
            member.probe = member.probe.pooled(result) if before else result
        leader, *rivals = sorted(cover.members, key=lambda member: -member.fidelity)
        cover.members = [leader] + [
            member
            for member in rivals
            if member.fidelity + sigmas * math.hypot(member.probe.error, leader.probe.error)
            > leader.fidelity + (search.epsilon if member.settled else 0)
        ]
        _record(search, cover, "racing")


def _record(search: Search, cover: Cover, stage: str) -> None:
    leader = cover.members[0]
    search.best[cover.qubits], search.fidelity = leader.vectors, leader.fidelity
    search.run.report(stage, len(cover.qubits), tuple(m.fidelity for m in cover.members))
