"""Calls made in other threads and processes. Nothing here imports torch."""
