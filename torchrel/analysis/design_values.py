"""Each mode's and each component's most probable point, signed alphas and partial factors."""

from dataclasses import dataclass, field
from typing import Any

import torch
from scipy import special
from torch import Tensor

from torchrel.analysis.likeliest import design_point
from torchrel.analysis.origin import check_origin
from torchrel.inputs.unordered import Choice
from torchrel.problem.problem import Problem
from torchrel.runtime.results.result import Result


@dataclass(frozen=True)
class DesignValues:
    """One way to fail. Each dict is by input.

    Attributes:
        name: ``"mode 1"`` and so on, or a component's.
        share: Of the failure probability.
        beta: The reliability index of that share, or by ``form`` and ``sorm``, a component's own.
        values: The most probable point, in physical units.
        alphas: The unit normal there. An input that fails when high, as a load does, is positive.
        factors: The value over the characteristic value, for the inputs that have one. A
            resistance's partial factor is usually quoted as the inverse.
        choices: For each Choice, the item with which this way most often fails. The other values
            are for that item. A Choice or a Seed is in none of the other dicts.
    """

    name: str
    share: float
    beta: float
    values: dict[str, float]
    alphas: dict[str, float]
    factors: dict[str, float]
    choices: dict[str, str] = field(default_factory=dict)


def design_values(result: Result, problem: Problem) -> dict[str, DesignValues]:
    """Those of each mode, and then of each component that was seen to fail. It makes no call.

    Args:
        problem: The result's own. For a question's result, the problem that was asked.
    """
    problem, samples = check_origin(result, problem), result.samples
    found = [
        _described(
            problem,
            f"mode {i + 1}",
            mode.share,
            _index(result, mode.share),
            design_point(result, samples.mode == i),
        )
        for i, mode in enumerate(result.modes)
    ]
    own: dict[str, Any] = result.details.get("components", {})
    for column, (name, share) in enumerate(result.components.items()):
        if "u" in own.get(name, {}):
            u = samples.u.new_tensor(own[name]["u"])
            found.append(_described(problem, name, share, own[name]["beta"], u))
        elif samples._failed is not None and (rows := samples._failed[:, column]).any():
            heaviest = samples.mode[rows].bincount(samples.weights[rows]).argmax()
            u = design_point(result, rows & (samples.mode == heaviest))
            found.append(_described(problem, name, share, _index(result, share), u))
    return {one.name: one for one in found}


def _index(result: Result, share: float) -> float:
    return -float(special.ndtri(result.pf * share))


def _described(problem: Problem, name: str, share: float, beta: float, u: Tensor) -> DesignValues:
    inputs = problem.inputs
    values = dict(zip(inputs.names, problem.to_physical(u[None])[0].tolist(), strict=True))
    towards_failure = torch.nn.functional.normalize(u, dim=0) * (-1 if beta < 0 else 1)
    alphas = dict(zip(inputs.names, inputs.sensitivities(u, towards_failure).tolist(), strict=True))
    codes = {n: (own, values.pop(n)) for n, own in inputs.unordered.items()}
    choices = {n: own.label(code) for n, (own, code) in codes.items() if isinstance(own, Choice)}
    alphas = {n: alphas[n] for n in values}
    usual = {n: value for n, value in inputs.characteristic_values().items() if value}
    factors = {n: values[n] / usual[n] for n in usual if n in values}
    return DesignValues(name, share, beta, values, alphas, factors, choices)
