"""Compile, submit, budget and checkpoint batches. Nothing here interprets the bits."""
