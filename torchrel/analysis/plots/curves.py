"""A result's convergence, its exceedance curve and its sensitivities."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchrel import options
from torchrel.analysis.plots import canvas
from torchrel.analysis.sensitivity import Sensitivity, sensitivity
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
    steps = [step for step in result.history if step.pf > 0]
    if not steps:
        raise InputError("The run made no estimate above 0, so it has no convergence to plot.")
    calls, pf, low, high = np.array([(s.n_calls, s.pf, s.low, s.high) for s in steps]).T
    unknown = (low == 0) & (high == 1)
    low[unknown] = high[unknown] = np.nan
    ax = canvas.axes(ax)
    blue = canvas.colour(0)
    ax.plot(calls, pf, ".-" if len(steps) < 60 else "-", color=blue, label="estimate")
    if not unknown.all():
        ax.fill_between(calls, low, high, color=blue, alpha=0.18, lw=0, label="95% interval")
        ax.vlines(calls[-1], low[-1], high[-1], color=blue)
    shown = np.concatenate([pf, low, high]).clip(pf[-1] / _REACH, pf[-1] * _REACH)
    if reference is not None:
        shown = np.append(shown, options.positive("reference", reference))
        ax.axhline(reference, color=canvas.INK, ls="--", lw=1, label="reference")
    ax.set(xlabel="model calls", ylabel="failure probability", yscale="log")
    ax.set(xlim=(0, 1.03 * result.n_calls), ylim=(np.nanmin(shown) / 1.1, np.nanmax(shown) * 1.1))
    ax.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    canvas.log_ticks(ax.yaxis, ".3e")
    canvas.legend_above(ax)
    return canvas.figure(ax)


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
    ax.plot(x[:measured], y[:measured], color=canvas.colour(0))
    if measured < len(x):
        beyond = slice(measured - 1, None)
        ax.plot(x[beyond], y[beyond], ":", color=canvas.colour(0), label="extrapolated")
    if result.pf > 0:
        ax.axhline(result.pf, color=canvas.INK, ls="--", lw=1, label=f"pf = {result.pf:.2e}")
        canvas.legend_above(ax)
    ax.set(xlabel="threshold on the model's output", ylabel="failure probability", yscale="log")
    canvas.log_ticks(ax.yaxis, ".3e")
    return canvas.figure(ax)


def sensitivities(result: Result | Sensitivity, *, ax: Axes | None = None) -> Figure:
    """The inputs' shares of the failure probability, the largest first if a few stand out."""
    indices = result if isinstance(result, Sensitivity) else sensitivity(result)
    wholes = defaultdict[str, float](float)
    for name, share in indices.items():  # a field's or a process's coefficients count as one
        wholes[name.partition(".mode[")[0]] += share
    ranked = sorted(wholes.items(), key=lambda item: -item[1])
    shown = ranked[:_INPUTS_SHOWN]
    rest = ranked[_INPUTS_SHOWN:]
    if sum(share for _, share in rest) > _MOST_LEFT_OUT:
        return _in_their_order(wholes, canvas.axes(ax, height=2.8))
    colours = [canvas.colour(0)] * len(shown) + [canvas.GREY]
    if rest:
        shown.append((f"the other {len(rest):,}", sum(share for _, share in rest)))

    ax = canvas.axes(ax, height=0.8 + 0.24 * len(shown))
    bars = canvas.share_bars(shown, ax, color=colours)
    ax.bar_label(bars, fmt="{:.1%}", padding=3, fontsize="small")
    ax.set(xlabel="share of the failure probability", xlim=(0, 1.12 * max(bars.datavalues)))
    return canvas.figure(ax)


def _in_their_order(indices: Mapping[str, float], ax: Axes) -> Figure:
    names = list(indices)
    edges = np.arange(len(indices) + 1) - 0.5
    ax.stairs(list(indices.values()), edges, fill=True, color=canvas.colour(0))
    named = np.linspace(0, len(names) - 1, 7).round().astype(int)
    ax.set_xticks(named, [canvas.text(names[i], 12) for i in named])
    ax.set(xlabel="input", ylabel="share of the failure probability", xlim=edges[[0, -1]])
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    return canvas.figure(ax)
