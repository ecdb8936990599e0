"""Plots of the histories and the images with which a problem fails."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from torchrel import options
from torchrel.analysis.histories import likeliest_inputs
from torchrel.analysis.origin import check_origin
from torchrel.analysis.plots import canvas
from torchrel.errors import InputError
from torchrel.problem.problem import Problem
from torchrel.runtime.results.result import Result


def history(
    result: Result, problem: Problem, name: str | None = None, *, ax: Axes | None = None
) -> Figure:
    """The likeliest failing history of a process, by default the first, among the samples."""
    drawn = likeliest_inputs(result, check_origin(result, problem))
    histories = {name: own["history"] for name, own in drawn.items() if "history" in own}
    if not histories:
        raise InputError("This plot takes a result with failures, of a problem with a Process.")
    name = options.one_of("process", name or next(iter(histories)), histories)
    return drawn_history(name, histories[name], ax)


def drawn_history(name: str, found: Mapping[str, Any], ax: Axes | None = None) -> Figure:
    ax = canvas.axes(ax, height=3)
    times = found["times"]
    if not np.allclose(found["mean"], found["likeliest"]):
        ax.plot(times, found["mean"], color=canvas.ORANGE, lw=0.9, label="mean of its mode")
    ax.plot(times, found["likeliest"], color=canvas.BLUE, lw=1.3, label="likeliest found")
    unit = f" ({found['unit']})" if found["unit"] else ""
    ax.set(xlabel="time", ylabel=canvas.text(name + unit), xlim=(times[0], times[-1]))
    return canvas.with_legend(ax)


def drawn_image(name: str, found: list[Any]) -> Figure:
    """Draws an image from ``likeliest_inputs``. Channels that are no colours are stacked."""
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
    figure.suptitle(canvas.text(name))
    return figure
