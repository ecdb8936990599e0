"""The top rung: importance sampling that needs no surrogate to be right."""
