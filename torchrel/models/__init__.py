"""Modules that learn: densities, classifiers and surrogates."""
