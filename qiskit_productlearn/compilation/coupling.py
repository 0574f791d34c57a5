"""Which qubits share a gate: all that a planner may know of a circuit."""

import itertools
from collections.abc import Iterator, Sequence

from qiskit import QuantumCircuit

from qiskit_productlearn.compilation.preparation import PASSIVE
from qiskit_productlearn.protocol.run import Coupling

# These are given by their numbers. Their definitions show a synthesis, and no neighbours.
OPAQUE = frozenset({"unitary", "initialize", "state_preparation", "diagonal", "isometry"})
# A gate on more qubits than this says nothing about neighbours, and has very many pairs.
WIDEST_GATE = 64


def shared_gates(circuit: QuantumCircuit, qubits: Sequence[int]) -> Coupling | None:
    """The sorted pairs i < j such that ``qubits[i]`` and ``qubits[j]`` share a gate."""
    position = {qubit: index for index, qubit in enumerate(qubits)}
    pairs: set[tuple[int, int]] = set()
    for group in set(_groups(circuit, range(circuit.num_qubits))):
        if len(group) > WIDEST_GATE:
            return None
        pairs.update(itertools.combinations(sorted(position[q] for q in group if q in position), 2))
    return tuple(sorted(pairs))


def is_routed(circuit: QuantumCircuit) -> bool:
    """Whether a transpiler may have moved qubits, so that the gates do not show neighbours."""
    return circuit.layout is not None and circuit.layout.final_layout is not None


def _groups(circuit: QuantumCircuit, labels: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """The qubits of each gate, with sub-circuits and branches opened."""
    label = dict(zip(circuit.qubits, labels, strict=True))
    for item in circuit.data:
        if len(item.qubits) < 2 or item.name in PASSIVE:
            continue
        group = tuple(label[qubit] for qubit in item.qubits)
        if item.is_control_flow():
            for block in item.operation.blocks:
                yield from _groups(block, group)
        elif (
            item.is_standard_gate()
            or item.name in OPAQUE
            or (definition := getattr(item.operation, "definition", None)) is None
        ):
            yield group
        else:
            yield from _groups(definition, group)
