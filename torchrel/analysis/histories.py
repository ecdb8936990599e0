"""A problem's processes and images, as they are in its likeliest failure."""

from typing import Any

import torch

from torchrel.inputs.process import Process
from torchrel.numerics.clusters import group_means
from torchrel.problem.problem import Problem
from torchrel.runtime.results.result import Result
from torchrel.runtime.results.summary import plain


def likeliest_inputs(result: Result, problem: Problem) -> dict[str, dict[str, Any]]:
    """The ``"history"`` of each process, and the ``"image"`` of each input of two or three axes.

    Each has its values in the most probable failure, and at the mean of that failure's mode. The
    mean is smoother, but need not fail: histories that fail at other instants cancel in it. An
    image has its medians too.
    """
    samples = result.samples
    inputs = problem.inputs
    if not len(samples):
        return {}
    row = samples._placed().norm(dim=1).argmin()
    mean = group_means(samples.u, samples.mode, samples.weights)[samples.mode[row]]
    given = inputs.arguments(problem.to_physical(torch.stack([samples.u[row], mean, 0 * mean])))
    arguments = given if isinstance(given, dict) else {"x": inputs.passed(given)}
    random = {name.partition("[")[0] for name in inputs.names}
    drawn: dict[str, dict[str, Any]] = {}
    for name, values in arguments.items():
        own = inputs.given.get(name)
        if isinstance(own, Process):
            history = {"times": own.times, "likeliest": values[0], "mean": values[1]}
            drawn[name] = {"history": plain(history | {"unit": own.marginal.notes.unit})}
        elif name in random and values.ndim in (3, 4):
            drawn[name] = {"image": values.tolist()}
    return drawn
