"""Prove how entangled a noisy state is."""
