"""The result that a run leaves, on screen and on disk."""
