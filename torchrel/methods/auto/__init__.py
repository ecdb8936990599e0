"""The default method: survey the problem, launch a screened sampler, and measure with it."""

from torchrel.methods.auto.method import Auto

__all__ = ["Auto"]
