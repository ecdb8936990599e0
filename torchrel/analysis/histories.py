"""A problem's processes and images, as they are in its likeliest failure."""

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
    given = _arguments(result, problem) if processes else {}
    return {
        name: {
            "times": process.times.tolist(),
            "likeliest": given[name][0].tolist(),
            "mean": given[name][1].tolist(),
            "unit": process.marginal.notes.unit,
        }
        for name, process in processes.items()
        if name in given
    }


def likeliest_images(result: Result, problem: Problem) -> dict[str, list[Any]]:
    """For each input of two or three axes: its likeliest failure, that mode's mean, its medians."""
    random = {name.partition("[")[0] for name in problem.inputs.names}
    return {
        name: values.tolist()
        for name, values in _arguments(result, problem).items()
        if name in random and values.ndim in (3, 4)
    }


def _arguments(result: Result, problem: Problem) -> dict[str, Any]:
    """The model's arguments at the likeliest failure, at its mode's mean, and at the medians."""
    samples = result.samples
    if not len(samples):
        return {}
    row = samples._placed().norm(dim=1).argmin()
    mean = group_means(samples.u, samples.mode, samples.weights)[samples.mode[row]]
    u = torch.stack([samples.u[row], mean, torch.zeros_like(mean)])
    given = problem.inputs.arguments(problem.to_physical(u))
    return given if isinstance(given, dict) else {"x": problem.inputs.passed(given)}
