"""The paper's polynomial optimiser, and the cover's oracle that uses it."""
