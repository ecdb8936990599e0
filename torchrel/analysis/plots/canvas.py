"""The look that the plots share."""

import io
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from torchrel.errors import InputError
from torchrel.runtime.results.result import Result

# Okabe and Ito's colours, which colour-blind readers can tell apart, and two more.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#5D3A9B", "#8C613C")
GREY = "#B4B8BD"
INK = "#22262A"
BLUE = COLOURS[0]
ORANGE = COLOURS[1]

_WIDEST_BAND = 1e3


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


def with_legend(ax: Axes, *, beside: bool = False, **style: Any) -> Figure:
    """The finished figure, with a legend above the axes or beside them."""
    if beside:
        style |= {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    else:
        style |= {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 3}
    ax.legend(frameon=False, fontsize="small", **style)
    return figure(ax)


def band(ax: Axes, rows: Iterable[Sequence[float]], step: Any = None) -> None:
    """Draw rows of ``(x, pf, low, high)`` as a line within its intervals, or as ``step`` stairs."""
    x, pf, low, high = np.reshape([*rows], (-1, 4)).T
    if not pf.any():
        raise InputError("There is no estimate above 0 to plot.")
    line = ".-" if len(x) < 60 else "-"
    ax.plot(x[pf > 0], pf[pf > 0], line, c=BLUE, ds=step and f"steps-{step}", label="estimate")
    known = (low > 0) | (high < 1)
    # A logarithmic axis has no room for 0, or for an interval of many decades.
    low = np.where(low > 0, low.clip(pf / _WIDEST_BAND), 0)
    low = low.clip(min([*low[low > 0], *pf[pf > 0]]) / 3)
    if known.any():
        ax.fill_between(x, low, high, known, step=step, fc=BLUE, alpha=0.2, label="95% interval")
        ax.vlines(x[known][-1], low[known][-1], high[known][-1], color=BLUE)


def error_bars(ax: Axes, rows: Iterable[Sequence[Any]], **style: Any) -> None:
    """Draw rows of ``(x, pf, low, high)`` as points, each with its interval if it has one."""
    x, pf, low, high = map(np.array, zip(*rows, strict=True))
    ax.errorbar(x, pf, np.where(low > 0, abs([low, high] - pf), np.nan), ms=4, capsize=4, **style)


def probabilities(ax: Axes, against: str, mark: float | None, name: str = "target") -> Figure:
    """The finished figure, with pf on the left, beta on the right, and a line at any ``mark``."""
    if mark:
        ax.axhline(mark, color=ORANGE, ls="--", lw=1.2, label=name)
    ax.set(xlabel=text(against, 60), ylabel="failure probability", yscale="log")
    ax.set_ylim(top=min(ax.get_ylim()[1], 0.999))
    # Over a narrow range, the ticks between the powers of ten are labelled too.
    ax.yaxis.set_minor_formatter(ticker.LogFormatterSciNotation(minor_thresholds=(1.5, 0.4)))
    greatest, least = -special.ndtri(ax.get_ylim())
    ticks = np.array(ticker.MaxNLocator(6).tick_values(max(least, -1), greatest))
    beta = ax.secondary_yaxis("right", ylabel="reliability index")
    beta.set_yticks(special.ndtr(-ticks), [f"{tick:g}" for tick in ticks])
    beta.yaxis.set_minor_locator(ticker.NullLocator())
    return with_legend(ax) if 0 < len(ax.get_legend_handles_labels()[1]) <= 16 else figure(ax)


def check_result(result: object) -> None:
    if not isinstance(result, Result):
        raise InputError(f"This plot takes a Result, not a {type(result).__name__}.")
