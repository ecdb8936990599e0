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
        ax = canvas.axes(ax)
        canvas.band(ax, sorted(zip(found.values, found.pf, found.low, found.high, strict=True)))
        return canvas.probabilities(ax, found.parameter, target)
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
    entries = enumerate(zip(result.cumulative, result.cumulative_intervals, strict=True))
    canvas.band(ax, [(k, pf, *interval) for k, (pf, interval) in entries], step="post")
    return canvas.probabilities(ax, "failure by this column: a time or a place", target)


def fit_against_data(name: str, fit: Mapping[str, Any]) -> Figure:
    ax = canvas.axes(None, height=3)
    ax.plot(fit["u"], fit["x"], color=canvas.BLUE, label="predictive distribution")
    data = fit["data"]
    ax.plot(fit["scores"], data, "o", ms=4, color=canvas.INK, label="data")
    ax.set(xlabel="standard normal score", ylabel=canvas.text(name))
    spread = np.ptp(data)
    ax.set_ylim(min(data) - spread, max(data) + spread)
    return canvas.with_legend(ax)


def _quantile(found: Quantile, ax: Axes) -> Figure:
    low, high = found.interval()
    own = found.result.details["answer"]
    if not np.isfinite(high - low):
        raise InputError("The quantile has no interval to plot.")
    target = own["target"]
    if own.get("slope"):
        shifts = np.linspace(-4, 4, 9) * (high - low)
        pf = special.ndtr(special.ndtri(target) - own["slope"] * shifts)
        ax.plot(found.value + shifts, pf, color=canvas.BLUE, label="pf, by its slope")
    bar = [[found.value - low], [high - found.value]]
    label = "quantile, 95% interval"
    ax.errorbar(
        [found.value], [target], xerr=bar, fmt="o", capsize=4, color=canvas.INK, label=label
    )
    return canvas.probabilities(ax, own.get("of") or "threshold", target)


def _design(found: Design | Verification, ax: Axes) -> Figure:
    checks = [check for check in found._checks() if check.pf > 0]
    if not checks:
        raise InputError("The design has no estimate to plot.")
    rows = [(canvas.text(check.name, 16), check.pf, *check.interval) for check in checks]
    canvas.error_bars(ax, rows, fmt="o", color=canvas.BLUE, label="estimate, 95% interval")
    targets = np.array([check.target for check in checks])
    ax.plot(targets, "_", ms=18, mew=2, color=canvas.ORANGE, label="target")
    ax.set_xlim(-0.6, len(checks) - 0.4)
    return canvas.probabilities(ax, "", None)
