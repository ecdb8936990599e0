"""Finds the separate ways to fail, by tests for a ridge between two points."""
