"""An exact sampler for noiseless unitary circuits, for sweeps that Aer is too slow for.

Aer simulates a circuit again for every binding. Here it simulates the unparameterised part once, as
a matrix product state, and a compiled loop measures that state through the final rotations.
"""

from collections import OrderedDict
from dataclasses import dataclass

import numba
import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter, ParameterExpression
from qiskit.primitives import (
    BaseSamplerV2,
    BitArray,
    DataBin,
    PrimitiveJob,
    PrimitiveResult,
    SamplerPubResult,
)
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit_aer import AerSimulator
from qiskit_aer.library import SaveMatrixProductState

AER_GATES = ["u", "p", "rx", "ry", "rz", "h", "x", "sx", "cx", "cz", "swap", "rxx"]
# Schmidt values below this are rounding noise, and would only slow the sampling down.
SCHMIDT_FLOOR = 1e-7
# Shots that are sampled together: enough for fast matrix products, few enough to stay in cache.
CHUNK = 2048
CACHED_CIRCUITS = 32

# V with gate(θ) = V·rz(θ)·V†, up to a phase.
Z_AXIS = np.eye(2)
X_AXIS = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
Y_AXIS = np.array([[1, 1], [1j, -1j]]) / np.sqrt(2)
# Each parameterised gate as turns, in the order they act: (axis, position of the angle).
TURNS = {
    **dict.fromkeys(("rz", "p", "u1"), ((Z_AXIS, 0),)),
    "rx": ((X_AXIS, 0),),
    "ry": ((Y_AXIS, 0),),
    **dict.fromkeys(("u", "u3"), ((Z_AXIS, 2), (Y_AXIS, 0), (Z_AXIS, 1))),
}


def simulate(circuit: QuantumCircuit) -> list[np.ndarray]:
    """The state of a unitary circuit, as right-canonical (left, 2, right) tensors."""
    if unusable := {"reset", "measure", "initialize", "if_else"} & set(circuit.count_ops()):
        raise ValueError(f"only unitary circuits are supported, got {sorted(unusable)}")
    plain = transpile(circuit, basis_gates=AER_GATES, optimization_level=0)
    plain.append(SaveMatrixProductState(plain.num_qubits, label="state"), plain.qubits)
    simulator = AerSimulator(method="matrix_product_state", max_memory_mb=-1)
    simulator.set_max_qubits(plain.num_qubits)
    gammas, lambdas = simulator.run(plain, shots=1).result().data()["state"]
    tensors = [
        np.stack(gamma, axis=1) * weights
        for gamma, weights in zip(gammas, [*lambdas, 1.0], strict=True)
    ]
    # Aer's own canonical form is only approximate where Schmidt values are small.
    for site in range(len(tensors) - 1):
        q, r = np.linalg.qr(tensors[site].reshape(-1, tensors[site].shape[2]))
        tensors[site] = q.reshape(-1, 2, len(r))
        tensors[site + 1] = np.tensordot(r, tensors[site + 1], 1)
    for site in range(len(tensors) - 1, 0, -1):
        u, s, vh = np.linalg.svd(tensors[site].reshape(len(tensors[site]), -1), full_matrices=False)
        kept = s > SCHMIDT_FLOOR
        tensors[site] = vh[kept].reshape(kept.sum(), 2, -1)
        tensors[site - 1] = tensors[site - 1] @ (u * s)[:, kept]
    tensors[0] /= np.linalg.norm(tensors[0])
    return tensors


class FastSampler(BaseSamplerV2):
    """Samples circuits made of unitary gates, parameterised single-qubit gates, and measurements.

    One seed fixes a whole sequence of jobs, and every job gets fresh samples.
    """

    def __init__(self, seed: int | np.random.Generator | None = None) -> None:
        self._rng = np.random.default_rng(seed)

    def run(self, pubs, *, shots=None):
        pubs = [SamplerPub.coerce(pub, shots or 1024) for pub in pubs]
        result = PrimitiveResult([self._run_pub(pub) for pub in pubs], metadata={"version": 2})
        job = PrimitiveJob(lambda: result)
        job._submit()
        return job

    def _run_pub(self, pub: SamplerPub) -> SamplerPubResult:
        program = _compile(pub.circuit)
        values = pub.parameter_values.as_array(program.parameters).reshape(pub.size, -1)
        angles = values[:, program.columns] * program.slopes if values.size else values[..., None]
        bits = np.zeros((len(program.fixed) + 1, pub.size * pub.shots), dtype=np.bool_)
        unitaries = _unitaries(program.fixed, np.ascontiguousarray(angles))
        sample_chain(*program.state, unitaries, pub.shots, self._rng, bits)
        registers = {}
        for name, qubits in program.registers.items():
            packed = np.packbits(np.ascontiguousarray(bits[qubits].T), axis=1, bitorder="little")
            array = np.ascontiguousarray(packed[:, ::-1]).reshape(*pub.shape, pub.shots, -1)
            registers[name] = BitArray(array, len(qubits))
        return SamplerPubResult(DataBin(**registers, shape=pub.shape), {"shots": pub.shots})


@dataclass(frozen=True)
class _Program:
    """A circuit as a state and, on each qubit, fixed[0], rz, fixed[1], rz, …, fixed[-1].

    Attributes:
        state: All tensors in one flat array, and their bond dimensions.
        columns, slopes: The angle of an rz is a slope times the parameter in that column.
        registers: The qubit behind each classical bit; −1 is a bit that stays 0.
    """

    circuit: QuantumCircuit
    parameters: list
    state: tuple[np.ndarray, np.ndarray]
    fixed: np.ndarray
    columns: np.ndarray
    slopes: np.ndarray
    registers: dict[str, list[int]]


_programs: OrderedDict = OrderedDict()
_states: OrderedDict = OrderedDict()


def _cached(cache: OrderedDict, key, make):
    cache[key] = cache.pop(key) if key in cache else make()
    if len(cache) > CACHED_CIRCUITS:
        cache.popitem(last=False)
    return cache[key]


def _compile(circuit: QuantumCircuit) -> _Program:
    # A program keeps its circuit alive, so the id is not reused.
    return _cached(_programs, (id(circuit), len(circuit)), lambda: _split(circuit))


def _split(circuit: QuantumCircuit) -> _Program:
    index = {qubit: i for i, qubit in enumerate(circuit.qubits)}
    column = {parameter: i for i, parameter in enumerate(circuit.parameters)}
    fixed = [[np.eye(2)] for _ in index]
    angles = [[] for _ in index]
    body, measured, finished = [], {}, set()
    for gate in circuit.data:
        if gate.name in ("barrier", "delay"):
            continue
        wires = tuple(index[qubit] for qubit in gate.qubits)
        if gate.name == "measure":
            measured[gate.clbits[0]] = wires[0]
            finished.add(wires[0])
        elif finished.intersection(wires) or gate.name == "reset" or gate.clbits:
            raise ValueError(f"only unitary circuits are supported, got {gate.name} on {wires}")
        elif gate.is_parameterized():
            if gate.name not in TURNS:
                raise ValueError(f"the parameterised gate {gate.name} is not supported")
            chain = fixed[wires[0]]
            for axis, position in TURNS[gate.name]:
                parameter, slope, offset = _affine(gate.params[position])
                chain[-1] = np.diag([1, np.exp(1j * offset)]) @ axis.conj().T @ chain[-1]
                chain.append(axis)
                angles[wires[0]].append((column.get(parameter, 0), slope))
        elif not any(angles[wire] for wire in wires):
            body.append((gate, wires))
        elif len(wires) == 1:
            fixed[wires[0]][-1] = gate.matrix @ fixed[wires[0]][-1]
        else:
            raise ValueError(f"{gate.name} on {wires} follows a parameterised gate")

    depth = max(map(len, angles))
    table = np.array([row + [(0, 0.0)] * (depth - len(row)) for row in angles], dtype=float)
    table = table.reshape(len(index), depth, 2)
    key = (len(index), *((_identity(gate), wires) for gate, wires in body))
    return _Program(
        circuit,
        list(column),
        _cached(_states, key, lambda: _flat_state(len(index), body)),
        np.array([row + [np.eye(2)] * (depth + 1 - len(row)) for row in fixed], dtype=complex),
        table[..., 0].astype(int),
        table[..., 1],
        {register.name: [measured.get(bit, -1) for bit in register] for register in circuit.cregs},
    )


def _identity(gate) -> object:
    if gate.is_standard_gate():
        return (gate.name, *gate.params)
    # Other gates may share a name, so one without a matrix equals nothing.
    return object() if gate.matrix is None else gate.matrix.tobytes()


def _affine(angle) -> tuple[object, float, float]:
    """An angle as (parameter, slope, offset)."""
    if not isinstance(angle, ParameterExpression) or not angle.parameters:
        return None, 0.0, float(angle)
    if isinstance(angle, Parameter):
        return next(iter(angle.parameters)), 1.0, 0.0
    parameter, *others = angle.parameters
    slope = angle.gradient(parameter)
    if others or getattr(slope, "parameters", None):
        raise ValueError(f"the angle {angle} is not linear in one parameter")
    return parameter, complex(slope).real, float(angle.bind({parameter: 0}))


def _flat_state(num_qubits: int, body: list) -> tuple[np.ndarray, np.ndarray]:
    circuit = QuantumCircuit(num_qubits)
    for gate, wires in body:
        circuit.append(gate.operation, wires, copy=False)
    return flatten(simulate(circuit))


def flatten(tensors: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """All tensors in one array, and the bond dimensions, as compiled loops take them."""
    return np.concatenate([t.ravel() for t in tensors]), np.array([*map(len, tensors), 1])


@numba.njit(cache=True, fastmath=True)
def _unitaries(fixed, angles):
    result = np.empty((len(angles), len(fixed), 2, 2), dtype=np.complex128)
    for setting in range(len(angles)):
        for wire in range(len(fixed)):
            f = fixed[wire]
            a, b, c, d = f[0, 0, 0], f[0, 0, 1], f[0, 1, 0], f[0, 1, 1]
            for k in range(1, len(f)):
                angle = angles[setting, wire, k - 1]
                phase = complex(np.cos(angle), np.sin(angle))
                c, d = phase * c, phase * d
                a, c = f[k, 0, 0] * a + f[k, 0, 1] * c, f[k, 1, 0] * a + f[k, 1, 1] * c
                b, d = f[k, 0, 0] * b + f[k, 0, 1] * d, f[k, 1, 0] * b + f[k, 1, 1] * d
            u = result[setting, wire]
            u[0, 0], u[0, 1], u[1, 0], u[1, 1] = a, b, c, d
    return result


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def sample_chain(flat, bonds, unitaries, shots, rng, bits):
    """Fill (qubits, settings·shots) bits, one qubit after another.

    Shots with the same setting and the same outcomes so far share a node, which holds their
    normalised state on the bond.
    """
    vectors = np.empty(CHUNK * bonds.max(), dtype=np.complex128)
    products = np.empty(2 * len(vectors), dtype=np.complex128)
    chance = np.empty(2 * CHUNK)
    child = np.empty(2 * CHUNK, dtype=np.int64)
    for begin in range(0, bits.shape[1], CHUNK):
        end = min(begin + CHUNK, bits.shape[1])
        node_of = np.arange(begin, end) // shots - begin // shots
        nodes = node_of[-1] + 1
        setting, next_setting = np.arange(CHUNK) + begin // shots, np.empty(CHUNK, dtype=np.int64)
        vectors[:nodes] = 1
        offset = 0
        for site in range(len(bonds) - 1):
            left, right = bonds[site], bonds[site + 1]
            tensor = flat[offset : offset + 2 * left * right].reshape(left, 2 * right)
            offset += tensor.size
            branches = products[: nodes * 2 * right].reshape(nodes, 2 * right)
            np.dot(vectors[: nodes * left].reshape(nodes, left), tensor, branches)
            for node in range(nodes):
                s = setting[node]
                a, b = unitaries[s, site, 0, 0], unitaries[s, site, 0, 1]
                c, d = unitaries[s, site, 1, 0], unitaries[s, site, 1, 1]
                zero = one = 0.0
                for j in range(right):
                    x, y = branches[node, j], branches[node, right + j]
                    x, y = a * x + b * y, c * x + d * y
                    branches[node, j], branches[node, right + j] = x, y
                    zero += x.real**2 + x.imag**2
                    one += y.real**2 + y.imag**2
                chance[2 * node], chance[2 * node + 1] = zero, one
            child[: 2 * nodes] = 0
            for shot in range(end - begin):
                first = 2 * node_of[shot]
                bit = rng.random() * (chance[first] + chance[first + 1]) >= chance[first]
                bits[site, begin + shot] = bit
                node_of[shot] = first + bit
                child[first + bit] = 1
            taken = np.flatnonzero(child[: 2 * nodes])
            nodes = len(taken)
            for node, branch in enumerate(taken):
                child[branch], next_setting[node] = node, setting[branch >> 1]
                scale = 1 / np.sqrt(chance[branch])
                for j in range(right):
                    z = products[branch * right + j]
                    vectors[node * right + j] = complex(z.real * scale, z.imag * scale)
            for shot in range(end - begin):
                node_of[shot] = child[node_of[shot]]
            setting, next_setting = next_setting, setting
