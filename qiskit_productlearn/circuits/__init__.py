"""Circuits that prepare, rotate, encode and disentangle. Nothing here runs them."""
