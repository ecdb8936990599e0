"""The default method: survey the problem, launch a screened sampler, and measure with it."""

from torchrel.estimators.auto.method import Auto

__all__ = ["Auto"]
