"""From a user's circuit to circuits that a sampler runs."""
