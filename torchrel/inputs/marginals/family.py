"""The built-in families, which all read their keywords in one way."""

import inspect
import math
import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, ClassVar, Self

from torchrel import options
from torchrel.errors import InputError
from torchrel.inputs.marginals.base import MOMENTS
from torchrel.inputs.marginals.learnable import Parametric
from torchrel.inputs.notes import Notes

Keywords = dict[str, float]
Pair = tuple[float, float]

# These stand in for the mean. The fractile is the probability below the characteristic value.
_ANCHORS = ("median", "characteristic", "fractile")


class Family(Parametric):
    """A marginal that takes its native parameters, or else its moments.

    A family declares its parameters as annotated attributes, as a dataclass does.
    """

    #: The parameters, such as bounds, that stay as they are when the moments change.
    fixed: ClassVar[tuple[str, ...]] = ()
    #: Further keywords, which ``_usual`` turns into parameters.
    aliases: ClassVar[tuple[str, ...]] = ()
    positive = frozenset(["std", "cov", "scale", "shape", "rate", "log_std", "alpha", "beta", "df"])
    shift = 0.0
    #: The other parameters, which ``_native_for`` gives.
    native: ClassVar[list[str]]
    __signature__: ClassVar[inspect.Signature]

    def __init_subclass__(cls) -> None:
        if names := inspect.get_annotations(cls):
            cls.native = [name for name in names if name not in cls.fixed]
            cls.__signature__ = inspect.Signature(
                [
                    inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None)
                    for name in dict.fromkeys([*names, *cls.aliases, *MOMENTS, *_ANCHORS])
                ]
            )

    def __init__(self, *values: Any, **keywords: Any) -> None:
        if values:
            raise InputError(
                f"{self._name} takes keywords, since books order its parameters differently: "
                f"{', '.join(self.__signature__.parameters)}. "
                f"Write {self._name}(mean=..., std=...)."
            )
        self.given = {
            key: self._checked(key, value) for key, value in keywords.items() if value is not None
        }
        fixed = {key: getattr(self, key, None) for key in self.fixed}
        self._set((fixed | self.given).items())
        own = self._usual(self._unanchored(dict(self.given)))
        if own.keys() - fixed.keys() == set(self.native):
            self._set(own.items())
        else:
            self._set(zip(self.native, self._native_for(*self._moments(own)), strict=True))
        self.parameters = {key: getattr(self, key) for key in (*self.native, *fixed)}
        self._finish()

    @classmethod
    def of_tensors(cls, parameters: Iterable[tuple[str, Any]]) -> Self:
        """Many members of a closed-form family at once, unchecked and only for their transforms."""
        members = object.__new__(cls)
        vars(members).update(parameters)
        return members

    @abstractmethod
    def _native_for(self, mean: float, std: float) -> Pair:
        """The two parameters that are not fixed, of the member with these moments."""

    def _finish(self) -> None:
        """Set ``mean``, ``std`` and whatever else follows from the parameters."""

    def _usual(self, given: Keywords) -> Keywords:
        """The keywords, with any form that only this family takes put in a usual one."""
        return given

    def as_given(self) -> str:
        keywords = ", ".join(f"{key}={value:g}" for key, value in self.given.items())
        return f"{self._name}({keywords})"

    def __repr__(self) -> str:
        keywords = ", ".join(f"{key}={value!r}" for key, value in self.parameters.items())
        return f"{self._name}({keywords})"

    def _with(self, moments: Keywords) -> Self:
        return type(self)(**moments, **{k: v for k, v in self.given.items() if k in self.fixed})

    def _checked(self, key: str, value: Any) -> float:
        if key not in self.__signature__.parameters:
            raise options.unknown(f"keyword of {self._name}:", key, self.__signature__.parameters)
        name = f"{self._name}: {key}"
        if key in self.positive:
            return options.positive(name, value)
        # Only a bound that is infinite by default may be so.
        default = getattr(type(self), key, None)
        return options.number(name, value, finite=default not in (-math.inf, math.inf))

    def _set(self, parameters: Iterable[tuple[str, Any]]) -> None:
        own = {key: self._checked(key, value) for key, value in parameters if key not in _ANCHORS}
        if own.get("low", -math.inf) >= own.get("high", math.inf):
            raise InputError(
                f"{self._name}: low ({own['low']:g}) must be less than high ({own['high']:g})."
            )
        vars(self).update(own)

    def _moments(self, given: Keywords) -> Pair:
        if given.keys() - self.fixed not in ({"mean", "std"}, {"mean", "cov"}):
            other = "" if "mean" in self.native else f", or else {' and '.join(self.native)}"
            raise InputError(f"{self._name} takes mean with one of std and cov{other}.")
        mean = given["mean"]
        if "std" in given:
            return mean, given["std"]
        if mean == 0:
            raise InputError(
                f"{self._name}: cov says nothing when the mean is 0. Give std instead."
            )
        return mean, abs(mean) * given["cov"]

    def _excess(self, value: float, name: str = "mean") -> float:
        """How far a value lies above the lower bound."""
        if value <= self.shift:
            raise InputError(
                f"{self._name}: the {name} ({value:g}) must exceed the lower bound, "
                f"shift={self.shift:g}. Lower the shift, or choose another distribution."
            )
        return value - self.shift

    def _unanchored(self, given: Keywords) -> Keywords:
        """The keywords, with the mean that any median or characteristic value implies."""
        anchor = {key: given.pop(key) for key in _ANCHORS if key in given}
        if not anchor:
            return given
        if anchor.keys() not in ({"median"}, {"characteristic", "fractile"}) or "mean" in given:
            raise InputError(
                f"{self._name} takes one of mean, median, and characteristic with its fractile, "
                "such as 0.05. To note a characteristic value beside a mean, use described."
            )
        name, value = next(iter(anchor.items()))
        level = anchor.get("fractile", 0.5)
        self.notes = Notes(
            characteristic=anchor.get("characteristic"), fractile=anchor.get("fractile")
        )
        family = type(self)
        if "log_std" in given and "log_mean" not in given:  # as a fragility is given
            unit = family(log_mean=0, log_std=given["log_std"])
            return given | {"log_mean": math.log(self._excess(value, name) / unit.ppf(level))}
        if len(spreads := given.keys() & MOMENTS) > 1 or not (spreads or "shift" in self.native):
            raise InputError(f"{self._name} takes {name} with one of std and cov.")
        step = given.get("std", min(given.get("cov", 1), 0.3) * abs(value))
        mean = _root(lambda mean: family(**given, mean=mean).ppf(level) - value, value, step)
        if mean is None:
            raise InputError(
                f"{self._name}: none with this spread has {level:g} of its probability below "
                f"{value:g}. Lower the spread, and check any bounds."
            )
        return given | {"mean": mean}


def _root(gap: Callable[[float], float], near: float, step: float) -> float | None:
    """By secants, from several starts, since a family may have no member with some means."""
    from scipy.optimize import newton

    for start in (near + k * step for k in (0, 1, -1, 2, -2, 3, -3, 6, -6) if step):
        with suppress(InputError, RuntimeError), warnings.catch_warnings(action="ignore"):
            root = float(newton(gap, start, x1=start + step / 100, tol=1e-10 * step))
            if abs(gap(root)) < 1e-7 * step:
                return root
    return None
