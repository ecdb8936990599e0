"""Marginals whose quantiles come from SciPy: three built in, and any other that a user brings."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from torchrel.errors import InputError
from torchrel.inputs.marginals.base import Marginal
from torchrel.numerics.special import LOG_2PI, ndtr, normal_score, through_numpy

# SciPy finds a discrete upper quantile from 1 - p, which rounds to 1 beyond this.
DISCRETE_REACH = 8.0


class SciPyMarginal(Marginal):
    """A frozen ``scipy.stats`` distribution, or one of SciPy's newer random variables."""

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution
        frozen = hasattr(distribution, "ppf")
        self._ppf = distribution.ppf if frozen else distribution.icdf
        self._isf = distribution.isf if frozen else distribution.iccdf
        self._sf = distribution.sf if frozen else distribution.ccdf
        median = self._ppf(0.5)
        if np.ndim(median) != 0 or not np.isfinite(median):
            raise InputError(
                "A SciPy distribution must have one valid number for each parameter. "
                "Check them, and give each variable its own distribution."
            )
        self.discrete = hasattr(distribution, "pmf") and distribution.pmf(median) > 0
        self.mean = float(distribution.mean())
        self.std = float(distribution.std() if frozen else distribution.standard_deviation())
        self.parameters = {}

    def from_normal(self, u: Tensor) -> Tensor:
        if self.discrete:
            u = u.detach().clamp(-DISCRETE_REACH, DISCRETE_REACH)
        x = through_numpy(self._quantile, ndtr(-u.abs()), u > 0)
        return _with_slope(x, u, self._log_slope(u, x)) if u.requires_grad else x

    def to_normal(self, x: Tensor) -> Tensor:
        below, above = through_numpy(self.distribution.cdf, x), through_numpy(self._sf, x)
        if self.discrete:  # the middle of the value's own step
            half_step = through_numpy(self.distribution.pmf, x) / 2
            return normal_score(below - half_step, above + half_step)
        u = normal_score(below, above)
        return _with_slope(u, x, -self._log_slope(u, x)) if x.requires_grad else u

    def with_moments(self, mean: float, std: float) -> Any:
        if not self.parameters:
            raise InputError(f"{self!r} has no general form by mean and std. Use a built-in.")
        return super().with_moments(mean, std)

    def __repr__(self) -> str:
        if self.parameters:
            return super().__repr__()
        if family := getattr(self.distribution, "dist", None):
            keywords = [f"{key}={value}" for key, value in self.distribution.kwds.items()]
            arguments = ", ".join([*map(str, self.distribution.args), *keywords])
            return f"scipy.stats.{family.name}({arguments})"
        return f"{type(self.distribution).__name__}(mean={self.mean!r}, std={self.std!r})"

    def _quantile(self, tail: Any, upper: Any) -> Any:
        x = np.empty_like(tail)
        x[upper], x[~upper] = self._isf(tail[upper]), self._ppf(tail[~upper])
        return x

    def _log_slope(self, u: Tensor, x: Tensor) -> Tensor:
        """``log dx/du``, the ratio of the two densities."""
        return -(u.detach().square() + LOG_2PI) / 2 - through_numpy(self.distribution.logpdf, x)


def _with_slope(value: Tensor, argument: Tensor, log_slope: Tensor) -> Tensor:
    """``value``, with a first derivative in ``argument`` for autograd."""
    return value + (argument - argument.detach()) * log_slope.exp().nan_to_num(0.0, 0.0)


class Gamma(SciPyMarginal):
    """The gamma distribution, with ``shape`` and one of ``rate`` and ``scale``."""

    fixed = ("shift",)

    def __init__(
        self,
        *,
        mean: float | None = None,
        std: float | None = None,
        cov: float | None = None,
        shape: float | None = None,
        rate: float | None = None,
        scale: float | None = None,
        shift: float = 0.0,
    ) -> None:
        from scipy import stats

        shift = self._number("shift", shift)
        if scale is not None:
            if rate is not None:
                raise InputError("Gamma takes one of rate and scale: each is 1 over the other.")
            rate = 1 / self._positive("scale", scale)
        if moments := self._moments(mean, std, cov, shape=shape, rate=rate):
            excess = self._excess(moments[0], shift)
            shape, rate = (excess / moments[1]) ** 2, excess / moments[1] ** 2
        shape, rate = self._positive("shape", shape), self._positive("rate", rate)
        super().__init__(stats.gamma(shape, loc=shift, scale=1 / rate))
        self.parameters = {"shape": shape, "rate": rate, "shift": shift}


class Beta(SciPyMarginal):
    """The beta distribution between ``low`` and ``high``."""

    fixed = ("low", "high")

    def __init__(
        self,
        *,
        mean: float | None = None,
        std: float | None = None,
        cov: float | None = None,
        alpha: float | None = None,
        beta: float | None = None,
        low: float = 0.0,
        high: float = 1.0,
    ) -> None:
        from scipy import stats

        low, high = self._bounds(low, high)
        if moments := self._moments(mean, std, cov, alpha=alpha, beta=beta):
            below, above = moments[0] - low, high - moments[0]
            total = below * above / moments[1] ** 2 - 1
            if total <= 0:
                raise _beyond_bounds("Beta", moments, low, high)
            alpha, beta = total * below / (high - low), total * above / (high - low)
        alpha, beta = self._positive("alpha", alpha), self._positive("beta", beta)
        super().__init__(stats.beta(alpha, beta, loc=low, scale=high - low))
        self.parameters = {"alpha": alpha, "beta": beta, "low": low, "high": high}


class TruncatedNormal(SciPyMarginal):
    """A normal distribution cut off at ``low`` and ``high``.

    ``loc`` and ``scale`` describe the normal before the cut; ``mean`` and ``std``, the result.
    """

    fixed = ("low", "high")

    def __init__(
        self,
        *,
        mean: float | None = None,
        std: float | None = None,
        cov: float | None = None,
        loc: float | None = None,
        scale: float | None = None,
        low: float = -math.inf,
        high: float = math.inf,
    ) -> None:
        low, high = self._bounds(low, high, finite=False)
        if moments := self._moments(mean, std, cov, loc=loc, scale=scale):
            loc, scale = _parent_normal(moments, low, high)
        loc, scale = self._number("loc", loc), self._positive("scale", scale)
        super().__init__(_truncated(loc, scale, low, high))
        self.parameters = {"loc": loc, "scale": scale, "low": low, "high": high}

    def _quantile(self, tail: Any, upper: Any) -> Any:
        # SciPy's own upper quantile loses its digits, so mirror the lower one.
        loc, scale, low, high = self.parameters.values()
        mirrored = -self.distribution.dist.ppf(tail, (loc - high) / scale, (loc - low) / scale)
        return np.where(upper, loc + scale * mirrored, self._ppf(tail)).clip(low, high)


def _truncated(loc: float, scale: float, low: float, high: float) -> Any:
    from scipy import stats

    return stats.truncnorm((low - loc) / scale, (high - loc) / scale, loc=loc, scale=scale)


def _parent_normal(moments: tuple[float, float], low: float, high: float) -> tuple[float, float]:
    """The normal that has these moments once it is cut off."""
    from scipy.optimize import least_squares

    mean, std = moments

    def mismatch(point: Any) -> list[float]:
        cut = _truncated(point[0], math.exp(point[1]), (low - mean) / std, (high - mean) / std)
        return [cut.mean(), cut.std() - 1]

    fit = least_squares(mismatch, [0.0, 0.0], bounds=([-200, -1], [200, 5]), gtol=1e-14)
    if not fit.cost < 1e-12:
        raise _beyond_bounds("TruncatedNormal", moments, low, high)
    return mean + std * float(fit.x[0]), std * math.exp(fit.x[1])


def _beyond_bounds(name: str, moments: tuple[float, float], low: float, high: float) -> InputError:
    return InputError(
        f"{name}: no such distribution between {low:g} and {high:g} has mean {moments[0]:g} and "
        f"std {moments[1]:g}. Widen low and high, or lower the spread."
    )
