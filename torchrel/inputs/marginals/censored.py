"""The predictive distribution of results of which some are known only to lie within bounds.

Every family is one of ``y = place + noise(spread)``, where ``y`` is the result or its logarithm. No
integral is closed any more, so the posterior is summed on a grid of places for each spread.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from torchrel.inputs.marginals.maxima import narrowed
from torchrel.numerics.bisection import bisect

# The grid reaches to where the log posterior has fallen by this much.
_DEPTH = 46.0
_PLACES = 48
_FEWEST_SPREADS = 40
_WIDEST_STEP = 0.2
# The centre comes first, so that a search stays there where all is flat.
_OFFSETS = np.roll(np.linspace(-1, 1, 9), -4)

POSITIVE = ("lognormal", "weibull", "gamma")


def gamma_information(shapes: Any) -> Any:
    return np.maximum(special.polygamma(1, shapes) - 1 / shapes, 0.5 / shapes**2)


class CensoredFit:
    """Each result lies between its ``low`` and its ``high``, which are equal where it is known.

    Attributes:
        likeliest: SciPy's member of the family with the greatest likelihood.
        log_likelihood: That member's.
    """

    def __init__(self, low: Any, high: Any, family: str) -> None:
        from scipy import stats

        # The distribution of y, and the family's member for a place and a spread.
        self._of_y, member = {
            "normal": (stats.norm, stats.norm),
            "lognormal": (stats.norm, lambda m, s: stats.lognorm(s, 0, np.exp(m))),
            "gumbel": (stats.gumbel_r, stats.gumbel_r),
            "weibull": (stats.gumbel_l, lambda m, s: stats.weibull_min(1 / s, 0, np.exp(m))),
            "gamma": (stats.loggamma, lambda m, s: stats.gamma(s**-2, 0, np.exp(m) * s**2)),
        }[family]
        self._gamma = family == "gamma"
        self._logged = family in POSITIVE
        with np.errstate(all="ignore"):
            bounds = self._y(np.stack([low, high], 1))
            self._bounds, self._counts = np.unique(bounds, axis=0, return_counts=True)
            known = bounds[np.isfinite(bounds)]
            self._centre = known.mean()
            self._size = known.std()
            best = self._maximum()
            self.log_likelihood = float(self._log_likelihood(*best))
        self.likeliest = member(*best)
        self.log_likelihood -= float(np.log(low[low == high]).sum()) if self._logged else 0.0

    @cached_property
    def _grid(self) -> tuple[Any, Any, Any]:
        spreads = self._spreads()
        places, widths = self._places(spreads)
        spreads = np.broadcast_to(spreads[:, None], places.shape)
        logs = [*map(self._log_likelihood, places, spreads)]  # by rows, to bound the memory
        weights = special.softmax(np.log(widths) + logs + self._log_prior(spreads))
        kept = weights > math.exp(-_DEPTH)
        return places[kept], spreads[kept], weights[kept]

    def tails(self, x: Any) -> tuple[Any, Any]:
        """The probabilities below and above some values."""
        places, spreads, weights = self._grid
        y = self._y(x)
        upper = y > places @ weights
        tail = np.empty_like(y)
        for side, function in ((upper, self._of_y.sf), (~upper, self._of_y.cdf)):
            tail[side] = function(y[side, None], *self._arguments(places, spreads)) @ weights
        return np.where(upper, 1 - tail, tail), np.where(upper, tail, 1 - tail)

    def _y(self, x: Any) -> Any:
        return np.log(np.maximum(x, 0)) if self._logged else x

    def _arguments(self, places: Any, spreads: Any) -> tuple[Any, Any]:
        """SciPy's for y. A gamma's place is the log of its mean, and its spread is its CoV."""
        return (spreads**-2, places + 2 * np.log(spreads)) if self._gamma else (places, spreads)

    def _log_prior(self, spreads: Any) -> Any:
        """The reference prior, as a density of the log spread."""
        return np.log(gamma_information(spreads**-2) / spreads**4) / 2 if self._gamma else 0.0

    def _log_likelihood(self, places: Any, spreads: Any) -> Any:
        exact = np.equal(*self._bounds.T)
        arguments = self._arguments(places[..., None], spreads[..., None])
        of_y = self._of_y
        total = of_y.logpdf(self._bounds[exact, 0], *arguments) @ self._counts[exact]
        low, high = self._bounds[~exact].T
        between = np.where(
            low > places[..., None],
            of_y.sf(low, *arguments) - of_y.sf(high, *arguments),
            of_y.cdf(high, *arguments) - of_y.cdf(low, *arguments),
        )
        # With a floor, so that far from the data the exact results still show the way back.
        total += np.log(np.maximum(between, 1e-300)) @ self._counts[~exact]
        return np.nan_to_num(total, nan=-1e300, neginf=-1e300)

    def _spreads(self) -> Any:
        """Evenly in their logarithm, over the range that the posterior fills."""
        widest = 3.0 - math.log(self._size) if self._gamma else 25.0
        logs = np.linspace(-12, widest, _FEWEST_SPREADS)
        for _ in range(3):
            spreads = self._size * np.exp(logs)
            heights = self._log_likelihood(self._likeliest(spreads), spreads)
            heights += self._log_prior(spreads) + logs
            low, high = narrowed(logs, heights > heights.max() - _DEPTH)[[0, -1]]
            logs = np.linspace(low, high, max(_FEWEST_SPREADS, int((high - low) / _WIDEST_STEP)))
        return self._size * np.exp(logs)

    def _reach(self, spreads: Any) -> Any:
        return 30 * (self._size + spreads + (spreads**2 if self._gamma else 0))

    def _likeliest(self, spreads: Any) -> Any:
        """The place for each spread. The log likelihood is concave in it."""
        best = np.full_like(spreads, self._centre)
        reach = self._reach(spreads)
        for _ in range(14):
            tried = best[:, None] + reach[:, None] * _OFFSETS
            heights = self._log_likelihood(tried, spreads[:, None])
            best = tried[range(len(best)), heights.argmax(1)]
            reach = reach / 4
        return best

    def _places(self, spreads: Any) -> tuple[Any, Any]:
        """A row for each spread, closest at its likeliest place, and the width of each."""
        best = self._likeliest(spreads)[:, None]
        floor = self._log_likelihood(best, spreads[:, None]) - _DEPTH
        reach = self._reach(spreads)[:, None] * np.array([-1.0, 1.0])
        _, outside = bisect(
            lambda step: self._log_likelihood(best + step, spreads[:, None]) > floor,
            0.0,
            reach,
            24,
        )
        scale = np.abs(outside).min(1, keepdims=True)
        ends = np.arcsinh(outside / scale)
        t = np.linspace(ends[:, 0], ends[:, 1], _PLACES, axis=1)
        return best + scale * np.sinh(t), scale * np.cosh(t) * np.diff(ends)

    def _maximum(self) -> tuple[Any, Any]:
        """The likeliest place and spread."""
        from scipy import optimize

        def at(step: Any) -> tuple[Any, Any]:
            return self._centre + self._size * step[0], self._size * np.exp(step[1])

        found = optimize.fmin(
            lambda step: -self._log_likelihood(*at(step)),
            [0, 0],
            xtol=1e-6,
            maxiter=2000,
            disp=False,
            initial_simplex=[[0, 0], [0.1, 0], [0, 0.1]],
        )
        return at(found)
