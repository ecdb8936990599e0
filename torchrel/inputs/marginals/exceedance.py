"""A marginal from a table of exceedance, as water levels and hazard curves come."""

import math
import re
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel import options
from torchrel.errors import InputError
from torchrel.files.columns import Columns, headers, table_with
from torchrel.files.curves import curve_in
from torchrel.files.sheets import Row, Sheet, texts
from torchrel.files.tables import Table, bare_table, find_table, read_sheets
from torchrel.files.text import DecimalMark, readings
from torchrel.inputs.arrays import as_floats
from torchrel.inputs.marginals.base import Marginal
from torchrel.inputs.marginals.piecewise import interpolated
from torchrel.numerics.special import log_ndtr, ndtri_exp

_EXCEEDANCE = (
    "exceedance, exceedance probability, probability of exceedance, annual exceedance, "
    "annual exceedance probability, annual probability of exceedance, aep, poe"
)
_CDF = "cdf, cumulative probability, non-exceedance, non-exceedance probability"
_HEADINGS = dict.fromkeys(_EXCEEDANCE.split(", "), "exceedance")
_HEADINGS |= dict.fromkeys(_CDF.split(", "), "cdf")
# A curve along a row has each value in a heading, as in poe-0.4.
_LEVEL = re.compile(r"(?i)(?:poe|aep)[-_ ](\d[\d.,e+-]*)")
# An exceedance that rises by less than this share of itself has only been rounded.
_SLIGHT_RISE = 0.01


class Tabulated(Marginal):
    """The logarithm of the exceedance is straight between the values, and on beyond the last.

    Below the first value, the exceedance goes on along its first falling segment until it is 1, but
    values that are all positive stay so. With ``cdf``, the logarithm of that goes on instead.

    Args:
        values: The numbers, or the path of a table.
        exceedance: The probability above each value, or in a table the heading of those.
        cdf: The probability at or below each, in place of ``exceedance``.
        column: The heading of the values, in a table with several other columns of numbers.
        site: Which row to read, counted from 1, where each row of a table is a site's curve.
        sheet, encoding, decimal: As for ``read_inputs``.
    """

    def __init__(
        self,
        values: Any,
        exceedance: Any = None,
        *,
        cdf: Any = None,
        column: str | None = None,
        site: int | None = None,
        sheet: str | None = None,
        encoding: str | None = None,
        decimal: DecimalMark = None,
    ) -> None:
        given = {k: v for k, v in (("exceedance", exceedance), ("cdf", cdf)) if v is not None}
        from_file = isinstance(values, str | PathLike)
        if len(given) > 1 or not (given or from_file):
            raise InputError("Tabulated takes values, with one of exceedance and cdf.")
        if from_file:
            sheets = read_sheets(Path(values), sheet, encoding, decimal)
            self._kind, values, chances = _read(sheets, given, column, site)
        else:
            ((self._kind, chances),) = given.items()
        x, depths, self.doubts = _checked(values, chances, self._kind)
        for doubt in self.doubts:
            warnings.warn(doubt, stacklevel=3)
        self._size = len(x)
        self.tabulated = (x[0] if depths[0] else -math.inf, x[-1])
        # Where the exceedance ends at 0 it has no logarithm, so that last segment is straight.
        self._upper: tuple[float, float, float] | None = None
        if math.isinf(depths[-1]):
            self._upper = (float(x[-2]), float(depths[-2]), float(x[-1]))
            self.tabulated = (self.tabulated[0], math.inf)
            x = x[:-1]
            depths = depths[:-1]
        self._start(x, depths)
        self.mean, self.std = self.integrated_moments()

    def _start(self, x: Any, depths: Any) -> None:
        """Carry the table on below its first value."""
        self._lower: tuple[float, float, float] | None = None
        first_depth = depths[0]
        i = int(np.argmax(depths > first_depth))
        step = x[i] - x[i - 1]
        if first_depth > 0 and self._kind == "cdf":
            logs = np.log(-np.expm1(-depths[[0, i]]))
            self._lower = (x[0], logs[0], step / (logs[1] - logs[0]))
        elif first_depth > 0:
            least = x[0] - first_depth * step / (depths[i] - first_depth)
            x = np.append(max(least, 0) if x[0] > 0 else least, x)
            depths = np.append(0, depths)
        self._x = torch.from_numpy(x.copy())
        self._depths = torch.from_numpy(depths.copy())

    def from_normal(self, u: Tensor) -> Tensor:
        depth = -log_ndtr(-u)
        x = interpolated(depth, self._depths, self._x)
        if self._upper is not None:
            last, deepest, end = self._upper
            x = x.where(depth < deepest, end - (end - last) * (deepest - depth).exp())
        if self._lower is not None:
            start, log_cdf, slope = self._lower
            x = x.where(depth >= float(self._depths[0]), start + slope * (log_ndtr(u) - log_cdf))
        return x

    def to_normal(self, x: Tensor) -> Tensor:
        depth = interpolated(x, self._x, self._depths).clamp(min=0)
        if self._upper is not None:
            last, deepest, end = self._upper
            left = ((end - x) / (end - last)).clamp(min=0)
            depth = depth.where(x < last, deepest - left.log())
        u = -ndtri_exp(-depth)
        if self._lower is not None:
            start, log_cdf, slope = self._lower
            u = u.where(x >= start, ndtri_exp(log_cdf + (x.clamp(max=start) - start) / slope))
        return u

    def __repr__(self) -> str:
        return (
            f"Tabulated({self._size} values of {self._kind}{', flattened' if self.doubts else ''})"
        )


def beyond_table(marginal: Marginal, values: Tensor, weights: Tensor, pf: float) -> list[str]:
    """Warnings, if pf rests on how a table is carried on. ``values`` has a row for each failure."""
    assert marginal.tabulated is not None
    low, high = marginal.tabulated
    doubts = []
    entries = values.shape[1]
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


def _read(
    sheets: list[Sheet], given: dict[str, Any], column: str | None, site: Any
) -> tuple[str, list[float], list[float]]:
    """Whether a table holds an exceedance or a cdf, then its values and those probabilities."""
    if not all(isinstance(heading, str) for heading in given.values()):
        raise InputError(f"With a table's path, {min(given)} is a column's heading.")
    if table := find_table(sheets, lambda rows, i: len(_levels(rows[i])) > 1):
        return "exceedance", *_along_a_row(table, site)
    if site is not None:
        raise InputError("site is for a table with headings such as poe-0.4. Leave it out.")
    kinds = {heading: kind for kind, heading in given.items()} or _HEADINGS
    named = find_table(sheets, lambda rows, i: len(headers(rows[i], kinds)))
    if given or named or not (bare := bare_table(sheets, 2)):
        curve = curve_in(table_with(sheets, kinds), kinds, column)
        return kinds[curve.name], curve.x, curve.y
    curve = curve_in(bare, texts(bare.header)[1:], None)
    if curve.x[-1] < curve.x[0] <= 1:
        raise InputError(f"Either column of {bare.sheet.source} may be the exceedance. Head them.")
    return "exceedance", curve.x, curve.y


def _levels(row: Row) -> dict[str, float]:
    found = filter(None, map(_LEVEL.fullmatch, texts(row)))
    return {match[0]: min(readings(match[1]).values(), default=math.nan) for match in found}


def _along_a_row(table: Table, site: Any) -> tuple[list[float], list[float]]:
    levels = _levels(table.header)
    found = Columns(table, levels)
    sites = len(found.rows)
    index = options.count("site", 1 if site is None else site) - 1
    if index >= sites or (site is None and sites > 1):
        raise InputError(
            f"{table.sheet.source} has the curves of {sites} sites. Say which to read with site, "
            "by its row among them, counted from 1."
        )
    cells = [found.cells[heading][index] for heading in levels]
    return [*levels.values()], [*table.sheet.numbers(cells).values()]


def _checked(values: Any, chances: Any, kind: str) -> tuple[Any, Any, tuple[str, ...]]:
    """The values in rising order, minus the logarithm of their exceedance, and any doubts."""
    x = as_floats(values)
    p = as_floats(chances)
    if x.ndim != 1 or x.shape != p.shape or len(x) < 2 or not np.isfinite([x, p]).all():
        raise InputError(f"Tabulated needs values and {kind}: as many finite numbers, two or more.")
    p = p[x.argsort()]
    x.sort()
    for i in np.flatnonzero((p < 0) | (p > 1))[:1]:
        raise InputError(
            f"Tabulated: the {kind} at {x[i]:g} is {p[i]:g}, which is no probability. Divide a "
            "percentage by 100, and turn a yearly rate r into 1 - exp(-r)."
        )
    with np.errstate(divide="ignore"):
        depths = -np.log1p(-p) if kind == "cdf" else -np.log(p)
    deepest = np.maximum.accumulate(depths)
    slight = _SLIGHT_RISE * (depths.clip(max=1) if kind == "cdf" else 1)
    for i in np.flatnonzero((np.diff(x) == 0) | (depths + slight < deepest)[1:])[:1]:
        raise InputError(
            f"Tabulated: the {kind} is {p[i]:g} at {x[i]:g} and {p[i + 1]:g} at {x[i + 1]:g}. List "
            "each value once. As values rise, exceedance must fall and cdf must rise."
        )
    doubts = tuple(
        f"Tabulated: the exceedance rises slightly at {value:g}, and is flattened there."
        for value in x[depths < deepest][:1]
    )
    depths = deepest
    kept = slice(max((depths == 0).sum() - 1, 0), np.isfinite(depths).sum() + 1)
    x = x[kept]
    depths = depths[kept]
    # Only a straight segment from an exceedance of 1 to one of 0 needs no slope for its tails.
    unsloped = len({*depths} - {math.inf}) < 2 and depths[0] > 0
    if len(x) < 2 or unsloped or depths[-2] == depths[-1]:
        raise InputError(
            f"Tabulated: the {kind} must change between the last two values that have any, which "
            "give the tail. Add a row, or give more digits."
        )
    return x, depths, doubts
