"""The likeliest way to fail: its point in standard normal space, and its processes' histories."""

from typing import Any

import torch
from torch import Tensor

from torchrel.inputs.process import Process
from torchrel.numerics.clusters import group_means, tip_of
from torchrel.problem.problem import Problem
from torchrel.runtime.results.result import Result

# A method that knows a mode's most probable point adds it to the samples with no weight.
_WEIGHTLESS = 1e-20


def design_point(result: Result, rows: Tensor) -> Tensor:
    """The most probable point of some samples, with the items that are commonest among them."""
    samples = result.samples
    for name in filter(result._items.get, result._items):
        items = result._items_of(name, samples.u)
        rows = rows & (items == items[rows].bincount(samples.weights[rows] + 1e-300).argmax())
    u, weights = samples._placed()[rows], samples.weights[rows]
    nearest = u.norm(dim=1).argmin()
    point = u[nearest] if weights[nearest] < _WEIGHTLESS or len(u) < 3 else tip_of(u, weights)
    return point + (samples.u[rows][nearest] - u[nearest])


def likeliest_histories(result: Result, problem: Problem) -> dict[str, dict[str, Any]]:
    """For each process: its times, its history in the most probable failure, and that mode's mean.

    The mean is smoother, but need not fail: histories that fail at other instants cancel in it.
    """
    processes = {n: own for n, own in problem.inputs.given.items() if isinstance(own, Process)}
    if not processes or not len(samples := result.samples):
        return {}
    row = samples._placed().norm(dim=1).argmin()
    means = group_means(samples.u, samples.mode, samples.weights)
    u = torch.stack([samples.u[row], means[samples.mode[row]]])
    given = problem.inputs.arguments(problem.to_physical(u))
    assert isinstance(given, dict)
    return {
        name: {
            "times": process.times.tolist(),
            "likeliest": given[name][0].tolist(),
            "mean": given[name][1].tolist(),
            "unit": process.marginal.notes.unit,
        }
        for name, process in processes.items()
    }
