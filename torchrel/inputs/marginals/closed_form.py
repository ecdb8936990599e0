"""Marginals whose transforms have a closed form in both tails."""

import math
from typing import Unpack

from scipy import special
from torch import Tensor

from torchrel.errors import InputError
from torchrel.inputs.marginals.anchors import Moments
from torchrel.inputs.marginals.learnable import Parametric
from torchrel.numerics.special import log_ndtr, ndtr, ndtri_exp, normal_score

_EULER = 0.5772156649015329


class _ClosedForm(Parametric):
    closed_form = True


class Normal(_ClosedForm):
    """The normal distribution, from ``mean`` with ``std`` or ``cov``.

    In every family, a ``median`` or a ``characteristic`` value with its ``fractile`` may replace
    the mean. A parameter may be an array, or a tensor that needs a gradient.

    >>> load = tr.Normal(mean=100, cov=0.2)
    >>> noisy = tr.Normal(mean=torch.rand(3, 8, 8), std=0.1)
    """

    def __init__(self, **given: Unpack[Moments]) -> None:
        moments = self._moments(given)
        assert moments is not None
        self.mean, self.std = moments
        self.parameters = {"mean": self.mean, "std": self.std}

    def from_normal(self, u: Tensor) -> Tensor:
        return self.mean + self.std * u

    def to_normal(self, x: Tensor) -> Tensor:
        return (x - self.mean) / self.std


class LogNormal(_ClosedForm):
    """The lognormal distribution, ``shift + exp(N(log_mean, log_std))``.

    ``mean``, ``std`` and ``cov`` are those of the variable itself, with its shift.

    >>> strength = tr.LogNormal(characteristic=30, fractile=0.05, cov=0.15)
    """

    fixed = ("shift",)

    def __init__(
        self,
        *,
        log_mean: float | None = None,
        log_std: float | None = None,
        shift: float = 0.0,
        **given: Unpack[Moments],
    ) -> None:
        self.shift = self._number("shift", shift)
        if moments := self._moments(given, log_mean=log_mean, log_std=log_std):
            excess = self._excess(moments[0], self.shift)
            log_std = math.sqrt(math.log1p((moments[1] / excess) ** 2))
            log_mean = math.log(excess) - log_std**2 / 2
        self.log_mean = self._number("log_mean", log_mean)
        self.log_std = self._positive("log_std", log_std)
        if self.log_mean + self.log_std**2 > 300:
            raise InputError(
                "LogNormal: log_mean and log_std are those of the logarithm, and these overflow. "
                "For the variable's own moments, use mean and std."
            )
        excess = math.exp(self.log_mean + self.log_std**2 / 2)
        self.mean = self.shift + excess
        self.std = excess * math.sqrt(math.expm1(self.log_std**2))
        self.parameters = {"log_mean": self.log_mean, "log_std": self.log_std, "shift": self.shift}

    def from_normal(self, u: Tensor) -> Tensor:
        return self.shift + (self.log_mean + self.log_std * u).exp()

    def to_normal(self, x: Tensor) -> Tensor:
        return ((x - self.shift).log() - self.log_mean) / self.log_std


class Gumbel(_ClosedForm):
    """The Gumbel distribution of maxima: ``F(x) = exp(-exp(-(x - loc) / scale))``.

    >>> yearly_wind = tr.Gumbel(mean=25, cov=0.15)
    """

    _sign = 1

    def __init__(
        self, *, loc: float | None = None, scale: float | None = None, **given: Unpack[Moments]
    ) -> None:
        if moments := self._moments(given, loc=loc, scale=scale):
            scale = moments[1] * math.sqrt(6) / math.pi
            loc = moments[0] - self._sign * _EULER * scale
        self.loc = self._number("loc", loc)
        self.scale = self._positive("scale", scale)
        self.mean = self.loc + self._sign * _EULER * self.scale
        self.std = self.scale * math.pi / math.sqrt(6)
        self.parameters = {"loc": self.loc, "scale": self.scale}

    def from_normal(self, u: Tensor) -> Tensor:
        return self.loc - self._sign * self.scale * (-log_ndtr(self._sign * u)).log()

    def to_normal(self, x: Tensor) -> Tensor:
        return self._sign * ndtri_exp(-(self._sign * (self.loc - x) / self.scale).exp())


class GumbelMin(Gumbel):
    """The Gumbel distribution of minima: ``1 - F(x) = exp(-exp((x - loc) / scale))``.

    >>> lowest_flow = tr.GumbelMin(loc=12, scale=2)
    """

    _sign = -1


class _PowerOfExponential(_ClosedForm):
    """``shift + scale * E**(sign / shape)``, where ``E`` is a unit exponential variable."""

    fixed = ("shift",)
    _sign: int

    def __init__(
        self,
        *,
        shape: float | None = None,
        scale: float | None = None,
        shift: float = 0.0,
        **given: Unpack[Moments],
    ) -> None:
        self.shift = self._number("shift", shift)
        if moments := self._moments(given, shape=shape, scale=scale):
            excess = self._excess(moments[0], self.shift)
            shape = self._shape_for(moments[1] / excess)
            scale = excess / math.exp(self._log_moment(1, shape))
        self.shape = self._positive("shape", shape)
        self.scale = self._positive("scale", scale)
        excess = self.scale * math.exp(self._log_moment(1, self.shape))
        self.mean, self.std = self.shift + excess, excess * self._cov(self.shape)
        self.parameters = {"shape": self.shape, "scale": self.scale, "shift": self.shift}

    def _log_moment(self, order: int, shape: float) -> float:
        argument = 1 + self._sign * order / shape
        return float(special.gammaln(argument)) if argument > 0 else math.inf

    def _cov(self, shape: float) -> float:
        second = self._log_moment(2, shape)
        if second > 700:
            return math.inf
        return math.sqrt(math.expm1(second - 2 * self._log_moment(1, shape)))

    def _shape_for(self, cov: float) -> float:
        from scipy.optimize import brentq

        low = 0.05 if self._sign > 0 else 2 + 1e-9
        high = 1e5
        if not self._cov(high) < cov < self._cov(low):
            name = type(self).__name__
            raise InputError(f"{name}: no shape gives a cov of {cov:g}. Check the mean and std.")
        return float(brentq(lambda shape: self._cov(shape) - cov, low, high, xtol=1e-14))

    def from_normal(self, u: Tensor) -> Tensor:
        return self.shift + self.scale * (-log_ndtr(-self._sign * u)).pow(self._sign / self.shape)

    def to_normal(self, x: Tensor) -> Tensor:
        exponential = ((x - self.shift) / self.scale).pow(self._sign * self.shape)
        return -self._sign * ndtri_exp(-exponential)


class Weibull(_PowerOfExponential):
    """The Weibull distribution: ``1 - F(x) = exp(-((x - shift) / scale)**shape)``.

    >>> life = tr.Weibull(shape=2.5, scale=1000)
    """

    _sign = 1


class Frechet(_PowerOfExponential):
    """The Frechet distribution: ``F(x) = exp(-((x - shift) / scale)**-shape)``.

    >>> flood = tr.Frechet(mean=300, cov=0.4)
    """

    _sign = -1


class Exponential(_ClosedForm):
    """The exponential distribution: ``1 - F(x) = exp(-rate * (x - shift))``.

    If ``std`` or ``cov`` is given with the mean, the shift follows from them.

    >>> crack = tr.Exponential(mean=0.2)
    """

    def __init__(
        self, *, rate: float | None = None, shift: float | None = None, **given: Unpack[Moments]
    ) -> None:
        has_spread = given.get("std") is not None or given.get("cov") is not None
        if shift is not None and has_spread:
            raise InputError("Exponential: mean and std set the shift. Give only two of the three.")
        self.shift = 0.0 if shift is None else self._number("shift", shift)
        if given.get("mean") is not None and not has_spread:
            given["std"] = self._excess(self._number("mean", given["mean"]), self.shift)
        if moments := self._moments(given, rate=rate):
            rate = 1 / moments[1]
            self.shift = moments[0] - moments[1]
        self.rate = self._positive("rate", rate)
        self.mean = self.shift + 1 / self.rate
        self.std = 1 / self.rate
        self.parameters = {"rate": self.rate, "shift": self.shift}

    def from_normal(self, u: Tensor) -> Tensor:
        return self.shift - log_ndtr(-u) / self.rate

    def to_normal(self, x: Tensor) -> Tensor:
        return -ndtri_exp(self.rate * (self.shift - x))


class Uniform(_ClosedForm):
    """The uniform distribution between ``low`` and ``high``.

    >>> gap = tr.Uniform(low=-0.1, high=0.1)
    """

    def __init__(
        self, *, low: float | None = None, high: float | None = None, **given: Unpack[Moments]
    ) -> None:
        if moments := self._moments(given, low=low, high=high):
            low, high = (moments[0] + sign * math.sqrt(3) * moments[1] for sign in (-1, 1))
        self.low, self.high = self._bounds(low, high)
        self.mean = (self.low + self.high) / 2
        self.std = (self.high - self.low) / math.sqrt(12)
        self.parameters = {"low": self.low, "high": self.high}

    def from_normal(self, u: Tensor) -> Tensor:
        lower = u < 0
        inwards = (self.high - self.low) * ndtr(u.where(lower, -u))
        return (self.low + inwards).where(lower, self.high - inwards)

    def to_normal(self, x: Tensor) -> Tensor:
        width = self.high - self.low
        return normal_score((x - self.low) / width, (self.high - x) / width)
