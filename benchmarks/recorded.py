"""Learning from recorded shots: simulated records, or published ones if their folder is given.

The folder holds unitaries_10_T_{0,1,5}_flr_1.mat (Brydges et al., Science 364, 260; from
examples/BrydgesScience2019data of github.com/bvermersch/RandomMeas.jl) and 3_2700.npy (Cha et al.,
arXiv:2006.12469; from ghz_3_ibmq of github.com/KimGroup/AQT).
"""

import argparse
import itertools
import time
import tracemalloc
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from benchmarks import families
from benchmarks.harness import print_table, seeds, successes
from qiskit_productlearn import RecordedMeasurements, learn_product_state
from qiskit_productlearn.states.qubits import PAULI_BASES, random_vectors

QUBITS, SETTINGS, SHOTS = 10, 500, 150
GAP, FLIPS = 0.01, 0.02
# At the default of 0.01, 200 runs would hardly show an interval that misses too often.
COVERAGE_DELTA = 0.05
# The tails grow as 1.5ⁿ over the number of settings, so this small case has those of the large one.
SMALL_QUBITS, SMALL_SETTINGS = 6, 100
ION_FILES = {f"10 ions, {ms} ms": (f"unitaries_10_T_{ms}_flr_1.mat", ms) for ms in (0, 1, 5)}
IBM_FILE = "3_2700.npy"


def near_product(n, rng):
    """A product state with up to 10% of a Haar-random one."""
    return np.eye(1, 2**n)[0] + np.sqrt(rng.uniform(0, 0.1)) * random_vectors(rng, 2**n)


def simulate(family, n, seed, flips, settings, shots=SHOTS):
    """A state and its record. Even seeds have Haar-random bases, and odd ones Pauli bases."""
    state, rng = families.draw(family, n, seed, flips), np.random.default_rng([seed, 3])
    bases = random_vectors(rng, settings, n, 2)
    if seed % 2:
        bases = PAULI_BASES[rng.integers(3, size=(settings, n))]
    return state, RecordedMeasurements(bases, state.measure(rng, bases, shots))


def timed(record, **options):
    start = time.process_time()
    return learn_product_state(record, **options), time.process_time() - start


def accuracy_row(name, kinds, flips, n, settings, count, delta, shots=SHOTS):
    runs = []
    for index, seed in enumerate(seeds(count)):
        # Shifted on each pass, so that every family meets both kinds of bases.
        family = kinds[(index + index // len(kinds)) % len(kinds)]
        state, record = simulate(family, n, seed, flips, settings, shots)
        result, seconds = timed(record, delta=delta, seed=seed)
        (low, high), true = result.fidelity_interval, state.fidelity(result.state)
        runs.append((state.opt - true, low <= true <= high, (high - low) / 2, seconds))
    gaps, covered, errors, seconds = np.transpose(runs)
    found = successes(gaps <= GAP), round(gaps.max(), 4), successes(covered)
    return name, flips, *found, round(np.median(errors), 3), round(seconds.max(), 1)


def accuracy(cases, n, settings, count, delta, shots=SHOTS):
    print_table(
        f"{n} qubits, {settings} settings of {shots} shots, delta {delta}",
        ["states", "flips", f"gap ≤ {GAP}", "worst gap", "covered", "median ±", "most CPU s"],
        (accuracy_row(*case, n, settings, count, delta, shots) for case in cases),
    )


def scaling_row(n, settings, shots):
    state, record = simulate(families.trotter, n, seeds(1)[0], 0, settings, shots)
    tracemalloc.start()
    result, seconds = timed(record, seed=0)
    peak = tracemalloc.get_traced_memory()[1] >> 20
    tracemalloc.stop()
    gap, error = state.opt - state.fidelity(result.state), np.ptp(result.fidelity_interval) / 2
    return settings, shots, round(seconds, 1), peak, round(gap, 4), round(error, 3)


def main(quick: bool, full: bool = False) -> None:
    pure, noisy = (("entangled", families.HELD_OUT, flips) for flips in (0, FLIPS))
    near, near_noisy = (("near a product", [near_product], flips) for flips in (0, FLIPS))
    n, settings, count = (4, 60, 2) if quick else (QUBITS, SETTINGS, 10)
    accuracy([pure, noisy, near], n, settings, count, 0.01)
    size = (n, settings) if quick or full else (SMALL_QUBITS, SMALL_SETTINGS)
    accuracy([near_noisy, noisy], *size, 2 if quick else 200, COVERAGE_DELTA)
    # Too few shots to find the best state, so that the folds disagree.
    accuracy([noisy], size[0], size[1] // 2, 2 if quick else 200, COVERAGE_DELTA, shots=4)
    print_table(
        f"Time and memory: a pure state of {n} qubits",
        ["settings", "shots each", "CPU s", "peak MiB", "gap", "±"],
        itertools.starmap(
            scaling_row,
            [(n, settings, SHOTS), (n, settings, 10 * SHOTS), (n, 10 * settings, SHOTS)],
        ),
    )


def ions(path: Path, milliseconds: int) -> RecordedMeasurements:
    """Ion 0 is the highest bit of an outcome."""
    stored = loadmat(path, squeeze_me=True)
    unitaries = np.array([list(setting) for setting in stored["unitaries"]])
    outcomes = np.array(list(stored[f"qstates{milliseconds}"]), int)
    return RecordedMeasurements.from_unitaries(
        unitaries, outcomes[..., None] >> np.arange(unitaries.shape[1])[::-1] & 1
    )


def ibm(path: Path) -> RecordedMeasurements:
    """An entry is 3·bit + basis, with 0, 1, 2 for Z, X, Y."""
    bits, axes = np.divmod(np.load(path, allow_pickle=False).astype(int), 3)
    return RecordedMeasurements.from_shadow(bits, (axes + 2) % 3)


def hardware_row(name, record):
    """The IBM file lists each shot as a setting, so each of its halves has all 27."""
    whole, seconds = timed(record, seed=seeds(1)[0])
    first, second = (
        learn_product_state(record.select(slice(side, None, 2)), seed=seeds(1)[0])
        for side in (0, 1)
    )
    lows, highs = zip(first.fidelity_interval, second.fidelity_interval, strict=True)
    return (
        name,
        *(
            "{:.3f} [{:.3f}, {:.3f}]".format(result.fidelity, *result.fidelity_interval)
            for result in (whole, first, second)
        ),
        "yes" if max(lows) <= min(highs) else "no",
        round(first.state.fidelity(second.state), 3),
        round(whole.opt_interval[1], 2),
        "yes" if whole.rigorous else "no",
        round(seconds),
    )


def hardware(folder: Path) -> None:
    records = {name: ions(folder / file, ms) for name, (file, ms) in ION_FILES.items()}
    records["GHZ, 3 IBM qubits"] = ibm(folder / IBM_FILE)
    print_table(
        "Published shots: fidelities with 99% intervals",
        [
            *("record", "all of it", "even half", "odd half", "halves agree", "their overlap"),
            *("OPT ≤", "rigorous", "CPU s"),
        ],
        itertools.starmap(hardware_row, records.items()),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="where the published files are")
    parser.add_argument("--quick", action="store_true", help="a few small cases, to check it runs")
    parser.add_argument("--full", action="store_true", help="coverage at 10 qubits: some hours")
    args = parser.parse_args()
    if args.folder is None:
        main(args.quick, args.full)
    else:
        hardware(args.folder)
