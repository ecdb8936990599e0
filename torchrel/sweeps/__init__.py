"""Sweeps: grids of studies and seeds, with their records and scores."""
