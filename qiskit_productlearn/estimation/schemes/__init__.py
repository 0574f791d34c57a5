"""Two ways to estimate the state near a product state."""
