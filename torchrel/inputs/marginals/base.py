"""What every marginal distribution offers, and how one reads its keywords."""

import copy
import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, ClassVar, Self, Unpack

import numpy as np
import torch
from torch import Tensor

from torchrel import options
from torchrel.errors import InputError
from torchrel.inputs.marginals import anchors
from torchrel.inputs.notes import Notes
from torchrel.numerics.bisection import bisect
from torchrel.numerics.special import ndtr, ndtri

#: float64 holds no probability much beyond this normal value, and no number beyond that one.
REACH = 37.0
LARGEST = 1e300
MOMENTS = ("mean", "std", "cov")


class Marginal(ABC):
    """One uncertain input, as an increasing function of a standard normal variable."""

    mean: float
    std: float
    #: The native parameters, by keyword, if it is of a built-in family.
    parameters: dict[str, float] = {}  # noqa: RUF012
    #: The parameters, such as bounds, that stay as they are when the moments change.
    fixed: ClassVar[tuple[str, ...]] = ()
    #: Whether its transforms are torch formulas in the attributes that ``parameters`` names.
    closed_form: ClassVar[bool] = False
    #: The keywords as the user wrote them.
    given: dict[str, Any] = {}  # noqa: RUF012
    notes = Notes()
    #: Whether its values are numbers that can be compared, and not the codes of items or seeds.
    ordered: ClassVar[bool] = True
    #: Whether it has steps, each of which ``to_normal`` maps to its middle.
    discrete = False
    #: The range that a table gives, beyond which the distribution is only carried on.
    tabulated: tuple[float, float] | None = None
    #: What may be wrong with it, for every result that rests on it to repeat.
    doubts: tuple[str, ...] = ()

    def __init_subclass__(cls) -> None:
        """Remember the keywords, turn an anchor into a mean, and explain a call without any."""
        if (initialise := vars(cls).get("__init__")) is None:
            return
        signature = inspect.signature(initialise)
        this, *own = signature.parameters.values()
        anchored = bool(own) and own[-1].annotation == Unpack[anchors.Moments]
        if anchored:
            own[-1:] = anchors.KEYWORDS
            signature = signature.replace(parameters=[this, *own])
        by_keyword = bool(own) and all(p.kind is p.KEYWORD_ONLY for p in own)

        @wraps(initialise)
        def remembering(self: Marginal, *values: Any, **keywords: Any) -> None:
            if values and by_keyword:
                name = type(self).__name__
                raise InputError(
                    f"{name} takes keywords, since books order its parameters differently: "
                    f"{', '.join(p.name for p in own)}. Write {name}(mean=..., std=...)."
                )
            if anchored:
                rest, notes = anchors.by_mean(type(self), keywords)
                signature.bind(self, **rest)
                initialise(self, **rest)
                self.notes = notes or self.notes
            else:
                initialise(self, *values, **keywords)
            self.given = keywords if by_keyword else {}

        remembering.__signature__ = signature  # type: ignore[attr-defined]
        cls.__init__ = remembering  # type: ignore[method-assign, assignment]

    @abstractmethod
    def from_normal(self, u: Tensor) -> Tensor:
        """The value with the same probability below it as ``u`` has."""

    @abstractmethod
    def to_normal(self, x: Tensor) -> Tensor:
        """The inverse of ``from_normal``."""

    def finite_from_normal(self, u: Tensor) -> Tensor:
        """``from_normal``, however far out ``u`` is."""
        return self.from_normal(u.clamp(-REACH, REACH)).clamp(-LARGEST, LARGEST)

    def cdf(self, x: Any) -> Any:
        """The probability at or below ``x``: a number, an array or a tensor, as ``x`` is."""
        return _elementwise(lambda values: ndtr(self.normal_at_most(values)), x)

    def ppf(self, q: Any) -> Any:
        """The quantile with the probability ``q`` at or below it, which inverts ``cdf``."""

        def quantile(levels: Tensor) -> Tensor:
            if ((levels < 0) | (levels > 1)).any():
                raise InputError("ppf takes probabilities, from 0 to 1. Write 5% as 0.05.")
            return self.from_normal(ndtri(levels))

        return _elementwise(quantile, q)

    def normal_at_most(self, x: Tensor) -> Tensor:
        """The greatest normal value that maps to ``x`` or less, wherever ``x`` lies."""
        least, most = self.finite_from_normal(x.new_tensor([-REACH, REACH]))
        if self.discrete:
            far = torch.full_like(x, REACH)
            u: Tensor = bisect(lambda u: self.from_normal(u) <= x, -far, far, 64)[0]
        else:
            u = self.to_normal(x.clamp(least, most))
        u = u.masked_fill(x < least, -math.inf).masked_fill(x >= most, math.inf)
        return u.masked_fill(x.isnan(), math.nan)

    def described(
        self,
        unit: str = "",
        description: str = "",
        *,
        characteristic: float | None = None,
        fractile: float | None = None,
        remarks: dict[str, str] | None = None,
    ) -> Self:
        """The same marginal, with notes for the report.

        Its characteristic value, which partial factors refer to, is a value or a ``fractile``.
        ``remarks`` are further texts by heading, such as ``{"Source": "JCSS"}``.
        """
        described = copy.copy(self)
        if characteristic is fractile is None and "characteristic" in self.given:
            characteristic = self.notes.characteristic
            fractile = self.notes.fractile
        described.notes = Notes(unit, description, characteristic, fractile, remarks or {})
        return described

    @property
    def characteristic(self) -> float | None:
        if self.notes.characteristic is not None or self.notes.fractile is None:
            return self.notes.characteristic
        return float(self.ppf(self.notes.fractile))

    def as_given(self) -> str:
        keywords = ", ".join(f"{k}={v:g}" for k, v in self.given.items() if v is not None)
        return f"{type(self).__name__}({keywords})" if keywords else repr(self)

    def moment(self, name: str) -> float:
        cov = abs(self.std / self.mean) if self.mean else math.inf
        return {"mean": self.mean, "std": self.std, "cov": cov}[name]

    def varied(self, moment: str, value: float) -> Self:
        """With another mean, std or cov. A new mean keeps the spread as it was given."""
        if not self.parameters:
            raise InputError(f"{self.as_given()} has no general form by mean and std to vary.")
        kept = "cov" if self.given.get("cov") is not None else "std"
        spread = {kept: self.moment(kept)} if moment == "mean" else {"mean": self.mean}
        keywords = spread | {moment: value} | {key: self.parameters[key] for key in self.fixed}
        varied = type(self)(**keywords)
        # It reads as the original did, with no bound that the user left out.
        shown = {k: keywords[k] for k in MOMENTS if k in keywords}
        varied.given = shown | {k: v for k, v in self.given.items() if k in self.fixed}
        varied.notes = self.notes
        return varied

    def integrated_moments(self) -> tuple[float, float]:
        """The mean and standard deviation, by quadrature."""
        u = torch.linspace(-8, 8, 4001, dtype=torch.float64, device="cpu")
        x = self.from_normal(u)
        weights = (-u.square() / 2).softmax(0)
        mean = float(weights @ x)
        return mean, float(weights @ (x - mean).square()) ** 0.5

    def with_moments(self, mean: float, std: float) -> Self:
        """The distribution of the same family and bounds with another mean and spread."""
        keywords = {"mean": mean, "std": std} | {key: self.parameters[key] for key in self.fixed}
        return type(self)(**keywords)

    def __repr__(self) -> str:
        keywords = ", ".join(f"{key}={value!r}" for key, value in self.parameters.items())
        return f"{type(self).__name__}({keywords})"

    def _moments(
        self, moments: Mapping[str, Any], **native: float | None
    ) -> tuple[float, float] | None:
        """The mean and standard deviation, or None if the native parameters were given instead."""
        name = type(self).__name__
        mean, std, cov = map(moments.get, MOMENTS)
        given = [value is not None for value in native.values()]
        if native and all(given) and mean is std is cov is None:
            return None
        if any(given) or mean is None or (std is None) == (cov is None):
            other = f", or else {' and '.join(native)}" if native else ""
            raise InputError(f"{name} takes mean with one of std and cov{other}.")
        mean = self._number("mean", mean)
        if std is not None:
            return mean, self._positive("std", std)
        if mean == 0:
            raise InputError(f"{name}: cov says nothing when the mean is 0. Give std instead.")
        return mean, abs(mean) * self._positive("cov", cov)

    def _number(self, key: str, value: object) -> float:
        return options.number(f"{type(self).__name__}: {key}", value)

    def _positive(self, key: str, value: object) -> float:
        return options.positive(f"{type(self).__name__}: {key}", value)

    def _excess(self, mean: float, shift: float) -> float:
        """How far the mean lies above the lower bound."""
        if mean <= shift:
            raise InputError(
                f"{type(self).__name__}: the mean ({mean:g}) must exceed the lower bound, "
                f"shift={shift:g}. Lower the shift, or choose another distribution."
            )
        return mean - shift

    def _bounds(self, low: object, high: object, *, finite: bool = True) -> tuple[float, float]:
        name = type(self).__name__
        low = options.number(f"{name}: low", low, finite=finite)
        high = options.number(f"{name}: high", high, finite=finite)
        if low >= high:
            raise InputError(f"{name}: low ({low:g}) must be less than high ({high:g}).")
        return low, high


def _elementwise(function: Callable[[Tensor], Tensor], values: Any) -> Any:
    if isinstance(values, Tensor):
        return function(values.double().reshape(-1)).reshape(values.shape)
    array = np.array(values, dtype=float)
    found = function(torch.from_numpy(array.reshape(-1))).numpy().reshape(array.shape)
    return found if array.ndim else float(found)
