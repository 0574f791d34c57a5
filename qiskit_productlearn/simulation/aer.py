"""The calls into Aer: evolve a state, and sample it. Workers of an executor run these."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import CircuitInstruction, Instruction, Measure, ParameterVector
from qiskit.circuit.library import UGate
from qiskit_aer import AerSimulator
from qiskit_aer.library import SaveDensityMatrix, SaveMatrixProductState, SaveStatevector

from qiskit_productlearn.compilation.preparation import unused_name
from qiskit_productlearn.simulation.sampling import sample_density, sample_vector

# Aer's fast MPS sampling keeps the probability of the whole string, which underflows at 2⁻¹⁰⁷⁴
# and then silently gives ones.
FAST_MPS_SAMPLING_QUBITS = 1020
# The weight that an MPS may drop at a cut: rounding noise, which would only inflate the bonds.
MPS_TRUNCATION = 1e-14
# From about this bond dimension on, LAPACK's SVD is faster than Aer's own: 4 times at 128.
LAPACK_BOND = 16
# From here on, Aer is slower to sample a state vector than a few matrix products are.
DIRECT_VECTOR_QUBITS = 15
# Aer seeds shot k of setting j with seed + 2113·j + k, so longer settings would share their noise.
SEED_STRIDE = 2113


class Method(enum.StrEnum):
    """Aer's names for its simulation methods."""

    VECTOR = "statevector"
    MPS = "matrix_product_state"
    DENSITY = "density_matrix"


@dataclass(frozen=True, eq=False)
class State:
    """A state of ``width`` qubits in Aer's own form. With width 0 there is no data."""

    method: Method
    width: int = 0
    data: Any = None

    @property
    def bonds(self) -> np.ndarray:
        """The bond dimensions of an MPS."""
        return np.array([len(weights) for weights in self.data[1]] if self.width else [])

    @property
    def nbytes(self) -> int:
        """About the memory that the data take."""
        if self.method == Method.MPS:
            return int(np.sum(32 * self.bonds**2 + 400))
        return self.data.nbytes if self.width else 0


@dataclass(frozen=True, eq=False)
class Task:
    """Apply ``circuit`` to a state, then measure the qubits ``wires`` in each of ``bases``.

    Attributes:
        by_shot: Whether ``circuit`` acts differently in each shot.
        threads: The most threads that Aer may use; 0 allows every core.
    """

    circuit: QuantumCircuit
    wires: list[int]
    bases: np.ndarray
    shots: int
    seed: int
    by_shot: bool
    threads: int


def evolve(state: State, circuit: QuantumCircuit, threads: int = 0) -> State:
    """The state after ``circuit``, which must act the same in every shot. New qubits start at 0."""
    width = circuit.num_qubits
    save = {
        Method.VECTOR: SaveStatevector,
        Method.MPS: SaveMatrixProductState,
        Method.DENSITY: SaveDensityMatrix,
    }[state.method]
    whole = _starting_from(state, circuit)
    whole.append(save(width, label="state"), whole.qubits)
    (result,) = _run(
        state.method, whole, None, shots=1, max_parallel_threads=threads, mps_lapack=True
    )
    return State(state.method, width, result["state"])


def is_drawn_directly(method: Method, width: int) -> bool:
    """Whether outcomes are drawn from the state that Aer computed, and not by Aer itself."""
    return method == Method.DENSITY or (method == Method.VECTOR and width >= DIRECT_VECTOR_QUBITS)


def sample(state: State, task: Task) -> np.ndarray:
    """The (settings, shots, wires) outcomes of ``task``."""
    if not task.by_shot and is_drawn_directly(state.method, task.circuit.num_qubits):
        if task.circuit.data or task.circuit.num_qubits > state.width:
            state = evolve(state, task.circuit, task.threads)
        rng = np.random.default_rng(task.seed)
        draw = sample_density if state.method == Method.DENSITY else sample_vector
        return draw(state.data, task.wires, task.bases, task.shots, rng)
    circuit = _starting_from(state, task.circuit)
    offset, width = circuit.num_clbits, circuit.num_qubits
    up, down = task.bases[..., 0].T, task.bases[..., 1].T
    values = np.concatenate([-2 * np.arctan2(abs(down), abs(up)), -np.angle(down * up.conj())])
    # Aer binds parameters quickly, but setting them up costs more than a single setting's gates.
    angles = ParameterVector("basis", len(values)) if len(task.bases) > 1 else values[:, 0]
    qubits = circuit.qubits
    for column, wire in enumerate(task.wires):
        turn = UGate(angles[column], 0, angles[len(task.wires) + column])
        circuit._append(CircuitInstruction(turn, (qubits[wire],)))
    # Every qubit is measured: only then does Aer use its fast MPS sampling.
    readout = ClassicalRegister(width, unused_name("meas", circuit))
    circuit.add_register(readout)
    for qubit, clbit in zip(qubits, readout, strict=True):
        circuit._append(CircuitInstruction(Measure(), (qubit,), (clbit,)))
    fast = width <= FAST_MPS_SAMPLING_QUBITS
    results = _run(
        state.method,
        circuit,
        [dict(zip(angles, values.tolist(), strict=True))] if len(task.bases) > 1 else None,
        shots=task.shots,
        memory=True,
        seed_simulator=task.seed,
        max_parallel_threads=task.threads,
        max_parallel_experiments=task.threads,
        mps_sample_measure_algorithm="mps_probabilities" if fast else "mps_apply_measure",
        # Fusing gates anew for each setting or shot pays only for many gates on a vector.
        fusion_enable=state.method == Method.VECTOR and len(task.circuit.data) > 2 * width,
        mps_lapack=state.method == Method.MPS and state.bonds.max(initial=1) >= LAPACK_BOND,
    )
    digits = 2 * -(-circuit.num_clbits // 8)
    text = "".join([word[2:].zfill(digits) for result in results for word in result["memory"]])
    packed = np.frombuffer(bytes.fromhex(text), np.uint8).reshape(len(results), task.shots, -1)
    bits = np.unpackbits(packed[..., ::-1], axis=-1, bitorder="little").view(bool)
    return bits.take(offset + np.array(task.wires), axis=-1)


def _starting_from(state: State, circuit: QuantumCircuit) -> QuantumCircuit:
    if not state.width:
        return circuit.copy()
    whole = circuit.copy_empty_like()
    # Aer's own classes for this would check the whole state again for every circuit.
    load = Instruction(f"set_{state.method}", circuit.num_qubits, 0, [])
    load._params = [_widened(state, circuit.num_qubits)]
    whole._append(CircuitInstruction(load, whole.qubits))
    for item in circuit.data:
        whole._append(item)
    return whole


def _widened(state: State, width: int) -> Any:
    """The data of ``state`` with further qubits in ``|0⟩``."""
    extra = width - state.width
    if not extra:
        return state.data
    if state.method != Method.MPS:
        return np.pad(state.data, (0, 2**width - 2**state.width))
    tensors, weights = state.data
    zero = (np.ones((1, 1), dtype=complex), np.zeros((1, 1), dtype=complex))
    return [*tensors, *[zero] * extra], [*weights, *[np.ones(1)] * extra]


def _run(method: Method, circuit: QuantumCircuit, binds: Any, **options: Any) -> list[Any]:
    simulator = AerSimulator(
        method=method.value,
        enable_truncation=False,
        matrix_product_state_truncation_threshold=MPS_TRUNCATION,
        # Sizes are checked beforehand, and Aer's own guess refuses many small MPS.
        max_memory_mb=-1,
    )
    # ``run`` would hand this call to one thread that all of Aer shares. That queues a thread
    # pool's work, and hangs in a forked process.
    output = simulator._execute_circuits_job([circuit], binds, options, format_result=False)
    if not output["success"]:
        raise RuntimeError(f"Aer could not simulate the circuit: {output['status']}")
    return [result["data"] for result in output["results"]]
