"""Seeded random families of problems with exact probabilities, on which to judge the questions.

Each has two parameters, ``a`` and ``b``. It is a series system whose modes each have a direction
of their own, and bend or ripple along one that they share. So its pf is an integral along that one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from torchrel.inputs.marginals.closed_form import LogNormal, Normal
from torchrel.numerics.bisection import Elementwise
from torchrel.problem.problem import Problem

#: The range of both parameters.
RANGE = (1.0, 4.0)
KINDS = ("smooth", "two modes", "passing mode", "rippled", "stepped")

_ACROSS = np.linspace(-8, 8, 801)
_WEIGHTS = stats.norm.pdf(_ACROSS) * (_ACROSS[1] - _ACROSS[0])
_LOG_STD = 0.2
_STEP = 0.25


@dataclass(frozen=True)
class Parametric:
    """``problem`` is a black box. Its margin is a rising function of the least of its modes'.

    Attributes:
        heights: How far out each mode fails, from ``a``, ``b`` and the shared coordinate.
        level: For a threshold, the least of the modes' margins at which it fails.
    """

    kind: str
    problem: Problem
    heights: Callable[[Any, Any, Any], list[Any]]
    level: Callable[[float], float]

    def pf(self, a: float = 2.5, b: float = 2.5, threshold: float = 0.0) -> float:
        safe = sum(special.log_ndtr(h - self.level(threshold)) for h in self.heights(a, b, _ACROSS))
        return float(_WEIGHTS @ -np.expm1(safe))


def parametric(seed: int) -> Parametric:
    """Its kind is ``KINDS[seed % 5]``. Its index rises with ``a``, and bends with ``b``."""
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    dim = int(rng.choice([3, 3, 4, 6]))
    axes = np.linalg.qr(rng.normal(size=(dim, dim)))[0][:3]
    first = rng.uniform(1.6, 2.4)
    rise = rng.uniform(2.0, 2.6)
    turn = rng.uniform(0, 5)
    bow = rng.uniform(0.03, 0.1) * rng.choice([-1, 1])
    bend = rng.uniform(-0.04, 0.1)
    ripple = rng.uniform(0.1, 0.2) * (kind == "rippled")
    frequency = rng.uniform(4, 9)
    second = rng.uniform(4.0, 4.6)
    depth = rng.uniform(3.0, 4.5)
    where = rng.uniform(1.5, 3.5)
    width = rng.uniform(0.3, 0.6)

    def heights(a: Any, b: Any, w: Any) -> list[Any]:
        main = first + rise * np.log(a) + bow * ((b - turn) ** 2 - (2.5 - turn) ** 2)
        found = [main + bend * w**2 + ripple * np.sin(frequency * w)]
        if kind == "two modes":
            found.append(second + 0.1 * (b - 2.5) + 0 * w)
        if kind == "passing mode":
            found.append(7 - depth * np.exp(-(((a - where) / width) ** 2)) + 0.1 * b + 0 * w)
        return found

    shown, level = _stepped() if kind == "stepped" else _bent(rng.uniform(-0.15, 0.15))
    logged = bool(rng.integers(2))

    def margin(a: Any, b: Any, **x: Any) -> Any:
        columns = np.column_stack([x[f"x{i}"] for i in range(dim)])
        w, *own = axes @ (np.log(columns) / _LOG_STD if logged else columns).T
        return shown(np.min([h - z for h, z in zip(heights(a, b, w), own, strict=False)], 0))

    marginal = LogNormal(log_mean=0, log_std=_LOG_STD) if logged else Normal(mean=0, std=1)
    inputs = {f"x{i}": marginal for i in range(dim)} | {"a": 2.5, "b": 2.5}
    return Parametric(kind, Problem(margin, inputs, call="numpy"), heights, level)


def _bent(rate: float) -> tuple[Elementwise, Callable[[float], float]]:
    return (
        lambda margin: np.expm1(rate * margin) / rate,
        lambda threshold: math.log(max(1 + rate * threshold, 1e-300)) / rate,
    )


def _stepped() -> tuple[Elementwise, Callable[[float], float]]:
    """As a solver that prints few digits gives it."""
    return (
        lambda margin: (np.floor(margin / _STEP) + 0.5) * _STEP,
        lambda threshold: math.floor(threshold / _STEP + 0.5) * _STEP,
    )
