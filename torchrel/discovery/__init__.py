"""Finds the failure modes, and the directions that matter, from few model calls."""
