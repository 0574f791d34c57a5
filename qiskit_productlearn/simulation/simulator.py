"""The default source of outcomes, which simulates shared states once."""

from __future__ import annotations

import functools
import math
import warnings
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import Initialize

from qiskit_productlearn._parallel import Shared
from qiskit_productlearn.compilation.compiler import Pub, Segment
from qiskit_productlearn.compilation.gates import STANDARD_GATES, translate
from qiskit_productlearn.compilation.operations import (
    Op,
    is_unitary,
    light_cone,
    to_circuit,
    to_ops,
)
from qiskit_productlearn.simulation.aer import SEED_STRIDE
from qiskit_productlearn.simulation.channels import Channels
from qiskit_productlearn.simulation.clifford import CliffordProgram, along, clifford_program
from qiskit_productlearn.simulation.noise import Noise
from qiskit_productlearn.simulation.sampling.task import SamplingTask, sample
from qiskit_productlearn.simulation.snapshots import MAX_VECTOR_QUBITS, Snapshot, Snapshots
from qiskit_productlearn.simulation.state import Method, State

# What a noiseless simulation takes without synthesis.
SIMULATOR_GATES = STANDARD_GATES | {"unitary", "state_preparation"}
# A state preparation of this many amplitudes is slow to synthesise.
LOADED_AMPLITUDES = 2**8
# Long enough to hide the cost of a call, short enough to spread over workers and to heed Ctrl-C.
TASK_SECONDS = 0.5
# Shot-by-shot work is what clusters are for, so even a small job is cut into enough tasks to keep
# several workers equally busy.
SLOW_TASKS = 32
SHORTEST_TASK_SECONDS = 0.15
# Shot-by-shot work that is worth a warning before it starts.
SLOW_JOB_SECONDS = 120
# Aer copies the state for every setting of a call, and holds every shot as a string.
TASK_BYTES = 2**27
TASK_SHOTS = 2**17
# Bits whose readout errors are drawn together, to stay in cache.
FLIP_BITS = 2**16
# Snapshots beyond the preparation's are dropped, oldest first, past either limit.
CACHE_BYTES = 2**29
CACHE_ENTRIES = 32


@dataclass(frozen=True, eq=False)
class _Cached:
    snapshot: Snapshot
    shared: Shared[State]


class Simulator:
    """Runs the jobs of one source. The outcomes depend on the seed alone, not on the workers."""

    def __init__(
        self, root: Segment, num_qubits: int, noise: Noise | None, executor: Executor | None
    ) -> None:
        self._root = root
        self._num_qubits = num_qubits
        self._noise = noise
        self._executor = executor
        self._channels = Channels() if noise is None else noise.channels
        self._snapshots = Snapshots(self._channels)
        self._cache: OrderedDict[Segment, _Cached] = OrderedDict()
        self._warned = self._warned_of_twirl = False

    def run(
        self,
        pubs: Sequence[Pub],
        shots: int,
        rng: np.random.Generator,
        progress: Callable[[int], object] | None = None,
    ) -> list[np.ndarray]:
        """The (settings, shots, wires) outcomes of each PUB.

        Args:
            progress: Is told the shots that each finished part of the job adds.
        """
        uses: Counter[Segment] = Counter()
        for pub in pubs:
            uses.update(dict.fromkeys(pub.segment.chain(), len(pub.bases)))
        outcomes = [np.empty((len(pub.bases), shots, len(pub.wires)), bool) for pub in pubs]
        flips, slow_seconds = [], 0.0
        work: dict[Shared[State], list[tuple[SamplingTask, np.ndarray]]] = {}
        for pub, bits in zip(pubs, outcomes, strict=True):
            bases = pub.bases
            if self._noise is not None:
                bases, chances = self._noise.measurement(bases, pub.wires)
                flips.append(chances)
            program = self._clifford if pub.segment is self._root else None
            if program and (axes := program.axes(pub.bases, pub.wires)) is not None:
                bits[...], tilted = program.sample(axes, pub.wires, shots, rng), False
                if self._noise is not None:
                    flips[-1], tilted = along(pub.bases, bases, flips[-1])
                self._warn_of_twirl(program.twirled, tilted)
                if progress is not None:
                    progress(len(bits) * shots)
                continue
            snapshot, shared = self._snapshot(pub, shots, uses)
            slow_seconds += snapshot.by_shot * len(pub.bases) * snapshot.seconds(shots)
            tasks = self._tasks(pub, snapshot, bases, bits, rng)
            work.setdefault(shared, []).extend(tasks)
        self._warn_if_slow(slow_seconds)
        for shared, items in work.items():
            for index, result in shared.as_finished(sample, [task for task, _ in items]):
                items[index][1][...] = result
                if progress is not None:
                    progress(len(result) * result.shape[1])
        for bits, chances in zip(outcomes, flips, strict=False):
            _flip(bits, chances, rng)
        return outcomes

    @functools.cached_property
    def _clifford(self) -> CliffordProgram | None:
        wires = self._root.places[: self._num_qubits]
        return clifford_program(self._root_ops, wires, self._channels)

    @functools.cached_property
    def _root_ops(self) -> list[Op]:
        return self._preparation_ops(self._root)

    def _warn_of_twirl(self, gates: frozenset[str], tilted: bool) -> None:
        places = [f"after {', '.join(sorted(gates))}"] * bool(gates) + [
            "of the last layer"
        ] * tilted
        if places and not self._warned_of_twirl:
            self._warned_of_twirl = True
            warnings.warn(
                "this Clifford circuit is too entangled to simulate with its exact noise, so Stim "
                f"samples it. The noise {' and '.join(places)} was approximated by Pauli errors "
                "of the same fidelity; readout errors are exact",
                stacklevel=2,
            )

    def _warn_if_slow(self, seconds: float) -> None:
        if seconds > SLOW_JOB_SECONDS and self._executor is None and not self._warned:
            self._warned = True
            warnings.warn(
                "this state cannot be simulated once and then sampled: it is noisy and too "
                "entangled, or the circuit computes with measured bits. Every shot is simulated "
                f"anew, which for this job takes roughly {seconds / 60:,.0f} minutes. Pass an "
                "executor to spread the work, or rehearse on a smaller circuit",
                stacklevel=2,
            )

    def _tasks(
        self,
        pub: Pub,
        snapshot: Snapshot,
        bases: np.ndarray,
        bits: np.ndarray,
        rng: np.random.Generator,
    ) -> Iterator[tuple[SamplingTask, np.ndarray]]:
        """Cut a PUB into tasks, each with the part of ``bits`` that it fills."""
        by_shot = snapshot.by_shot
        classical = pub.segment.chain()[0].circuit if by_shot else None
        circuit = to_circuit(snapshot.pending, snapshot.qubits, classical)
        position = {label: index for index, label in enumerate(snapshot.qubits)}
        wires = [position[wire] for wire in pub.wires]
        shots = bits.shape[1]
        longest, seconds = TASK_SHOTS, TASK_SECONDS
        if by_shot:
            share = len(bases) * snapshot.seconds(shots) / SLOW_TASKS
            seconds = min(max(share, SHORTEST_TASK_SECONDS), 2 * TASK_SECONDS)
            longest = min(SEED_STRIDE, math.ceil(seconds / snapshot.seconds(1)))
        length = math.ceil(shots / math.ceil(shots / longest))
        count = TASK_SHOTS / length
        method = snapshot.state.method
        # A density matrix shares work between its settings, so they stay together.
        if method != Method.DENSITY:
            count = min(count, seconds / snapshot.seconds(length))
        if by_shot:
            nbytes = snapshot.state.nbytes + 1000 * (len(snapshot.pending) + 2 * len(position))
            count = min(count, TASK_BYTES / nbytes)
        step = math.ceil(len(bases) / math.ceil(len(bases) / max(1, int(count))))
        threads = 0 if self._executor is None else 1
        for first in range(0, len(bases), step):
            for start in range(0, shots, length):
                part = bits[first : first + step, start : start + length]
                seed = int(rng.integers(2**62))
                settings = bases[first : first + step]
                yield (
                    SamplingTask(circuit, wires, settings, part.shape[1], seed, by_shot, threads),
                    part,
                )

    def _snapshot(
        self, pub: Pub, shots: int, uses: Counter[Segment]
    ) -> tuple[Snapshot, Shared[State]]:
        """Simulate the segments that several settings use, and leave the others pending."""
        chain = pub.segment.chain()
        shared = max(1, sum(uses[segment] > 1 for segment in chain))
        known = max((i + 1 for i in range(shared) if chain[i] in self._cache), default=0)
        if not known:
            self._keep(chain[0], self._prepare(chain[0]))
            known = 1
        self._cache.move_to_end(chain[known - 1])
        cached = self._cache[chain[known - 1]]
        for segment in chain[known:shared]:
            snapshot = self._snapshots.extend(cached.snapshot, self._ops(segment), ())
            cached = self._keep(segment, snapshot)
        ops = [op for segment in chain[shared:] for op in self._ops(segment)]
        served = shots if len(pub.bases) == 1 else math.inf
        snapshot = self._snapshots.extend(cached.snapshot, ops, pub.wires, served)
        if snapshot.state is cached.snapshot.state:
            return snapshot, cached.shared
        return snapshot, Shared(self._executor, snapshot.state)

    def _keep(self, segment: Segment, snapshot: Snapshot) -> _Cached:
        stages = [key for key in self._cache if key is not self._root]
        while stages and (
            len(stages) >= CACHE_ENTRIES
            or sum(self._cache[key].snapshot.state.nbytes for key in stages) > CACHE_BYTES
        ):
            del self._cache[stages.pop(0)]
        self._cache[segment] = _Cached(snapshot, Shared(self._executor, snapshot.state))
        return self._cache[segment]

    def _preparation_ops(self, root: Segment) -> list[Op]:
        circuit = root.circuit if self._noise is None else self._noise.relax(root.circuit)
        return light_cone(self._noisy_ops(circuit, root.qubits), root.places[: self._num_qubits])

    def _prepare(self, root: Segment) -> Snapshot:
        wires = root.places[: self._num_qubits]
        ops = self._root_ops if root is self._root else self._preparation_ops(root)
        width = len({*wires, *(label for op in ops for label in op.qubits)})
        loadable = width <= MAX_VECTOR_QUBITS and is_unitary(ops)
        return self._snapshots.start(list(_for_aer(ops, loadable)), wires)

    def _ops(self, stage: Segment) -> list[Op]:
        return list(_for_aer(self._noisy_ops(stage.circuit, stage.qubits), loadable=False))

    def _noisy_ops(self, circuit: QuantumCircuit, physical: Sequence[int]) -> list[Op]:
        if self._noise is not None:
            circuit = self._noise.insert(circuit, physical)
        # A device or a noise model may have gates that Aer lacks.
        return to_ops(translate(circuit, SIMULATOR_GATES), physical)


def _flip(bits: np.ndarray, chances: np.ndarray, rng: np.random.Generator) -> None:
    """Flip (settings, shots, wires) bits, with (settings, wires, 2) chances for a 0 and a 1."""
    step = math.ceil(FLIP_BITS / bits[0].size)
    for first in range(0, len(bits), step):
        part, chance = bits[first : first + step], chances[first : first + step, None]
        part ^= rng.random(part.shape) < np.where(part, chance[..., 1], chance[..., 0])


def _for_aer(ops: list[Op], loadable: bool) -> Iterator[Op]:
    """Synthesise state preparations, except large ones on fresh qubits, which Aer just loads."""
    touched: set[float] = set()
    for op in ops:
        instruction, qubits, _ = op
        if instruction.name != "state_preparation":
            yield op
        elif (
            loadable and len(instruction.params) >= LOADED_AMPLITUDES and touched.isdisjoint(qubits)
        ):
            yield Op(Initialize(instruction.params), qubits)
        else:
            yield from to_ops(translate(to_circuit([op], qubits), STANDARD_GATES), qubits)
        touched.update(qubits)
