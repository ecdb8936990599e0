"""Predictive distributions: what a next test result may be, given a few.

Each averages its family over all that the data leave open, under the reference prior. With no
censoring, a fractile of it is then undercut with exactly its stated probability, except for the
gamma and the GEV, where that is nearly so.
"""

import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special
from torch import Tensor

from torchrel import options
from torchrel.errors import InputError
from torchrel.files.text import DecimalMark, fold
from torchrel.inputs.marginals.base import LARGEST, Marginal
from torchrel.inputs.marginals.censored import POSITIVE, CensoredFit, gamma_information
from torchrel.inputs.marginals.maxima import MaximaFit
from torchrel.inputs.marginals.specimens import Specimens, specimens_of
from torchrel.numerics.special import through_numpy, with_slope

#: The probabilities below and above some values.
_Tails = Callable[[Any], tuple[Any, Any]]

_FAMILIES = ("normal", "lognormal", "gumbel", "gev", "weibull", "gamma")
_FEWEST = 3
# About the share of sound samples in which a value is said to be far out of line.
_FALSE_ALARMS = 1e-3
_ROWS_LISTED = 12
# The normal values at which a fit's quantiles are tabulated. They reach as far as float64 does.
_NODES = 5 * np.sinh(np.linspace(-2.7, 2.7, 1500))


class Predictive(Marginal):
    """``mean`` and ``std`` are the sample's, since a predictive tail may be too heavy for any.

    Where some results are only bounds, they are those of the fit by maximum likelihood.

    Attributes:
        data: The results that are known exactly.
    """

    def __init__(self, specimens: Specimens, family: str) -> None:
        self.specimens = specimens
        self.family = family
        self.data = data = specimens.low[specimens.exact]
        if specimens.censored:
            self._tails: _Tails = self.best_fit.tails
            self.mean, variance = map(float, self.best_fit.likeliest.stats())
            self.std = math.sqrt(np.nan_to_num(variance, nan=math.inf, posinf=math.inf))
        else:
            self._tails = _predictive(data, data, family)
            self.mean = float(data.mean())
            self.std = float(data.std(ddof=1))
        y = np.concatenate([specimens.low, specimens.high])
        y = np.log(y[y > 0]) if family in POSITIVE else y
        y = np.unique(y[np.isfinite(y)])
        self._centre = np.median(y)
        self._spread = np.median(np.abs(y - self._centre))
        # A coarse table shows where the nodes of a fine one should lie.
        self._tabulate(np.linspace(-45, 45, 901))
        self._tabulate(self._places(_NODES))

    @cached_property
    def best_fit(self) -> CensoredFit | MaximaFit:
        """Holds the family's ``likeliest`` member, and its ``log_likelihood``."""
        return _posterior(self.specimens.low, self.specimens.high, self.family)

    def from_normal(self, u: Tensor) -> Tensor:
        x = through_numpy(self._quantile, u)
        if not u.requires_grad:
            return x
        ahead, behind = (through_numpy(self._quantile, u + step) for step in (1e-5, -1e-5))
        return with_slope(x, u, ((ahead - behind) / 2e-5).log())

    def to_normal(self, x: Tensor) -> Tensor:
        return through_numpy(self._score, x)

    def as_given(self) -> str:
        own = self.specimens
        text = f"{self.family}, fitted to {len(own)} values"
        if own.censored:
            text += f", {own.censored} of them censored"
        rows = [f"row {number} ({why})" for number, why in own.left_out.items()]
        if len(rows) > _ROWS_LISTED:
            rows[_ROWS_LISTED:] = [f"and {len(rows) - _ROWS_LISTED} more"]
        return f"{text}; left out: {', '.join(rows)}" if rows else text

    def __repr__(self) -> str:
        return f"fit({self.as_given()})"

    def ranks(self) -> Any:
        """Of each exact result in rising order, counting a bound by its chance to lie below."""
        own = self.specimens
        bounds = np.stack([own.low, own.high])[:, ~own.exact]
        bounds, counts = np.unique(bounds, axis=1, return_counts=True)
        low, high = special.ndtr(self._score(bounds))
        below = special.ndtr(self._score(np.sort(self.data)))[:, None]
        shares = ((below - low) / np.maximum(high - low, 1e-300)).clip(0, 1)
        return np.arange(1, len(self.data) + 1) + shares @ counts

    def _quantile(self, u: Any) -> Any:
        return self._value(self._places(u))

    def _value(self, place: Any) -> Any:
        """The value at a place on a scale on which even a heavy tail is nearly straight."""
        y = self._centre + self._spread * np.sinh(place)
        return np.exp(np.clip(y, -690, math.log(LARGEST))) if self.family in POSITIVE else y

    def _places(self, u: Any) -> Any:
        return self._table(np.clip(u, *self._table.x[[0, -1]]))

    def _tabulate(self, places: Any) -> None:
        from scipy.interpolate import PchipInterpolator

        u, first = np.unique(self._score(self._value(places)), return_index=True)
        self._table = PchipInterpolator(u[np.isfinite(u)], places[first][np.isfinite(u)])

    def _score(self, x: Any) -> Any:
        with np.errstate(all="ignore"):
            chunks = [self._tails(part) for part in np.array_split(x.ravel(), 1 + x.size // 2000)]
        below, above = np.concatenate(chunks, axis=1).reshape(2, *x.shape)
        return np.where(below < above, special.ndtri(below), -special.ndtri(above))


def fit(
    data: Any,
    family: str | None = None,
    *,
    column: str | None = None,
    censored: Any = None,
    count: Any = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: DecimalMark = None,
) -> Marginal:
    """The predictive marginal of some test results. It includes the doubt that few results leave.

    Printed, it says how many results it used, and which rows of a table it left out.

    Example:
        >>> print(fit([212, 305, 388, 431, 502, ">750"], "weibull"))
        fit(weibull, fitted to 6 values, 1 of them censored)

    Args:
        data: The numbers, SciPy's ``CensoredData``, or the path of a table that holds them. A
            result that is only a bound is written ``">750"`` or ``"<25"``.
        family: ``"normal"``, ``"lognormal"``, ``"gumbel"``, ``"gev"``, ``"weibull"`` or
            ``"gamma"``. With none, the error compares them.
        column: The heading of the numbers, in a table with several columns.
        censored: The heading of the column that marks run-outs, that heading with their mark as in
            ``{"status": 0}``, or a boolean for each result. False says that there are none. By
            default, a column whose meaning is plain is read.
        count: How many results each row stands for: a heading, a number for each row, or False.
        sheet, encoding, decimal: As for ``read_inputs``.
    """
    specimens = specimens_of(
        data, column, censored, count, sheet=sheet, encoding=encoding, decimal=decimal
    )
    if not _enough(specimens.low, specimens.high):
        raise InputError(
            f"fit needs at least {_FEWEST} results besides any bounds, and not all the same."
        )
    if family is None:
        raise InputError(_comparison(specimens))
    name = options.one_of("family", fold(family), _FAMILIES)
    if name in POSITIVE and (least := specimens.high.min()) <= 0:
        raise InputError(
            f"A {name} is above 0, and the data hold {least:g}. Choose normal or gumbel."
        )
    fitted = Predictive(specimens, name)
    fitted.doubts = specimens.doubts
    if doubt := _out_of_line(specimens, name):
        fitted.doubts += (doubt,)
    for doubt in fitted.doubts:
        warnings.warn(doubt, stacklevel=2)
    return fitted


def _enough(low: Any, high: Any) -> bool:
    return bool(np.isfinite(high - low).sum() >= _FEWEST and low.max() > high.min())


def _out_of_line(specimens: Specimens, family: str) -> str | None:
    """Words on any results that the others all but rule out. Two together can hide each other."""
    low = specimens.low
    high = specimens.high
    exact = np.flatnonzero(specimens.exact)
    if not len(exact):
        return None
    y = np.log(low[exact]) if family in POSITIVE else low[exact]
    furthest = exact[np.abs(y - np.median(y)).argsort()[::-1]]
    for odd in (furthest[:1], furthest[:2]):
        rest = np.delete([low, high], odd, axis=1)
        if not _enough(*rest):
            break
        with np.errstate(all="ignore"):
            tails = _predictive(rest[0], rest[1], family)(low[odd])
        if 2 * np.minimum(*tails).max() * math.comb(len(low), len(odd)) < _FALSE_ALARMS:
            listed = " and ".join(f"{low[i]:g} ({specimens.place(i)})" for i in odd)
            return (
                f"The fit includes {listed}, far out of line with the others for a {family}. "
                "Check for a slip, another unit, or a row that is no result."
            )
    return None


def _comparison(specimens: Specimens) -> str:
    names = [name for name in _FAMILIES if specimens.high.min() > 0 or name not in POSITIVE]
    fits = [Predictive(specimens, name) for name in names]
    # As in Akaike's criterion, the GEV's third parameter costs 1.
    misfits = np.array([int(f.family == "gev") - f.best_fit.log_likelihood for f in fits])
    misfits -= misfits.min()
    lines = [
        f"  {one.family:10}{misfit:8.2f}{one.ppf(1e-6):14.4g}{one.ppf(1 - 1e-6):14.4g}"
        for one, misfit in zip(fits, misfits, strict=True)
    ]
    return "\n".join(
        [
            f"Name the family to fit to these {len(specimens)} values. Few results seldom tell "
            "families apart, yet their tails differ, so choose by what is known of the quantity. "
            "The misfit is the log likelihood lost, with 1 added for gev's third parameter: lower "
            "is better.",
            f"  {'family':10}{'misfit':>8}{'1e-6 below':>14}{'1e-6 above':>14}",
            *lines,
        ]
    )


def _posterior(low: Any, high: Any, family: str) -> CensoredFit | MaximaFit:
    return MaximaFit(low, high) if family == "gev" else CensoredFit(low, high, family)


def _predictive(low: Any, high: Any, family: str) -> _Tails:
    """With no censoring, an integral over one parameter or both has a closed form."""
    if family == "gev" or (low != high).any():
        return _posterior(low, high, family).tails
    if family == "gumbel":
        return MaximaFit(low, high, gumbel=True).tails
    if family == "weibull":
        tails = _predictive(-np.log(low), -np.log(low), "gumbel")
        return lambda x: tails(-np.log(x))[::-1]
    if family == "lognormal":
        tails = _normal(np.log(low))
        return lambda x: tails(np.log(x))
    return _normal(low) if family == "normal" else _gamma(low)


def _normal(data: Any) -> _Tails:
    n = len(data)
    scale = data.std(ddof=1) * math.sqrt(1 + 1 / n)

    def tails(x: Any) -> tuple[Any, Any]:
        t = (x - data.mean()) / scale
        return special.stdtr(n - 1, t), special.stdtr(n - 1, -t)

    return tails


def _gamma(data: Any) -> _Tails:
    """Given the shape, the next value's share of the new total has a beta distribution."""
    n = len(data)
    total = data.sum()
    # Log spreads about the sample's, out to where the posterior has fallen by 1e-24.
    doubt = (2 * (n - 1)) ** -0.5
    grid = np.arange(
        -min(14 * doubt + 0.5, 3), min(14 * doubt + 1 + 55 / (n - 1), 12), min(doubt / 1.5, 0.1)
    )
    shapes = np.exp(-2 * grid) / np.log(data).var()
    log_likelihoods = special.gammaln(n * shapes) - n * special.gammaln(shapes)
    log_likelihoods += shapes * np.log(data / total).sum()
    weights = special.softmax(log_likelihoods + np.log(shapes * gamma_information(shapes) ** 0.5))
    shapes = shapes[weights > 1e-26]
    weights = weights[weights > 1e-26]

    def tails(x: Any) -> tuple[Any, Any]:
        share = (x / (x + total))[:, None]
        rest = (total / (x + total))[:, None]
        below = special.betainc(shapes, n * shapes, share) @ weights
        return below, special.betainc(n * shapes, shapes, rest) @ weights

    return tails
