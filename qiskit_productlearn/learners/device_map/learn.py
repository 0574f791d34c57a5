"""Choose the settings that map a device's entanglement, or take those of a record."""

import functools
import math
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Clifford, StabilizerState

from qiskit_productlearn.circuits.noiseless import without_noise
from qiskit_productlearn.compilation.coordinates import chip_coordinates
from qiskit_productlearn.compilation.coupling import is_routed, shared_gates
from qiskit_productlearn.compilation.layout import routed_target
from qiskit_productlearn.compilation.preparation import prepare
from qiskit_productlearn.data.shots import Shots
from qiskit_productlearn.estimation.checks.gate import check_shots
from qiskit_productlearn.estimation.intervals import CALIBRATION_CAVEAT
from qiskit_productlearn.estimation.recorded.intake import as_read, independent_rounds
from qiskit_productlearn.estimation.witnesses.table import PAIRS_DELTA
from qiskit_productlearn.execution.platforms.circuit import CircuitPlatform
from qiskit_productlearn.execution.source import StateSource
from qiskit_productlearn.known_states.stabilizers import graph_state
from qiskit_productlearn.learners.device_map.analysis import (
    FIT_SHARE,
    PARITY_SHARE,
    analyse,
    is_tomography,
)
from qiskit_productlearn.learners.device_map.result import EntanglementMap
from qiskit_productlearn.learners.driver import Callback, Seed
from qiskit_productlearn.learners.entanglement.target import GraphTarget
from qiskit_productlearn.learners.task import Task, learner, takes_records
from qiskit_productlearn.models.windows.graph import CouplingLike, adjacency, check_coupling
from qiskit_productlearn.models.witnesses.layout import WIDEST, connected_sets, tomography_axes
from qiskit_productlearn.models.witnesses.stabilizers import generator_bases, sparse_graph
from qiskit_productlearn.protocol.batch import Batch, Experiment, Usage
from qiskit_productlearn.protocol.budget import Budget
from qiskit_productlearn.protocol.run import Coupling, Planner, Run
from qiskit_productlearn.protocol.twirling import pattern_count
from qiskit_productlearn.records.measurements import RecordedMeasurements
from qiskit_productlearn.states.graph import GraphState
from qiskit_productlearn.states.qubits import PAULI_BASES

TargetCircuit: TypeAlias = QuantumCircuit | Clifford | StabilizerState

# The variance of a pair's parity margin, from one shot of each setting, where it is near 0.
PARITY_VARIANCE = 3 / 8
# That of a fitted margin from one shot, by the number of qubits that the settings are made for.
FIT_VARIANCES = {2: 2, 3: 5, 4: 9, 5: 10}
# The interval tries about so many bet sizes, which share its delta.
BET_SIZES = 8
# The twirls are balanced on so many wires, and each setting takes twice as many circuits.
PARITY_SPAN, FIT_SPAN = 16, 4
# Tomography is made narrower until the budget gives each setting so many shots.
SETTING_SHOTS = 16

LINE_NOTE = "The neighbours were taken to be a line. If they are not, give coupling."
STEERING_NOTE = (
    "These shots were measured to steer a search. The bounds take them as independent, which they "
    "are not if the sampler twirled the gates."
)


@dataclass(frozen=True)
class _Meant:
    """What is known before any shot: the neighbours, and the target if it is a stabilizer state."""

    pairs: Coupling
    graph: GraphState | None
    guessed: bool

    @classmethod
    def of(
        cls,
        size: int,
        target: TargetCircuit | None,
        coupling: CouplingLike | None,
        own: CircuitPlatform | None = None,
    ) -> Self:
        if size < 2:
            raise ValueError("a map needs at least 2 qubits, and the state has 1")
        pairs, graph = check_coupling(coupling, size), None
        if pairs == ():
            raise ValueError("coupling has no pair to test")
        if pairs is None and own is not None:
            pairs = own.coupling()
        if isinstance(target, QuantumCircuit):
            preparation = prepare(without_noise(target), None)
            _check_width(len(preparation.qubits), size)
            graph = graph_state(preparation.circuit, preparation.qubits)
            if not (pairs or is_routed(target)):
                pairs = shared_gates(preparation.circuit, preparation.qubits)
        elif isinstance(target, Clifford | StabilizerState):
            _check_width(target.num_qubits, size)
            graph = graph_state(target)
        elif target is not None:
            raise TypeError(
                f"target must be a circuit or a Clifford, got {type(target).__name__}. The map "
                "needs no amplitudes: leave target out"
            )
        elif own:
            graph = graph_state(without_noise(own.preparation.circuit), own.preparation.qubits)
        if graph is not None and graph.adjacency.any():
            graph = sparse_graph(graph, adjacency(pairs or (), size))
            return cls(pairs or _edges(graph.adjacency), graph, False)
        return cls(pairs or _edges(adjacency(None, size)), None, not pairs and size > 2)

    def notes(self) -> list[str]:
        return [LINE_NOTE] * self.guessed


def _check_width(width: int, size: int) -> None:
    if width != size:
        raise ValueError(f"the target has {width} qubits and the source has {size}")


def _edges(linked: np.ndarray) -> Coupling:
    return tuple((first, second) for first, second in np.argwhere(np.triu(linked)).tolist())


def _map_recorded(
    record: RecordedMeasurements,
    run: Run,
    *,
    target: TargetCircuit | None,
    coupling: CouplingLike | None,
    epsilon: float,
    delta: float,
) -> EntanglementMap:
    """A round of jobs depends on the outcomes before it, so one round is tested.

    Which one is best may depend on its own outcomes. So round k has 1/(k + 1)(k + 2) of ``delta``,
    which adds up to 1 over all that there could be.
    """
    meant, whole = _Meant.of(record.num_qubits, target, coupling), as_read(record)
    numbers, round_of = np.unique(record._rounds).tolist(), record._rounds[whole.setting]
    rounds = {number: whole.where(round_of == number) for number in numbers}
    number = max(numbers, key=lambda k: (is_tomography(rounds[k], meant.pairs), len(rounds[k]), k))
    shots, notes, place = rounds[number], meant.notes(), numbers.index(number)
    fields: dict[str, Any] = {"stop_reason": "recorded", "epsilon": epsilon, "delta": delta}
    if len(rounds) > 1:
        notes.append(f"The witnesses were tested on one round of jobs, of {len(shots):,} shots.")
        fields["share"] = 1 / ((place + 1) * (place + 2))
        fields["earlier"] = whole.where(round_of < number) if place else None
    if number not in independent_rounds(record):
        check_shots(run, shots)
        run.assume(STEERING_NOTE)
    if run.readout is not None:
        run.caveats = [caveat for caveat in run.caveats if caveat != CALIBRATION_CAVEAT]
        notes.append("Nothing was mitigated. The calibration only bounds the readout's asymmetry.")
    return analyse(run, shots, meant.pairs, meant.graph, notes=notes, **fields)


@takes_records(_map_recorded)
@learner
def map_entanglement(
    source: StateSource | QuantumCircuit,
    *,
    target: TargetCircuit | None = None,
    coupling: CouplingLike | None = None,
    epsilon: float = 0.05,
    delta: float = 0.01,
    seed: Seed = None,
    callback: Callback = None,
    progress: bool | None = None,
) -> Task[EntanglementMap]:
    """Prove which pairs and regions of a wide, noisy state are entangled, and how much in all.

    It takes one job, adds only single-qubit gates, and mitigates nothing. A stabilizer target needs
    a few settings, and two on a bipartite graph. For any other state, half of the shots fit
    entanglement witnesses on up to five neighbouring qubits, and the other half measure them.

    Args:
        source: Where copies of ρ come from, or ``RecordedMeasurements`` of any width.
        target: The circuit or ``Clifford`` that was meant; by default the source's own circuit. It
            is never simulated, and a wrong one can only make the map weaker.
        coupling: The pairs of qubits that are neighbours, as a list or a ``CouplingMap``. By
            default those that share a gate in the circuit, and else a line.
        epsilon: About how far below its true value each pair's proven margin may lie.
        delta: The chance, at most, that any statement of the map is wrong.

    Returns:
        The pairs, the regions, the depth and the bits. :func:`plot_entanglement` draws them.

    Raises:
        TypeError: If ``target`` is no circuit, or ``coupling`` no list of pairs.
        ValueError: If either does not fit the source, or the source mitigates its readout.

    Examples:
        >>> from qiskit_productlearn import examples, map_entanglement
        >>> result = map_entanglement(examples.cluster(6), seed=1)
        >>> result.regions
        ((0, 1, 2, 3, 4, 5),)
    """
    if source.mitigate_readout:
        raise ValueError("the map holds without mitigation: leave mitigate_readout out")
    size, platform = source.num_qubits, source._platform
    own = platform if isinstance(platform, CircuitPlatform) else None
    meant = _Meant.of(size, target, coupling, own)
    plan = functools.partial(_plan, meant, _placement(own), epsilon, delta)
    budget = Budget(least_shots=platform.quirks().least_shots)
    trial = Run(size, np.random.default_rng(0), budget=budget, exact_readout=platform.noiseless)
    batch = _batch(trial, meant, epsilon, delta)
    circuits = batch.settings * pattern_count(trial, batch.shots, size, batch.span)
    typical = Usage(batch.total_shots, circuits, 1)
    declared = None if target is None else meant.graph
    problem = {
        "target": declared and GraphTarget(declared).signature(),
        "coupling": None if coupling is None and target is None else list(map(list, meant.pairs)),
    }
    return Task(plan, typical, problem, ceiling=typical)


def _placement(own: CircuitPlatform | None) -> dict[str, Any]:
    """The fields of the result that say where its qubits lay."""
    if own is None or routed_target(own.backend) is None:
        return {}
    places, points = own.root.places[: own.num_qubits], chip_coordinates(own.backend)
    coordinates = None if points is None else tuple(map(tuple, points[list(places)].tolist()))
    return {"physical_qubits": places, "coordinates": coordinates}


def _batch(run: Run, meant: _Meant, epsilon: float, delta: float) -> Batch:
    """The one job: as many shots as ``epsilon`` takes, or as the budget has."""
    budget, twirls = run.budget, 2 if run.twirls else 1
    least = twirls * budget.least_shots
    scale = 2 * math.log(BET_SIZES * len(meant.pairs) / (PAIRS_DELTA * delta)) / epsilon**2
    span: int | None
    if meant.graph is not None:
        bases, span = generator_bases(meant.graph), PARITY_SPAN
        wanted = scale * PARITY_VARIANCE / (1 - PARITY_SHARE)
    else:
        width = min(WIDEST, len(connected_sets(meant.pairs, run.num_qubits)[0]))
        most = min(budget.room / max(SETTING_SHOTS, least), budget.spare_circuits / twirls)
        while width > 2 and 3**width > most:
            width -= 1
            budget.cut_short = True
            budget.short_of_circuits |= 3 ** (width + 1) * twirls > budget.spare_circuits
        bases = PAULI_BASES[tomography_axes(adjacency(meant.pairs, run.num_qubits), width)]
        span, wanted = FIT_SPAN, scale * FIT_VARIANCES[width] / (1 - FIT_SHARE) / len(bases)
    wanted = max(2 * span * math.ceil(wanted / (2 * span)), least)
    shots = max(1, int(min(wanted, budget.room / len(bases))))
    if budget.rationed:
        # Without a span the driver still twirls each setting twice, which cancels most asymmetry.
        span = None
        patterns = pattern_count(run, shots, run.num_qubits, settings=len(bases))
        budget.short_of_circuits |= patterns * budget.most_shots < shots
        shots = min(shots, patterns * budget.most_shots)
    budget.cut_short |= shots < wanted
    return Batch((Experiment(bases),), shots, independent=True, span=span)


def _plan(
    meant: _Meant, placement: dict[str, Any], epsilon: float, delta: float, run: Run
) -> Planner[EntanglementMap]:
    yield _batch(run, meant, epsilon, delta)
    run.report("measuring", run.num_qubits)
    notes = meant.notes()
    if run.budget.cut_short:
        notes.append("The run was held back by max_shots. All that it states holds.")
    return analyse(
        run,
        Shots.of(run.as_read),
        meant.pairs,
        meant.graph,
        stop_reason="max_shots" if run.budget.cut_short else "converged",
        epsilon=epsilon,
        delta=delta,
        notes=notes,
        **placement,
    )
