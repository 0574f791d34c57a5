"""Whether intervals, certificates, verdicts and covers hold under a device's faults."""

import numpy as np

from benchmarks.faulty_sampler import LOPSIDED, FaultySampler, read_state
from benchmarks.harness import case, print_table, run_script, seeds, successes
from qiskit_productlearn import (
    StateSource,
    decide_product_fidelity,
    learn_product_cover,
    learn_product_state,
)

SYMMETRIC = (sum(LOPSIDED) / 2,) * 2
# Each fault's options for the sampler, whether to mitigate, and the flips of the state meant.
FAULTS = {
    "lopsided": ({}, False, SYMMETRIC),
    "twirled": ({"twirl": True}, False, SYMMETRIC),
    "lopsided, mitigated": ({}, True, (0.0, 0.0)),
    "pair flips, mitigated": ({"pairs": 0.005}, True, (0.0, 0.0)),
}
# Thresholds lie this near OPT, so that a slight bias makes a wrong claim.
HAIR = 0.001
ROUNDING = 1e-7


def holds(interval, value):
    return interval[0] - ROUNDING <= value <= interval[1] + ROUNDING


def learn(source, truth, seed, **options):
    """The result, whether its intervals hold, whether it claims a proof, and if that is false."""
    result = learn_product_state(source, seed=seed, progress=False, **options)
    fidelity = truth.fidelity(result.state)
    held = holds(result.fidelity_interval, fidelity) and holds(result.opt_interval, truth.opt)
    return result, held, result.certified, truth.opt - fidelity > result.epsilon


def decide(source, truth, seed, gap):
    """As :func:`learn`. Odd seeds tempt the verdict "close", and even ones "far"."""
    far = truth.opt + HAIR if seed % 2 else truth.opt - HAIR - gap
    result = decide_product_fidelity(source, close=far + gap, far=far, seed=seed, progress=False)
    held = holds(result.fidelity_interval, truth.fidelity(result.state))
    held &= holds(result.opt_interval, truth.opt)
    false = truth.opt <= far if result.verdict == "close" else truth.opt >= far + gap
    return result, held, result.verdict != "undecided", false


def cover(source, truth, seed, epsilon):
    """As :func:`learn`. With η just below OPT, a complete cover may not be empty."""
    eta = truth.opt - HAIR
    result = learn_product_cover(source, eta=eta, epsilon=epsilon, seed=seed, progress=False)
    held = all(map(holds, result.fidelity_intervals, map(truth.fidelity, result.states)))
    return result, held, result.complete, not result.states


def outcomes(fault, call, name, n, count, **options):
    faults, mitigate, flips = FAULTS[fault]
    truth = read_state(name, n, flips)
    for seed in seeds(count):
        source = StateSource(
            truth.circuit, FaultySampler(seed, **faults), mitigate_readout=mitigate
        )
        yield call(source, truth, seed, **options)


def coverage_row(fault, call, name, n, count, options):
    results, held, claimed, false = zip(
        *outcomes(fault, call, name, n, count, **options), strict=True
    )
    wrong = np.array(claimed) & np.array(false)
    rigorous = np.array([result.rigorous for result in results])
    refuted = sum("nothing is certified" in " ".join(result.notes) for result in results)
    asked = ", ".join([call.__name__, *(f"{key}={value}" for key, value in options.items())])
    counts = sum(claimed), int(wrong.sum()), int(rigorous.sum()), refuted
    return fault, f"{name} {n}", asked, successes(held), *counts


def remedy_row(remedy, n, count):
    flips = {"none": LOPSIDED, "flipped bases": SYMMETRIC, "mitigation": (0.0, 0.0)}[remedy]
    truth, runs = read_state("tilted", n, flips), []
    for seed in seeds(count):
        mitigate = remedy == "mitigation"
        source = StateSource(truth.circuit, FaultySampler(seed), mitigate_readout=mitigate)
        source._platform.noiseless = remedy == "none"
        runs.append(learn(source, truth, seed))
    results, ideal = [run[0] for run in runs], read_state("tilted", n, (0.0, 0.0))
    return (
        n,
        remedy,
        round(np.mean([result.fidelity for result in results]), 3),
        round(np.mean([ideal.fidelity(result.state) for result in results]), 4),
        successes(result.rigorous and held for result, held, *_ in runs),
        int(np.median([result.usage.shots for result in results])),
        int(np.median([result.usage.circuits for result in results])),
    )


def certificate_row(name, n, count, max_shots=None):
    results, right = [], []
    for seed in seeds(count):
        reference = case(name, n, seed)
        source = reference.source(max_shots=max_shots)
        result, held, certified, false = learn(source, reference, seed, certify=True)
        results.append(result)
        right.append(held and certified and not false)
    shots = [result.usage.shots for result in results]
    return (
        f"{name} {n}",
        max_shots or "",
        successes(right),
        round(max(np.ptp(result.opt_interval) for result in results), 3),
        *(int(np.quantile(shots, share, method="inverted_cdf")) for share in (0.5, 0.9, 1)),
        int(np.median([result.usage.jobs for result in results])),
    )


def main(quick: bool) -> None:
    rows = [
        ("lopsided", learn, "tilted", 4, {}),
        ("lopsided", learn, "tilted", 6, {"epsilon": 0.08, "certify": True}),
        ("lopsided", decide, "tilted", 4, {"gap": 0.07}),
        ("lopsided", cover, "tilted", 6, {"epsilon": 0.05}),
        ("twirled", learn, "tilted", 10, {"epsilon": 0.01}),
        ("twirled", learn, "ghz", 3, {"epsilon": 0.1, "certify": True}),
        ("twirled", decide, "tilted", 4, {"gap": 0.07}),
        ("twirled", cover, "tilted", 4, {"epsilon": 0.05}),
        ("lopsided, mitigated", learn, "tilted", 4, {}),
        ("pair flips, mitigated", learn, "trap", 20, {}),
        ("pair flips, mitigated", decide, "trap", 20, {"gap": 0.1}),
    ]
    header = ["fault", "state", "call", "intervals hold", "claims", "false", "rigorous", "refuted"]
    count = 1 if quick else 200
    print_table("Coverage", header, (coverage_row(*row[:-1], count, row[-1]) for row in rows))

    header = ["qubits", "remedy", "reported F", "F of the answer", "rigorous and right"]
    print_table(
        "Remedies for a lopsided readout",
        [*header, "shots", "circuits"],
        (
            remedy_row(remedy, n, 1 if quick else 20)
            for n in ((4,) if quick else (4, 24))
            for remedy in ("none", "flipped bases", "mitigation")
        ),
    )

    header = ["state", "max_shots", "certified and right", "widest OPT interval", "median shots"]
    rows = [("trap", 24, 40), ("trap", 24, 20, 130_000), ("ghz", 8, 10)]
    print_table(
        "Certificates",
        [*header, "9 in 10 within", "most", "jobs"],
        (certificate_row(*row) for row in ([("trap", 8, 1)] if quick else rows)),
    )


if __name__ == "__main__":
    run_script(main)
