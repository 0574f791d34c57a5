"""Where the copies of the state come from."""

from __future__ import annotations

import contextlib
import functools
import io
import json
import os
import secrets
import warnings
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, qpy
from qiskit.circuit import Qubit
from qiskit.circuit.library import CXGate, UGate
from qiskit.passmanager import BasePassManager
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel

from qiskit_productlearn._checks import check_count
from qiskit_productlearn._parallel import check_executor
from qiskit_productlearn.checkpoints import file as files
from qiskit_productlearn.checkpoints.file import CheckpointError, CheckpointFile, Line
from qiskit_productlearn.checkpoints.fingerprint import fingerprint, same
from qiskit_productlearn.checkpoints.journal import DAMAGE, MAX_CIRCUIT_BYTES, Journal, Measurements
from qiskit_productlearn.compilation.compiler import (
    STANDARD_GATES,
    Compiler,
    Segment,
    compile_preparation,
    routed_target,
    translate,
)
from qiskit_productlearn.compilation.preparation import STANDARD_OPERATIONS, prepare
from qiskit_productlearn.execution.jobs import ExecutionError, Jobs
from qiskit_productlearn.execution.runner import Runner
from qiskit_productlearn.execution.samplers import Quirks, is_fake, own_backend, sampler_for
from qiskit_productlearn.simulation.noise import Noise
from qiskit_productlearn.simulation.simulator import SIMULATOR_GATES, Simulator

# Operations after which the state differs from shot to shot.
RANDOM_OPERATIONS = frozenset({"measure", "reset", "kraus", "quantum_channel", "if_else"})


class StateSource:
    """Copies of the state that ``circuit`` prepares, on a simulator or a device.

    Final measurements are dropped. Resets, mid-circuit measurements, conditionals and noise make a
    mixed state, which every learner accepts.

    Args:
        circuit: The preparation, with every parameter bound.
        sampler: Runs the circuits; the state is then known only through its results. The default
            is Aer, or the sampler that fits ``backend``.
        backend: The device to compile for; by default the one that ``sampler`` names.
        qubits: The qubits to learn, in the order of the result, as positions in
            ``circuit.qubits`` or as ``Qubit`` objects; the others are traced out. The default is
            all, or the virtual qubits of a transpiled circuit in their final places.
        pass_manager: Compiles the preparation, once.
        noise_model: Noise for the default simulator. The circuit is rewritten in its basis gates.
        max_shots: The most shots that one learner call may use, calibration included.
        checkpoint: A file that records every job, from which the same call resumes.
        mitigate_readout: Calibrate each qubit's readout, and learn the state before readout.
        executor: A ``concurrent.futures.Executor`` or a Dask client for the default simulator.

    Attributes:
        num_qubits: The number of qubits to learn.
    """

    def __init__(
        self,
        circuit: QuantumCircuit,
        sampler: BaseSamplerV2 | None = None,
        *,
        backend: BackendV2 | None = None,
        qubits: Iterable[int | Qubit] | None = None,
        pass_manager: PassManager | None = None,
        noise_model: NoiseModel | None = None,
        max_shots: int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        mitigate_readout: bool = False,
        executor: Executor | None = None,
    ) -> None:
        _check_type("sampler", sampler, BaseSamplerV2)
        _check_type("backend", backend, BackendV2)
        _check_type("pass_manager", pass_manager, BasePassManager)
        _check_type("noise_model", noise_model, NoiseModel)
        _check_type("checkpoint", checkpoint, str, os.PathLike)
        _check_type("mitigate_readout", mitigate_readout, bool, np.bool_)
        check_executor(executor)
        if max_shots is not None:
            check_count("max_shots", max_shots)
        if sampler is not None and noise_model is not None:
            raise ValueError("noise_model is for the default simulator: give it to your sampler")
        self.max_shots = None if max_shots is None else int(max_shots)
        self.mitigate_readout = bool(mitigate_readout)
        self.checkpoint = None if checkpoint is None else Path(checkpoint).expanduser().absolute()
        if self.checkpoint is not None and self.checkpoint.is_dir():
            raise ValueError(f"checkpoint must be a file, and {self.checkpoint} is a directory")

        if sampler is not None and backend is None and routed_target(own_backend(sampler)):
            backend = own_backend(sampler)
        if sampler is None and backend is not None and noise_model is None and not is_fake(backend):
            sampler = sampler_for(backend)
        if sampler is not None and executor is not None:
            warnings.warn("executor is unused: it serves the default simulator only", stacklevel=2)
        self._sampler = sampler
        self._backend = backend
        self._noise_model = noise_model
        self._executor = executor

        self._preparation = prepare(circuit, qubits)
        self.num_qubits = len(self._preparation.qubits)
        self._gates = _gate_set(sampler, backend, noise_model)
        self._root = compile_preparation(self._preparation, self._gates, backend, pass_manager)
        self._mixed = not RANDOM_OPERATIONS.isdisjoint(self._root.circuit.count_ops())
        if self._mixed and self._quirks().pure_only:
            raise ValueError(
                "StatevectorSampler cannot sample the mixed state that resets or mid-circuit "
                "measurements make: leave the sampler out, to run on Aer"
            )
        if sampler is None and circuit.num_vars:
            raise ValueError(
                "Aer cannot run the circuit's classical variables: keep the values in registers"
            )
        self._quirks().check_options()
        self._latest: Journal | None = None
        self._unfinished: dict[str, Journal] = {}

    def __repr__(self) -> str:
        sampler = "Aer" if self._sampler is None else type(self._sampler).__name__
        device = "" if self._backend is None else f" for {self._backend.name}"
        return f"<StateSource of {self.num_qubits} qubits on {sampler}{device}>"

    def measurements(self) -> Measurements:
        """The raw records of the latest learner call, whether or not it finished."""
        return self._latest_journal().measurements()

    def save_checkpoint(self, path: str | os.PathLike[str]) -> None:
        """Write the latest learner call to a new checkpoint file, whether or not it finished."""
        journal = self._latest_journal()
        with contextlib.closing(CheckpointFile(Path(path).expanduser())) as file:
            if file.lines:
                raise CheckpointError(f"{file.path} already holds a run: choose another name")
            file.append(journal.lines)

    def _latest_journal(self) -> Journal:
        if self._latest is None:
            raise ValueError("no learner has run on this source yet")
        return self._latest

    def _quirks(self) -> Quirks:
        return Quirks(self._sampler, self._backend)

    @functools.cached_property
    def _simulator(self) -> Simulator:
        return self._simulator_for(self._root)

    def _simulator_for(self, root: Segment) -> Simulator:
        model = self._noise_model
        if model is None and self._backend is not None:
            model = self._backend.target
        noise = None if model is None else Noise(model)
        return Simulator(root, self.num_qubits, noise, self._executor)

    @contextlib.contextmanager
    def _open(
        self, seed: int | np.random.Generator | None, problem: Mapping[str, object]
    ) -> Iterator[Runner]:
        """Start a learner call, or resume the same one."""
        key = json.dumps(problem, sort_keys=True, default=lambda value: value.tolist())
        journal = self._unfinished.get(key)
        if journal is not None and _other_seed(journal, seed):
            journal = None
        with contextlib.ExitStack() as stack:
            if self.checkpoint is not None:
                file = stack.enter_context(contextlib.closing(CheckpointFile(self.checkpoint)))
                journal = self._attach(file, journal, seed, key)
            journal = journal or Journal(self._header(seed, key))
            self._latest = self._unfinished[key] = journal
            try:
                yield self._runner(journal)
            except BaseException as error:
                self._explain(error, journal)
                raise
            finally:
                journal.file = None
        del self._unfinished[key]

    def _runner(self, journal: Journal) -> Runner:
        root = self._stored_root(journal.header) or self._root
        compiler = Compiler(root, self._gates, routed_target(self._backend), self.mitigate_readout)
        quirks = self._quirks()
        engine: Simulator | Jobs
        if self._sampler is not None:
            engine = Jobs(self._sampler, quirks, journal)
        else:
            engine = self._simulator if root is self._root else self._simulator_for(root)
        return Runner(journal, compiler, engine, quirks, self.max_shots, self._mixed)

    def _header(self, seed: int | np.random.Generator | None, problem: str) -> Line:
        if isinstance(seed, np.random.Generator):
            seed = int(seed.integers(2**63))
        return {
            "format": files.FORMAT,
            "version": files.FORMAT_VERSION,
            "run": secrets.token_hex(4),
            # As text, because many JSON readers round large integers.
            "seed": str(secrets.randbits(63) if seed is None else seed),
            "problem": json.loads(problem),
            "source": self._identity,
            "compiled": self._compiled if routed_target(self._backend) else None,
        }

    def _identity(self) -> Line:
        """What decides which state is being measured."""
        return {
            "circuit": fingerprint(self._preparation.circuit),
            "noise_model": fingerprint(self._noise_model),
            "qubits": list(self._preparation.qubits),
            "backend": None if self._backend is None else self._backend.name,
            "mitigate_readout": self.mitigate_readout,
        }

    def _compiled(self) -> Line:
        buffer = io.BytesIO()
        qpy.dump(self._root.circuit, buffer)
        return {"qpy": files.compress(buffer.getvalue()), "places": self._root.places}

    def _stored_root(self, header: Line) -> Segment | None:
        """The layout of an earlier call. Today's calibration data might choose other qubits."""
        compiled = header.get("compiled")
        if not isinstance(compiled, dict):
            return None
        try:
            (circuit,) = qpy.load(io.BytesIO(files.expand(compiled["qpy"], MAX_CIRCUIT_BYTES)))
            places = tuple(map(int, compiled["places"]))
        except Exception as error:
            raise CheckpointError(
                f"the compiled circuit in {self.checkpoint} cannot be read: {error}"
            ) from None
        return Segment(None, circuit, tuple(range(circuit.num_qubits)), places)

    def _attach(
        self,
        file: CheckpointFile,
        in_memory: Journal | None,
        seed: int | np.random.Generator | None,
        problem: str,
    ) -> Journal:
        """The journal of a checkpoint file, which then receives every new line."""
        if file.lines:
            journal = Journal.load(file.lines, file.path)
            self._check_belongs(journal, seed, problem)
            # Memory is ahead of the file after a failed write, and has the live jobs.
            if in_memory and in_memory.continues(journal):
                journal = in_memory
        else:
            journal = Journal(self._header(seed, problem))
        file.append(journal.lines[len(file.lines) :])
        journal.file = file
        return journal

    def _check_belongs(self, journal: Journal, seed: object, problem: str) -> None:
        stored, asked = journal.header["problem"], json.loads(problem)
        differences = [
            f"{name}={stored.get(name)!r:.60}, not {asked.get(name)!r:.60}"
            for name in (
                ["learner"] if stored.get("learner") != asked.get("learner") else stored | asked
            )
            if stored.get(name) != asked.get(name)
        ]
        if _other_seed(journal, seed):
            differences.append(f"seed={journal.header['seed']}, not {seed}")
        try:
            for name, value in self._identity().items():
                old = journal.header["source"][name]
                if name in ("circuit", "noise_model"):
                    differences += [] if same(old, value) else [f"a different {name}"]
                elif old != value:
                    differences.append(f"{name}={old!r:.60}, not {value!r:.60}")
        except DAMAGE as error:
            raise CheckpointError(f"{self.checkpoint} is damaged in line 1: {error!r}") from None
        if differences:
            raise CheckpointError(
                f"{self.checkpoint} belongs to a run with {'; '.join(differences)}. "
                "Repeat that call to resume it, or choose another checkpoint"
            )

    def _explain(self, error: BaseException, journal: Journal) -> None:
        """Tell the user where the measured data are."""
        paid = self._sampler is not None or self.checkpoint is not None
        if not (
            isinstance(error, ExecutionError) or (paid and any(e.jobs for e in journal.entries))
        ):
            return
        shots = sum(entry.usage.shots for entry in journal.entries)
        if self.checkpoint is None or isinstance(error, OSError):
            advice = (
                f"The {shots:,} shots so far are kept in this StateSource: repeat the call with it "
                "to resume, or write them to a file with its save_checkpoint(path)"
            )
        else:
            advice = (
                f"The {shots:,} shots so far are in {self.checkpoint}: repeat the call to resume"
            )
        if isinstance(error, ExecutionError):
            error.args = (f"{error}. {advice}",)
        else:
            error.add_note(advice)


def _check_type(name: str, value: object, *kinds: type) -> None:
    if value is not None and not isinstance(value, kinds):
        hint = " (a backend goes in backend=)" if isinstance(value, BackendV2) else ""
        raise TypeError(f"{name} must be a {kinds[0].__name__}, got {type(value).__name__}{hint}")


def _other_seed(journal: Journal, seed: Any) -> bool:
    """A generator has moved on since the first call, so only an integer can contradict it."""
    return isinstance(seed, int | np.integer) and seed != int(journal.header["seed"])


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
