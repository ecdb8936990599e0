"""Marginals that are made from another: cut, or the extreme of its copies.

Each maps a standard normal value to the other's, so it keeps whatever tails that has.
"""

import math
from typing import Any, Self

from torch import Tensor

from torchrel import options
from torchrel.errors import InputError
from torchrel.inputs.marginals.adapters import as_marginal, as_marginals
from torchrel.inputs.marginals.base import REACH
from torchrel.inputs.marginals.learnable import Parametric
from torchrel.numerics.special import cpu_tensor, cut_normal, log_ndtr, ndtri_exp, uncut_normal


class _Derived(Parametric):
    def __new__(cls, marginal: Any = None, *values: Any, **keywords: Any) -> Any:
        # A copy is made with no arguments.
        inner = None if marginal is None else as_marginals(marginal)
        return super().__new__(cls, inner, *values, **keywords)

    def __init__(self, marginal: Any, **settings: float) -> None:
        self._settings = settings
        self.marginal = as_marginal(marginal)
        self.notes = self.marginal.notes
        self.doubts = self.marginal.doubts
        self.discrete = self.marginal.discrete
        self.tabulated = self.marginal.tabulated

    def _finish(self, *, bounded: bool = False) -> None:
        self.mean, self.std = self.integrated_moments()
        if not bounded and not math.isfinite(self.marginal.std):
            self.std = math.inf

    def moment(self, name: str) -> float:
        return self.marginal.moment(name)

    def varied(self, moment: str, value: float) -> Self:
        """A moment is that of the marginal inside, as the user gave it."""
        varied = type(self)(self.marginal.varied(moment, value), **self._settings)
        varied.notes = self.notes
        return varied

    def __repr__(self) -> str:
        settings = ", ".join(f"{k}={v:g}" for k, v in self._settings.items() if math.isfinite(v))
        return f"{self._name}({self.marginal.as_given()}, {settings})"


class Truncated(_Derived):
    """Any marginal, given that it lies between ``low`` and ``high``.

    >>> snow = tr.Truncated(tr.Gumbel(mean=1, std=0.8), low=0)
    """

    def __init__(self, marginal: Any, low: float = -math.inf, high: float = math.inf) -> None:
        self.low = options.number("Truncated: low", low, finite=False)
        self.high = options.number("Truncated: high", high, finite=False)
        if self.low >= self.high:
            raise InputError(f"Truncated: low ({self.low:g}) must be less than high.")
        super().__init__(marginal, low=self.low, high=self.high)
        bounds = [math.nextafter(self.low, -math.inf), self.high]
        ends = self.marginal.normal_at_most(cpu_tensor(bounds)).tolist()
        # The lower end of a discrete marginal would otherwise lie on the step below the bound.
        self._ends = (ends[0] + 1e-14, ends[1])
        if not self._ends[1] - self._ends[0] > 1e-12:
            raise InputError(
                f"Truncated: {self.marginal.as_given()} has no probability between {self.low:g} "
                f"and {self.high:g}. Check the bounds and their units."
            )
        self._finish(bounded=math.isfinite(self.high - self.low))

    def from_normal(self, u: Tensor) -> Tensor:
        z = cut_normal(u, *self._ends).clamp(-REACH, REACH)
        return self.marginal.from_normal(z).clamp(self.low, self.high)

    def to_normal(self, x: Tensor) -> Tensor:
        return uncut_normal(self.marginal.to_normal(x), *self._ends)


class Maximum(_Derived):
    """The largest of ``n`` independent copies of a marginal, such as fifty yearly loads.

    >>> fifty_years = tr.Maximum(tr.Gumbel(mean=25, cov=0.15), 50)
    """

    _sign = 1

    def __init__(self, marginal: Any, n: float) -> None:
        self.n = options.positive(f"{self._name}: n", n)
        super().__init__(marginal, n=self.n)
        self._finish()

    def from_normal(self, u: Tensor) -> Tensor:
        z = self._sign * ndtri_exp(log_ndtr(self._sign * u) / self.n)
        return self.marginal.from_normal(z.clamp(-REACH, REACH))

    def to_normal(self, x: Tensor) -> Tensor:
        return self._sign * ndtri_exp(self.n * log_ndtr(self._sign * self.marginal.to_normal(x)))


class Minimum(Maximum):
    """The smallest of ``n`` independent copies of a marginal, such as the links of a chain.

    >>> chain = tr.Minimum(tr.LogNormal(mean=80, cov=0.1), 200)
    """

    _sign = -1
