"""Markov chains, levels and other ways to place points."""
