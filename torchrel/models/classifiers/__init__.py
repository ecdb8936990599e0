"""Classifiers that tell failure from safety."""
