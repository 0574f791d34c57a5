"""Planners that choose the next batch from the counts so far."""
