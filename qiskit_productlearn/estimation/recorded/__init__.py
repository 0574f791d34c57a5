"""Estimates from shots that were measured earlier, in settings that somebody else chose."""
