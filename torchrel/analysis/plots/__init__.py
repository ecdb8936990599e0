"""Plots of a result or a sweep. None calls the model unasked, and none touches pyplot's state.

Each returns a Matplotlib figure, and draws on ``ax`` if one is given.
"""

from torchrel.analysis.plots.answers import answer, cumulative
from torchrel.analysis.plots.curves import convergence, exceedance, sensitivities
from torchrel.analysis.plots.loads import history
from torchrel.analysis.plots.regions import hill_valley, modes
from torchrel.analysis.plots.sweeps import error_against_calls, pf_against

__all__ = [
    "answer",
    "convergence",
    "cumulative",
    "error_against_calls",
    "exceedance",
    "hill_valley",
    "history",
    "modes",
    "pf_against",
    "sensitivities",
]
