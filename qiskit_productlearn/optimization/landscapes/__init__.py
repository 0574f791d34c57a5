"""The fidelity of a known state with product states, for each form of state."""
