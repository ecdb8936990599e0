"""Plots of a sweep, from the folder that ``torchrel sweep`` wrote."""

from collections import defaultdict
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchrel import options
from torchrel.analysis.plots import canvas
from torchrel.analysis.sweep_table import Row, SweepTable, row_name
from torchrel.errors import InputError

Sweep = str | PathLike[str] | SweepTable

_MARKERS = "osD^vP<X>"


def error_against_calls(sweep: Sweep, *, ax: Axes | None = None) -> Figure:
    """Each case's NRMSE against its mean model calls. Down and to the left is better.

    Colour tells the methods apart, and shape the problems. A line joins a method's settings.
    """
    table = _table(sweep)
    rows = [row for row in table.rows if row.get("nrmse")]
    if not rows:
        raise InputError("The sweep has no errors to plot: only a benchmark has a reference.")
    ax = canvas.axes(ax, height=4.4)
    of_problem = [k for k in table.labels if k.startswith("problem")]
    problems = list(_grouped(rows, of_problem))
    markers = dict(zip(problems, _MARKERS, strict=False)) if len(problems) <= len(_MARKERS) else {}
    for index, (method, of_method) in enumerate(_grouped(rows, ["method"]).items()):
        colour = canvas.colour(index)
        ax.plot([], [], color=colour, lw=5, label=canvas.text(method or rows[0]["method"], 30))
        for problem, group in _grouped(of_method, of_problem, among=rows).items():
            points = sorted((row["mean_calls"], row["nrmse"]) for row in group)
            ax.plot(*np.array(points).T, marker=markers.get(problem, "."), color=colour, lw=1)
    for problem, marker in markers.items():
        name = canvas.text(problem or rows[0]["problem"], 30)
        ax.plot([], [], marker, color=canvas.INK, mfc="none", label=name)
    ax.set(xlabel="model calls", ylabel="NRMSE", xscale="log", yscale="log")
    return canvas.with_legend(ax, beside=True)


def pf_against(sweep: Sweep, key: str, *, ax: Axes | None = None) -> Figure:
    """The failure probability and its 95% interval against one key of the sweep's grid."""
    table = _table(sweep)
    options.one_of("swept key", key, table.labels)
    rows = [row for row in table.rows if row.get("mean_pf") and row[key] is not None]
    if not rows:
        raise InputError("No case of the sweep has an estimate above 0 to plot.")
    numeric = not any(isinstance(row[key], str) for row in rows)
    ax = canvas.axes(ax)
    groups = _grouped(rows, [k for k in table.labels if k != key])
    for index, (name, group) in enumerate(groups.items()):
        points = [(row[key], row["mean_pf"], row["low"], row["high"]) for row in group]
        points = sorted(points) if numeric else [(canvas.text(x, 16), *ys) for x, *ys in points]
        label = canvas.text(name) if len(groups) > 1 else None
        style = "o-" if numeric else "o"
        canvas.error_bars(ax, points, fmt=style, color=canvas.colour(index), label=label)
    return canvas.probabilities(ax, key, table.target)


def _table(sweep: Sweep) -> SweepTable:
    return sweep if isinstance(sweep, SweepTable) else SweepTable.load(Path(sweep))


def _grouped(
    rows: Sequence[Row], labels: Sequence[str], among: Sequence[Row] = ()
) -> dict[str, list[Row]]:
    """The rows, under names made of the labels that differ among them."""
    varied = [label for label in labels if len({row[label] for row in among or rows}) > 1]
    groups = defaultdict(list)
    for row in rows:
        groups[row_name({label: row[label] for label in varied})].append(row)
    return groups
