"""The default source of outcomes, on Aer."""
