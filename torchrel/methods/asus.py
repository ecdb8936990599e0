"""Asymptotic subset simulation (Rashki, Faes, Wei and Song)."""

from typing import Any

from torchrel.methods.sesc import SESC
from torchrel.sampling.kernels import Kernel
from torchrel.sampling.weakening import Weakening


class AsymptoticSubsetSimulation(SESC):
    """Runs a few levels of ``SESC``, and extrapolates from them to the real system.

    Its cost does not grow as ``pf`` falls, but its error does. ``details["models"]`` has each
    extrapolation model's answer. The arguments are those of ``SESC``.

    Source: Rashki, Faes, Wei and Song, *Asymptotic Subset Simulation*.

    Example::

        print(tr.estimate(problem, tr.AsymptoticSubsetSimulation()).interval())
    """

    name = "asus"
    extrapolates = True

    def __init__(
        self,
        level_size: int = 480,
        level_probability: float = 0.1,
        weakening: Weakening | str = "scale",
        kernel: Kernel | str | dict[str, Any] = "pcn",
        max_levels: int = 2,
        first_lambda: float = 0.5,
    ) -> None:
        super().__init__(level_size, level_probability, weakening, kernel, max_levels, first_lambda)
