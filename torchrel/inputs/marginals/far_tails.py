"""The far tail of a SciPy distribution, from its density, where SciPy's own quantiles give out."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import special

from torchrel.numerics.bisection import Elementwise

#: SciPy's quantiles keep their digits this far, even those that it finds from ``1 - q``.
SOUND_TO = 5.0
_NEEDED_TO = 8.5
_TESTED_AT = np.array([5.0, 8.2, 8.4, 8.6, 9.0, 12.0, 20.0, 37.0])


class FarTail:
    """The values beyond ``SOUND_TO`` on one side. ``sign`` is 1 for the upper one."""

    def __init__(self, log_density: Elementwise, start: float, sign: int) -> None:
        from scipy.interpolate import PchipInterpolator

        self._start = start
        self._sign = sign
        # Panels that start as a small part of the tail's length, and grow in proportion.
        self._length = float(np.exp(special.log_ndtr(-SOUND_TO) - log_density(start)))
        edges = np.arange(0, 60, 0.02)
        nodes, weights = special.roots_legendre(4)
        t = edges[:, None] + 0.01 * (1 + nodes)
        heights = np.nan_to_num(
            log_density(self._value(t)), nan=-np.inf, posinf=-np.inf, neginf=-np.inf
        )
        panels = special.logsumexp(heights + t, 1, b=0.01 * self._length * weights)
        beyond = np.logaddexp.accumulate(panels[::-1])[::-1]
        u = -special.ndtri_exp(beyond - beyond[0] + special.log_ndtr(-SOUND_TO))
        kept = np.logical_and.accumulate((u < 38) & (np.diff(u, prepend=0) > 0))
        self._to_t = PchipInterpolator(u[kept], edges[kept])
        self._to_u = PchipInterpolator(edges[kept], u[kept])
        self.reach = float(u[kept][-1])

    def __call__(self, depth: Any) -> Any:
        return self._value(self._to_t(np.minimum(depth, self.reach)))

    def depth(self, x: Any) -> Any:
        """How far out in normal space each value lies, or NaN if it is not in the tail."""
        t = np.log1p(np.maximum(self._sign * (x - self._start), 0) / self._length)
        return np.where(t > 0, self._to_u(np.minimum(t, self._to_u.x[-1])), np.nan)

    def _value(self, t: Any) -> Any:
        return self._start + self._sign * self._length * np.expm1(t)


def far_tail(
    quantile: Elementwise, log_density: Elementwise, sign: int, name: str
) -> Elementwise | None:
    """An unbounded tail's value at each depth in normal space, or None if ``quantile`` is sound."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        x = np.array([_attempt(quantile, q) for q in special.ndtr(-_TESTED_AT)])
        if np.isfinite(x).all() and (sign * np.diff(x) > 0).all() and _tidy(x):
            return None
        with suppress(ValueError, ArithmeticError):
            tail = FarTail(log_density, x[0], sign)
            if tail.reach >= _NEEDED_TO:
                return tail
    if np.isfinite(x).all() and np.ptp(x[1:]) < 1e-3 * abs(x[1]):  # it has a bound after all
        return None
    reach = float(_TESTED_AT[np.logical_and.accumulate(np.isfinite(x))].max(initial=SOUND_TO))
    if reach < _NEEDED_TO:
        warnings.warn(
            f"The {'upper' if sign > 0 else 'lower'} tail of {name} cannot be computed beyond "
            f"{reach:g} standard normal units, so the input goes no further. A probability below "
            f"{special.ndtr(-reach):.0e} that rests on that tail will read low.",
            stacklevel=2,
        )
    return lambda depth: quantile(special.ndtr(-np.minimum(depth, reach)))


def _attempt(quantile: Elementwise, q: float) -> float:
    try:
        return float(quantile(q))
    except (ValueError, ArithmeticError, RuntimeError):
        return np.nan


def _tidy(x: Any) -> bool:
    """Whether two equal steps in normal space move the value about equally."""
    return bool(0.05 < (x[3] - x[2]) / (x[2] - x[1]) < 20)
