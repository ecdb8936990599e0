"""The run that every method works through."""
