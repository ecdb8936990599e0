"""The predictive distribution of maxima, under the generalised extreme value (GEV) family.

Each member is ``exp(-rate * h(x))``, with ``h = (1 + shape * (x - centre) / scale)**(-1 / shape)``.
Given the shape and that scale, the posterior of the rate is a gamma distribution, and integrates
out. That leaves a sum over shapes and scales. The prior that is flat in the usual location and log
scale is flat in this scale and in the log rate.
"""

from typing import Any

import numpy as np
from scipy import special

#: The prior of the shape is a normal about 0 with this standard deviation, cut at the bound.
SHAPE_STD = 0.25
SHAPE_BOUND = 0.9
# The grid is narrowed, in some passes, to where the log posterior is within this of its top.
_DEPTH = 50.0
_PASSES = 4
_SHAPES = 40
_SCALES = 100
_RATE_STEPS = 6


class MaximaFit:
    """Each result lies between its ``low`` and its ``high``, which are equal where it is known.

    Args:
        gumbel: Whether the shape is known to be 0.

    Attributes:
        likeliest: SciPy's member with the greatest product of likelihood and prior of the shape.
        log_likelihood: That member's.
    """

    def __init__(self, low: Any, high: Any, *, gumbel: bool = False) -> None:
        from scipy.stats import genextreme

        bounds = np.stack([low, high], 1)
        known = bounds[np.isfinite(bounds)]
        self._centre = known.mean()
        self._exact = np.unique(low[low == high], return_counts=True)
        self._bounds = np.unique(bounds[low != high].T, axis=1, return_counts=True)
        shapes = np.zeros(1) if gumbel else np.linspace(-SHAPE_BOUND, SHAPE_BOUND, _SHAPES)
        logs = np.log(known.std()) + np.linspace(-14, 26, _SCALES)
        for _ in range(_PASSES):
            # The scale must exceed this, for the family's range to hold every result.
            least = np.maximum(
                shapes * (self._centre - high.min()), shapes * (self._centre - low.max())
            )
            xi, scales = np.broadcast_arrays(shapes[:, None], least[:, None] + np.exp(logs))
            with np.errstate(all="ignore"):
                n, total, rest = np.stack([*map(self._rate, shapes, scales)], 1)
                rest = np.nan_to_num(rest - (xi / SHAPE_STD) ** 2 / 2, nan=-np.inf)
                heights = np.nan_to_num(rest + special.gammaln(n) + logs, nan=-np.inf)
            kept = heights > heights.max() - _DEPTH
            shapes = narrowed(shapes, kept.any(1))
            logs = narrowed(logs, kept.any(0))
        self._grid = xi[kept], scales[kept], n[kept], total[kept]
        self._weights = special.softmax(heights[kept])
        peaks = (rest + n * (np.log(n) - 1))[kept]
        shape, scale, n, total = (values[peaks.argmax()] for values in self._grid)
        location = self._centre + scale * special.boxcox(n / total, shape)
        self.likeliest = genextreme(-shape, location, scale * (n / total) ** shape)
        self.log_likelihood = float(peaks.max() + (shape / SHAPE_STD) ** 2 / 2)

    def tails(self, x: Any) -> tuple[Any, Any]:
        """The probabilities below and above some values."""
        shapes, scales, n, total = self._grid
        log_below = -n * np.logaddexp(0, self._log_h(x[:, None], shapes, scales) - np.log(total))
        return np.exp(log_below) @ self._weights, -np.expm1(log_below) @ self._weights

    def _log_h(self, x: Any, shape: Any, scale: Any) -> Any:
        z = (x - self._centre) / scale
        return -np.where(shape == 0, z, np.log1p(np.maximum(shape * z, -1)) / shape)

    def _rate(self, shape: float, scales: Any) -> tuple[Any, Any, Any]:
        """The likelihood is ``exp(rest) * (rate * total)**n * exp(-rate * total)``. Gives those.

        That is exact unless some result has a lower bound. The chance of each such result is then
        given the same form, with the right slope and curvature at the likeliest rate.
        """
        exact, ties = self._exact
        bounds, counts = self._bounds
        log_h = self._log_h(exact, shape, scales[:, None])
        h_low, h_high = np.exp(self._log_h(bounds[:, None], shape, scales[:, None]))
        n = power = np.full_like(scales, ties.sum())
        total = decay = np.exp(log_h) @ ties + h_high @ counts
        rest = (1 + shape) * (log_h @ ties) - power * np.log(scales)
        for _ in range(_RATE_STEPS):
            rate = np.maximum(n, 1) / total
            z = np.minimum(rate[:, None] * (h_low - h_high), 700)
            slope = 1 / special.exprel(z)
            n = power + slope * (z + slope) @ counts
            total = decay + slope * (z + slope - 1) @ counts / rate
        rest += np.log(-np.expm1(-z)) @ counts
        rest += rate * (total - decay) - (n - power) * np.log(rate)
        return n, total, rest - n * np.log(total)


def narrowed(grid: Any, kept: Any) -> Any:
    """As many points, from the one before those that are kept to the one after."""
    inside = np.flatnonzero(kept)
    low, high = grid.take([inside[0] - 1, inside[-1] + 1], mode="clip")
    return np.linspace(low, high, len(grid))
