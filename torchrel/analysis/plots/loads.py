"""Plots of the histories, the images and the items with which a problem fails."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from torchrel import options
from torchrel.analysis.histories import likeliest_histories
from torchrel.analysis.origin import check_origin
from torchrel.analysis.plots import canvas
from torchrel.errors import InputError
from torchrel.problem.problem import Problem
from torchrel.runtime.results.result import Result

_ITEMS_SHOWN = 20


def history(
    result: Result, problem: Problem, name: str | None = None, *, ax: Axes | None = None
) -> Figure:
    """The likeliest failing history of a process, by default the first, among the samples."""
    if not (histories := likeliest_histories(result, check_origin(result, problem))):
        raise InputError("This plot takes a result with failures, of a problem with a Process.")
    name = options.one_of("process", name or next(iter(histories)), histories)
    return drawn_history(name, histories[name], ax)


def drawn_history(name: str, found: Mapping[str, Any], ax: Axes | None = None) -> Figure:
    ax = canvas.axes(ax, height=3)
    times = found["times"]
    if not np.allclose(found["mean"], found["likeliest"]):
        ax.plot(times, found["mean"], color=canvas.colour(1), lw=0.9, label="mean of its mode")
    ax.plot(times, found["likeliest"], color=canvas.colour(0), lw=1.3, label="likeliest found")
    unit = f" ({found['unit']})" if found["unit"] else ""
    ax.set(xlabel="time", ylabel=canvas.text(name + unit), xlim=(times[0], times[-1]))
    canvas.legend_above(ax)
    return canvas.figure(ax)


def drawn_image(found: list[Any]) -> Figure:
    """Draws what ``likeliest_images`` gives. Channels that are not three colours are stacked."""
    images = np.array(found, dtype=float)
    if images.ndim == 4 and images.shape[1] == 3:
        images = np.moveaxis(images, 1, -1)
    elif images.shape[3:] != (3,):
        images = images.reshape(len(images), -1, images.shape[-1])
    likeliest, mean, medians = images
    change = mean - medians
    most = np.abs(change).max()
    shades = Normalize(images.min(), images.max())
    panels = {
        "medians": shades(medians),
        "likeliest failure": shades(likeliest),
        f"mean change, within ±{most:.2g}": Normalize(-most, most)(change),
    }
    figure = Figure(figsize=(6.8, 2.6), layout="constrained")
    for ax, (title, panel) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        ax.imshow(panel, cmap="gray", vmin=0, vmax=1)
        ax.set_title(title, fontsize="medium")
        ax.set_axis_off()
    return figure


def item_shares(name: str, shares: Mapping[str, float], chances: Mapping[str, float]) -> Figure:
    """A Choice's items by their shares of the failures, each with its own probability."""
    shown = sorted(shares.items(), key=lambda item: -item[1])[:_ITEMS_SHOWN]
    ax = canvas.axes(None, height=1.2 + 0.24 * len(shown))
    canvas.share_bars(shown, ax, color=canvas.colour(0), label="share of the failures")
    own = [chances[label] for label, _ in shown]
    ax.plot(own, range(len(own)), "D", ms=4, color=canvas.INK, label="probability")
    ax.set_ylabel(canvas.text(name))
    canvas.legend_above(ax)
    return canvas.figure(ax)
