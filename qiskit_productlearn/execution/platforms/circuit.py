"""A Qiskit circuit on the default simulator, a sampler or a device."""

from __future__ import annotations

import functools
import io
import warnings
from collections.abc import Iterable
from concurrent.futures import Executor

from qiskit import QuantumCircuit, qpy
from qiskit.circuit import Qubit
from qiskit.circuit.library import CXGate, UGate
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel

from qiskit_productlearn.checkpoints.file import CheckpointError, Line, compress, expand
from qiskit_productlearn.checkpoints.fingerprint import fingerprint
from qiskit_productlearn.checkpoints.journal import MAX_CIRCUIT_BYTES, Journal
from qiskit_productlearn.compilation.compiler import (
    STANDARD_GATES,
    Compiler,
    Segment,
    compile_preparation,
    routed_target,
    translate,
)
from qiskit_productlearn.compilation.coupling import is_routed, shared_gates
from qiskit_productlearn.compilation.preparation import STANDARD_OPERATIONS, prepare
from qiskit_productlearn.execution.jobs import Jobs
from qiskit_productlearn.execution.platforms.interface import Platform
from qiskit_productlearn.execution.runner import Runner
from qiskit_productlearn.execution.samplers import Quirks, is_fake, own_backend, sampler_for
from qiskit_productlearn.protocol.batch import Usage
from qiskit_productlearn.protocol.run import Coupling
from qiskit_productlearn.simulation.noise import Noise
from qiskit_productlearn.simulation.simulator import SIMULATOR_GATES, Simulator

# Operations after which the state differs from shot to shot.
RANDOM_OPERATIONS = frozenset({"measure", "reset", "kraus", "quantum_channel", "if_else"})
# IBM's rough figure for loading a job, which is billed as QPU time.
JOB_SECONDS = 2.0


class CircuitPlatform(Platform):
    """The arguments are those of :class:`StateSource`.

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
    ) -> None:
        if sampler is not None and backend is None and routed_target(own_backend(sampler)):
            backend = own_backend(sampler)
        if sampler is None and backend is not None and noise_model is None and not is_fake(backend):
            sampler = sampler_for(backend)
        if sampler is not None and executor is not None:
            warnings.warn("executor is unused: it serves the default simulator only", stacklevel=3)
        self._sampler = sampler
        self._backend = backend
        self._noise_model = noise_model
        self._executor = executor
        self._return_home = mitigate_readout
        self.paid = sampler is not None
        self.name = "Aer" if sampler is None else type(sampler).__name__
        self.name += "" if backend is None else f" for {backend.name}"

        self.preparation = prepare(circuit, qubits)
        self.num_qubits = len(self.preparation.qubits)
        self._routed = is_routed(circuit)
        self._gates = _gate_set(sampler, backend, noise_model)
        self.root = compile_preparation(self.preparation, self._gates, backend, pass_manager)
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
        self.quirks().check_options()

    def identity(self) -> Line:
        """What decides which state is being measured."""
        return {
            "circuit": fingerprint(self.preparation.circuit),
            "noise_model": fingerprint(self._noise_model),
            "qubits": list(self.preparation.qubits),
            "backend": None if self._backend is None else self._backend.name,
        }

    def compiled(self) -> Line | None:
        """The preparation as it is laid out on a device."""
        if routed_target(self._backend) is None:
            return None
        buffer = io.BytesIO()
        qpy.dump(self.root.circuit, buffer)
        return {"qpy": compress(buffer.getvalue()), "places": self.root.places}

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
        return Quirks(self._sampler, self._backend)

    def seconds(self, usage: Usage) -> float:
        """The QPU time, without waiting in queues."""
        each = self.quirks().shot_seconds(self.root.circuit)
        return JOB_SECONDS * usage.jobs + each * usage.shots

    def job_shots(self) -> int:
        """The most shots of one job."""
        return self.quirks().job_shots(self.root.circuit)

    def runner(self, journal: Journal, max_shots: int | None) -> Runner:
        """What answers the batches of one learner call."""
        root = _stored_root(journal) or self.root
        compiler = Compiler(root, self._gates, routed_target(self._backend), self._return_home)
        quirks = self.quirks()
        engine: Simulator | Jobs
        if self._sampler is not None:
            engine = Jobs(self._sampler, quirks, journal)
        else:
            engine = self.simulator if root is self.root else self._simulator_for(root)
        return Runner(journal, compiler, engine, quirks, max_shots, self._mixed)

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


def _stored_root(journal: Journal) -> Segment | None:
    """The layout of an earlier call. Today's calibration data might choose other qubits."""
    compiled = journal.header.get("compiled")
    if not isinstance(compiled, dict):
        return None
    try:
        (circuit,) = qpy.load(io.BytesIO(expand(compiled["qpy"], MAX_CIRCUIT_BYTES)))
        places = tuple(map(int, compiled["places"]))
    except Exception as error:
        path = journal.file.path if journal.file else "the checkpoint"
        raise CheckpointError(f"the compiled circuit in {path} cannot be read: {error}") from None
    return Segment(None, circuit, tuple(range(circuit.num_qubits)), places)


def _gate_set(
    sampler: BaseSamplerV2 | None, backend: BackendV2 | None, noise_model: NoiseModel | None
) -> frozenset[str]:
    """The gates of circuits that need no routing."""
    if backend is not None:
        native = frozenset(backend.operation_names).intersection(STANDARD_OPERATIONS)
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
