"""The journal, which keeps every paid call."""
