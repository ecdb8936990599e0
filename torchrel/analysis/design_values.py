"""Each mode's and each component's most probable point, signed alphas and partial factors."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any

from scipy import special
from torch import Tensor

from torchrel.analysis.likeliest import Likeliest, design_point
from torchrel.analysis.origin import check_origin
from torchrel.inputs.unordered import Choice
from torchrel.problem.problem import Problem
from torchrel.questions.answers import Answer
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
        doubt: Why the point may be off, if it may. It then has no factors.
    """

    name: str
    share: float
    beta: float
    values: dict[str, float]
    alphas: dict[str, float]
    factors: dict[str, float]
    choices: dict[str, str] = field(default_factory=dict)
    doubt: str = ""


def design_values(result: Result | Answer, problem: Problem) -> dict[str, DesignValues]:
    """Those of each mode, and then of each component that was seen to fail. It makes no call.

    It warns of a component whose point is in doubt.

    Args:
        result: A result, or a question's answer.
        problem: The result's own. For a question's result, the problem that was asked.
    """
    result = result.result if isinstance(result, Answer) else result
    found = ways_to_fail(result, problem)
    for way in found:
        if way.doubt and way.name in result.components:
            warnings.warn(f"{way.name}: {way.doubt}", stacklevel=2)
    return {way.name: way for way in found}


def ways_to_fail(result: Result, problem: Problem) -> list[DesignValues]:
    problem, samples = check_origin(result, problem), result.samples

    def sampled(name: str, share: float, rows: Tensor) -> DesignValues:
        beta = -float(special.ndtri(result.pf * share))
        point = design_point(result, rows, max(beta, -8), given=bool(problem.given))
        return _described(problem, name, share, beta, point)

    modes = enumerate(result.modes)
    found = [sampled(f"mode {i + 1}", mode.share, samples.mode == i) for i, mode in modes]
    own: dict[str, Any] = result.details.get("components", {})
    for column, (name, share) in enumerate(result.components.items()):
        if "u" in own.get(name, {}):
            u, beta = samples.u.new_tensor(own[name]["u"]), own[name]["beta"]
            point = Likeliest(u, math.copysign(1, beta) * u)
            found.append(_described(problem, name, share, beta, point))
        elif samples._failed is not None and (rows := samples._failed[:, column]).any():
            heaviest = samples.mode[rows].bincount(samples.weights[rows]).argmax()
            found.append(sampled(name, share, rows & (samples.mode == heaviest)))
    return found


def _described(
    problem: Problem, name: str, share: float, beta: float, point: Likeliest
) -> DesignValues:
    inputs, (u, towards_failure, doubt) = problem.inputs, point
    values = dict(zip(inputs.names, problem.to_physical(u[None])[0].tolist(), strict=True))
    alphas = dict(zip(inputs.names, inputs.sensitivities(u, towards_failure).tolist(), strict=True))
    codes = {n: (own, values.pop(n)) for n, own in inputs.unordered.items()}
    choices = {n: own.label(code) for n, (own, code) in codes.items() if isinstance(own, Choice)}
    alphas = {n: alphas[n] for n in values}
    usual = {n: value for n, value in inputs.characteristic_values().items() if value}
    factors = {n: values[n] / usual[n] for n in usual if n in values and not doubt}
    return DesignValues(name, share, beta, values, alphas, factors, choices, doubt)
