"""The peers that have settings, and a cross-entropy search for the best at a given budget."""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.baselines.postselection import Round, Schedule, postselect
from benchmarks.baselines.problems import Problem
from benchmarks.baselines.spsa import Settings, Stage, spsa

TUNED = Path(__file__).with_name("tuned.json")
# A generation tries this many settings on a few states each, and moves towards the best.
POPULATION, STATES_EACH, ELITE = 20, 3, 5
# The spread of a generation, as a share of each range: at first, and at least.
FIRST_SPREAD, LEAST_SPREAD = 0.2, 0.06
# A stalled run's gap says nothing, but its tiny fidelity still points the way.
PLATEAU_WEIGHT = 0.15
# Iterations and rounds are jobs. SPSA may take many more than the published 150.
MAX_ITERATIONS, MAX_ROUNDS = 2000, 30
FINAL_SHARE = 0.04

Values = dict[str, float]

# Each setting's range, searched on a log scale, and its first value. Here "step" is the step
# halfway through, which depends far less on the other gains than the first step does.
GAINS = {
    "iterations": (20, MAX_ITERATIONS, 1200),
    "step": (0.0003, 0.3, 0.004),
    "probe": (0.05, 1.2, 0.5),
    "decay": (0.3, 2.5, 1.0),
    "delay": (1, 300, 10),
}
SPSA = GAINS | {"floor": (0.003, 3, 0.1), "starts": (1, 6, 1), "marginals": (0.003, 0.7, 0.07)}
LOCAL = SPSA | {f"local_{name}": limits for name, limits in GAINS.items()}
LOCAL |= {"local_iterations": (10, MAX_ITERATIONS, 600), "local_step": (0.01, 3, 0.15)}
LOCAL |= {"local_share": (0.01, 0.95, 0.15)}
# A round's settings go geometrically from the first value to the last.
POSTSELECTION = {
    "marginals": (0.003, 0.7, 0.04),
    "rounds": (1, MAX_ROUNDS, 12),
    "growth": (0.5, 100, 5),
    "reach": (1, 8, 3),
    "first_parts": (2, 12, 3),
    "last_parts": (2, 24, 5),
    "first_keep": (0.01, 1, 0.4),
    "last_keep": (0.003, 1, 0.1),
    "first_gain": (0.1, 3, 1),
    "last_gain": (0.03, 3, 0.4),
}
# As many jobs as a default call takes at most.
FEW_ROUNDS = {"rounds": (1, 3, 3), "first_gain": (0.1, 10, 1.5), "last_gain": (0.1, 3, 1)}


def spsa_settings(values: Values, budget: int, n: int) -> Settings:
    # The fidelity feels every qubit's move at once, so its gains shrink with the width.
    values = values | {"step": values["step"] * 8 / n, "probe": values["probe"] * (8 / n) ** 0.5}
    starts = round(values["starts"])
    final = math.ceil(FINAL_SHARE * budget / starts) if starts > 1 else 0
    marginal = math.ceil(values["marginals"] * budget / starts / 3)
    left = budget // starts - final - 3 * marginal

    def stage(prefix: str, shots: float, floor: float) -> Stage:
        iterations, halfway, probe, decay, delay = (values[prefix + name] for name in GAINS)
        each = math.ceil(shots / (2 * iterations))
        count = int(shots / (2 * each))
        step = halfway * (count / 2 + delay) ** decay
        return Stage(count, each, step, probe, decay, delay - 1, floor)

    local = None
    if "local_share" in values:
        local = stage("local_", values["local_share"] * left, 0.0)
        left -= 2 * local.iterations * local.shots
    return Settings(stage("", left, values["floor"]), local, starts, final, marginal)


def schedule(values: Values, budget: int, n: int) -> Schedule:
    count, marginal = round(values["rounds"]), math.ceil(values["marginals"] * budget / 3)
    shares = np.geomspace(1, values["growth"], count)
    shots = (budget - 3 * marginal) * shares / shares.sum()
    parts, keeps, gains = (
        np.geomspace(values[f"first_{name}"], values[f"last_{name}"], count)
        for name in ("parts", "keep", "gain")
    )
    rounds = map(Round, map(int, shots), (min(n, round(p)) for p in parts), keeps, gains)
    return Schedule(marginal, tuple(r for r in rounds if r.shots >= 4), round(values["reach"]))


@dataclass(frozen=True)
class Method:
    """``plan`` turns values from ``space``, a budget and the qubits into what ``run`` takes."""

    space: dict[str, tuple[float, float, float]]
    plan: Callable
    run: Callable


METHODS = {
    "post-selected, 4 jobs": Method(POSTSELECTION | FEW_ROUNDS, schedule, postselect),
    "post-selected": Method(POSTSELECTION, schedule, postselect),
    "SPSA": Method(SPSA, spsa_settings, spsa),
    "local-cost SPSA": Method(LOCAL, spsa_settings, spsa),
}


def tune(
    method: Method,
    problems: Sequence[Problem],
    budget: int,
    generations: int,
    starts: Iterable[Values] = (),
) -> Values:
    """The best values found for ``budget`` shots. The search begins at the best of ``starts``."""
    rng = np.random.default_rng(budget)
    low, high, first = np.log(list(method.space.values())).T

    def named(point: np.ndarray) -> Values:
        return {k: float(f"{v:.3g}") for k, v in zip(method.space, np.exp(point), strict=True)}

    def loss(point: np.ndarray, some: Sequence[Problem] = problems) -> float:
        plan = method.plan(named(point), budget, problems[0].n)
        return sum(_loss(problem, method.run(problem, plan, rng)) for problem in some)

    known = [np.log([values[name] for name in method.space]) for values in starts]
    centre = min([first, *known], key=loss) if known else first
    finalists, spread = [centre], FIRST_SPREAD * (high - low)
    for _ in range(generations):
        points = rng.normal(centre, spread, (POPULATION, len(centre))).clip(low, high)
        few = rng.choice(problems, STATES_EACH, replace=False)
        elite = points[np.argsort([loss(point, few) for point in points])[:ELITE]]
        centre = elite.mean(axis=0)
        spread = 0.7 * spread + 0.3 * elite.std(axis=0, ddof=1)
        spread = np.maximum(spread, LEAST_SPREAD * (high - low))
    return named(min([*finalists, centre, elite[0]], key=loss))


def _loss(problem: Problem, vectors: np.ndarray) -> float:
    # Gaps well below the goal earn nothing, so that reliability counts for more than polish.
    gap = max(problem.gap(vectors), problem.goal / 4)
    plateau = 0 if problem.chain else math.log(problem.fidelity(vectors) + 1e-300)
    return (gap > problem.goal) + math.log(gap) - PLATEAU_WEIGHT * plateau


def load() -> dict[tuple[str, str, int], Values]:
    """The stored values, by method, state and budget."""
    rows = json.loads(TUNED.read_text()) if TUNED.exists() else []
    return {(row.pop("method"), row.pop("state"), row.pop("budget")): row for row in rows}


def store(method: str, state: str, budget: int, values: Values) -> None:
    """Replace one line of the file."""
    rows = [
        json.dumps(dict(zip(("method", "state", "budget"), key, strict=True)) | row)
        for key, row in sorted((load() | {(method, state, budget): values}).items())
    ]
    TUNED.write_text("[\n" + ",\n".join(rows) + "\n]\n")
