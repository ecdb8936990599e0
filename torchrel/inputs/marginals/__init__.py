"""Distributions of one variable, each a function of a standard normal one."""
