"""The reliability index as the questions use it: finite, even if nothing or everything fails."""

from torchrel.numerics.special import beta_of

#: Stands for the index of a problem that never fails.
SAFEST = 12.0


def index_of(pf: float) -> float:
    return min(max(beta_of(pf), -SAFEST), SAFEST)
