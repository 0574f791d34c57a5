"""Read the ``ExperimentData`` of qiskit-experiments, without importing that package."""

from typing import Any

import numpy as np
from qiskit.quantum_info import Operator

from qiskit_productlearn.records.arrays import check_size
from qiskit_productlearn.records.counts import SEPARATORS, tally
from qiskit_productlearn.states.qubits import PAULI_BASES

# The default basis numbers its settings Z, X, Y.
DEFAULT_BASES = PAULI_BASES[[2, 0, 1]]


def tomography_shots(
    data: Any,
) -> tuple[np.ndarray, list[np.ndarray], tuple[np.ndarray, int] | None]:
    """The bases and bits of a state tomography, and its flip rates with their shots, if any."""
    if not (hasattr(data, "block_for_results") and hasattr(data, "data")):
        raise TypeError(
            f"data must be the ExperimentData that StateTomography.run returns, got "
            f"{type(data).__name__}"
        )
    data.block_for_results()
    circuits = [(_innermost(item.get("metadata") or {}), item) for item in data.data()]
    measured = [(metadata, item) for metadata, item in circuits if "m_idx" in metadata]
    if not measured:
        raise ValueError(
            "this ExperimentData holds no state tomography: its jobs failed, or it is of another "
            "experiment. For a ParallelExperiment, pass one of its child_data()"
        )
    if any("p_idx" in metadata for metadata, _ in measured):
        raise ValueError("this is a process tomography, which measures many states and not one")
    if any(metadata.get("cond_clbits") for metadata, _ in measured):
        raise ValueError("this tomography is conditional, so it measures several states")
    if len({str(item["metadata"].get("composite_index")) for _, item in measured}) > 1:
        raise ValueError("this batch holds several tomographies: pass one of its child_data()")
    indices = np.array([metadata["m_idx"] for metadata, _ in measured])
    check_size(sum(sum(item.get("counts", {}).values()) for _, item in measured), indices.shape[1])
    bits = [_bits(item, metadata["clbits"]) for metadata, item in measured]
    return _bases(data, indices), bits, _calibration(circuits, indices.shape[1])


def _innermost(metadata: dict[str, Any]) -> dict[str, Any]:
    """A batch, such as ``MitigatedStateTomography``, wraps the metadata of its parts."""
    while len(metadata.get("composite_metadata", ())) == 1 and not metadata.get("composite_clbits"):
        (metadata,) = metadata["composite_metadata"]
    return metadata


def _bits(item: dict[str, Any], clbits: list[int]) -> np.ndarray:
    if "counts" not in item:
        raise ValueError("the experiment has no counts: run it with meas_level=2")
    # The tomography's register comes last, so its top bit is the circuit's.
    width = max([max(clbits) + 1, *(_width(key) for key in item["counts"])])
    outcomes, repeats = tally(item["counts"], width)
    return outcomes[:, clbits].repeat(repeats, axis=0)


def _width(key: str) -> int:
    return int(key, 16).bit_length() if key.startswith("0x") else len(SEPARATORS.sub("", key))


def _bases(data: Any, indices: np.ndarray) -> np.ndarray:
    """The states that read 0, from the circuits of the experiment's own basis."""
    experiment = data.experiment
    parts = experiment.component_experiment() if hasattr(experiment, "component_experiment") else []
    found = [getattr(part, "_meas_circ_basis", None) for part in (experiment, *parts)]
    basis = next((basis for basis in found if basis is not None), None)
    if basis is None:
        if indices.max() >= len(DEFAULT_BASES):
            raise ValueError(
                "the data has a custom basis, and lacks the experiment that defines it"
            )
        return DEFAULT_BASES[indices]
    circuits = [basis.circuit([index]) for index in range(indices.max() + 1)]
    unitaries = [Operator(c.remove_final_measurements(inplace=False)).data for c in circuits]
    return np.array(unitaries)[indices, 0].conj()


def _calibration(
    circuits: list[tuple[dict[str, Any], dict[str, Any]]], width: int
) -> tuple[np.ndarray, int] | None:
    """The flip rates from the two circuits of a ``LocalReadoutError`` in the same batch."""
    items = {metadata.get("state_label"): item for metadata, item in circuits}
    if not {"0" * width, "1" * width} <= items.keys():
        return None
    zeros, ones = (_bits(items[bit * width], list(range(width))) for bit in "01")
    flips = np.stack([zeros.mean(axis=0), 1 - ones.mean(axis=0)], axis=1)
    return flips, min(len(zeros), len(ones))
