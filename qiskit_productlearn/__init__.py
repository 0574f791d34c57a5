"""Learn the product state closest to an unknown quantum state from measurement counts."""
