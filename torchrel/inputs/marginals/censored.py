"""The predictive distribution of results of which some are known only to lie within bounds.

Every family is one of ``y = place + noise(spread)``, where ``y`` is the result or its logarithm. No
integral is closed any more, so the posterior is summed on a grid of places for each spread.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

# The grid reaches to where the log posterior has fallen by this much.
_DEPTH = 46.0
_PLACES, _FEWEST_SPREADS, _WIDEST_STEP = 48, 40, 0.2


class _Noise(NamedTuple):
    """Functions of a distance from the place, and of the spread."""

    log_density: Callable[[Any, Any], Any]
    below: Callable[[Any, Any], Any]
    above: Callable[[Any, Any], Any]
    #: The reference prior, as a density of the log spread.
    log_prior: Callable[[Any], Any] = np.zeros_like

    def mirrored(self) -> "_Noise":
        return _Noise(
            lambda d, s: self.log_density(-d, s),
            lambda d, s: self.above(-d, s),
            lambda d, s: self.below(-d, s),
        )


def gamma_information(shapes: Any) -> Any:
    return np.maximum(special.polygamma(1, shapes) - 1 / shapes, 0.5 / shapes**2)


def _gamma_below(d: Any, s: Any) -> Any:
    """By the series' first term where ``exp(d)`` underflows, as it does for a small shape."""
    shape = s**-2
    first_term = np.exp(shape * (d + np.log(shape)) - special.gammaln(shape + 1))
    return np.where(d < -600, first_term, special.gammainc(shape, shape * np.exp(d)))


_NORMAL = _Noise(
    lambda d, s: -((d / s) ** 2 + math.log(2 * math.pi)) / 2 - np.log(s),
    lambda d, s: special.ndtr(d / s),
    lambda d, s: special.ndtr(-d / s),
)
_GUMBEL = _Noise(
    lambda d, s: -d / s - np.exp(-d / s) - np.log(s),
    lambda d, s: np.exp(-np.exp(-d / s)),
    lambda d, s: -np.expm1(-np.exp(-d / s)),
)
# The logarithm of a gamma variable with a mean of 1, whose CoV is the spread.
_GAMMA = _Noise(
    lambda d, s: (d - np.exp(d) - 2 * np.log(s)) / s**2 - special.gammaln(s**-2),
    _gamma_below,
    lambda d, s: special.gammaincc(s**-2, np.exp(d) / s**2),
    lambda s: np.log(gamma_information(s**-2)) / 2 - 2 * np.log(s),
)
_NOISES = {
    "normal": _NORMAL,
    "lognormal": _NORMAL,
    "gumbel": _GUMBEL,
    "weibull": _GUMBEL.mirrored(),
    "gamma": _GAMMA,
}
POSITIVE = ("lognormal", "weibull", "gamma")


class CensoredFit:
    """Each result lies between its ``low`` and its ``high``, which are equal where it is known.

    Attributes:
        likeliest: SciPy's member of the family with the greatest likelihood.
        log_likelihood: That member's.
    """

    def __init__(self, low: Any, high: Any, family: str) -> None:
        self._noise = _NOISES[family]
        self._logged = family in POSITIVE
        with np.errstate(all="ignore"):
            bounds = self._y(np.stack([low, high], 1))
            self._bounds, self._counts = np.unique(bounds, axis=0, return_counts=True)
            known = bounds[np.isfinite(bounds)]
            self._centre = known.mean()
            self._size = known.std()
            self._maximise(self._centre, self._size, family)
        self.log_likelihood -= float(np.log(low[low == high]).sum()) if self._logged else 0.0

    @cached_property
    def _grid(self) -> tuple[Any, Any, Any]:
        spreads = self._spreads()
        places, widths = self._places(spreads)
        spreads = np.broadcast_to(spreads[:, None], places.shape)
        logs = self._log_likelihood(places, spreads) + self._noise.log_prior(spreads)
        weights = special.softmax(logs + np.log(widths))
        kept = weights > math.exp(-_DEPTH)
        return places[kept], spreads[kept], weights[kept]

    def tails(self, x: Any) -> tuple[Any, Any]:
        """The probabilities below and above some values."""
        places, spreads, weights = self._grid
        y = self._y(x)
        upper, tail = y > places @ weights, np.empty_like(y)
        for side, function in ((upper, self._noise.above), (~upper, self._noise.below)):
            tail[side] = function(y[side, None] - places, spreads) @ weights
        return np.where(upper, 1 - tail, tail), np.where(upper, tail, 1 - tail)

    def _y(self, x: Any) -> Any:
        return np.log(np.maximum(x, 0)) if self._logged else x

    def _log_likelihood(self, places: Any, spreads: Any) -> Any:
        (low, high), noise, s = self._bounds.T, self._noise, spreads[..., None]
        exact = low == high
        total = noise.log_density(low[exact] - places[..., None], s) @ self._counts[exact]
        low, high = (bound[~exact] - places[..., None] for bound in (low, high))
        between = np.where(
            low > 0,
            noise.above(low, s) - noise.above(high, s),
            noise.below(high, s) - noise.below(low, s),
        )
        # With a floor, so that far from the data the exact results still show the way back.
        total = total + np.log(np.maximum(between, 1e-300)) @ self._counts[~exact]
        return np.nan_to_num(total, nan=-1e300, neginf=-1e300)

    def _spreads(self) -> Any:
        """Evenly in their logarithm, over the range that the posterior fills."""
        widest = 3.0 - math.log(self._size) if self._noise is _GAMMA else 25.0
        logs = np.linspace(-12, widest, _FEWEST_SPREADS)
        for _ in range(3):
            spreads = self._size * np.exp(logs)
            heights = self._log_likelihood(self._likeliest(spreads), spreads)
            heights += self._noise.log_prior(spreads) + logs
            inside = np.flatnonzero(heights > heights.max() - _DEPTH)
            low, high = logs[max(inside[0] - 1, 0)], logs[min(inside[-1] + 1, len(logs) - 1)]
            logs = np.linspace(low, high, max(_FEWEST_SPREADS, int((high - low) / _WIDEST_STEP)))
        return self._size * np.exp(logs)

    def _reach(self, spreads: Any) -> Any:
        return 30 * (self._size + spreads + (spreads**2 if self._noise is _GAMMA else 0))

    def _likeliest(self, spreads: Any) -> Any:
        """The place for each spread. The log likelihood is concave in it."""
        best, reach = np.full_like(spreads, self._centre), self._reach(spreads)
        for _ in range(14):
            tried = best[:, None] + reach[:, None] * np.linspace(-1, 1, 9)
            heights = self._log_likelihood(tried, spreads[:, None])
            best = np.where(
                np.ptp(heights, 1) > 0, tried[range(len(best)), heights.argmax(1)], best
            )
            reach = reach / 4
        return best

    def _places(self, spreads: Any) -> tuple[Any, Any]:
        """A row for each spread, closest at its likeliest place, and the width of each."""
        best = self._likeliest(spreads)[:, None]
        floor = self._log_likelihood(best, spreads[:, None]) - _DEPTH
        outside = self._reach(spreads)[:, None] * np.array([-1.0, 1.0])
        inside = np.zeros_like(outside)
        for _ in range(24):
            middle = (inside + outside) / 2
            high = self._log_likelihood(best + middle, spreads[:, None]) > floor
            inside, outside = np.where(high, middle, inside), np.where(high, outside, middle)
        scale = np.abs(outside).min(1, keepdims=True)
        ends = np.arcsinh(outside / scale)
        t = np.linspace(ends[:, 0], ends[:, 1], _PLACES, axis=1)
        return best + scale * np.sinh(t), scale * np.cosh(t) * np.diff(ends)

    def _maximise(self, place: float, spread: float, family: str) -> None:
        from scipy import optimize, stats

        def at(step: Any) -> tuple[Any, Any]:
            return np.array([place + spread * step[0]]), np.array([spread * np.exp(step[1])])

        simplex = {"initial_simplex": [[0, 0], [0.1, 0], [0, 0.1]], "xatol": 1e-6, "maxiter": 2000}
        found = optimize.minimize(
            lambda step: -self._log_likelihood(*at(step))[0],
            [0, 0],
            method="Nelder-Mead",
            options=simplex,
        )
        (m,), (s,) = at(found.x)
        member, arguments = {
            "normal": (stats.norm, (m, s)),
            "lognormal": (stats.lognorm, (s, 0, np.exp(m))),
            "gumbel": (stats.gumbel_r, (m, s)),
            "weibull": (stats.weibull_min, (1 / s, 0, np.exp(m))),
            "gamma": (stats.gamma, (s**-2, 0, np.exp(m) * s**2)),
        }[family]
        self.log_likelihood = -float(found.fun)
        self.likeliest = member(*arguments)
