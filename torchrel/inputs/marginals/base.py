"""What every marginal distribution offers."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchrel.errors import InputError
from torchrel.inputs.notes import Notes
from torchrel.numerics.bisection import bisect
from torchrel.numerics.special import cpu_tensor, ndtr, ndtri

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
    #: Whether its transforms are torch formulas in the attributes that ``parameters`` names.
    closed_form: ClassVar[bool] = False
    #: The keywords as the user wrote them.
    given: dict[str, float] = {}  # noqa: RUF012
    notes = Notes()
    #: Whether its values are numbers that can be compared, and not the codes of items or seeds.
    ordered: ClassVar[bool] = True
    #: Whether it has steps, each of which ``to_normal`` maps to its middle.
    discrete = False
    #: The range that a table gives, beyond which the distribution is only carried on.
    tabulated: tuple[float, float] | None = None
    #: What may be wrong with it, for every result that rests on it to repeat.
    doubts: tuple[str, ...] = ()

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
        return repr(self)

    def moment(self, name: str) -> float:
        cov = abs(self.std / self.mean) if self.mean else math.inf
        return {"mean": self.mean, "std": self.std, "cov": cov}[name]

    def with_moments(self, mean: float, std: float) -> Self:
        """The distribution of the same family and bounds with another mean and spread."""
        return self._with({"mean": mean, "std": std})

    def varied(self, moment: str, value: float) -> Self:
        """With another mean, std or cov. A new mean keeps the spread as it was given."""
        spread = "cov" if "cov" in self.given else "std"
        kept = spread if moment == "mean" else "mean"
        moments = {kept: self.moment(kept), moment: value}
        varied = self._with({key: moments[key] for key in MOMENTS if key in moments})
        varied.notes = self.notes
        return varied

    def integrated_moments(self) -> tuple[float, float]:
        """The mean and standard deviation, by quadrature."""
        u = cpu_tensor(np.linspace(-8, 8, 4001))
        x = self.from_normal(u)
        weights = (-u.square() / 2).softmax(0)
        mean = float(weights @ x)
        return mean, float(weights @ (x - mean).square()) ** 0.5

    def _with(self, moments: dict[str, float]) -> Self:
        raise InputError(f"{self.as_given()} has no general form by mean and std to vary.")

    @property
    def _name(self) -> str:
        return type(self).__name__


def _elementwise(function: Callable[[Tensor], Tensor], values: Any) -> Any:
    if isinstance(values, Tensor):
        return function(values.double().reshape(-1)).reshape(values.shape)
    array = np.array(values, dtype=float)
    found = function(torch.from_numpy(array.reshape(-1))).numpy().reshape(array.shape)
    return found if array.ndim else float(found)
