"""The lognormal that follows a curve, and whether any does."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

# The body of a curve lies this far from 0 and 1. With none, its highest so many decades stand in.
_BODY = 0.01
_DECADES = 3
# A fit follows a point if it is within this factor of its band, and within this much.
_FACTOR = 2.0
_DIFFERENCE = 0.05

_NO_FIT = "A fragility curve needs positive values, and two with different pf between 0 and 0.99."
_LEVEL = (
    "pf changes by less than its own error over the values that were fitted, so the fit means "
    "little. Give values that lie further apart."
)


class Fragility(NamedTuple):
    """``pf = Phi(log(value / median) / dispersion)``. A falling curve's dispersion is negative."""

    median: float
    dispersion: float


def lognormal_through(curve: Mapping[str, Any]) -> tuple[Fragility | None, str]:
    """The fit to a curve's columns and any doubt about it, or else None and the reason."""
    values, pf, low, high = (np.array(curve[k], float) for k in ("values", "pf", "low", "high"))
    usable = (pf > 0) & (pf < 1 - _BODY)
    if values.min() <= 0 or len(np.unique(values[usable])) < 2:
        return None, _NO_FIT
    highest = usable & (pf > pf[usable].max() / 10**_DECADES)
    sets = (usable & (pf > _BODY), highest, usable)
    rows = next(rows for rows in sets if len(np.unique(values[rows])) > 1)
    scores = special.ndtri(pf[rows])
    # In the body the least squares are those of pf. A far tail would pull the median away.
    weights = np.exp(-(scores**2) / 2)
    weights = weights if rows is sets[0] else np.minimum(weights / pf[rows], 2)
    slope, intercept = np.polyfit(np.log(values[rows]), scores, 1, w=weights)
    if abs(intercept) >= 700 * abs(slope):  # it is level
        return None, _NO_FIT
    fit = Fragility(math.exp(-intercept / slope), float(1 / slope))
    # A value with no band, as from form, stands for itself. One with no failure is below the body.
    bare = (low == 0) & (high == 1) & ~np.isnan(pf) & (curve.get("finished", True) | (pf > 0))
    low = np.where(bare, pf, low)
    high = np.where(bare, np.where(pf > 0, pf, _BODY), high)
    if low[rows].max() <= high[rows].min():
        return fit, _LEVEL
    fitted = special.ndtr(intercept + slope * np.log(values))
    off = (fitted < np.maximum(low / _FACTOR, low - _DIFFERENCE)) | (
        fitted > np.minimum(high * _FACTOR, high + _DIFFERENCE)
    )
    worst = np.where(off, np.maximum(pf, fitted), -1).argmax()
    doubt = (
        f"No lognormal follows this curve: at {values[worst]:g} the fit gives {fitted[worst]:.2g}, "
        f"and the curve {pf[worst]:.2g}. Use the curve's own values there."
    )
    return fit, doubt if off.any() else ""
