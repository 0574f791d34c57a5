"""A user's function that measures each qubit in a given basis."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from qiskit import QuantumCircuit

from qiskit_productlearn.checkpoints.file import Line
from qiskit_productlearn.checkpoints.fingerprint import fingerprint
from qiskit_productlearn.checkpoints.journal import Journal
from qiskit_productlearn.compilation.compiler import Compiler, Pub, Segment
from qiskit_productlearn.compilation.gates import STANDARD_GATES
from qiskit_productlearn.execution.faults import BadReturnError
from qiskit_productlearn.execution.limits import MAX_JOB_SHOTS
from qiskit_productlearn.execution.platforms.interface import Platform
from qiskit_productlearn.execution.runner import Runner
from qiskit_productlearn.execution.sizing import Allowance
from qiskit_productlearn.protocol.batch import Usage

Measure: TypeAlias = Callable[[np.ndarray, int], Any]


class FunctionPlatform(Platform):
    """The arguments are those of :meth:`StateSource.from_function`."""

    entangles = False
    paid = True

    def __init__(
        self,
        measure: Measure,
        num_qubits: int,
        calibrate: Measure | None,
        name: str | None,
        shot_seconds: float | None,
        job_seconds: float,
    ) -> None:
        self.num_qubits = num_qubits
        self.name = name or "a function"
        self._label = name
        self._measure = measure
        self._calibrate = calibrate
        self._shot_seconds = math.nan if shot_seconds is None else shot_seconds
        self._job_seconds = job_seconds
        wires = tuple(range(num_qubits))
        self._root = Segment(None, QuantumCircuit(num_qubits), wires, wires)

    def identity(self) -> Line:
        """A function cannot be recognised again, so its ``name`` stands for it."""
        return {
            "circuit": fingerprint(None),
            "noise_model": fingerprint(None),
            "qubits": list(range(self.num_qubits)),
            "backend": None,
            "name": self._label,
        }

    def runner(self, journal: Journal, caps: Allowance) -> Runner:
        """What answers the batches of one learner call."""
        compiler = Compiler(self._root, STANDARD_GATES, None, return_home=False)
        return Runner(journal, compiler, self, self.quirks(), caps, mixed=False, job_pubs=1)

    def seconds(self, usage: Usage) -> float:
        """The time from the user's own figures."""
        return self._job_seconds * usage.jobs + self._shot_seconds * usage.shots

    def job_shots(self) -> int:
        """The most shots of one call, which bounds its memory."""
        return MAX_JOB_SHOTS

    def run(
        self, pubs: Sequence[Pub], shots: int, rng: np.random.Generator, progress: object = None
    ) -> list[np.ndarray]:
        """Make one call."""
        (pub,) = pubs
        if pub.segment.parent is not None or len(pub.wires) != self.num_qubits:
            raise ValueError("a source from a function measures single qubits, and runs no gates")
        function = self._measure if pub.segment is self._root else self._calibrate
        assert function is not None
        returned = function(pub.bases.astype(complex), shots)
        try:
            return [_bits(returned, (len(pub.bases), shots, self.num_qubits))]
        except ValueError as error:
            name = "measure" if pub.segment is self._root else "calibrate"
            raise BadReturnError(f"{name} returned {error}", pub.bases, returned) from None


def _bits(returned: Any, shape: tuple[int, int, int]) -> np.ndarray:
    """``returned`` as booleans. The number of shots may differ, as after post-selection."""
    wanted = f"bits of shape (settings, shots, qubits) = {shape} are needed"
    try:
        bits = np.asarray(returned)
    except (ValueError, TypeError):
        raise ValueError(f"rows of different lengths, where {wanted}") from None
    if bits.dtype.kind not in "biuf":
        inner = type(bits.flat[0]).__name__ if bits.ndim and bits.size else None
        kind = "None" if returned is None else f"a {type(returned).__name__}"
        raise ValueError(f"{kind}{f' of {inner}' if inner else ''}, where {wanted}")
    if bits.ndim != 3 or bits.shape[::2] != shape[::2] or not bits.size:
        raise ValueError(f"shape {bits.shape}, where {wanted}")
    ones = bits == 1
    if (strays := bits[~ones & (bits != 0)]).size:
        hint = "for eigenvalues, return (1 - value) // 2" if (strays == -1).all() else wanted
        raise ValueError(f"the value {strays[0]}, and outcomes must be 0 or 1: {hint}")
    return ones
