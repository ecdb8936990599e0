"""A problem: its limit state, its systems and formulas, and what counts as failure."""
