"""Measurement schemes: their experiments, decoders and error bars."""
