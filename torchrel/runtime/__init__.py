"""The run that every method works through, and the result that it leaves."""
