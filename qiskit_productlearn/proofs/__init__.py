"""Every inequality that a proven statement rests on. Nothing here is a heuristic."""
