"""High-level-synthesis plugins for the Hamming-weight encoder, registered as entry points."""

from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import Operation
from qiskit.transpiler.passes.synthesis.plugin import HighLevelSynthesisPlugin

from qiskit_productlearn.circuits.encoder.constructions import encoder_circuit


class FewestQubitsSynthesis(HighLevelSynthesisPlugin):
    """``hamming_encoder.fewest_qubits``: Gray-code multiplexers, with no ancilla."""

    def run(
        self,
        high_level_object: Operation,
        coupling_map: object = None,
        target: object = None,
        qubits: object = None,
        **options: Any,
    ) -> QuantumCircuit | None:
        """The encoder's circuit, or None for someone else's gate of the same name."""
        # After QPY the gate is a plain Gate, so its class says nothing.
        params = list(getattr(high_level_object, "params", []))
        if len(params) != 1 or not isinstance(params[0], int | float) or params[0] % 1:
            return None
        return encoder_circuit(high_level_object.num_qubits, int(params[0]), self._spare(options))

    def _spare(self, options: dict[str, Any]) -> int:
        return 0


class FewestGatesSynthesis(FewestQubitsSynthesis):
    """``hamming_encoder.fewest_gates``: look-up tables on idle qubits, where they save CNOTs."""

    def _spare(self, options: dict[str, Any]) -> int:
        return options.get("num_clean_ancillas", 0)


class DefaultSynthesis(FewestGatesSynthesis):
    """``hamming_encoder.default``: the fewest CNOTs that the circuit's idle qubits allow."""
