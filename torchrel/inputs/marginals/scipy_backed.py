"""Marginals whose quantiles come from SciPy: three built in, and any other that a user brings."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchrel.errors import InputError
from torchrel.inputs.marginals.base import Marginal
from torchrel.inputs.marginals.family import Family, Keywords, Pair
from torchrel.inputs.marginals.far_tails import SOUND_TO, FarTail, far_tail
from torchrel.inputs.marginals.piecewise import Piecewise
from torchrel.numerics.bisection import Elementwise
from torchrel.numerics.special import (
    LOG_2PI,
    cut_normal,
    normal_score,
    through_numpy,
    with_slope,
)

# SciPy finds a discrete upper quantile from 1 - p, which rounds to 1 beyond this.
DISCRETE_REACH = 8.0
_MOST_STEPS = 10_000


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
        self._support = [float(bound) for bound in distribution.support()]
        self.discrete = _is_discrete(distribution)
        self.mean = float(distribution.mean())
        self.std = float(distribution.std() if frozen else distribution.standard_deviation())

    def from_normal(self, u: Tensor) -> Tensor:
        if self.discrete and self._steps is not None:
            values, edges = (part.to(u) for part in self._steps)
            return values[torch.searchsorted(edges, u.detach().contiguous())]
        if self.discrete:
            return through_numpy(self._quantile, u.clamp(-DISCRETE_REACH, DISCRETE_REACH))
        x = self._piecewise(u).clamp(*self._support)
        return with_slope(x, u, self._log_slope(u, x)) if u.requires_grad else x

    def to_normal(self, x: Tensor) -> Tensor:
        below = through_numpy(self.distribution.cdf, x)
        above = through_numpy(self._sf, x)
        if self.discrete:  # the middle of the value's own step
            half_step = through_numpy(self.distribution.pmf, x) / 2
            return normal_score(below - half_step, above + half_step)
        u = normal_score(below, above)
        if not u.abs().le(SOUND_TO).all():
            for sign, tail in self._tails.items():
                if isinstance(tail, FarTail):
                    depth = through_numpy(tail.depth, x)
                    u = u.where(depth.isnan(), sign * depth)
        return with_slope(u, x, -self._log_slope(u, x)) if x.requires_grad else u

    def __repr__(self) -> str:
        if family := getattr(self.distribution, "dist", None):
            keywords = [f"{key}={value}" for key, value in self.distribution.kwds.items()]
            arguments = ", ".join([*map(str, self.distribution.args), *keywords])
            return f"scipy.stats.{family.name}({arguments})"
        return f"{type(self.distribution).__name__}(mean={self.mean!r}, std={self.std!r})"

    def _quantile(self, u: Any) -> Any:
        x = np.empty_like(u)
        left = np.ones_like(u, dtype=bool)
        for sign, tail in self._tails.items() if (np.abs(u) > SOUND_TO).any() else ():
            far = sign * u > SOUND_TO
            x[far] = tail(sign * u[far])
            left = left & ~far
        upper = left & (u > 0)
        lower = left & ~(u > 0)
        x[upper] = self._isf(special.ndtr(-u[upper]))
        x[lower] = self._ppf(special.ndtr(u[lower]))
        # Within a rounding error of a bound, some families give NaN.
        lost = np.isnan(x) & (np.abs(u) > SOUND_TO)
        return np.where(lost, np.where(u > 0, *self._support[::-1]), x)

    def with_upper_tail_of(self, mirror: Any) -> "SciPyMarginal":
        """``mirror`` is that of ``-x``, whose lower tail keeps the digits that ``1 - q`` loses."""
        self._isf = lambda q: -mirror.ppf(q)
        self._sf = lambda x: mirror.cdf(-x)
        return self

    @cached_property
    def _piecewise(self) -> Piecewise:
        return Piecewise(self._quantile)

    @cached_property
    def _steps(self) -> tuple[Tensor, Tensor] | None:
        """A count's values, and the normal values between them, unless they are too many."""
        low, high = self._quantile(np.array([-DISCRETE_REACH, DISCRETE_REACH]))
        if not high - low < _MOST_STEPS or hasattr(
            getattr(self.distribution, "dist", self.distribution), "xk"
        ):
            return None
        first, last = self._support
        spare = high - low + 8  # which reaches well past where SciPy's quantiles end
        values = torch.from_numpy(np.arange(max(low - spare, first), min(high + spare, last) + 1.0))
        tails = (through_numpy(tail, values[:-1]) for tail in (self.distribution.cdf, self._sf))
        return values, normal_score(*tails)

    @cached_property
    def _tails(self) -> dict[int, Elementwise]:
        """Stand-ins for the unbounded tails that SciPy cannot follow, by their side."""
        sides = zip((-1, 1), (self._ppf, self._isf), self._support, strict=True)
        tails = {
            sign: far_tail(quantile, self.distribution.logpdf, sign, repr(self))
            for sign, quantile, bound in sides
            if np.isinf(bound) and not self.discrete
        }
        return {sign: tail for sign, tail in tails.items() if tail is not None}

    def _log_slope(self, u: Tensor, x: Tensor) -> Tensor:
        """``log dx/du``, the ratio of the two densities."""
        return -(u.detach().square() + LOG_2PI) / 2 - through_numpy(self.distribution.logpdf, x)


def _is_discrete(distribution: Any) -> bool:
    # The newer kinds of variable all have a pmf, and asking a continuous one for it may never end.
    kinds = type(getattr(distribution, "dist", distribution)).__mro__
    return any(kind.__name__ in ("rv_discrete", "DiscreteDistribution") for kind in kinds)


class Gamma(Family, SciPyMarginal):
    """The gamma distribution, with ``shape`` and one of ``rate`` and ``scale``.

    >>> live_load = tr.Gamma(mean=0.5, cov=0.6)
    """

    shape: float
    rate: float
    shift: float
    fixed = ("shift",)
    aliases = ("scale",)

    def _usual(self, given: Keywords) -> Keywords:
        if "scale" in given:
            if "rate" in given:
                raise InputError("Gamma takes one of rate and scale: each is 1 over the other.")
            given["rate"] = 1 / given.pop("scale")
        return given

    def _native_for(self, mean: float, std: float) -> Pair:
        excess = self._excess(mean)
        return (excess / std) ** 2, excess / std**2

    def _finish(self) -> None:
        from scipy import stats

        SciPyMarginal.__init__(self, stats.gamma(self.shape, self.shift, 1 / self.rate))


class Beta(Family, SciPyMarginal):
    """The beta distribution between ``low`` and ``high``.

    >>> angle = tr.Beta(mean=32, std=2, low=25, high=40)
    """

    alpha: float
    beta: float
    low: float = 0.0
    high: float = 1.0
    fixed = ("low", "high")

    def _native_for(self, mean: float, std: float) -> Pair:
        below = mean - self.low
        above = self.high - mean
        total = below * above / std**2 - 1
        if total <= 0:
            raise _beyond_bounds(self)
        width = self.high - self.low
        return total * below / width, total * above / width

    def _finish(self) -> None:
        from scipy import stats

        width = self.high - self.low
        SciPyMarginal.__init__(self, stats.beta(self.alpha, self.beta, self.low, width))


class TruncatedNormal(Family, SciPyMarginal):
    """A normal distribution cut off at ``low`` and ``high``.

    ``loc`` and ``scale`` describe the normal before the cut; ``mean`` and ``std``, the result.

    >>> cover = tr.TruncatedNormal(loc=30, scale=10, low=0)
    """

    loc: float
    scale: float
    low: float = -math.inf
    high: float = math.inf
    fixed = ("low", "high")

    def _native_for(self, mean: float, std: float) -> Pair:
        from scipy.optimize import least_squares

        def mismatch(point: Any) -> list[float]:
            bounds = (self.low - mean) / std, (self.high - mean) / std
            cut = _truncated(point[0], math.exp(point[1]), *bounds)
            return [cut.mean(), cut.std() - 1]

        fit = least_squares(mismatch, [0.0, 0.0], bounds=([-200, -1], [200, 5]), gtol=1e-14)
        if not fit.cost < 1e-12:
            raise _beyond_bounds(self)
        return mean + std * fit.x[0], std * math.exp(fit.x[1])

    def _finish(self) -> None:
        loc, scale, low, high = self.parameters.values()
        SciPyMarginal.__init__(self, _truncated(loc, scale, low, high))
        self.with_upper_tail_of(_truncated(-loc, scale, -high, -low))

    def from_normal(self, u: Tensor) -> Tensor:
        loc, scale, low, high = self.parameters.values()
        if max(low - loc, loc - high) > 30 * scale:  # the mass that is left underflows
            return super().from_normal(u)
        z = cut_normal(u, (low - loc) / scale, (high - loc) / scale)
        return (loc + scale * z).clamp(low, high)


def _truncated(loc: float, scale: float, low: float, high: float) -> Any:
    from scipy import stats

    return stats.truncnorm((low - loc) / scale, (high - loc) / scale, loc=loc, scale=scale)


def _beyond_bounds(own: Beta | TruncatedNormal) -> InputError:
    return InputError(
        f"{own.as_given()}: no such distribution lies between {own.low:g} and {own.high:g}. "
        "Widen low and high, or lower the spread."
    )
