"""Plots of a question's answer, of pf over time, and of a fit against its data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from torchrel.analysis.plots import canvas
from torchrel.errors import InputError
from torchrel.questions.answers import Answer, Curve, Design, Quantile, Verification
from torchrel.runtime.results.result import Result


def answer(found: Answer, *, target: float | None = None, ax: Axes | None = None) -> Figure:
    """A curve with its band, a quantile on its stretch of curve, or a design against its targets.

    Args:
        target: A pf to mark on a curve.
    """
    if isinstance(found, Curve):
        return _curve(found, target, canvas.axes(ax))
    if isinstance(found, Quantile):
        return _quantile(found, canvas.axes(ax, height=3))
    if isinstance(found, Design | Verification):
        return _design(found, canvas.axes(ax, height=3))
    raise InputError(
        f"This plot takes a curve, a quantile or a design, not a {type(found).__name__}."
    )


def cumulative(result: Result, *, target: float | None = None, ax: Axes | None = None) -> Figure:
    """For ``any_of``, the probability of having failed, against time or place."""
    canvas.check_result(result)
    if not any(result.cumulative):
        raise InputError("Only a result of any_of, with a pf above 0, has a probability over time.")
    ax = canvas.axes(ax)
    pf = np.array(result.cumulative)
    ax.step(np.arange(len(pf))[pf > 0], pf[pf > 0], where="post", color=canvas.colour(0))
    low, high = np.array(result.cumulative_intervals).T
    steps = np.arange(len(pf))
    floor = pf[pf > 0].min() / 3
    ax.fill_between(steps, low.clip(floor), high, step="post", color=canvas.colour(0), alpha=0.2)
    ax.set_xlabel("column k: a time or a place")
    canvas.probability_axis(ax, target, "probability of failure by k")
    return canvas.figure(ax)


def fit_against_data(name: str, fit: Mapping[str, Any]) -> Figure:
    ax = canvas.axes(None, height=3)
    ax.plot(fit["u"], fit["x"], color=canvas.colour(0), label="predictive distribution")
    ax.plot(fit["scores"], fit["data"], "o", ms=4, color=canvas.INK, label="data")
    ax.set(xlabel="standard normal score", ylabel=canvas.text(name))
    spread = np.ptp(fit["data"])
    ax.set_ylim(min(fit["data"]) - spread, max(fit["data"]) + spread)
    canvas.legend_above(ax)
    return canvas.figure(ax)


def _curve(found: Curve, target: float | None, ax: Axes) -> Figure:
    table = np.array(sorted(zip(found.values, found.pf, found.low, found.high, strict=True)))
    values, pf, low, high = table[table[:, 1] > 0].T
    if not len(values):
        raise InputError("The curve has no pf above 0 to plot.")
    ax.plot(values, pf, "o-", ms=4, color=canvas.colour(0), label="estimate")
    if (known := (low > 0) | (high < 1)).any():
        band = low.clip(pf / 1e3), high.clip(max=pf * 1e3), known
        ax.fill_between(values, *band, color=canvas.colour(0), alpha=0.2, lw=0, label="95% band")
    ax.set_xlabel(canvas.text(found.parameter, 60))
    canvas.probability_axis(ax, target)
    return canvas.figure(ax)


def _quantile(found: Quantile, ax: Axes) -> Figure:
    low, high = found.interval()
    own = found.result.details["answer"]
    if not np.isfinite(high - low):
        raise InputError("The quantile has no interval to plot.")
    if own.get("slope"):
        shifts = np.linspace(-4, 4, 9) * (high - low)
        pf = special.ndtr(special.ndtri(own["target"]) - own["slope"] * shifts)
        ax.plot(found.value + shifts, pf, color=canvas.colour(0), label="pf, by its slope")
    bar = [[found.value - low], [high - found.value]]
    label = "quantile, 95% interval"
    ax.errorbar(
        [found.value], [own["target"]], xerr=bar, fmt="o", capsize=4, color=canvas.INK, label=label
    )
    ax.set_xlabel(canvas.text(own.get("of") or "threshold", 60))
    canvas.probability_axis(ax, own["target"])
    return canvas.figure(ax)


def _design(found: Design | Verification, ax: Axes) -> Figure:
    checks = [check for check in found._checks() if check.pf > 0]
    if not checks:
        raise InputError("The design has no estimate to plot.")
    names = [canvas.text(check.name, 16) for check in checks]
    pf = np.array([check.pf for check in checks])
    ends = np.array([check.interval for check in checks]).T
    bars = np.where(ends[0] > 0, abs(ends - pf), 0)
    label = "estimate, 95% interval"
    ax.errorbar(names, pf, bars, fmt="o", capsize=4, color=canvas.colour(0), label=label)
    targets = np.array([check.target for check in checks])
    ax.plot(names, targets, "_", ms=18, mew=2, color=canvas.colour(1), label="target")
    ax.set_xlim(-0.6, len(checks) - 0.4)
    canvas.probability_axis(ax, None)
    return canvas.figure(ax)
