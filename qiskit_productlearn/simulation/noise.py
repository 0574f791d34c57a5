"""Turn a noise model into explicit channels, so that simulations may renumber and reuse states."""

from __future__ import annotations

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate, Instruction
from qiskit.circuit.library import SXGate
from qiskit.quantum_info import Kraus
from qiskit.transpiler import Target
from qiskit_aer.noise import NoiseModel
from qiskit_aer.noise.device import basic_device_gate_errors

from qiskit_productlearn.circuits.rotations import basis_angles


class Noise:
    """The errors of a noise model, or of a device's ``target``.

    A target's gate errors are built on first use: a large device's whole model takes many seconds.
    """

    def __init__(self, model: NoiseModel | Target) -> None:
        self._target = model if isinstance(model, Target) else None
        self._built: dict[tuple[str, tuple[int, ...]], Any] = {}
        self._channels: dict[str, Instruction] = {}
        if isinstance(model, Target):
            readouts = _part(model, "measure", list(model["measure"]))
            device = SimpleNamespace(
                version=2, operation_names=["measure"], target=readouts, dt=model.dt
            )
            model = NoiseModel.from_backend(device)
        self._model = model

    def insert(self, circuit: QuantumCircuit, physical: Sequence[int]) -> QuantumCircuit:
        """``circuit`` with each error as an instruction; its qubit i is ``physical[i]``."""
        noisy = circuit.copy_empty_like()
        place = dict(zip(circuit.qubits, physical, strict=True))
        for item in circuit.data:
            operation, qubits = item.operation, tuple(place[qubit] for qubit in item.qubits)
            if item.is_control_flow():
                blocks = [self.insert(block, qubits) for block in operation.blocks]
                item = item.replace(operation=operation.replace_blocks(blocks))
            # Aer looks a labelled gate up by its label.
            name = (isinstance(operation, Gate) and operation.label) or item.name
            steps = [item]
            if (error := self._error(name, qubits)) is not None:
                channel = CircuitInstruction(
                    error.to_instruction(), item.qubits[: error.num_qubits]
                )
                steps.insert(0 if name == "measure" else 1, channel)
            if name == "measure" and (misread := self._readout_error(qubits[0])) is not None:
                steps.append(CircuitInstruction(misread.to_instruction(), (), item.clbits))
            for step in steps:
                noisy._append(step)
        return noisy

    def relax(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Add the relaxation during the delays of a circuit on physical qubits."""
        passes = self._model._pass_manager()
        return passes.run(circuit) if passes and "delay" in circuit.count_ops() else circuit

    def measurement(self, bases: np.ndarray, wires: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Ideal bases and bit flips that together equal the noisy measurement in ``bases``.

        The two outcomes of a noisy single-qubit measurement have operators E and 1 − E. It
        therefore equals a sharp measurement in the eigenbasis of E, followed by random flips.

        Returns:
            The sharp bases, and the (settings, wires, 2) chances that a 0 and a 1 are flipped.
        """
        angles = basis_angles(bases).reshape(*bases.shape)
        effects = np.empty((*bases.shape, 2), dtype=complex)
        sx = SXGate().to_matrix()
        for column, qubit in enumerate(wires):
            misread = self._readout_error(qubit)
            reads_zero = [1, 0] if misread is None else misread.probabilities[:, 0]
            effect = self._before("measure", qubit, np.diag(reads_zero))
            for angle in angles[:, column].T[::-1]:
                effect = self._before(
                    "rz", qubit, sx.conj().T @ self._before("sx", qubit, effect) @ sx
                )
                phases = np.exp(1j * angle[:, None] * [0, 1])
                effect = phases.conj()[:, :, None] * effect * phases[:, None, :]
            effects[:, column] = effect
        values, vectors = np.linalg.eigh(effects)
        flips = np.stack([1 - values[..., 1], values[..., 0]], axis=-1)
        return vectors[..., 1], flips

    def _before(self, name: str, qubit: int, effect: np.ndarray) -> np.ndarray:
        """The operator ``effect`` as seen from before the error of gate ``name``."""
        error = self._error(name, (qubit,))
        if error is None:
            return effect
        if error.id not in self._channels:
            self._channels[error.id] = Kraus(error).to_instruction()
        kraus = np.array(self._channels[error.id].params)
        adjoint = np.einsum("kai,kbj->abij", kraus.conj(), kraus)
        return np.tensordot(effect, adjoint, 2)

    def _error(self, name: str, qubits: tuple[int, ...]) -> Any:
        if self._target is not None and self._target.instruction_supported(name, qubits):
            if (name, qubits) not in self._built:
                known = qubits in self._target[name] and name != "measure"
                part = _part(self._target, name, [qubits]) if known else None
                errors = basic_device_gate_errors(target=part) if part else []
                self._built[name, qubits] = errors[0][2] if errors else None
            return self._built[name, qubits]
        local = self._model._local_quantum_errors.get(name, {})
        return local.get(qubits, self._model._default_quantum_errors.get(name))

    def _readout_error(self, qubit: int) -> Any:
        return self._model._local_readout_errors.get((qubit,), self._model._default_readout_error)


def _part(target: Target, name: str, places: list[tuple[int, ...]]) -> Target:
    """A target with the one instruction ``name``, on ``places`` only."""
    part = Target(num_qubits=target.num_qubits, dt=target.dt)
    part.qubit_properties = target.qubit_properties
    properties = {qubits: target[name][qubits] for qubits in places}
    part.add_instruction(target.operation_from_name(name), properties, name=name)
    return part
