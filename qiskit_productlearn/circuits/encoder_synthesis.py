"""High-level-synthesis plugins for the Hamming-weight encoder."""

from qiskit.transpiler.passes.synthesis.plugin import HighLevelSynthesisPlugin


class DefaultSynthesis(HighLevelSynthesisPlugin):
    def run(self, high_level_object, coupling_map=None, target=None, qubits=None, **options):  # type: ignore[no-untyped-def]
        return None


class FewestQubitsSynthesis(DefaultSynthesis):
    pass


class FewestGatesSynthesis(DefaultSynthesis):
    pass
