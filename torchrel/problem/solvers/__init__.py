"""Solvers that are programs: their input files, their processes and their answers."""
