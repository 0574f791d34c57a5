"""The fidelity with a declared pure state, from single-qubit measurements only."""
