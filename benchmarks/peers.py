"""Compare with other methods that use shots, and draw the README's plot.

Our side is measured anew. The baselines take far longer to tune, so their figures are read from
baselines/measured.json unless --baselines is given. A full run writes that file and the plot.
"""

import argparse
import functools
import math
from pathlib import Path

from benchmarks.baselines import curves
from benchmarks.baselines.curves import EPSILON, SUCCESS_RATE, Point, crossing, needed
from benchmarks.harness import print_table

PLOT = Path(__file__).parents[1] / "docs" / "images" / "peers.png"
STATES = [
    *("ghz 4", "ghz 8", "w 8", "decoy 8", "trap 8"),
    *("ghz 18", "w 18", "w 32", "trap 32", "trap 100"),
]
PLOTTED = ("ghz 8", "w 18", "trap 100")

OURS = "qiskit-productlearn"
MARGINALS, FULL = "single-qubit tomography", "full tomography"
SPSA, LOCAL = "SPSA, tuned", "local-cost SPSA, tuned"
SPSA_GAINS, LOCAL_GAINS = "SPSA, published gains", "local-cost SPSA, published gains"
PUBLISHED = "SPSA as published"
COMPARED = (OURS, SPSA, LOCAL, MARGINALS, FULL)


def _spsa(*, local: bool, gains: bool):
    return functools.partial(curves.tuned_spsa, local=local, gains=gains)


# Each baseline: how its curve is measured, the runs at each budget, and the states.
BASELINES = {
    PUBLISHED: (curves.published_spsa, 100, ("ghz 8", "w 8")),
    SPSA_GAINS: (_spsa(local=False, gains=False), 100, ("ghz 8", "w 8")),
    LOCAL_GAINS: (_spsa(local=True, gains=False), 100, ("ghz 18", "w 18")),
    SPSA: (_spsa(local=False, gains=True), 100, STATES),
    LOCAL: (_spsa(local=True, gains=True), 100, STATES),
    MARGINALS: (curves.marginals, 20, STATES),
    FULL: (curves.full, 10, ("ghz 4",)),
}


def measure_baselines(states: list[str]) -> None:
    for state in states:
        name, n = state.split()
        for method, (curve, runs, wanted) in BASELINES.items():
            if state in wanted:
                curves.store(state, method, curve(name, int(n), runs))


def measure_ours(states: list[str]) -> None:
    for state in states:
        name, n = state.split()
        curves.store(state, OURS, curves.ours(name, int(n), 40 if int(n) <= 18 else 20))


def report(measured: dict[str, dict[str, list[Point]]]) -> None:
    print_table(
        f"Shots (jobs) for a gap of at most {EPSILON}, in 9 runs of 10",
        ["state", "ours, no cap", *COMPARED],
        (
            [state, _uncapped(found[OURS]), *(_cost(found.get(m)) for m in COMPARED)]
            for state, found in measured.items()
        ),
    )
    print_table(
        f"Runs with a gap of at most {EPSILON}, at equal shots",
        ["state", "budget", *COMPARED],
        (_equal_shots(state, found) for state, found in measured.items()),
    )
    rivals = {8: (PUBLISHED, SPSA_GAINS, SPSA), 18: (LOCAL_GAINS, LOCAL)}
    print_table(
        "How many times more shots and jobs SPSA needs",
        ["state", "method", "shots (jobs)", "× our shots", "× our jobs"],
        (
            _ratios(state, method, measured[state])
            for n, methods in rivals.items()
            for state in (f"ghz {n}", f"w {n}")
            for method in methods
            if method in measured.get(state, {})
        ),
    )


def _uncapped(curve: list[Point]) -> str:
    (point,) = (point for point in curve if point.budget is None)
    return f"{point.successes}/{point.runs} at {point.shots:,} ({point.jobs})"


def _cost(curve: list[Point] | None) -> str:
    if curve is None:
        return "not run"
    if point := needed(curve):
        return f"{crossing(curve):,} ({point.jobs:,})"
    if not curve[0].shots and not curve[0].successes:
        return f"never: gap {curve[0].gap:.2g}"
    best = max((point for point in curve if point.shots), key=lambda p: (p.rate, p.shots))
    return f"{best.successes}/{best.runs} at {best.shots:,}"


def _equal_shots(state: str, found: dict[str, list[Point]]) -> list[object]:
    """All methods at the least budget at which any of them succeeds."""
    points = [p for method in COMPARED for p in found.get(method, ()) if p.budget]
    budget = min((p.budget for p in points if p.rate >= SUCCESS_RATE), default=curves.MOST)
    cells = []
    for method in COMPARED:
        capped = [point for point in found.get(method, ()) if point.budget]
        nearest = min(capped, key=lambda p: abs(math.log(p.budget / budget)), default=None)
        if nearest is None:
            cells.append("not run")
        else:
            elsewhere = "" if nearest.budget == budget else f" at {nearest.budget:,}"
            cells.append(f"{nearest.successes}/{nearest.runs}{elsewhere}")
    return [state, budget, *cells]


def _ratios(state: str, method: str, found: dict[str, list[Point]]) -> list[object]:
    ours, theirs = needed(found[OURS]), needed(found[method])
    if ours is None:
        return [state, method, _cost(found[method]), "we fail", "we fail"]
    if theirs is None:
        shots = f"> {found[method][-1].shots / crossing(found[OURS]):,.0f}"
        return [state, method, _cost(found[method]), shots, ""]
    shots = crossing(found[method]) / crossing(found[OURS])
    ratios = f"{shots:,.1f}", f"{theirs.jobs / ours.jobs:,.0f}"
    return [state, method, _cost(found[method]), *ratios]


def draw(measured: dict[str, dict[str, list[Point]]]) -> None:
    import matplotlib.pyplot as plt

    styles = {
        OURS: ("#0072B2", "o"),
        SPSA: ("#D55E00", "s"),
        LOCAL: ("#E69F00", "^"),
        MARGINALS: ("#777777", "x"),
    }
    figure, axes = plt.subplots(
        1, len(PLOTTED), figsize=(10.5, 3.8), sharey=True, layout="constrained"
    )
    for ax, state in zip(axes, PLOTTED, strict=True):
        ax.axhline(EPSILON, color="0.8", linewidth=1)
        for row, (method, (colour, marker)) in enumerate(styles.items()):
            curve = measured[state][method]
            points = [point for point in curve if point.shots]
            x, y = [point.shots for point in points], [point.gap for point in points]
            ax.loglog(x, y, color=colour, marker=marker, markersize=4, label=method)
            if method == MARGINALS and curve[0].gap > EPSILON:
                ax.axhline(curve[0].gap, color=colour, linestyle=":", linewidth=1)
            if point := needed(curve):
                text = f"{crossing(curve):,} shots, {point.jobs:,} jobs"
                ax.text(0.03, 0.17 - 0.07 * row, text, color=colour, transform=ax.transAxes)
        name, n = state.split()
        ax.set(title=f"{name if name == 'trap' else name.upper()}, {n} qubits", xlabel="shots")
        ax.set(xlim=(2e3, 3e7), ylim=(3e-4, 1.3))
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("gap to the optimum (9 runs in 10)")
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(PLOT, dpi=130)


def main(quick: bool, states: list[str] = STATES, *, baselines: bool = False) -> None:
    if quick:
        report({"ghz 4": curves.load()["ghz 4"] | {OURS: curves.ours("ghz", 4, 2)}})
        return
    if baselines:
        measure_baselines(states)
    measure_ours(states)
    stored = curves.load()
    report({state: stored[state] for state in STATES})
    draw(stored)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small case; writes nothing")
    parser.add_argument("--baselines", action="store_true", help="tune and measure them again")
    parser.add_argument(
        "--states",
        nargs="*",
        default=STATES,
        choices=STATES,
        metavar="STATE",
        help='measure only these, such as "ghz 8"; with none, report the stored figures',
    )
    arguments = parser.parse_args()
    main(arguments.quick, arguments.states, baselines=arguments.baselines)
