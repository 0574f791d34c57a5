"""The last stretch of a cover: full precision for its members, and a race between them."""

from scipy.special import ndtri

from qiskit_productlearn.estimation.run import Planner
from qiskit_productlearn.learners.candidates import Cover, ascend, choose, survey_shots
from qiskit_productlearn.learners.search import Search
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
# Members nearer than this are on the same peak.
SAME_PEAK = 0.5


def polish(search: Search, cover: Cover, *, race: bool) -> Planner[None]:
    """Bring each member within epsilon of its peak. A race keeps only those that may be best."""
    goal = NOISE_SHARE * search.epsilon
    gap = COARSE_LOSS * cover.members[0].fidelity
    spread = noise_spread(len(cover.qubits), search.delta)
    search.effort = 1.0
    pending = cover.members
    for _ in range(MAX_ROUNDS):
        gap = max(goal, gap / GROWTH)
        shots = max(
            survey_shots(member, gap * max(member.fidelity, search.epsilon) / spread)
            for member in pending
        )
        (surveys,) = yield from search.survey([cover.roots(pending)], shots, 2)
        for member, survey in zip(pending, surveys, strict=True):
            step = ascend(member, survey)
            member.vectors = displace(member.vectors, step.z)
            member.settled = gap == goal and step.gain < LAST_GAIN * gap
        search.best[cover.qubits] = cover.members[0].vectors
        cover.members = choose(cover.members, len(cover.members), SAME_PEAK)
        done = all(member.settled for member in cover.members)
        if race and len(cover.members) > 1:
            yield from _race(search, cover, 3 * gap / NOISE_SHARE)
        search.run.report("polishing", len(cover.qubits), tuple(m.fidelity for m in cover.members))
        pending = [member for member in cover.members if not member.settled]
        if done or not pending:
            break
    if race and len(cover.members) > 1:
        yield from _race(search, cover, search.epsilon)
        search.run.report("racing", len(cover.qubits), tuple(m.fidelity for m in cover.members))


def _race(search: Search, cover: Cover, resolution: float) -> Planner[None]:
    """Measure the members well enough to order two that differ by ``resolution``."""
    sigmas = -ndtri(search.delta)
    chance = min(0.5, max(cover.members[0].fidelity, search.epsilon))
    shots = 2 * chance * (1 - chance) * (sigmas / resolution) ** 2
    (probes,) = yield from search.probe([cover.roots(cover.members)], shots)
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
