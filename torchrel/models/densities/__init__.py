"""Densities over standard normal space."""
