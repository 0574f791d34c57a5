"""Draw outcomes from a simulated state, in many product bases."""
