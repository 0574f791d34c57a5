"""A cross-entropy search for the best SPSA settings at a given budget, on seeds of its own."""

import math

import numpy as np

from benchmarks.baselines.spsa import Settings, Stage, spsa
from benchmarks.harness import case

TUNING_SEEDS = range(1000, 1040)
# A generation tries this many settings on a few seeds each, and moves towards the best.
POPULATION, SEEDS_EACH, ELITE = 24, 3, 6
# The spread of a generation, as a share of each range: at first, and at least.
FIRST_SPREAD, LEAST_SPREAD = 0.18, 0.05
# A stalled run's gap says nothing, but its tiny fidelity still points the way.
PLATEAU_WEIGHT = 0.15
# Iterations are jobs. Each stage may take many more than the published 5 starts of 150.
MAX_ITERATIONS = 2000
MAX_ITERATIONS_OF_ALL_STARTS = 6000
FINAL_SHARE = 0.04

# Each setting's range, searched on a log scale, and its first value. Here "step" is the step
# halfway through, which depends far less on the other gains than the first step does.
SIZES = {"iterations": (10, MAX_ITERATIONS, 1000), "starts": (1, 12, 1.3)}
GAINS = {
    "step": (0.002, 10, 0.1),
    "probe": (0.03, 1.2, 0.3),
    "decay": (0.2, 2.5, 0.8),
    "delay": (1, 300, 5),
}
LOCAL_SIZES = {
    "local_iterations": (5, MAX_ITERATIONS, 500),
    "local_share": (0.01, 0.95, 0.3),
}
LOCAL_GAINS = {f"local_{name}": limits for name, limits in GAINS.items()} | {
    "local_step": (0.02, 10, 0.5)
}


class Tuner:
    """Tunes one method for one state. What it learns at a budget starts the search at the next.

    Args:
        local: Whether the local cost comes first.
        gains: Whether the gains are searched too, or only the split of the budget.
    """

    def __init__(self, name: str, n: int, epsilon: float, *, local: bool, gains: bool) -> None:
        space = SIZES | (GAINS if gains else {})
        if local:
            space |= LOCAL_SIZES | (LOCAL_GAINS if gains else {})
        self._names = list(space)
        self._low, self._high, self._centre = np.log(list(space.values())).T
        self._spread = FIRST_SPREAD * (self._high - self._low)
        self._cases = [case(name, n, seed) for seed in TUNING_SEEDS]
        self._epsilon = epsilon
        self._rng = np.random.default_rng(n)
        self._winners: list[np.ndarray] = []

    def tune(self, budget: int, generations: int) -> Settings:
        """The best settings found that spend at most ``budget`` shots."""
        for _ in range(generations):
            draws = self._rng.normal(self._centre, self._spread, (POPULATION, len(self._names)))
            points = draws.clip(self._low, self._high)
            few = self._rng.choice(self._cases, SEEDS_EACH, replace=False)
            elite = points[np.argsort([self._loss(p, budget, few) for p in points])[:ELITE]]
            self._centre = elite.mean(axis=0)
            spread = 0.7 * self._spread + 0.3 * elite.std(axis=0, ddof=1)
            self._spread = np.maximum(spread, LEAST_SPREAD * (self._high - self._low))
        # A few seeds rarely show a stalled start, so more starts are also tried on all seeds.
        more_starts = np.log([2, 4])[:, None] * [name == "starts" for name in self._names]
        variants = np.minimum(self._centre + more_starts, self._high)
        finalists = [self._centre, *variants, elite[0], *self._winners[-2:]]
        self._centre = min(finalists, key=lambda point: self._loss(point, budget, self._cases))
        self._winners.append(self._centre)
        return self._settings(self._centre, budget)

    def _loss(self, point: np.ndarray, budget: int, cases) -> float:
        settings = self._settings(point, budget)
        found = np.array([c.fidelity(spsa(c, settings, self._rng)) for c in cases])
        # Gaps well below epsilon earn nothing, so that reliability counts for more than polish.
        gaps = np.maximum(cases[0].opt - found, self._epsilon / 2)
        misses = gaps > self._epsilon
        return float(np.mean(misses + np.log(gaps) - PLATEAU_WEIGHT * np.log(found + 1e-300)))

    def _settings(self, point: np.ndarray, budget: int) -> Settings:
        values = dict(zip(self._names, np.exp(point).tolist(), strict=True))
        starts = round(values["starts"])
        final = math.ceil(FINAL_SHARE * budget / starts) if starts > 1 else 1
        left = budget // starts - (final if starts > 1 else 0)

        def stage(prefix: str, shots: float) -> Stage:
            most = min(MAX_ITERATIONS_OF_ALL_STARTS // starts, shots // 2)
            iterations = int(max(1, min(round(values[f"{prefix}iterations"]), most)))
            each = max(1, int(shots / (2 * iterations)))
            if f"{prefix}step" not in values:
                return Stage(iterations, each)
            halfway, probe, decay, delay = (values[prefix + name] for name in GAINS)
            step = halfway * (iterations / 2 + delay) ** decay
            gains = (float(f"{gain:.3g}") for gain in (step, probe, decay, delay - 1))
            return Stage(iterations, each, *gains)

        local = None
        if "local_share" in values:
            local = stage("local_", values["local_share"] * left)
            left -= 2 * local.iterations * local.shots
        return Settings(stage("", left), local, starts, final)
