"""The likeliest way to fail: its point in standard normal space, and its processes' histories."""

from typing import Any

import torch
from torch import Tensor

from torchrel.inputs.process import Process
from torchrel.numerics.clusters import tip_of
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
    """For each process: its times, and two histories of the largest mode.

    One is at the mode's most probable point. In many dimensions that is far smoother than any
    failure, so the other is the most probable of the samples.
    """
    processes = {n: own for n, own in problem.inputs.given.items() if isinstance(own, Process)}
    if not processes or not len(samples := result.samples):
        return {}
    u = torch.stack([design_point(result, samples.mode == 0), samples.u[samples._likeliest[0]]])
    given = problem.inputs.arguments(problem.to_physical(u))
    assert isinstance(given, dict)
    return {
        name: {
            "times": process.times.tolist(),
            "likeliest": given[name][0].tolist(),
            "sample": given[name][1].tolist(),
            "unit": process.marginal.notes.unit,
        }
        for name, process in processes.items()
    }
