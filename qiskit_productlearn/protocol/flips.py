"""Make a lopsided readout symmetric, by swapping which state of a basis reads as 0.

If 1 is misread more often than 0, different bases describe different states. With each qubit
flipped half of the time, they all describe one: the prepared state after local depolarising.

Fresh flips for every shot would take a circuit a shot. So each setting is repeated under the rows
of a random orthogonal array, in which any three wires of a span take all eight patterns equally
often. The mean over the rows then differs from that over all patterns only in the fourth order of
the rates' differences.
"""

from dataclasses import replace

import numpy as np

from qiskit_productlearn.protocol.assumptions import check_lopsidedness
from qiskit_productlearn.protocol.batch import Batch
from qiskit_productlearn.protocol.budget import OutOfShots
from qiskit_productlearn.protocol.run import Planner, Run, T
from qiskit_productlearn.states.qubits import orthogonal

# Each pattern is a circuit. Beyond half this many wires, distant ones share their flips.
MAX_PATTERNS = 128
# Settings are split no finer than this, so rounding down loses at most a sixteenth of the shots.
PATTERN_SHOTS = 16


def pattern_count(run: Run, shots: int, wires: int, span: int | None = None) -> int:
    """Into how many patterns a setting of an independent batch is split."""
    if not run.flips_bases:
        return 1
    balanced = min(MAX_PATTERNS, 2 << (min(wires, span or wires) - 1).bit_length())
    affordable = shots // max(PATTERN_SHOTS, run.budget.least_shots)
    # Tomography has many settings to average over, and its margin allows for unpaired patterns.
    fewest = 1 if span else min(2, shots)
    return min(balanced, 1 << (max(fewest, affordable).bit_length() - 1))


def whole_patterns(run: Run, shots: int, wires: int) -> int:
    """``shots``, rounded up so that the split loses none."""
    count = pattern_count(run, shots, wires)
    return -(-shots // count) * count


def unbalanced_shots(run: Run, shots: int) -> int:
    """How many of the shots of a setting of tomography share flips that no others balance."""
    return shots if run.flips_bases and pattern_count(run, shots, 1, span=1) == 1 else 1


def flip_patterns(rng: np.random.Generator, settings: int, count: int, wires: int) -> np.ndarray:
    """A (settings, count, wires) boolean array, each row of which is uniformly random.

    Row r flips a wire if r shares an odd number of bits with the wire's label. The labels are odd,
    so no three of them cancel.
    """
    labels = np.resize(rng.permutation(np.arange(1, max(2, count), 2)), wires)
    rows = np.bitwise_count(np.arange(count)[:, None] & labels) % 2 == 1
    return rows ^ (rng.random((settings, 1, wires)) < 0.5)


def with_flips(run: Run, planner: Planner[T]) -> Planner[T]:
    """The same planner, with the bases of its independent batches flipped behind its back."""
    try:
        batch = next(planner)
        while True:
            try:
                bits = yield from _flipped(run, batch)
            except OutOfShots as error:
                batch = planner.throw(error)
            else:
                batch = planner.send(bits)
    except StopIteration as finished:
        return finished.value


def _flipped(run: Run, batch: Batch) -> Planner[list[np.ndarray]]:
    if not (run.flips_bases and batch.independent and batch.experiments):
        return (yield batch)
    widest = max(experiment.bases.shape[1] for experiment in batch.experiments)
    count = pattern_count(run, int(batch.shots), widest, batch.span)
    patterns, experiments = [], []
    for experiment in batch.experiments:
        settings, wires, _ = experiment.bases.shape
        patterns.append(flip_patterns(run.rng, settings, count, wires))
        plain = experiment.bases[:, None]
        bases = np.where(patterns[-1][..., None], orthogonal(plain), plain)
        experiments.append(replace(experiment, bases=bases.reshape(-1, wires, 2)))
    results = yield replace(batch, experiments=tuple(experiments), shots=batch.shots // count)
    for bits in results if count > 1 else ():
        check_lopsidedness(run, bits.reshape(-1, bits.shape[-1]))
    return [_restored(bits, flips) for bits, flips in zip(results, patterns, strict=True)]


def _restored(bits: np.ndarray, flips: np.ndarray) -> np.ndarray:
    """The patterns take turns in the result, so any stretch of its shots is balanced too."""
    settings, count, wires = flips.shape
    by_pattern = bits.reshape(settings, count, -1, wires) ^ flips[:, :, None]
    return by_pattern.swapaxes(1, 2).reshape(settings, -1, wires)
