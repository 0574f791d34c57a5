"""The one loop that runs every learner: batches go out, bits come back."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from tqdm.auto import tqdm

from qiskit_productlearn.estimation.run import OutOfShots, Planner, Progress, Run, T
from qiskit_productlearn.execution.source import StateSource

Seed: TypeAlias = int | np.random.Generator | None
Callback: TypeAlias = Callable[[Progress], object] | None


def as_source(source: StateSource | QuantumCircuit) -> StateSource:
    """Wrap a bare circuit, to run on Aer."""
    return source if isinstance(source, StateSource) else StateSource(source)


def drive(
    source: StateSource,
    plan: Callable[[Run], Planner[T]],
    problem: Mapping[str, object],
    *,
    seed: Seed,
    callback: Callback,
    progress: bool | None,
) -> T:
    """Run a planner to its end.

    Args:
        problem: The learner's name under ``"learner"``, and the options that shape its batches,
            as JSON values. A checkpoint belongs to one problem.
        progress: Whether to show a bar. ``None`` shows one in a terminal or a notebook.
    """
    hidden = None if progress is None else not progress
    with (
        source._open(seed, problem) as runner,
        tqdm(unit=" shots", unit_scale=True, leave=False, disable=hidden) as bar,
    ):

        def listener(step: Progress) -> None:
            bar.set_description(step.stage)
            if callback is not None:
                callback(step)

        run = Run(
            source.num_qubits, runner.planner_rng, shots_left=runner.shots_left, listener=listener
        )
        planner = plan(run)
        try:
            batch = next(planner)
            while True:
                if batch.total_shots > run.spendable:
                    batch = planner.throw(OutOfShots())
                    continue
                bits = runner.run(batch)
                run.usage, run.shots_left = runner.usage, runner.shots_left
                bar.update(run.usage.shots - bar.n)
                batch = planner.send(bits)
        except StopIteration as finished:
            return finished.value
