"""A Qiskit circuit on the default simulator, a sampler or a device."""

from __future__ import annotations

import dataclasses
import functools
import io
import warnings
from collections.abc import Iterable
from concurrent.futures import Executor
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit, qpy
from qiskit.circuit import BoxOp, Qubit
from qiskit.circuit.library import CXGate, UGate
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel

from qiskit_productlearn.checkpoints.file import CheckpointError, Line, compress, expand
from qiskit_productlearn.checkpoints.fingerprint import Fingerprint, fingerprint
from qiskit_productlearn.checkpoints.journal import MAX_CIRCUIT_BYTES, Journal
from qiskit_productlearn.compilation import device
from qiskit_productlearn.compilation.compiler import Compiler, Segment, compile_preparation
from qiskit_productlearn.compilation.coupling import is_routed, shared_gates
from qiskit_productlearn.compilation.gates import STANDARD_GATES, translate
from qiskit_productlearn.compilation.layout import routed_target
from qiskit_productlearn.compilation.plugins import ProviderPasses
from qiskit_productlearn.compilation.preparation import STANDARD_OPERATIONS, prepare
from qiskit_productlearn.execution.faults import ExecutionError, is_a
from qiskit_productlearn.execution.jobs import Jobs
from qiskit_productlearn.execution.platforms.interface import Platform
from qiskit_productlearn.execution.runner import Runner
from qiskit_productlearn.execution.samplers import (
    Quirks,
    is_fake,
    own_backend,
    sampler_for,
    unhidden,
)
from qiskit_productlearn.execution.sizing import Allowance
from qiskit_productlearn.protocol.batch import Experiment, Usage
from qiskit_productlearn.protocol.run import Coupling
from qiskit_productlearn.simulation.noise import Noise
from qiskit_productlearn.simulation.simulator import SIMULATOR_GATES, Simulator

# Operations after which the state differs from shot to shot.
RANDOM_OPERATIONS = frozenset({"measure", "reset", "kraus", "quantum_channel", "if_else"})
# IBM's rough figure for loading a job, which is billed as QPU time.
JOB_SECONDS = 2.0
UNBOXED_NOTE = (
    "The circuit's boxes were opened and their annotations, such as samplomatic's Twirl, dropped, "
    "so the result is for the plain circuit. To twirl its gates, set "
    "options.twirling.enable_gates on Runtime's Sampler."
)


class CircuitPlatform(Platform):
    """The arguments are those of :class:`StateSource`.

    Args:
        checkpoint: If it exists, it may hold the compiled preparation. It is then no error yet
            that the device has lost the qubits to compile it again.

    Attributes:
        preparation: The user's circuit, without its final measurements.
        root: That circuit, compiled.
    """

    entangles = True

    def __init__(
        self,
        circuit: QuantumCircuit,
        sampler: BaseSamplerV2 | None,
        backend: BackendV2 | None,
        qubits: Iterable[int | Qubit] | None,
        pass_manager: PassManager | None,
        noise_model: NoiseModel | None,
        mitigate_readout: bool,
        executor: Executor | None,
        checkpoint: Path | None,
    ) -> None:
        named = backend is not None
        if sampler is not None and backend is None:
            backend = own_backend(sampler)
        # Checkpoints know a sampler's own backend by name only if it has a coupling map.
        self._backend_name = backend.name if backend and (named or routed_target(backend)) else None
        if sampler is None and backend is not None and noise_model is None and not is_fake(backend):
            sampler = sampler_for(backend)
        if sampler is not None and executor is not None:
            warnings.warn("executor is unused: it serves the default simulator only", stacklevel=3)
        self._sampler = None if sampler is None else unhidden(sampler)
        self._backend = backend
        self._noise_model = noise_model
        self._executor = executor
        self._return_home = mitigate_readout
        self.paid = sampler is not None
        self.noiseless = sampler is None and backend is None and noise_model is None
        self.name = "Aer" if sampler is None else type(sampler).__name__
        self.name += "" if backend is None else f" for {backend.name}"

        self._native = backend.operation_names if sampler and backend else ()
        self.preparation = prepare(circuit, qubits, self._native)
        self._as_given = circuit.copy() if checkpoint else self.preparation.circuit
        self.num_qubits, self.notes = len(self.preparation.qubits), self.preparation.notes
        if _has_annotations(circuit):
            warnings.warn(UNBOXED_NOTE, stacklevel=3)
            self.notes += (UNBOXED_NOTE,)
        self._routed = is_routed(circuit)
        self._gates = _gate_set(sampler, backend, noise_model)
        self._uncompilable: ValueError | None = None
        try:
            self.root = compile_preparation(self.preparation, self._gates, backend, pass_manager)
        except ValueError as error:
            if not (checkpoint and checkpoint.is_file() and routed_target(backend)):
                raise
            self._uncompilable = error
            self.root = compile_preparation(self.preparation, STANDARD_GATES, None, None)
        else:
            _warn_of_dead_parts(self._dead_parts(self.root))
        self._mixed = not RANDOM_OPERATIONS.isdisjoint(self.root.circuit.count_ops())
        if self._mixed and self.quirks().pure_only:
            raise ValueError(
                "StatevectorSampler cannot sample the mixed state that resets or mid-circuit "
                "measurements make: leave the sampler out, to run on Aer"
            )
        if sampler is None and circuit.num_vars:
            raise ValueError(
                "Aer cannot run the circuit's classical variables: keep the values in registers"
            )
        self.quirks().check_options(self.root.circuit)
        # Runtime takes any circuit that fits the target.
        foreign = sampler and backend and not is_a(backend, {"IBMBackend"})
        self._passes = ProviderPasses(backend) if foreign else None
        if self._passes and self._uncompilable is None:
            self._rehearse(self._passes)

    def _rehearse(self, passes: ProviderPasses) -> None:
        """What the provider's passes refuse must not wait until the calibration is paid for."""
        compiler = self._compiler(self.root, self.quirks())
        circuit = compiler.circuit(compiler.pub(Experiment(np.ones((1, self.num_qubits, 2)))))
        passes.run(circuit.assign_parameters(np.ones(circuit.num_parameters)))

    def _compiler(self, root: Segment, quirks: Quirks) -> Compiler:
        target = None if self._backend is None else self._backend.target
        return Compiler(
            root, self._gates, target, self._return_home, quirks.twirled, bool(self._passes)
        )

    @property
    def backend(self) -> BackendV2 | None:
        """What the circuit is compiled for, if anything."""
        return self._backend

    def identity(self) -> Line:
        """What decides which state is being measured."""
        return {
            "circuit": fingerprint(self.preparation.circuit),
            "noise_model": fingerprint(self._noise_model),
            "qubits": list(self.preparation.qubits),
            "backend": self._backend_name,
        }

    def is_circuit(self, stored: Fingerprint, version: int) -> bool:
        """Whether ``stored`` stands for this circuit, in a checkpoint of ``version``."""
        if version == 1:
            from qiskit_productlearn._legacy.circuits import was_written_for

            return was_written_for(stored, self._as_given, self.preparation.circuit, self._native)
        return super().is_circuit(stored, version)

    def compiled(self) -> Line | None:
        """The preparation as it is laid out on a device."""
        if routed_target(self._backend) is None:
            return None
        if self._uncompilable is not None:
            raise self._uncompilable
        buffer = io.BytesIO()
        qpy.dump(self.root.circuit, buffer)
        dead = sorted(self._dead_parts(self.root))
        return {"qpy": compress(buffer.getvalue()), "places": self.root.places, "dead": dead}

    def coupling(self) -> Coupling | None:
        """The pairs of learned qubits that share a gate, unless the user's circuit was routed."""
        if self._routed:
            return None
        return shared_gates(self.preparation.circuit, self.preparation.qubits)

    def flip_rates(self) -> list[float | None]:
        """The readout errors in the backend's target."""
        measure = {} if self._backend is None else self._backend.target.get("measure", {})
        wires = self.root.places[: self.num_qubits]
        return [getattr(measure.get((qubit,)), "error", None) for qubit in wires]

    def quirks(self) -> Quirks:
        """How the sampler rounds and limits its shots."""
        quirks = Quirks(self._sampler, self._backend, self.min_shots)
        quirks.calibrated, quirks.rationed = self._return_home, self.rationed
        # Twirling a measurement within the preparation changes the state.
        quirks.keeps_measure = "measure" in self.root.circuit.count_ops()
        return quirks

    def seconds(self, usage: Usage) -> float:
        """The QPU time, without waiting in queues."""
        each = self.quirks().shot_seconds(self.root.circuit)
        return JOB_SECONDS * usage.jobs + each * usage.shots

    def job_shots(self) -> int:
        """The most shots of one job."""
        return self.quirks().job_shots(self.root.circuit)

    def runner(self, journal: Journal, caps: Allowance) -> Runner:
        """What answers the batches of one learner call."""
        root, objection = self.root, None
        if stored := _stored_root(journal):
            root, objection = self._on_todays_device(stored, journal)
        elif self._uncompilable is not None:
            raise self._uncompilable
        quirks = self.quirks()
        # Earlier releases calibrated the readout with the sampler's twirling on.
        quirks.keeps_measure |= any(entry.version < 3 and entry.paid for entry in journal.entries)
        # Options may have changed since the source was made.
        quirks.check_options(root.circuit)
        compiler = self._compiler(root, quirks)
        engine: Simulator | Jobs
        if self._sampler is not None:
            engine = Jobs(self._sampler, quirks, journal, root.circuit.num_clbits)
        else:
            engine = self.simulator if root is self.root else self._simulator_for(root)
        return Runner(journal, compiler, engine, quirks, caps, self._mixed, objection=objection)

    def _dead_parts(self, root: Segment) -> set[device.Part]:
        if (target := routed_target(self._backend)) is None:
            return set()
        wires = root.places[: self.num_qubits]
        return device.dead_parts_under(root.circuit, wires, target)

    def _on_todays_device(
        self, root: Segment, journal: Journal
    ) -> tuple[Segment, ExecutionError | None]:
        """A stored layout without the ancillas that have died, and why it cannot run, if so."""
        if (target := routed_target(self._backend)) is None:
            return root, None
        home, dead = root.places[: self.num_qubits], self._dead_parts(root)
        # Version 1 does not say which parts were dead from the start.
        known = set(map(tuple, journal.header["compiled"].get("dead", dead)))
        unread = {(wire,) for wire in home if not target.instruction_supported("measure", (wire,))}
        lost = device.describe(unread | (dead - known)) or device.misfit(root.circuit, target)
        if lost:
            return root, ExecutionError(
                f"the stored run needs {lost}, now out of service. Other qubits would hold another "
                "noisy state, so wait until the device has recovered, or start a new checkpoint"
            )
        if dead != self._dead_parts(self.root):
            _warn_of_dead_parts(dead)
        working = device.working_qubits(target, home) or root.places
        spare = [qubit for qubit in root.places[self.num_qubits :] if qubit in working]
        if len(home) + len(spare) < len(root.places):
            root = dataclasses.replace(root, places=(*home, *spare))
        return root, None

    @functools.cached_property
    def simulator(self) -> Simulator:
        """The default simulator, which keeps the prepared state from call to call."""
        return self._simulator_for(self.root)

    def _simulator_for(self, root: Segment) -> Simulator:
        model = self._noise_model
        if model is None and self._backend is not None:
            model = self._backend.target
        noise = None if model is None else Noise(model)
        return Simulator(root, self.num_qubits, noise, self._executor)


def _has_annotations(circuit: QuantumCircuit) -> bool:
    operations = [item.operation for item in circuit.data if item.is_control_flow()]
    return any(
        (isinstance(operation, BoxOp) and operation.annotations)
        or any(map(_has_annotations, operation.blocks))
        for operation in operations
    )


def _warn_of_dead_parts(parts: set[device.Part]) -> None:
    if parts:
        warnings.warn(
            f"the circuit is laid over {device.describe(parts)}, which the backend reports as "
            "dead. It will not prepare the state that is meant",
            stacklevel=4,
        )


def _stored_root(journal: Journal) -> Segment | None:
    """The layout of an earlier call. Today's calibration data might choose other qubits."""
    compiled = journal.header.get("compiled")
    if not isinstance(compiled, dict):
        return None
    try:
        (circuit,) = qpy.load(io.BytesIO(expand(compiled["qpy"], MAX_CIRCUIT_BYTES)))
        places = tuple(map(int, compiled["places"]))
    except Exception as error:
        raise CheckpointError(
            f"the compiled circuit in {journal.name} cannot be read: {error}"
        ) from None
    return Segment(None, circuit, tuple(range(circuit.num_qubits)), places)


def _gate_set(
    sampler: BaseSamplerV2 | None, backend: BackendV2 | None, noise_model: NoiseModel | None
) -> frozenset[str]:
    """The gates of circuits that need no routing."""
    if backend is not None:
        # A provider's own gates are reached through the equivalences that it registers.
        native = frozenset(backend.operation_names)
        return native & STANDARD_GATES if isinstance(backend, AerSimulator) else native
    if noise_model is None:
        return SIMULATOR_GATES if sampler is None else STANDARD_GATES
    # With errors on no gate, nothing is gained by rewriting the circuit.
    if set(noise_model.noise_instructions) <= {"measure", "reset"}:
        return SIMULATOR_GATES
    gates = frozenset(noise_model.basis_gates) & {*STANDARD_OPERATIONS, "unitary"}
    # A model may list only the gates that have errors.
    for needed in (UGate(1, 2, 3), CXGate()):
        probe = QuantumCircuit(2)
        probe.append(needed, range(needed.num_qubits))
        try:
            translate(probe, gates)
        except ValueError:
            gates |= {needed.name}
    return gates
