"""Builds the question that a study asks, if it asks for more than a probability."""

from collections.abc import Callable
from typing import Any

from torchrel.errors import InputError
from torchrel.problem.formula import Formula
from torchrel.questions.answers import Question
from torchrel.questions.curve import CurveQuestion
from torchrel.questions.design import DesignQuestion, read_targets
from torchrel.questions.quantile import QuantileQuestion
from torchrel.runtime.results.target import target_pf
from torchrel.study.config import Schema, checked, number


class _Target(Schema):
    pf: float | None = None
    beta: float | None = None


class _Curve(Schema):
    parameter: str
    values: list[Any]
    fragility: bool = False


class _Design(Schema):
    bounds: dict[str, list[Any]]
    pf: Any = None
    beta: Any = None
    cost: str | None = None


def build_target(config: Any) -> float | None:
    return None if config is None else target_pf(**checked(_Target, config, "target").model_dump())


def build_question(asked: dict[str, Any], target: float | None, target_cov: float) -> Question:
    """``asked`` has one of the keys quantile, curve and design. ``target`` is the default."""
    if len(asked) > 1:
        raise InputError(f"A study asks one question, not {' and '.join(asked)}. Write two.")
    ((kind, config),) = asked.items()
    if kind == "quantile":
        own = checked(_Target, config, kind)
        return QuantileQuestion(
            target_pf(own.pf or (None if own.beta else target), own.beta), target_cov
        )
    if kind == "curve":
        curve = checked(_Curve, config, kind)
        values = [number(value, "A value") for value in curve.values]
        return CurveQuestion(curve.parameter, values, target_cov, fragility=curve.fragility)
    design = checked(_Design, config, kind)
    bounds = {
        name: [number(b, f"A bound of {name}") for b in own] for name, own in design.bounds.items()
    }
    pf = target if design.pf is design.beta is None else _numbers(design.pf)
    cost = None if design.cost is None else _cost(Formula(design.cost, bounds))
    return DesignQuestion(bounds, read_targets(pf, _numbers(design.beta)), cost, target_cov)


def _numbers(targets: Any) -> Any:
    if isinstance(targets, dict):
        return {part: number(value, f"The target of {part}") for part, value in targets.items()}
    return None if targets is None else number(targets, "The target")


def _cost(formula: Formula) -> Callable[..., float]:
    return lambda **parameters: float(formula(**parameters))
