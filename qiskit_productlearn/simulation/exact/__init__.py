"""The exact state of a circuit, for the known-state solver."""
