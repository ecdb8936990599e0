"""Cheap stand-ins for a limit state."""
