"""Compile the preparation once, each stage once, and join them into circuits for a sampler."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager, Target
from qiskit_aer import AerSimulator

from qiskit_productlearn.circuits.rotations import basis_layer
from qiskit_productlearn.compilation import device
from qiskit_productlearn.compilation.gates import (
    REFUSED,
    STANDARD_GATES,
    UNTWIRLABLE,
    Twirled,
    translate,
    within_angle_bounds,
)
from qiskit_productlearn.compilation.layout import (
    OPTIMIZATION_LEVEL,
    TRANSPILER_SEED,
    laid_out,
    nearest_first,
    on_working_parts,
    preset_passes,
    routed_target,
    target_around,
)
from qiskit_productlearn.compilation.plugins import plugin_name
from qiskit_productlearn.compilation.preparation import (
    Preparation,
    active_qubits,
    narrowed,
    unused_name,
)
from qiskit_productlearn.protocol.batch import Experiment


@dataclass(frozen=True, eq=False)
class Segment:
    """The compiled preparation, or a compiled stage that follows ``parent``.

    Attributes:
        qubits: The physical qubit under each qubit of ``circuit``.
        places: Where the wires are afterwards: the source's qubits, then on a device the qubits
            that are free to be ancillas.
    """

    parent: Segment | None
    circuit: QuantumCircuit
    qubits: tuple[int, ...]
    places: tuple[int, ...]

    def chain(self) -> list[Segment]:
        """The segments from the preparation to this one."""
        chain = [self]
        while (parent := chain[-1].parent) is not None:
            chain.append(parent)
        return chain[::-1]


@dataclass(frozen=True, eq=False)
class Pub:
    """Run the chain of ``segment``, then measure the physical qubits ``wires`` in ``bases``."""

    segment: Segment
    wires: tuple[int, ...]
    bases: np.ndarray


def compile_preparation(
    preparation: Preparation,
    gates: frozenset[str],
    backend: BackendV2 | None,
    pass_manager: PassManager | None,
) -> Segment:
    """Lay out and route the preparation for ``backend``, or write it in ``gates``."""
    circuit, wires = preparation.circuit, preparation.qubits
    target = routed_target(backend)
    occupied = sorted(active_qubits(circuit) | set(wires))
    places: Sequence[int] | dict[int, int] = range(circuit.num_qubits)
    if backend is not None and (target or not isinstance(backend, AerSimulator)):
        needed = len(occupied) if target else circuit.num_qubits
        if needed > (backend.num_qubits or needed):
            raise ValueError(
                f"the circuit needs {needed} qubits and {backend.name} has {backend.num_qubits}"
            )
    if pass_manager is not None:
        circuit = pass_manager.run(circuit)
        places = places if circuit.layout is None else circuit.layout.final_index_layout()
    elif target and not (preparation.transpiled and device.misfit(circuit, target) is None):
        narrow = narrowed(circuit, occupied)
        lay_out = functools.partial(
            laid_out, narrow, list(map(occupied.index, wires)), plugin_name(backend, "translation")
        )
        if preparation.transpiled and "move" in circuit.count_ops():
            raise ValueError(
                "the circuit is routed through a resonator, and each job must be routed anew: "
                "pass the circuit as it is before it is transpiled"
            )
        circuit, final = on_working_parts(lay_out, len(occupied), target)
        places = dict(zip(occupied, final, strict=True))
    home = tuple(places[wire] for wire in wires)
    if target is None:
        circuit = within_angle_bounds(translate(circuit, gates), backend and backend.target, gates)
        return Segment(None, circuit, tuple(range(circuit.num_qubits)), home)
    if misfit := device.misfit(circuit, target):
        raise ValueError(f"the pass manager's circuit does not fit the backend: it has {misfit}")
    circuit = within_angle_bounds(circuit, target, frozenset(target.operation_names))
    spare = nearest_first(target_around(target, home), home, {places[qubit] for qubit in occupied})
    return Segment(None, circuit, tuple(range(circuit.num_qubits)), (*home, *spare))


def _fenced(layer: QuantumCircuit) -> QuantumCircuit:
    """The gates of a readout ``layer`` between two barriers, and then its measurements."""
    measurements = [item for item in layer.data if item.name == "measure"]
    fenced, wires = layer.copy_empty_like(), [item.qubits[0] for item in measurements]
    for part in ([item for item in layer.data if item.name != "measure"], measurements):
        fenced.barrier(wires)
        for item in part:
            fenced._append(item)
    return fenced


class Compiler:
    """Compiles the experiments of one learner call, and remembers the stages that it has seen.

    Args:
        target: What the backend runs, if there is one.
        return_home: Swap routed wires back to the qubits whose readout was calibrated.
        twirled: What the sampler twirls.
        fenced: Put barriers around the last rotations. A provider's passes then compile the
            preparation the same for every basis, and leave the measurements at the end.
    """

    def __init__(
        self,
        root: Segment,
        gates: frozenset[str],
        target: Target | None,
        return_home: bool,
        twirled: Twirled | None = None,
        fenced: bool = False,
    ) -> None:
        self.root = root
        self._gates = gates
        self._limits = target
        self._target = target if target and target.build_coupling_map() is not None else None
        self._twirled = twirled
        self._fenced = fenced
        self._return_home = return_home
        empty = QuantumCircuit(root.circuit.num_qubits)
        self._unprepared = Segment(None, empty, root.qubits, root.places)
        # Each value holds its stage, so that no other circuit can take over the id.
        self._stages: dict[tuple[Segment, int], tuple[QuantumCircuit, Segment]] = {}
        self._homed: dict[tuple[Segment, int], Segment] = {}
        self._readouts: dict[tuple[int, ...], QuantumCircuit] = {}
        self._unstaged: dict[tuple[Segment, tuple[int, ...]], QuantumCircuit] = {}

    def pub(self, experiment: Experiment) -> Pub:
        """Compile what is new in ``experiment``."""
        count = experiment.bases.shape[1]
        segment = self.root if experiment.prepare else self._unprepared
        for stage in experiment.stages:
            if (segment, id(stage)) not in self._stages:
                self._stages[segment, id(stage)] = (stage, self._stage(segment, stage))
            segment = self._stages[segment, id(stage)][1]
        if self._return_home and segment.places[:count] != self.root.places[:count]:
            if (segment, count) not in self._homed:
                self._homed[segment, count] = self._swap_home(segment, count)
            segment = self._homed[segment, count]
        return Pub(segment, self._wires(segment, count), experiment.bases)

    def circuit(self, pub: Pub) -> QuantumCircuit:
        """The whole circuit of ``pub``. Its parameters are the basis angles, and its last
        classical register holds the wires."""
        if (pub.segment, pub.wires) in self._unstaged:
            return self._unstaged[pub.segment, pub.wires]
        root, *stages = pub.segment.chain()
        ends = [max(pub.wires), *(max(segment.qubits) for segment in (root, *stages))]
        width = self._target.num_qubits if self._target else max(ends) + 1
        register = QuantumRegister(width, unused_name("q", root.circuit))
        circuit = QuantumCircuit(register, root.circuit.clbits, *root.circuit.cregs)
        for segment in (root, *stages):
            circuit.compose(segment.circuit, segment.qubits, inplace=True, copy=False)
        readout = ClassicalRegister(len(pub.wires), unused_name("meas", circuit))
        circuit.add_register(readout)
        layer = self._readout(pub.wires)
        qubits = range(width) if self._target else pub.wires
        if self._fenced:
            layer = _fenced(layer)
        circuit.compose(layer, qubits, readout, inplace=True, copy=False)
        if self._twirled:
            # Routed gates on two qubits stay, since others would not fit the couplers.
            unfit = UNTWIRLABLE if self._target else UNTWIRLABLE | REFUSED[self._twirled]
            if unfit & self._gates:
                extra = {"rz", "sx"} if self._target else {"rz", "sx", "cx"}
                circuit = translate(circuit, self._gates - unfit | extra)
        if not stages:
            self._unstaged[root, pub.wires] = circuit
        return circuit

    def _readout(self, wires: tuple[int, ...]) -> QuantumCircuit:
        if wires not in self._readouts:
            layer = basis_layer(len(wires))
            layer.add_register(ClassicalRegister(len(wires)))
            layer.measure(layer.qubits, layer.clbits)
            if self._target is None:
                layer = translate(layer, self._gates)
            else:
                layer = QuantumCircuit(self._target.num_qubits, len(wires)).compose(layer, wires)
                if device.misfit(layer, self._target):
                    layer = self._in_place(0).run(layer)
            self._readouts[wires] = self._checked(layer)
        return self._readouts[wires]

    def _checked(self, layer: QuantumCircuit) -> QuantumCircuit:
        """``layer``, if the backend allows it every basis."""
        if self._limits is None:
            return layer
        layer = within_angle_bounds(layer, self._limits, self._gates)
        for corner in ([-np.pi, 0], [np.pi, np.pi]):
            bound = layer.assign_parameters(np.resize(corner, layer.num_parameters))
            if stray := device.stray_angle(bound, self._limits):
                raise ValueError(
                    f"measuring in any basis needs {stray}, which is outside the backend's angle "
                    "bounds"
                )
        return layer

    def _wires(self, segment: Segment, count: int) -> tuple[int, ...]:
        missing = count - len(segment.places)
        if missing > 0 and self._target:
            raise ValueError(
                f"this measurement needs {count} qubits, ancillas included, and the backend has "
                f'only {len(segment.places)} for it: use a larger one, or measurement="local"'
            )
        width = self.root.circuit.num_qubits
        return (*segment.places[:count], *range(width, width + missing))

    def _stage(self, parent: Segment, stage: QuantumCircuit) -> Segment:
        wires = self._wires(parent, stage.num_qubits)
        if self._target is None:
            native = within_angle_bounds(translate(stage, self._gates), self._limits, self._gates)
            return Segment(parent, native, wires, parent.places)
        # Synthesised at its own width, so that it borrows no distant qubit.
        placed = QuantumCircuit(self._target.num_qubits).compose(
            translate(stage, STANDARD_GATES | {"unitary"}), wires
        )
        try:
            routed = self._router.run(placed)
        except QiskitError as error:
            raise ValueError(
                f"this measurement needs gates between qubits that the backend cannot join: {error}"
            ) from error
        moved = routed.layout.final_index_layout()
        routed = within_angle_bounds(routed, self._target, frozenset(self._target.operation_names))
        places = tuple(moved[place] for place in parent.places)
        return Segment(parent, routed, tuple(range(routed.num_qubits)), places)

    def _swap_home(self, parent: Segment, count: int) -> Segment:
        assert self._target is not None
        moves = dict(zip(parent.places[:count], self.root.places[:count], strict=True))
        swaps = QuantumCircuit(self._target.num_qubits)
        for pair in device.swaps(self._working, moves, TRANSPILER_SEED):
            swaps.swap(*pair)
        # Level 0, because higher levels replace swaps by relabelling.
        native = frozenset(self._target.operation_names)
        circuit = within_angle_bounds(self._in_place(0).run(swaps), self._target, native)
        return Segment(parent, circuit, tuple(range(swaps.num_qubits)), self.root.places[:count])

    @functools.cached_property
    def _working(self) -> Target:
        assert self._target is not None
        return target_around(self._target, self.root.places)

    @functools.cached_property
    def _router(self) -> PassManager:
        return self._in_place(OPTIMIZATION_LEVEL)

    def _in_place(self, level: int) -> PassManager:
        """A pass manager for a circuit whose qubits are physical and already hold a state."""
        assert self._target is not None
        layout = list(range(self._target.num_qubits))
        return preset_passes(
            self._working, level, initial_layout=layout, qubits_initially_zero=False
        )
