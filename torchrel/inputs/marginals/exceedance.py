"""A marginal from a table of exceedance, as water levels and hazard curves come."""

import math
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchrel.errors import InputError
from torchrel.files.columns import read_curve
from torchrel.inputs.marginals.base import Marginal
from torchrel.numerics.special import log_ndtr, ndtri_exp

_HEADINGS = {
    "exceedance": "exceedance, exceedance probability, probability of exceedance, annual "
    "exceedance, annual exceedance probability, annual probability of exceedance, aep, poe",
    "cdf": "cdf, cumulative probability, non-exceedance, non-exceedance probability",
}


class Tabulated(Marginal):
    """The logarithm of the exceedance is straight between the values, and on beyond the last.

    Below the first value, the exceedance goes on along its first segment until it is 1, but
    values that are all positive stay so. With ``cdf``, the logarithm of that goes on instead.

    Args:
        values: The numbers, or the path of a table.
        exceedance: The probability above each value, or in a table the heading of those.
        cdf: The probability at or below each, in place of ``exceedance``.
        column: The heading of the values, in a table with several other columns of numbers.
        sheet, encoding, decimal: As for ``read_inputs``.
    """

    def __init__(
        self,
        values: Any,
        exceedance: Any = None,
        *,
        cdf: Any = None,
        column: str | None = None,
        sheet: str | None = None,
        encoding: str | None = None,
        decimal: Literal[".", ","] | None = None,
    ) -> None:
        given = {k: v for k, v in (("exceedance", exceedance), ("cdf", cdf)) if v is not None}
        from_file = isinstance(values, str | PathLike)
        if len(given) > 1 or not (given or from_file):
            raise InputError("Tabulated takes values, with one of exceedance and cdf.")
        if from_file:
            kinds = {heading: kind for kind, heading in given.items() if isinstance(heading, str)}
            if given and not kinds:
                raise InputError(f"With a table's path, {min(given)} is a column's heading.")
            kinds = kinds or {h: kind for kind, own in _HEADINGS.items() for h in own.split(", ")}
            reading = {"sheet": sheet, "encoding": encoding, "decimal": decimal}
            heading, _, values, chances = read_curve(Path(values), kinds, column, **reading)
            given = {kinds[heading]: chances}
        ((self._kind, chances),) = given.items()
        x, depths = _checked(values, chances, self._kind)
        self._size, self.parameters = len(x), {}
        self.tabulated = (x[0] if depths[0] else -math.inf, x[-1])
        # Where the exceedance ends at 0 it has no logarithm, so that last segment is straight.
        self._end = float(x[-1]) if math.isinf(depths[-1]) else None
        if self._end is not None:
            self.tabulated, x, depths = (self.tabulated[0], math.inf), x[:-1], depths[:-1]
        self._start(x, depths)
        self.mean, self.std = self.integrated_moments()

    def _start(self, x: Any, depths: Any) -> None:
        """Carry the table on below its first value."""
        self._lower: tuple[float, float, float] | None = None
        if depths[0] > 0 and self._kind == "cdf":
            logs = np.log(-np.expm1(-depths[:2]))
            self._lower = (x[0], logs[0], (x[1] - x[0]) / (logs[1] - logs[0]))
        elif depths[0] > 0:
            least = x[0] - depths[0] * (x[1] - x[0]) / (depths[1] - depths[0])
            x, depths = np.append(max(least, 0) if x[0] > 0 else least, x), np.append(0, depths)
        self._x, self._depths = torch.from_numpy(x.copy()), torch.from_numpy(depths.copy())

    def from_normal(self, u: Tensor) -> Tensor:
        depth = -log_ndtr(-u)
        x = _along(depth, self._depths, self._x)
        if self._end is not None:
            last, deepest = float(self._x[-1]), float(self._depths[-1])
            x = x.where(depth < deepest, self._end - (self._end - last) * (deepest - depth).exp())
        if self._lower is not None:
            start, log_cdf, slope = self._lower
            x = x.where(depth >= float(self._depths[0]), start + slope * (log_ndtr(u) - log_cdf))
        return x

    def to_normal(self, x: Tensor) -> Tensor:
        depth = _along(x, self._x, self._depths).clamp(min=0)
        if self._end is not None:
            last, deepest = float(self._x[-1]), float(self._depths[-1])
            left = ((self._end - x) / (self._end - last)).clamp(min=0)
            depth = depth.where(x < last, deepest - left.log())
        u = -ndtri_exp(-depth)
        if self._lower is not None:
            start, log_cdf, slope = self._lower
            u = u.where(x >= start, ndtri_exp(log_cdf + (x.clamp(max=start) - start) / slope))
        return u

    def __repr__(self) -> str:
        return f"Tabulated({self._size} values of {self._kind})"


def beyond_table(marginal: Marginal, values: Tensor, weights: Tensor, pf: float) -> list[str]:
    """Warnings, if pf rests on how a table is carried on. ``values`` has a row for each failure."""
    assert marginal.tabulated is not None
    (low, high), doubts, entries = marginal.tabulated, [], values.shape[1]
    # Of many entries some lie beyond the table by chance. A failure rests on its rarest.
    values = values.gather(1, marginal.to_normal(values).abs().argmax(1, keepdim=True))[:, 0]
    sides = (
        ("below", low, values < low, marginal.cdf(low)),
        ("above", high, values > high, 1 - marginal.cdf(high)),
    )
    for side, end, outside, chance in sides:
        share = float(weights @ outside.to(weights))
        # If all that lies beyond fails, and much else too, its shape changes nothing.
        if share > 0.9 or (share > 0.1 and pf * share < min(entries * chance, 1) / 2):
            doubts.append(
                f"{share:.0%} of the failures lie {side} {end:g}, beyond its table, where the "
                "curve is extrapolated. Extend the table."
            )
    return doubts


def _along(at: Tensor, nodes: Tensor, values: Tensor) -> Tensor:
    """Straight between the nodes, and on along the first and last segments."""
    nodes, values = nodes.to(at), values.to(at)
    if len(nodes) == 1:
        return values[0] + 0 * at
    i = torch.searchsorted(nodes, at.detach().contiguous()).clamp(1, len(nodes) - 1)
    slope = (values[i] - values[i - 1]) / (nodes[i] - nodes[i - 1])
    return values[i - 1] + slope * (at - nodes[i - 1])


def _checked(values: Any, chances: Any, kind: str) -> tuple[Any, Any]:
    """The values in rising order, and minus the logarithm of their exceedance."""
    try:
        x, p = np.array([np.asarray(values, float), np.asarray(chances, float)])
    except (TypeError, ValueError):
        x = p = np.empty(0)
    if x.ndim != 1 or len(x) < 2 or not np.isfinite([x, p]).all():
        raise InputError(f"Tabulated needs values and {kind}: as many finite numbers, two or more.")
    x, p = x[x.argsort()], p[x.argsort()]
    for i in np.flatnonzero((p < 0) | (p > 1))[:1]:
        raise InputError(
            f"Tabulated: the {kind} at {x[i]:g} is {p[i]:g}, which is no probability. Divide a "
            "percentage by 100, and turn a yearly rate r into 1 - exp(-r)."
        )
    with np.errstate(divide="ignore"):
        depths = -np.log1p(-p) if kind == "cdf" else -np.log(p)
    for i in np.flatnonzero((np.diff(x) == 0) | (depths[1:] < depths[:-1]))[:1]:
        raise InputError(
            f"Tabulated: the {kind} is {p[i]:g} at {x[i]:g} and {p[i + 1]:g} at {x[i + 1]:g}. List "
            "each value once. As values rise, exceedance must fall and cdf must rise."
        )
    kept = slice(max((depths == 0).sum() - 1, 0), np.isfinite(depths).sum() + 1)
    x, depths = x[kept], depths[kept]
    one_segment = len(x) == 2 and depths[0] > 0 and math.isinf(depths[1])
    if len(x) < 2 or one_segment or depths[0] == depths[1] or depths[-2] == depths[-1]:
        raise InputError(
            f"Tabulated: the {kind} must change between the first two values and between the last "
            "two, which give the tails. Add a row, or give more digits."
        )
    return x, depths
