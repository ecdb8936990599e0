"""Where a problem fails, on a plane of standard normal space."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from torch import Tensor

from torchrel.analysis.plots import canvas
from torchrel.errors import InputError
from torchrel.numerics import draws
from torchrel.numerics.clusters import compact, group_means
from torchrel.problem.problem import Problem
from torchrel.runtime.results.result import Result
from torchrel.runtime.run import Run

_POINTS = 1500
_FEWEST_A_MODE = 40
_GRID = 200
_SURFACE = "#FBEFE9"


def modes(result: Result, *, problem: Problem | None = None, ax: Axes | None = None) -> Figure:
    """The failure samples by mode, with the safe points that the model evaluated.

    Beyond two dimensions they are projected on the plane that best shows the modes.

    Args:
        problem: One with two inputs and a cheap model. Its failure region is drawn, which
            takes 40,000 more model calls.
    """
    canvas.check_result(result)
    if not len(result.samples):
        raise InputError("The result holds no failure samples, so it has no modes to plot.")
    if problem is not None and not (isinstance(problem, Problem) and problem.dim == 2):
        raise InputError(f"problem must be a Problem with two inputs, not {problem!r}.")
    columns = [j for j, name in enumerate(result.names) if name not in result._items]
    if not columns or (problem is not None and result._items):
        raise InputError("A Choice or a Seed has no order, so it gives no axis to draw along.")
    ax = canvas.axes(ax, height=4.6)
    samples = result.samples
    generator = draws.fixed_generator(samples.u)
    drawn = []
    # The points follow the weights, with enough of even the smallest mode to be seen.
    for index, mode in enumerate(result.modes):
        weights = (samples.weights + 1e-300) * (samples.mode == index)
        size = max(_FEWEST_A_MODE, int(_POINTS * mode.share))
        drawn.append(draws.resample(generator, weights / weights.sum(), size).unique())
    rows = torch.cat(drawn)
    u = samples.u[rows][:, columns].cpu()
    labels = samples.mode[rows].cpu()
    safe = result.evaluations.u[result.evaluations.g > 0]
    safe = safe[:: len(safe) // _POINTS + 1, columns].cpu()
    if u.shape[1] == 1:
        _along_a_line(ax, result, columns[0])
    else:
        plane = _framed_plane(ax, u, labels, [result.names[j] for j in columns])
        if problem is not None:
            _failure_region(ax, problem)
        _dots(ax, safe @ plane, s=4, color=canvas.GREY, lw=0, label="safe")
        size = 7 if len(u) > 100 else 30
        for index in range(len(result.modes)):
            _dots(ax, u[labels == index] @ plane, s=size, lw=0, **_mode_style(result, index))
    return canvas.with_legend(ax, beside=True, markerscale=2)


def hill_valley(graph: Any, *, ax: Axes | None = None) -> Figure:
    """The graph that ``hill_valley_graph`` returns: its points by community, and their links."""
    nodes = dict(graph.nodes(data=True)) if hasattr(graph, "nodes") else {}
    if not nodes or any({"u", "community"} - set(node) for node in nodes.values()):
        raise InputError(f"This plot takes what hill_valley_graph returns, not {graph!r}.")
    u = torch.stack(
        [torch.as_tensor(node["u"], dtype=torch.float64).cpu() for node in nodes.values()]
    )
    community, g = u.new_tensor([(node["community"], node["g"]) for node in nodes.values()]).T
    ax = canvas.axes(ax, height=4.6)
    if u.shape[1] == 1:
        points = torch.stack([u[:, 0], g], dim=1)
        ax.set(xlabel="u", ylabel="margin")
    else:
        names = graph.graph.get("names") or [f"u[{i}]" for i in range(u.shape[1])]
        points = u @ _framed_plane(ax, u, community, names)
    place = dict(zip(nodes, points.tolist(), strict=True))
    links = [(place[a], place[b]) for a, b in graph.edges]
    opacity = min(0.6, max(0.03, 150 / max(len(links), 1)))
    ax.add_collection(LineCollection(links, color="#80868B", lw=0.5, alpha=opacity, zorder=1))
    for index, label in enumerate(community.unique().tolist()):
        members = points[community == label]
        name = f"community {label:g}" if index < len(canvas.COLOURS) else None
        _dots(ax, members, s=22, color=canvas.colour(index), ec="white", lw=0.4, label=name)
    _dots(ax, points[g <= 0], s=26, fc="none", ec=canvas.INK, lw=0.8, label="failed")
    return canvas.with_legend(ax, beside=True)


def _dots(ax: Axes, points: Tensor, **style: Any) -> None:
    if len(points):
        ax.scatter(points[:, 0], points[:, 1], **style)


def _mode_style(result: Result, index: int) -> dict[str, Any]:
    """A mode's label and colour. The smallest share one of each, once the colours run out."""
    if index < len(canvas.COLOURS):
        label = f"mode {index + 1}: {result.modes[index].share:.1%}"
        return {"color": canvas.colour(index), "label": label}
    rest = result.modes[index:]
    label = f"{len(rest)} more: {sum(mode.share for mode in rest):.1%}"
    return {"color": canvas.INK, "label": label if index == len(canvas.COLOURS) else None}


def _along_a_line(ax: Axes, result: Result, column: int) -> None:
    x = result.samples.x[:, column].cpu()
    weights = result.samples.weights.cpu()
    mode = result.samples.mode.cpu()
    bins = np.histogram_bin_edges(x[weights > 1e-4 * weights.max()], 60).tolist()
    for index in range(len(result.modes)):
        rows = mode == index
        ax.hist(x[rows], bins, weights=weights[rows], **_mode_style(result, index))
    ax.set(xlabel=canvas.text(result.names[column]), ylabel="share of the failure probability")


def _framed_plane(ax: Axes, u: Tensor, groups: Tensor, names: Sequence[str]) -> Tensor:
    """Choose the plane ``(dim, 2)`` to draw on, and set square axes around the points on it.

    Beyond two dimensions it lies along the groups' means, or else along the points' own spread.
    """
    plane = u.new_ones(2).diag()
    if u.shape[1] > 2:
        means = group_means(u, compact(groups))
        rows = torch.cat([means, 0.1 * u / len(u) ** 0.5])
        plane = torch.linalg.svd(rows, full_matrices=False).Vh[:2].T
        plane = plane.where(means[0] @ plane >= 0, -plane)
    points = u @ plane
    low = points.amin(0).clamp(max=-1.5)
    high = points.amax(0).clamp(min=1.5)
    x, y = ((low + high) / 2).tolist()
    half = 0.5 * float((high - low).max()) + 0.5
    ax.set(xlim=(x - half, x + half), ylim=(y - half, y + half), aspect="equal")
    ax.set(xlabel=_direction(plane[:, 0], names), ylabel=_direction(plane[:, 1], names))
    ax.plot(0, 0, "+", color=canvas.INK, ms=8, zorder=3)
    return plane


def _direction(vector: Tensor, names: Sequence[str]) -> str:
    """A direction by the inputs that make most of it, as in ``0.8 F - 0.5 R``."""
    largest = [
        i for i in vector.abs().argsort(descending=True)[:3].tolist() if abs(vector[i]) > 0.3
    ]
    share = float(vector[largest].square().sum())
    if share < 0.5:
        words = f"a mix of about {round(1 / float(vector.pow(4).sum())):,} inputs"
    elif vector[largest[0]] > 0.97:
        words = names[largest[0]]
    else:
        terms = [
            f"{'+' if vector[i] > 0 else '−'} {abs(vector[i]):.2f} {names[i]}" for i in largest
        ]
        words = " ".join(terms).removeprefix("+ ") + (" + …" if share < 0.95 else "")
    return canvas.text(f"{words} (standard\N{NO-BREAK SPACE}normal)", 48)


def _failure_region(ax: Axes, problem: Problem) -> None:
    x, y = np.meshgrid(*(np.linspace(*ends, _GRID) for ends in (ax.get_xlim(), ax.get_ylim())))
    run = Run(problem, "plot", seed=0, device=torch.device("cpu"))
    g = run.evaluate(torch.from_numpy(np.stack([x.ravel(), y.ravel()], 1))).view(x.shape)
    bounded = g.clamp(-1e100, 1e100).where(g != 0, -1e-300).numpy()
    if bounded.min() < 0 < bounded.max():
        ax.contourf(x, y, bounded, [-np.inf, 0], colors=_SURFACE, zorder=0)
        ax.contour(x, y, bounded, [0], colors=canvas.INK, linewidths=1)
        ax.plot([], [], color=canvas.INK, lw=1, label="limit state")
