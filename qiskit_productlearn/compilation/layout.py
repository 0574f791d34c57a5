"""Choose the physical qubits of a circuit and its ancillas, among a device's working parts."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeAlias

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager, Target, generate_preset_pass_manager

from qiskit_productlearn.compilation import device
from qiskit_productlearn.compilation.preparation import (
    blank_circuit,
    unused_name,
)

# Compilation is the same in every run, whatever the learner's seed.
TRANSPILER_SEED = 0
OPTIMIZATION_LEVEL = 2

# A circuit on physical qubits, and where each of its former qubits ends up.
LaidOut: TypeAlias = tuple[QuantumCircuit, list[int]]


def routed_target(backend: BackendV2 | None) -> Target | None:
    """The target of a backend whose qubits are not all coupled."""
    if backend is None or backend.target.build_coupling_map() is None:
        return None
    return backend.target


def target_around(target: Target, home: Sequence[int]) -> Target:
    """The working parts that join the qubits ``home``, or all of ``target`` if there are none."""
    qubits = device.working_qubits(target, home)
    return device.working_target(target, qubits) if qubits else target


def on_working_parts(lay_out: Callable[[Target], LaidOut], width: int, target: Target) -> LaidOut:
    """The transpiler takes a dead coupler for a poor one, so it is shown none."""
    working = device.working_qubits(target)
    if width <= len(working):
        return lay_out(device.working_target(target, working))
    # A circuit of separate parts may still fit.
    dead = device.dead_parts(target)
    alive = {qubit for qubit in range(target.num_qubits) if (qubit,) not in dead}
    with contextlib.suppress(ValueError):
        compiled, places = lay_out(device.working_target(target, alive))
        if alive.issuperset(places):
            return compiled, places
    advice = f" (dead: {device.describe(dead)}). To use dead parts, pass a transpiled circuit"
    raise ValueError(
        f"the circuit needs {width} qubits, and the backend has only {len(working)} "
        f"that work and are joined by working couplers" + (advice if dead else "")
    )


def laid_out(
    circuit: QuantumCircuit, wires: list[int], translation: str | None, target: Target
) -> LaidOut:
    """Transpile with the wires measured, so that the layout avoids qubits that read out badly."""
    readout = ClassicalRegister(len(wires), unused_name("meas", circuit))
    measured = device.on_time_grid(circuit, target)
    measured.add_register(readout)
    # Without the barrier the transpiler would drop the phases before the measurements.
    measured.barrier(label=readout.name)
    measured.measure(wires, readout)
    try:
        compiled = preset_passes(target, translation_method=translation).run(measured)
    except QiskitError as error:
        raise ValueError(f"the circuit cannot be compiled for the backend: {error}") from error
    bare = blank_circuit(compiled.num_qubits, circuit)
    ours = set(readout)
    for item in compiled.data:
        if ours.isdisjoint(item.clbits) and (item.name, item.label) != ("barrier", readout.name):
            qubits = [bare.qubits[compiled.find_bit(qubit).index] for qubit in item.qubits]
            bare._append(item.replace(qubits=qubits))
    return bare, compiled.layout.final_index_layout()


def preset_passes(target: Target, level: int = OPTIMIZATION_LEVEL, **options: Any) -> PassManager:
    return generate_preset_pass_manager(
        level, target=target, seed_transpiler=TRANSPILER_SEED, **options
    )


def nearest_first(target: Target, home: Sequence[int], occupied: Collection[int]) -> list[int]:
    """The free qubits that are connected to ``home``, by their total distance from it."""
    coupling = target.build_coupling_map(filter_idle_qubits=False)
    distance = coupling.distance_matrix[list(home)].sum(axis=0)
    order = np.argsort(distance, kind="stable").tolist()
    return [qubit for qubit in order if qubit not in occupied and np.isfinite(distance[qubit])]
