"""Builds the question that a study asks, if it asks for more than a probability."""

import re
from collections.abc import Callable, Mapping
from itertools import accumulate, pairwise
from typing import Any

from torchrel.errors import InputError
from torchrel.methods.auto import Auto
from torchrel.problem.formula import Formula
from torchrel.questions.aim import read_targets
from torchrel.questions.bounds import BoundsQuestion
from torchrel.questions.curve import CurveQuestion
from torchrel.questions.design import DesignQuestion
from torchrel.questions.family import Part
from torchrel.questions.quantile import QuantileQuestion
from torchrel.questions.question import Question
from torchrel.questions.slope import SlopeQuestion
from torchrel.questions.verification import VerifyQuestion
from torchrel.runtime.estimator import Estimator
from torchrel.study.config import Schema, checked, key_in, numbers

#: The keys of a study that ask a question.
QUESTIONS = ("quantile", "curve", "design", "bounds", "slope")
_COMPARISON = re.compile(r"[<>]=?|[≤≥]")
_OTHER_LOGIC = re.compile(r"\b(and|or|not|if|AND|OR)\b|[&|≠]|[=!]=|<>")
# A strict comparison must hold by this share of its sides, and another may miss by as much.
_ROUNDING = 1e-12

_Function = Callable[..., Any]


class _Target(Schema):
    pf: Any = None
    beta: Any = None
    label: Any = ""

    def read(self, default: dict[Part, float]) -> dict[Part, float]:
        if self.pf is None and self.beta is None and not self.label and default:
            return default
        pf, beta = (own and numbers(own, "The target") for own in (self.pf, self.beta))
        return read_targets(pf, beta, self.label)


class _Quantile(_Target):
    of: str | None = None


class _Curve(Schema):
    parameter: str
    values: list[float]
    fragility: bool = False


class _Design(_Target):
    bounds: dict[str, list[Any]] = {}
    choices: dict[str, list[Any]] = {}
    cost: str | float | None = None
    constraints: list[str] | str = []
    failure_cost: float | None = None


class _Slope(Schema):
    parameter: str
    step: float | None = None


def build_targets(config: Any) -> dict[Part, float]:
    """Each component's pf, or the whole's under None."""
    return {} if config is None else checked(_Target, config, "target").read({})


def build_target(config: Any) -> float | None:
    if (targets := build_targets(config)).keys() - {None}:
        raise InputError("A sweep has one target. Check each component's with `torchrel run`.")
    return targets.get(None)


def build_question(
    asked: dict[str, Any],
    targets: dict[Part, float],
    method: Estimator,
    constants: Mapping[str, float],
) -> Question | None:
    """``asked`` has the study's keys among ``QUESTIONS``. ``targets`` are the default.

    A cost or a constraint may use the problem's ``constants``.
    """
    if len(asked) > 1:
        raise InputError(f"A study asks one question, not {' and '.join(asked)}. Write two.")
    target_cov = method.target_cov if isinstance(method, Auto) else 0.05
    if not asked:
        return VerifyQuestion(targets, target_cov, method) if targets.keys() - {None} else None
    ((kind, config),) = asked.items()
    if kind in ("curve", "bounds", "slope") and targets.keys() - {None}:
        raise InputError(
            f"The question {kind} is about the whole problem, so it cannot check a target for each "
            "component. Give one target, and check the components in a study with no question."
        )
    if kind == "curve":
        if key_in(config, "method"):
            raise InputError("A curve takes the study's method. Move method out of curve.")
        curve = checked(_Curve, config, kind)
        return CurveQuestion(
            curve.parameter, curve.values, target_cov, method, fragility=curve.fragility
        )
    if not isinstance(method, Auto):
        raise InputError(f"The question {kind} is answered by auto. Leave method out.")
    if kind == "quantile":
        quantile = checked(_Quantile, config, kind)
        if (pf := quantile.read(targets).get(None)) is None:
            raise InputError("A quantile has one target. Name a component with of.")
        return QuantileQuestion(pf, target_cov, quantile.of)
    if kind == "bounds":
        ranges = numbers(config, "A bound") if isinstance(config, dict) else config
        return BoundsQuestion(ranges, target_cov)
    if kind == "slope":
        slope = checked(_Slope, config, kind)
        return SlopeQuestion(slope.parameter, target_cov, slope.step)
    return _design(checked(_Design, config, kind), targets, target_cov, constants)


def _design(
    design: _Design, targets: dict[Part, float], target_cov: float, constants: Mapping[str, float]
) -> Question:
    names = [*design.bounds, *design.choices]
    fixed = {name: value for name, value in constants.items() if name not in names}
    free = design.failure_cost is not None and not targets and design.pf is design.beta is None
    texts = [design.constraints] if isinstance(design.constraints, str) else design.constraints
    return DesignQuestion(
        numbers(design.bounds, "A bound"),
        {} if free else design.read(targets),
        None if design.cost is None else _formula(str(design.cost), names, fixed),
        target_cov,
        numbers(design.choices, "A choice"),
        [margin for text in texts for margin in _margins(text, names, fixed)],
        design.failure_cost,
    )


def _formula(text: str, names: list[str], fixed: Mapping[str, float]) -> _Function:
    """A function of the parameters, which may also name the constants that stay fixed."""
    formula = Formula(text, [*names, *fixed])
    return lambda **point: formula(**point, **fixed)


def _margins(constraint: str, names: list[str], fixed: Mapping[str, float]) -> list[_Function]:
    """``a <= b <= c`` as ``b - a`` and ``c - b``, which say how near they are to breaking."""
    whole = _formula(constraint, names, fixed)
    depths = accumulate((letter == "(") - (letter == ")") for letter in constraint)
    outer = "".join(" " if depth else c for c, depth in zip(constraint, depths, strict=True))
    if not (signs := [*_COMPARISON.finditer(outer)]) or _OTHER_LOGIC.search(outer):
        return [whole]
    cuts = [0, *(end for sign in signs for end in sign.span()), len(constraint)]
    sides = [_formula(constraint[a:b], names, fixed) for a, b in [*pairwise(cuts)][::2]]
    return [
        _margin(*(pair if sign[0][0] in "<≤" else pair[::-1]), strict=sign[0] in ("<", ">"))
        for sign, pair in zip(signs, pairwise(sides), strict=True)
    ]


def _margin(less: _Function, more: _Function, *, strict: bool) -> _Function:
    def margin(**point: float) -> float:
        low = float(less(**point))
        high = float(more(**point))
        rounding = _ROUNDING * max(abs(low), abs(high), 1e-200)
        return high - low + (-rounding if strict else rounding)

    return margin
