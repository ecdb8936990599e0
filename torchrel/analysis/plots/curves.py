"""A result's convergence, its exceedance curve and its sensitivities."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchrel import options
from torchrel.analysis.plots import canvas
from torchrel.analysis.sensitivity import Sensitivity, largest, sensitivity
from torchrel.errors import InputError
from torchrel.runtime.results.result import Result

# Early estimates can be absurd. The axis reaches no further than this factor from the last.
_REACH = 300
_INPUTS_SHOWN = 15
_MOST_LEFT_OUT = 0.3


def convergence(
    result: Result, *, reference: float | None = None, ax: Axes | None = None
) -> Figure:
    """The estimate and its 95% interval against model calls, and a known value if one is given."""
    canvas.check_result(result)
    ax = canvas.axes(ax)
    rows = [(step.n_calls, step.pf, step.low, step.high) for step in result.history if step.pf > 0]
    canvas.band(ax, rows)
    last = rows[-1][1]
    known = last if reference is None else options.positive("reference", reference)
    ax.set(xlim=(0, 1.03 * result.n_calls), yscale="log")
    ax.update_datalim([(0, known)])
    ax.autoscale(axis="y")
    ax.set_ylim(*np.clip(ax.get_ylim(), min(last, known) / _REACH, max(last, known) * _REACH))
    ax.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    return canvas.probabilities(ax, "model calls", reference, "reference")


def exceedance(result: Result, *, ax: Axes | None = None) -> Figure:
    """What the failure probability would be at other thresholds of the model's output."""
    canvas.check_result(result)
    curve = result.details.get("exceedance")
    if not curve or not curve["threshold"]:
        raise InputError(f"This run of {result.method} has no exceedance curve. Use subset.")
    ax = canvas.axes(ax)
    x = curve["threshold"]
    y = curve["probability"]
    measured = curve.get("measured", len(x))
    ax.plot(x[:measured], y[:measured], color=canvas.BLUE)
    if measured < len(x):
        beyond = slice(measured - 1, None)
        ax.plot(x[beyond], y[beyond], ":", color=canvas.BLUE, label="extrapolated")
    against = "threshold on the model's output"
    return canvas.probabilities(ax, against, result.pf, f"pf = {result.pf:.2e}")


def sensitivities(result: Result | Sensitivity, *, ax: Axes | None = None) -> Figure:
    """The inputs' shares of the failure probability, the largest first if a few stand out."""
    indices = result if isinstance(result, Sensitivity) else sensitivity(result)
    wholes = defaultdict[str, float](float)
    for name, share in indices.items():  # a field's or a process's coefficients count as one
        wholes[name.partition(".mode[")[0]] += share
    shown = largest(wholes, _INPUTS_SHOWN)
    if sum(share for _, share in shown[_INPUTS_SHOWN:]) > _MOST_LEFT_OUT:
        return _in_their_order(wholes, canvas.axes(ax, height=2.8))
    ax = canvas.axes(ax, height=0.8 + 0.24 * len(shown))
    names, shares = zip(*shown, strict=True)
    colours = [canvas.BLUE] * _INPUTS_SHOWN + [canvas.GREY]
    bars = ax.barh(range(len(names)), shares, tick_label=[*map(canvas.text, names)], color=colours)
    ax.bar_label(bars, fmt="{:.1%}", padding=3, fontsize="small")
    ax.set(xlabel="share of pf", xlim=(0, 1.12 * max(shares)), ylim=(len(names) - 0.4, -0.6))
    ax.xaxis.set_major_formatter(ticker.PercentFormatter(1))
    ax.yaxis.grid(False)
    return canvas.figure(ax)


def _in_their_order(indices: Mapping[str, float], ax: Axes) -> Figure:
    names = list(indices)
    edges = np.arange(len(indices) + 1) - 0.5
    ax.stairs(list(indices.values()), edges, fill=True, color=canvas.BLUE)
    named = np.linspace(0, len(names) - 1, 7).round().astype(int)
    ax.set_xticks(named, [canvas.text(names[i], 12) for i in named])
    ax.set(xlabel="input", ylabel="share of pf", xlim=edges[[0, -1]])
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    return canvas.figure(ax)
