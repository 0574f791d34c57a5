"""What a source measures on: a circuit's simulator or sampler, or a user's function."""
