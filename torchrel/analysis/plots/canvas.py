"""The look that the plots share."""

import io
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from scipy import special

from torchrel.errors import InputError
from torchrel.runtime.results.result import Result

# Okabe and Ito's colours, which colour-blind readers can tell apart, and two more.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#5D3A9B", "#8C613C")
GREY = "#B4B8BD"
INK = "#22262A"


class _Figure(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        return png(self, dpi=100)


def axes(ax: Axes | None, height: float = 3.8) -> Axes:
    if ax is None:
        ax = _Figure(figsize=(6.8, height), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#E8EAED")
    ax.set_axisbelow(True)
    return ax


def figure(ax: Axes) -> Figure:
    return ax.figure.figure


def png(drawn: Figure, dpi: int) -> bytes:
    buffer = io.BytesIO()
    drawn.savefig(buffer, format="png", dpi=dpi, bbox_inches="tight")
    return buffer.getvalue()


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def text(name: object, width: int = 40) -> str:
    """A user's name, wrapped, and kept from being read as a formula."""
    return textwrap.fill(str(name), width, max_lines=3).replace("$", r"\$")


def legend_beside(ax: Axes, **style: Any) -> None:
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small", **style)


def legend_above(ax: Axes) -> None:
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False, fontsize="small", ncols=3)


def share_bars(shares: Sequence[tuple[str, float]], ax: Axes, **style: Any) -> Any:
    """Draw a horizontal bar for each name, from the top down, on an axis in per cent."""
    names, lengths = zip(*shares, strict=True)
    bars = ax.barh(range(len(names)), lengths, tick_label=[*map(text, names)], **style)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.xaxis.set_major_formatter(ticker.PercentFormatter(1))
    ax.yaxis.grid(False)
    return bars


def log_ticks(axis: Axis, form: str) -> None:
    """Label a logarithmic axis readably, whether it spans a few per cent or many decades."""
    low, high = axis.get_view_interval()
    if high / low < 6:
        axis.set_major_locator(ticker.MaxNLocator(7, steps=[1, 2, 5, 10], min_n_ticks=4))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high / low < 200 else (1,)))
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: _trimmed(format(value, form))))
    axis.set_minor_locator(ticker.NullLocator())


def probability_axis(ax: Axes, target: float | None, label: str = "failure probability") -> None:
    """pf on the left and beta on the right, with a line at any target, and the legend above."""
    if target is not None:
        ax.axhline(target, color=colour(1), ls="--", lw=1.2, label="target")
    ax.set(ylabel=label, yscale="log")
    ax.set_ylim(top=min(ax.get_ylim()[1], 0.999))
    log_ticks(ax.yaxis, ".3e")
    beta = ax.secondary_yaxis(
        1, functions=(lambda pf: pf, lambda pf: pf), ylabel="reliability index"
    )
    ends = -special.ndtri(ax.get_ylim()[::-1])
    ticks = [
        t
        for t in ticker.MaxNLocator(6).tick_values(max(ends[0], -1), ends[1])
        if ends[0] <= t <= ends[1]
    ]
    beta.set_yticks(special.ndtr(-np.array(ticks)), [f"{tick:g}" for tick in ticks])
    beta.yaxis.set_minor_locator(ticker.NullLocator())
    if 0 < len(ax.get_legend_handles_labels()[1]) <= 16:
        legend_above(ax)


def _trimmed(number: str) -> str:
    """``2e-5`` for ``2.000e-05``."""
    digits, e, exponent = number.partition("e")
    return f"{float(digits):g}e{int(exponent)}" if e else number


def check_result(result: object) -> None:
    if not isinstance(result, Result):
        raise InputError(f"This plot takes a Result, not a {type(result).__name__}.")
