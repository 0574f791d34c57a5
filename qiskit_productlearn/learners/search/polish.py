"""The last stretch of a cover: full precision for its members, and a race between them."""

from dataclasses import replace

from scipy.special import ndtri

from qiskit_productlearn.estimation.run import Planner
from qiskit_productlearn.learners.search.candidates import Cover, ascend, choose, survey_shots
from qiskit_productlearn.learners.search.context import JOB_SHARE, LAST_JOB_SHARE, Search
from qiskit_productlearn.optimization.ascent import noise_spread
from qiskit_productlearn.states.qubits import displace

# Share of the fidelity that a member may be short of its peak after the coarse rounds.
COARSE_LOSS = 0.1
# Each round aims at a gap this many times smaller, so the last dominates the cost.
GROWTH = 6
# Share of epsilon for the noise of the last step; the rest covers the race and slow directions.
NOISE_SHARE = 0.5
# A step that gains less than this many times the gap aimed at is the last one needed.
LAST_GAIN = 2.0
MAX_ROUNDS = 8
# An early heat of the race separates members that differ by this many times the gap aimed at.
HEAT_RESOLUTION = 6
# Under a budget, the share of what is left that a survey may take when a race must follow.
RACE_LEAVES = 0.6
# Members nearer than this are on the same peak.
SAME_PEAK = 0.5


def polish(search: Search, cover: Cover, *, race: bool) -> Planner[None]:
    """Bring each member within epsilon of its peak. A race keeps only those that may be best."""
    goal = NOISE_SHARE * search.epsilon
    gap = COARSE_LOSS * cover.members[0].fidelity
    spread = noise_spread(len(cover.qubits), search.delta)
    pending = cover.members

    def shots_for(gap: float) -> float:
        return max(
            survey_shots(member, gap * max(member.fidelity, search.epsilon) / spread)
            for member in pending
        )

    if race:
        # One member brought to the top is worth more than several left half-way.
        count = search.how_many(len(pending), shots_for(2 * goal), RACE_LEAVES)
        cover.members = pending = pending[: max(1, count)]
    for _ in range(MAX_ROUNDS):
        share = RACE_LEAVES if race and len(cover.members) > 1 else LAST_JOB_SHARE
        affordable = len(pending) * shots_for(1) / max(1, share * search.run.spendable)
        gap = max(goal, gap / GROWTH)
        all_in = gap < GROWTH**0.5 * affordable
        if all_in:
            gap = max(goal, affordable)
            search.cut_short = True
        (surveys,) = yield from search.survey([cover.roots(pending)], shots_for(gap), 2, share)
        for member, survey in zip(pending, surveys, strict=True):
            step = ascend(member, survey)
            member.vectors = displace(member.vectors, step.z)
            member.probe = replace(member.probe, fidelity=survey.fidelity + step.gain)
            member.settled = gap == goal and step.gain < LAST_GAIN * gap
        cover.members = choose(cover.members, len(cover.members), SAME_PEAK)
        search.best[cover.qubits] = cover.members[0].vectors
        search.fidelity = cover.members[0].fidelity
        # A further round on what little is left would only add noise.
        done = all_in or all(member.settled for member in cover.members)
        if race and len(cover.members) > 1 and not all_in:
            yield from _race(search, cover, HEAT_RESOLUTION * gap, JOB_SHARE)
        search.run.report("polishing", len(cover.qubits), tuple(m.fidelity for m in cover.members))
        pending = [member for member in cover.members if not member.settled]
        if done or not pending:
            break
    if race and len(cover.members) > 1:
        yield from _race(search, cover, search.epsilon, 1)
        search.run.report("racing", len(cover.qubits), tuple(m.fidelity for m in cover.members))


def _race(search: Search, cover: Cover, resolution: float, share: float) -> Planner[None]:
    """Measure the members well enough to order two that differ by ``resolution``."""
    sigmas = -ndtri(search.delta)
    chance = min(0.5, max(cover.members[0].fidelity, search.epsilon))
    shots = 2 * chance * (1 - chance) * (sigmas / resolution) ** 2
    (probes,) = yield from search.probe([cover.roots(cover.members)], shots, share)
    for member, result in zip(cover.members, probes, strict=True):
        member.probe = result
    cover.members.sort(key=lambda member: -member.fidelity)
    leader = cover.members[0]
    search.best[cover.qubits], search.fidelity = leader.vectors, leader.fidelity
    cover.members = [leader] + [
        member
        for member in cover.members[1:]
        if member.fidelity + sigmas * (member.probe.error**2 + leader.probe.error**2) ** 0.5
        > leader.fidelity + (search.epsilon / 2 if member.settled else 0)
    ]
