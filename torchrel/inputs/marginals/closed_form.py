"""Marginals whose transforms have a closed form in both tails."""

import math

from scipy import special
from torch import Tensor

from torchrel.errors import InputError
from torchrel.inputs.marginals.family import Family, Keywords, Pair
from torchrel.numerics.special import log_ndtr, ndtr, ndtri_exp, normal_score

_EULER = 0.5772156649015329


class _ClosedForm(Family):
    closed_form = True


class Normal(_ClosedForm):
    """The normal distribution, from ``mean`` with ``std`` or ``cov``.

    In every family, a ``median`` or a ``characteristic`` value with its ``fractile`` may replace
    the mean. A parameter may be an array, or a tensor that needs a gradient.

    >>> load = tr.Normal(mean=100, cov=0.2)
    >>> noisy = tr.Normal(mean=torch.rand(3, 8, 8), std=0.1)
    """

    mean: float
    std: float

    def _native_for(self, mean: float, std: float) -> Pair:
        return mean, std

    def from_normal(self, u: Tensor) -> Tensor:
        return self.mean + self.std * u

    def to_normal(self, x: Tensor) -> Tensor:
        return (x - self.mean) / self.std


class LogNormal(_ClosedForm):
    """The lognormal distribution, ``shift + exp(N(log_mean, log_std))``.

    ``mean``, ``std`` and ``cov`` are those of the variable itself, with its shift.

    >>> strength = tr.LogNormal(characteristic=30, fractile=0.05, cov=0.15)
    """

    log_mean: float
    log_std: float
    shift: float
    fixed = ("shift",)

    def _native_for(self, mean: float, std: float) -> Pair:
        excess = self._excess(mean)
        log_std = math.sqrt(math.log1p((std / excess) ** 2))
        return math.log(excess) - log_std**2 / 2, log_std

    def _finish(self) -> None:
        variance = self.log_std**2
        if self.log_mean + variance > 300:
            raise InputError(
                "LogNormal: log_mean and log_std are those of the logarithm, and these overflow. "
                "For the variable's own moments, use mean and std."
            )
        excess = math.exp(self.log_mean + variance / 2)
        self.mean = self.shift + excess
        self.std = excess * math.sqrt(math.expm1(variance))

    def from_normal(self, u: Tensor) -> Tensor:
        return self.shift + (self.log_mean + self.log_std * u).exp()

    def to_normal(self, x: Tensor) -> Tensor:
        return ((x - self.shift).log() - self.log_mean) / self.log_std


class Gumbel(_ClosedForm):
    """The Gumbel distribution of maxima: ``F(x) = exp(-exp(-(x - loc) / scale))``.

    >>> yearly_wind = tr.Gumbel(mean=25, cov=0.15)
    """

    loc: float
    scale: float
    _sign = 1

    def _native_for(self, mean: float, std: float) -> Pair:
        scale = std * math.sqrt(6) / math.pi
        return mean - self._sign * _EULER * scale, scale

    def _finish(self) -> None:
        self.mean = self.loc + self._sign * _EULER * self.scale
        self.std = self.scale * math.pi / math.sqrt(6)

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

    shape: float
    scale: float
    shift: float
    fixed = ("shift",)
    _sign = 1

    def _native_for(self, mean: float, std: float) -> Pair:
        from scipy.optimize import brentq

        excess = self._excess(mean)
        cov = std / excess
        low = 0.05 if self._sign > 0 else 2 + 1e-9
        high = 1e5
        if not self._cov(high) < cov < self._cov(low):
            raise InputError(f"{self._name}: no shape gives a cov of {cov:g}. Check mean and std.")
        shape = brentq(lambda shape: self._cov(shape) - cov, low, high, xtol=1e-14)
        return shape, excess / math.exp(self._log_moment(1, shape))

    def _finish(self) -> None:
        excess = self.scale * math.exp(self._log_moment(1, self.shape))
        self.mean = self.shift + excess
        self.std = excess * self._cov(self.shape)

    def _log_moment(self, order: int, shape: float) -> float:
        argument = 1 + self._sign * order / shape
        return float(special.gammaln(argument)) if argument > 0 else math.inf

    def _cov(self, shape: float) -> float:
        second = self._log_moment(2, shape)
        if second > 700:
            return math.inf
        return math.sqrt(math.expm1(second - 2 * self._log_moment(1, shape)))

    def from_normal(self, u: Tensor) -> Tensor:
        return self.shift + self.scale * (-log_ndtr(-self._sign * u)).pow(self._sign / self.shape)

    def to_normal(self, x: Tensor) -> Tensor:
        exponential = ((x - self.shift) / self.scale).pow(self._sign * self.shape)
        return -self._sign * ndtri_exp(-exponential)


class Weibull(_PowerOfExponential):
    """The Weibull distribution: ``1 - F(x) = exp(-((x - shift) / scale)**shape)``.

    >>> life = tr.Weibull(shape=2.5, scale=1000)
    """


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

    rate: float
    shift: float

    def _usual(self, given: Keywords) -> Keywords:
        if given.keys() & {"std", "cov"}:
            if "shift" in given:
                raise InputError(
                    "Exponential: mean and std set the shift. Give only two of the three."
                )
            return given
        if "mean" not in given:
            return given | {"shift": self.shift}
        given.pop("shift", None)
        return given | {"std": self._excess(given["mean"])}

    def _native_for(self, mean: float, std: float) -> Pair:
        return 1 / std, mean - std

    def _finish(self) -> None:
        self.std = 1 / self.rate
        self.mean = self.shift + self.std

    def from_normal(self, u: Tensor) -> Tensor:
        return self.shift - log_ndtr(-u) / self.rate

    def to_normal(self, x: Tensor) -> Tensor:
        return -ndtri_exp(self.rate * (self.shift - x))


class Uniform(_ClosedForm):
    """The uniform distribution between ``low`` and ``high``.

    >>> gap = tr.Uniform(low=-0.1, high=0.1)
    """

    low: float
    high: float

    def _native_for(self, mean: float, std: float) -> Pair:
        return mean - math.sqrt(3) * std, mean + math.sqrt(3) * std

    def _finish(self) -> None:
        self.mean = (self.low + self.high) / 2
        self.std = (self.high - self.low) / math.sqrt(12)

    def from_normal(self, u: Tensor) -> Tensor:
        lower = u < 0
        inwards = (self.high - self.low) * ndtr(u.where(lower, -u))
        return (self.low + inwards).where(lower, self.high - inwards)

    def to_normal(self, x: Tensor) -> Tensor:
        width = self.high - self.low
        return normal_score((x - self.low) / width, (self.high - x) / width)
