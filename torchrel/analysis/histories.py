"""The histories of a problem's processes in its likeliest failure."""

from typing import Any

import torch

from torchrel.inputs.process import Process
from torchrel.numerics.clusters import group_means
from torchrel.problem.problem import Problem
from torchrel.runtime.results.result import Result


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
