"""Whether a checkpoint of format 1 holds shots of the state that a circuit prepares today.

Its fingerprint is that of the circuit as release 0.1 read and reduced it, so that is done again
here. Where that release ran another state, its shots must not be mixed with new ones.
"""

from collections.abc import Collection, Iterable, Iterator

from qiskit import QuantumCircuit
from qiskit.circuit import AnnotatedOperation, BoxOp, CircuitInstruction, Gate, Operation
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from qiskit_productlearn.checkpoints.file import MisreadError
from qiskit_productlearn.checkpoints.fingerprint import (
    NUMERIC,
    RELEASED_READING,
    Fingerprint,
    fingerprint,
    same,
)
from qiskit_productlearn.compilation.equivalence import same_steps
from qiskit_productlearn.compilation.gates import NON_GATES
from qiskit_productlearn.compilation.instructions import STANDARD_OPERATIONS, Recogniser, is_custom
from qiskit_productlearn.compilation.preparation import PASSIVE, drop_leading_resets, tested_bits


def was_written_for(
    stored: Fingerprint, circuit: QuantumCircuit, prepared: QuantumCircuit, native: Collection[str]
) -> bool:
    """Whether release 0.1 gave ``circuit``, today ``prepared``, the fingerprint ``stored``.

    Raises:
        MisreadError: It did, but ran another state or recorded too little. The message says which.
    """
    if same(stored, fingerprint(prepared, version=1)):
        _check_names(_reduced(circuit))
        return True
    for reading in map(_reduced, _readings(circuit)):
        if same(stored, fingerprint(reading, version=1)):
            _check_names(reading)
            recognised = _with(reading, Recogniser(native).instructions(reading.data))
            if not same_steps(recognised, prepared):
                raise MisreadError(
                    "took this circuit for another state, through a gate's arguments or power, a "
                    "dropped gate, or a final measurement that it kept"
                )
            return True
    return False


def _readings(circuit: QuantumCircuit) -> Iterator[QuantumCircuit]:
    yield circuit
    read = getattr(circuit, RELEASED_READING, None)
    if read is not None and (readings := read(circuit)) is not None:
        released, today = readings
        # Otherwise the circuit was changed after it was read.
        if same(fingerprint(_reduced(today)), fingerprint(_reduced(circuit))):
            yield released


def _reduced(circuit: QuantumCircuit) -> QuantumCircuit:
    """Release 0.1's ``prepare``. It must never change."""
    used: set[object] = set()
    stored, kept = False, []
    for item in reversed(list(_flattened(circuit.data))):
        bits = (*item.qubits, *item.clbits)
        if item.name == "measure" and not stored and used.isdisjoint(bits):
            continue
        kept.append(item)
        stored |= item.name == "store"
        used.update(tested_bits(item))
        if item.name not in PASSIVE:
            used.update(item.qubits if item.name == "measure" else bits)
    return _with(circuit, drop_leading_resets(kept[::-1]))


def _flattened(instructions: Iterable[CircuitInstruction]) -> Iterator[CircuitInstruction]:
    for item in instructions:
        operation = item.operation
        if isinstance(operation, BoxOp):
            body = operation.body
        elif (item.clbits or item.name in STANDARD_OPERATIONS) and is_custom(operation):
            body = operation.definition
        else:
            if not item.name.startswith("save_"):
                yield item
            continue
        outer = QuantumCircuit(list(item.qubits), list(item.clbits))
        yield from _flattened(outer.compose(body).data)


def _with(circuit: QuantumCircuit, instructions: Iterable[CircuitInstruction]) -> QuantumCircuit:
    filled = circuit.copy_empty_like()
    for item in instructions:
        filled._append(item)
    return filled


def _check_names(circuit: QuantumCircuit) -> None:
    """Look for a user's gate that release 0.1 took for the Qiskit instruction of its name."""
    for item in circuit.data:
        if item.is_control_flow():
            for block in item.operation.blocks:
                _check_names(block.assign_parameters([1.0] * block.num_parameters))
        elif not item.is_standard_gate():
            _check_name(item.operation, controlled=False)


def _check_name(operation: Operation, controlled: bool) -> None:
    name = operation.name
    if isinstance(operation, AnnotatedOperation):
        _check_name(operation.base_op, controlled=True)
    elif is_custom(operation):
        if name in NON_GATES or (
            name in STANDARD_OPERATIONS and not _is_standard(operation, controlled)
        ):
            raise MisreadError(f"ran Qiskit's {name!r} in place of the circuit's gate of that name")
        if name in NUMERIC:
            raise MisreadError(f"did not record what the circuit's own gate {name!r} does")
        _check_names(operation.definition)


def _is_standard(gate: Gate, with_phase: bool) -> bool:
    try:
        standard = Operator(STANDARD_OPERATIONS[gate.name].base_class(*gate.params))
        defined = Operator(gate.definition)
    except (QiskitError, TypeError):
        return False
    return standard == defined if with_phase else standard.equiv(defined)
