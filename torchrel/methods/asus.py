"""Asymptotic subset simulation (Rashki, Faes, Wei and Song)."""

from torchrel.methods.sesc import SESC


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

    level_size = 480
    max_levels = 2
