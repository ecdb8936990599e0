"""Each mode's and each component's most probable point, signed alphas and partial factors."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchrel.analysis.origin import check_origin
from torchrel.inputs.on_off import usual_states
from torchrel.inputs.unordered import Choice
from torchrel.numerics.special import beta_of
from torchrel.numerics.tensors import named_values
from torchrel.problem.problem import Problem
from torchrel.questions.answers import Answer, answer_in
from torchrel.runtime.results.likeliest import Likeliest, design_point
from torchrel.runtime.results.result import Result

# An input whose alpha is smaller than this has no effect that samples could show.
_LEAST_ALPHA = 0.04


@dataclass(frozen=True)
class DesignValues:
    """One way to fail. Each dict is by input.

    Attributes:
        name: ``"mode 1"`` and so on, or a component's.
        share: Of the failure probability.
        beta: The index of a component's own estimate, which ``verify``, ``design``, ``form`` and
            ``sorm`` make. Where there is none, it is the index of that share.
        values: The most probable point, in physical units.
        alphas: The unit normal there. An input that fails when high, as a load does, is positive.
            EN 1990 uses the opposite sign.
        factors: The value over the characteristic value, for the inputs that have one and that have
            an effect. A resistance's partial factor is usually quoted as the inverse.
        choices: For each Choice, the item with which this way most often fails. The other values
            are for that item. A Choice, a Seed or an on/off input is in none of the other dicts.
        doubt: Why the point may be off, if it may. It then has no factors.
        scenario: The on/off inputs that are out of their usual state at the point.
    """

    name: str
    share: float
    beta: float
    values: dict[str, float]
    alphas: dict[str, float]
    factors: dict[str, float]
    choices: dict[str, str] = field(default_factory=dict)
    doubt: str = ""
    scenario: tuple[str, ...] = ()


def design_values(result: Result | Answer, problem: Problem) -> dict[str, DesignValues]:
    """Find the design point of each mode and each component, with its alphas and partial factors.

    It makes no model call, and warns of a component whose point is in doubt.

    Example::

        way = tr.design_values(result, problem)["mode 1"]
        print(way.values, way.alphas, way.factors)

    Args:
        result: A result, or a question's answer.
        problem: The result's own. For a question's result, the problem that was asked.
    """
    result = result.result if isinstance(result, Answer) else result
    found = ways_to_fail(result, problem)
    for way in found:
        if way.doubt and not way.name.startswith("mode "):
            warnings.warn(f"{way.name}: {way.doubt}", stacklevel=2)
    return {way.name: way for way in found}


def own_betas(result: Result) -> dict[str, float]:
    """The reliability index of each component that has an estimate of its own."""
    answer = answer_in(result)
    checks = [c for c in answer._checks() if c.pf > 0 and c.name != "system"] if answer else []
    betas = {check.name: beta_of(check.pf) for check in checks}
    for name, own in result.details.get("components", {}).items():
        betas.setdefault(name, own["beta"])
    return betas


def ways_to_fail(result: Result, problem: Problem) -> list[DesignValues]:
    problem = check_origin(result, problem)
    samples = result.samples
    betas = own_betas(result)

    def sampled(name: str, share: float, rows: Tensor) -> DesignValues:
        beta = betas.get(name, beta_of(result.pf * share))
        point = design_point(result, rows, max(beta, -8), given=bool(problem.given))
        return _described(problem, name, share, beta, point)

    modes = enumerate(result.modes)
    found = [sampled(f"mode {i + 1}", mode.share, samples.mode == i) for i, mode in modes]
    solved: dict[str, Any] = result.details.get("components", {})
    for column, name in enumerate(result.components | solved):
        share = result.components.get(name, 0.0)
        own = solved.get(name, {})
        if "u" in own:
            u = samples.u.new_tensor(own["u"])
            direction = (
                u.new_tensor(own["direction"])
                if "direction" in own
                else math.copysign(1, betas[name]) * u
            )
            point = Likeliest(u, direction, own.get("doubt", ""))
            found.append(_described(problem, name, share, betas[name], point))
        elif (
            name in result.components
            and samples._failed is not None
            and (rows := samples._failed[:, column]).any()
        ):
            heaviest = samples.mode[rows].bincount(samples.weights[rows]).argmax()
            found.append(sampled(name, share, rows & (samples.mode == heaviest)))
    return found


def _described(
    problem: Problem, name: str, share: float, beta: float, point: Likeliest
) -> DesignValues:
    inputs = problem.inputs
    u, direction, doubt = point
    values = named_values(inputs.names, problem.to_physical(u[None])[0])
    usual = usual_states(inputs)
    scenario = tuple(n for n in usual if values[n] != usual[n])
    choices = {
        n: own.label(values[n]) for n, own in inputs.unordered.items() if isinstance(own, Choice)
    }
    values = {n: value for n, value in values.items() if not (n in usual or n in inputs.unordered)}
    direction = direction * u.new_tensor([n in values for n in inputs.names])
    every = zip(inputs.names, inputs.sensitivities(u, direction).tolist(), strict=True)
    alphas = {n: alpha for n, alpha in every if n in values}
    factors = {
        n: values[n] / characteristic
        for n, characteristic in inputs.characteristic_values().items()
        if characteristic and abs(alphas.get(n, 0)) > _LEAST_ALPHA and not doubt
    }
    return DesignValues(name, share, beta, values, alphas, factors, choices, doubt, scenario)
