"""The shape of a problem: its hill-valley graph and its basins (Kinnear 4.3.1 and 3.1.2)."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor

from torchrel import limits, options
from torchrel.driver import estimate
from torchrel.errors import InputError
from torchrel.niching.basins import grid_attractors
from torchrel.niching.graph import communities, ridge_free_graph
from torchrel.numerics.special import normal_log_prob
from torchrel.numerics.tensors import evenly_spaced, named_values, norms
from torchrel.problem.problem import Problem
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.run import Run, random_points
from torchrel.sampling.points import Points

if TYPE_CHECKING:
    import networkx as nx

T = TypeVar("T")

_DRAWS_A_NODE = 10
_RESOLUTIONS = {1: 321, 2: 161, 3: 41}
_CALLS_A_BATCH = 100_000


def hill_valley_graph(
    problem: Problem,
    points: Any = 40,
    *,
    magnification: float | None = None,
    seed: int | None = None,
    device: str | torch.device | None = None,
    executor: Any = None,
) -> "nx.Graph":
    """Build a graph that joins two points unless a ridge of ``g`` lies between them.

    Its communities are the problem's niches, the separate ways down to failure.

    Each node has ``u``, ``x``, its margin ``g``, and a ``community``, of which 0 is the largest.
    ``graph.graph["n_calls"]`` counts the model calls: one for each pair, and those for the nodes.

    Source: Kinnear's thesis, section 4.3.1.

    Example::

        tr.plots.hill_valley(tr.hill_valley_graph(problem, seed=0))

    Args:
        points: The nodes ``(n, dim)`` in standard normal space. Or their number: they are then the
            lowest tenth of a random sample.
        magnification: The standard deviation of that sample, 2 if None.
    """
    drawn = not isinstance(points, list | tuple) and not getattr(points, "shape", ())
    if not drawn and magnification is not None:
        raise InputError("magnification would go unused, since points are given. Leave one out.")
    size = options.count("points", points, 2) if drawn else len(points)
    scale = 2.0 if magnification is None else options.positive("magnification", magnification)

    def build(run: Run) -> "nx.Graph":
        numbers = size * max(size // 2, _DRAWS_A_NODE) * run.dim
        what = "The pairs times the dimension"
        mend = "Use fewer points."
        limits.check(what, numbers, limits.NUMBERS_IN_A_BATCH, mend)
        if drawn:
            u = scale * random_points(run, _DRAWS_A_NODE * size)
        else:
            u = _checked_points(points, run)
        nodes = Points.at(u, run.evaluate)
        if drawn:
            nodes = nodes[nodes.g.argsort(stable=True)[:size]]
        graph = ridge_free_graph(run.evaluate, nodes)
        x = run.problem.to_physical(nodes.u)
        for community, members in enumerate(communities(graph, run.generator)):
            for i in members:
                graph.add_node(i, u=nodes.u[i], x=x[i], g=float(nodes.g[i]), community=community)
        graph.graph.update(n_calls=run.n_calls, seed=run.seed, names=list(run.problem.inputs.names))
        return graph

    return within_a_run(build, problem, seed=seed, device=device, executor=executor)


def _checked_points(points: Any, run: Run) -> Tensor:
    with suppress(TypeError, ValueError):
        u = torch.as_tensor(points, dtype=torch.float64, device=run.device).detach()
        if u.shape[1:] == (run.dim,) and len(u) > 1 and u.isfinite().all():
            return u
    raise InputError(f"points must be a number, or two or more finite points (n, {run.dim}).")


@dataclass(frozen=True)
class Basin:
    """The grid points that flow to one attractor.

    Attributes:
        attractor: In physical units. ``u`` is the same point in standard normal space.
        fails: Whether the attractor is a design point. If not, it is a trap.
        probability: That of the whole basin: the share of the inputs that are led here.
        pf: That of its failing grid points, which is as rough as the grid.
    """

    attractor: dict[str, float]
    u: Tensor
    fails: bool
    probability: float
    pf: float


@dataclass(frozen=True, eq=False)
class Basins:
    """A grid over standard normal space, divided into basins of attraction.

    Attributes:
        basins: Those that fail, by falling ``pf``, and then the traps.
        axis: The grid's coordinates along each dimension.
        g: The margin at each grid point, with an axis for each dimension.
        labels: The index of each grid point's basin, in the same shape.
    """

    basins: list[Basin]
    axis: Tensor
    g: Tensor
    labels: Tensor
    n_calls: int


def basins_of_attraction(
    problem: Problem,
    *,
    extent: float = 8.0,
    resolution: int | None = None,
    device: str | torch.device | None = None,
    executor: Any = None,
) -> Basins:
    """Map where a method that follows the slope of ``g`` is led from each point of a grid.

    A problem with several basins misleads subset simulation and its kind. It serves at most three
    dimensions, and makes ``resolution**dim`` model calls.

    Source: Kinnear's thesis, section 3.1.2.

    Example::

        for basin in tr.basins_of_attraction(problem, resolution=41).basins:
            print(basin.attractor, basin.probability)

    Args:
        extent: The grid runs from ``-extent`` to ``extent`` standard deviations.
        resolution: Its points along each axis. If None: 321, 161 or 41 in 1, 2 or 3 dimensions.
    """
    extent = options.positive("extent", extent)
    size = None if resolution is None else options.count("resolution", resolution, 3)

    def build(run: Run) -> Basins:
        dim = run.dim
        if dim not in _RESOLUTIONS:
            raise InputError(
                f"A grid serves at most {max(_RESOLUTIONS)} dimensions, and this problem has "
                f"{run.dim}. Use hill_valley_graph."
            )
        n = size or _RESOLUTIONS[dim]
        what = "The grid times the dimension"
        mend = "Lower resolution."
        limits.check(what, n**dim * dim, limits.NUMBERS_IN_A_BATCH, mend)
        axis = evenly_spaced(run.origin, -extent, extent, n)
        u = torch.cartesian_prod(*[axis] * dim).view(-1, dim)
        g = torch.cat([run.evaluate(batch) for batch in u.split(_CALLS_A_BATCH)])
        return _divided(run, axis, Points(u, g))

    return within_a_run(build, problem, seed=0, device=device, executor=executor)


def _divided(run: Run, axis: Tensor, grid: Points) -> Basins:
    shape = (len(axis),) * run.dim
    step = float(axis[1] - axis[0])
    ends = grid_attractors(grid.g.view(shape), norms(grid.u).view(shape) / step)
    rows, labels = ends.unique(return_inverse=True)
    mass = normal_log_prob(grid.u).softmax(0)
    probability = labels.bincount(mass)
    pf = labels.bincount(mass * grid.failed)
    order = torch.where(grid.failed[rows], pf, probability - 2).argsort(
        descending=True, stable=True
    )
    attractors = grid[rows]
    x = run.problem.to_physical(attractors.u)
    basins = []
    for k in order:
        point = named_values(run.problem.inputs.names, x[k])
        end = attractors[k]
        basins.append(Basin(point, end.u, bool(end.failed), float(probability[k]), float(pf[k])))
    return Basins(
        basins, axis, grid.g.view(shape), order.argsort()[labels].view(shape), run.n_calls
    )


def within_a_run(work: Callable[[Run], T], problem: Problem, **settings: Any) -> T:
    """``work`` on a run, which brings the checks, the count, the error policy and the executor."""
    outcome = []

    class Survey(Estimator):
        def forward(self, run: Run) -> Iterator[Estimate]:
            outcome.append(work(run))
            yield from ()

    estimate(problem, Survey(), progress=False, **settings)
    if not outcome:  # the driver caught an interruption, and there is no part of an answer to give
        raise KeyboardInterrupt
    return outcome[0]
