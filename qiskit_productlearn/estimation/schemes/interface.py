"""The interface that the ``local`` and ``clifford`` measurement schemes share.

A root is a product state on some of the qubits. Its frame has ``|0⟩ = vectors[i]`` and
``|1⟩ = orthogonal(vectors[i])`` on qubit i, phases included; ρ below is the marginal on the root's
qubits in that frame, and eᵢ is the string whose only 1 is on the root's i-th qubit.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from qiskit_productlearn.protocol.run import Planner, Run


@dataclass(frozen=True, eq=False)
class Root:
    """A product state: ``vectors[i]`` is the state of the source's qubit ``qubits[i]``."""

    qubits: np.ndarray
    vectors: np.ndarray


def layer_frame(layer: Sequence[Root], num_qubits: int) -> np.ndarray:
    """The (n, 2) product state made of disjoint roots, with ``|0⟩`` on the other qubits."""
    frame = np.tile(np.array([1, 0], dtype=complex), (num_qubits, 1))
    for root in layer:
        frame[root.qubits] = root.vectors
    return frame


@dataclass(frozen=True, eq=False)
class Curvature:
    """The second-order terms of F(π_z) around a root.

    F(π_z)·∏(1+|zᵢ|²) = F + 2·Re(z†ẑ) + z†·hopping·z + Re(z†·pairing·z*) + O(‖z‖³), where ẑ is
    the survey's ``z``.

    Attributes:
        hopping: ⟨eᵢ|ρ|eⱼ⟩.
        pairing: ⟨eᵢ+eⱼ|ρ|0…0⟩, symmetric with a zero diagonal.
        noise: The mean squared error of an off-diagonal entry.
    """

    hopping: np.ndarray
    pairing: np.ndarray
    noise: float


class Survey(Protocol):
    """Unbiased estimates of ρ near one root, from one job."""

    @property
    def fidelity(self) -> float:
        """⟨0…0|ρ|0…0⟩."""

    @property
    def z(self) -> np.ndarray:
        """zᵢ = ⟨eᵢ|ρ|0…0⟩."""

    @property
    def noise(self) -> float:
        """The expected ‖ẑ − z‖², estimated from the data."""

    def curvature(self) -> Curvature:
        """The second-order terms. Needs ``max_weight`` ≥ 2."""

    def fluctuations(self) -> np.ndarray:
        """Two-qubit coherences near the root: Hermitian, with zero diagonal.

        Entry (i, j) is a positively weighted sum of ⟨x+eᵢ|ρ|x+eⱼ⟩ over the light strings x of the
        other qubits. Its top eigenvectors are the directions z in which the state's mass lies,
        even where that mass has a weight too high to show in the curvature.
        """

    def block(self, max_weight: int) -> np.ndarray:
        """The Hermitian, unprojected ⟨x|ρ|y⟩ for x, y in ``low_weight_strings``."""


class Scheme(Protocol):
    """A way to measure ρ near roots."""

    def check(self, num_qubits: int, max_weight: int) -> None:
        """Refuse, before any shot is spent, a size that this scheme cannot survey."""

    def survey(
        self, run: Run, layers: Sequence[Sequence[Root]], shots: int, max_weight: int
    ) -> Planner[list[list[Survey]]]:
        """Survey every root in one job, with about ``shots`` shots each.

        The roots of a layer lie on disjoint qubits, so they can share their shots. With
        ``max_weight`` 1 only ``fidelity``, ``z`` and ``noise`` are used. For m qubits, planners
        expect ``noise`` to be near 2m/shots.
        """
