"""A marginal placed as codes give it: by its median, or by a characteristic value."""

import inspect
import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypedDict

from torchrel import options
from torchrel.errors import InputError
from torchrel.inputs.notes import Notes


class Moments(TypedDict, total=False):
    """The keywords that every built-in family takes, beside its own parameters.

    The last three stand in for ``mean``. ``fractile`` is the probability below ``characteristic``.
    """

    mean: float | None
    std: float | None
    cov: float | None
    median: float | None
    characteristic: float | None
    fractile: float | None


KEYWORDS = [
    inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None)
    for name in Moments.__annotations__
]
_ANCHORS = ("median", "characteristic", "fractile")


def by_mean(family: type, keywords: dict[str, Any]) -> tuple[dict[str, Any], Notes | None]:
    """The keywords with the mean that any anchor among them implies, and its notes."""
    rest = {key: value for key, value in keywords.items() if key not in _ANCHORS}
    anchor = {k: v for k, v in keywords.items() if k not in rest and v is not None}
    if not anchor:
        return rest, None
    name = family.__name__
    given = {key for key, value in rest.items() if value is not None}
    if anchor.keys() not in ({"median"}, {"characteristic", "fractile"}) or "mean" in given:
        raise InputError(
            f"{name} takes one of mean, median, and characteristic with its fractile, such as "
            "0.05. To note a characteristic value beside a mean, use described."
        )
    value = options.number(f"{name}: {min(anchor)}", anchor[min(anchor)])
    level = options.fraction(f"{name}: fractile", anchor.get("fractile", 0.5))
    notes = None if "median" in anchor else Notes(characteristic=value, fractile=level)
    if "log_std" in given and "log_mean" not in given:  # as a fragility is given
        shift = options.number(f"{name}: shift", rest.get("shift", 0))
        excess = options.positive(f"{name}: {min(anchor)}, less any shift,", value - shift)
        unit = family(log_mean=0, log_std=rest["log_std"])
        return rest | {"log_mean": math.log(excess / unit.ppf(level))}, notes
    if len(spreads := given & {"std", "cov"}) > 1 or not (spreads or name == "Exponential"):
        raise InputError(f"{name} takes {min(anchor)} with one of std and cov.")
    spread = math.prod(options.positive(f"{name}: {key}", rest[key]) for key in spreads)
    step = spread if "std" in spreads else min(spread, 0.3) * abs(value)
    mean = _root(lambda mean: family(**rest | {"mean": mean}).ppf(level) - value, value, step)
    if mean is None:
        raise InputError(
            f"{name}: none with this spread has {level:g} of its probability below {value:g}. "
            "Lower the spread, and check any bounds."
        )
    return rest | {"mean": mean}, notes


def _root(gap: Callable[[float], float], near: float, step: float) -> float | None:
    """By secants, from several starts, since a family may have no member with some means."""
    from scipy.optimize import newton

    for start in (near + k * step for k in (0, 1, -1, 2, -2, 3, -3, 6, -6) if step):
        with suppress(InputError, RuntimeError), warnings.catch_warnings(action="ignore"):
            root = float(newton(gap, start, x1=start + step / 100, tol=1e-10 * step))
            if abs(gap(root)) < 1e-7 * step:
                return root
    return None
