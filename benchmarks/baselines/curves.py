"""Measure how each method's success depends on its shots, and keep the results in a file."""

import dataclasses
import json
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.baselines import tomography
from benchmarks.baselines.spsa import Settings, spsa
from benchmarks.baselines.tuning import Tuner
from benchmarks.harness import Case, case
from qiskit_productlearn.learners.product.closest import learn_product_state
from qiskit_productlearn.protocol.batch import Usage

MEASURED = Path(__file__).with_name("measured.json")
EPSILON = 0.01
# Budgets double from the least to the most.
LEAST, MOST = 250, 16_384_000
MOST_FOR_MARGINALS = 256_000
# A curve is followed down until fewer than this share of runs succeed.
GIVE_UP = 0.5
SUCCESS_RATE = 0.9
# Generations of the search that decides how many shots a tuned method needs.
LONG_SEARCH = 15


@dataclasses.dataclass(frozen=True)
class Point:
    """Runs at one budget: their mean cost, and the gap that 9 in 10 of them stay within."""

    budget: int | None
    shots: int
    jobs: int
    successes: int
    runs: int
    gap: float
    settings: dict | None = None

    @property
    def rate(self) -> float:
        return self.successes / self.runs


def measure(
    name: str,
    n: int,
    runs: int,
    budget: int | None,
    solve: Callable[[Case, np.random.Generator], tuple[np.ndarray, Usage]],
    settings: dict | None = None,
) -> Point:
    """Run ``solve`` on ``runs`` rotations of a state, none of which any tuning has seen."""
    gaps, usage = [], Usage()
    for seed in range(5000, 5000 + runs):
        state = case(name, n, seed)
        vectors, spent = solve(state, np.random.default_rng([seed, 3]))
        gaps.append(state.gap(vectors))
        usage += spent
    gap = float(f"{np.quantile(gaps, 0.9, method='inverted_cdf'):.3g}")
    successes = sum(value <= EPSILON for value in gaps)
    shots, jobs = round(usage.shots / runs), round(usage.jobs / runs)
    return Point(budget, shots, jobs, successes, runs, gap, settings)


def needed(curve: list[Point]) -> Point | None:
    """The cheapest point at which 9 runs in 10 succeed."""
    good = [point for point in curve if point.rate >= SUCCESS_RATE and point.shots]
    return min(good, key=lambda point: point.shots, default=None)


def crossing(curve: list[Point]) -> int | None:
    """The shots at which the gap of 9 runs in 10 falls to epsilon.

    Budgets only double, so this interpolates on log scales from the point below.
    """
    if (enough := needed(curve)) is None:
        return None
    cheaper = [point for point in curve if 0 < point.shots < enough.shots]
    if not cheaper:
        return enough.shots
    below = max(cheaper, key=lambda point: point.shots)
    gaps, shots = np.log([[enough.gap, below.gap], [enough.shots, below.shots]])
    return int(float(f"{np.exp(np.interp(np.log(EPSILON), gaps, shots)):.2g}"))


def descend(at: Callable[[int], Point], most: int, stride: int = 2) -> list[Point]:
    """Points from ``most`` down to failure. A stride of 4 is halved below the cheapest success."""
    points = [at(most)]
    while points[-1].rate >= GIVE_UP and most // stride >= LEAST:
        most //= stride
        points.append(at(most))
    if stride > 2 and (enough := needed(points)):
        points.append(at(enough.budget // 2))
    return points


def ours(name: str, n: int, runs: int) -> list[Point]:
    """``learn_product_state`` with its defaults: with no cap, then under ever smaller caps."""

    def at(budget: int | None) -> Point:
        def solve(state: Case, rng: np.random.Generator) -> tuple[np.ndarray, Usage]:
            source = state.source(max_shots=budget)
            result = learn_product_state(source, epsilon=EPSILON, seed=rng, progress=False)
            return result.state.vectors, result.usage

        return measure(name, n, runs, budget, solve)

    free = at(None)
    return [free, *descend(at, LEAST * 2 ** round(math.log2(free.shots / LEAST) + 0.25))]


def marginals(name: str, n: int, runs: int) -> list[Point]:
    """Single-qubit tomography. The point with no budget uses the exact marginals."""

    def at(budget: int) -> Point:
        def solve(state: Case, rng: np.random.Generator) -> tuple[np.ndarray, Usage]:
            vectors = tomography.single_qubit_tomography(state, budget // 3, rng)
            return vectors, Usage(budget // 3 * 3, 3, 1)

        return measure(name, n, runs, budget, solve)

    limit = measure(name, n, 1, None, lambda s, _: (tomography.exact_marginal_tops(s), Usage()))
    return [limit, *descend(at, MOST_FOR_MARGINALS)]


def full(name: str, n: int, runs: int) -> list[Point]:
    """Full tomography with qiskit-experiments."""

    def at(budget: int) -> Point:
        each = budget // 3**n
        usage = Usage(each * 3**n, 3**n, 1)
        return measure(
            name, n, runs, budget, lambda s, rng: (tomography.full_tomography(s, each, rng), usage)
        )

    return descend(at, 2**n * 1000)


def _spsa_point(name: str, n: int, runs: int, budget: int, settings: Settings) -> Point:
    def solve(state: Case, rng: np.random.Generator) -> tuple[np.ndarray, Usage]:
        return spsa(state, settings, rng), settings.usage

    return measure(name, n, runs, budget, solve, dataclasses.asdict(settings))


def published_spsa(name: str, n: int, runs: int) -> list[Point]:
    """Complex SPSA with every setting as published."""
    return [_spsa_point(name, n, runs, Settings().usage.shots, Settings())]


def tuned_spsa(name: str, n: int, runs: int, *, local: bool, gains: bool) -> list[Point]:
    """Complex SPSA or its variant, tuned anew at each budget."""
    tuner = Tuner(name, n, EPSILON, local=local, gains=gains)
    # A run's time grows with n, so the search is shorter on wide states.
    generations = 5 if n <= 18 else 3
    tuner.tune(MOST // 4, generations)
    curve = descend(
        lambda budget: _spsa_point(name, n, runs, budget, tuner.tune(budget, generations)),
        MOST,
        stride=4,
    )
    return push_lower(curve, name, n, runs, local=local, gains=gains)


def push_lower(curve: list[Point], name: str, n: int, runs: int, **method: bool) -> list[Point]:
    """Tune afresh and for longer at half the budget needed, until that fails.

    Of two points at one budget the better is kept, which can only flatter the baseline.
    """
    points = {point.budget: point for point in curve}
    tuner = Tuner(name, n, EPSILON, **method)
    while enough := needed(list(points.values())):
        budget = enough.budget // 2
        point = _spsa_point(name, n, runs, budget, tuner.tune(budget, LONG_SEARCH))
        points[budget] = max(point, points.get(budget, point), key=lambda p: p.successes)
        if point.rate < SUCCESS_RATE:
            break
    return list(points.values())


def load() -> dict[str, dict[str, list[Point]]]:
    """The stored curves, by state and then by method."""
    curves: dict[str, dict[str, list[Point]]] = {}
    for row in json.loads(MEASURED.read_text()) if MEASURED.exists() else ():
        state, method = row.pop("state"), row.pop("method")
        curves.setdefault(state, {}).setdefault(method, []).append(Point(**row))
    return curves


def store(state: str, method: str, points: list[Point]) -> None:
    """Replace one curve in the file, which has a line for each point."""
    curves = load()
    curves.setdefault(state, {})[method] = sorted(points, key=lambda point: point.shots)
    rows = [
        json.dumps({"state": state, "method": method, **dataclasses.asdict(point)})
        for state, methods in sorted(curves.items())
        for method, curve in sorted(methods.items())
        for point in curve
    ]
    MEASURED.write_text("[\n" + ",\n".join(rows) + "\n]\n")
