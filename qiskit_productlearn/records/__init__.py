"""Shots that were measured earlier, on any platform."""
