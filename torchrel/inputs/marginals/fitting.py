"""Predictive distributions: what a next test result may be, given a few.

Each averages its family over all that the data leave open, under the reference prior. For every
family but the gamma, a fractile of it is then undercut with exactly its stated probability.
"""

import math
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchrel import options
from torchrel.errors import InputError
from torchrel.files.columns import read_columns
from torchrel.files.text import fold
from torchrel.inputs.marginals.base import LARGEST, Marginal
from torchrel.inputs.marginals.tabulated import QuantileTable
from torchrel.numerics.special import through_numpy

#: The probabilities below and above some values.
_Tails = Callable[[Any], tuple[Any, Any]]

_FEWEST = 3
_POSITIVE = ("lognormal", "weibull", "gamma")


class Predictive(Marginal):
    """``mean`` and ``std`` are the sample's, since a predictive tail may be too heavy for any."""

    heavy = True

    def __init__(self, data: Any, family: str) -> None:
        self.data, self.family, self.parameters = data, family, {}
        self.mean, self.std = float(data.mean()), float(data.std(ddof=1))
        self._tails = _FAMILIES[family](data)
        y = np.log(data) if family in _POSITIVE else data
        nodes = y.mean() + y.std() * np.sinh(np.linspace(-45, 45, 901))
        if family in _POSITIVE:
            nodes = np.exp(np.clip(nodes, -690, math.log(LARGEST)))
        self._table = QuantileTable(self._score, nodes)

    def from_normal(self, u: Tensor) -> Tensor:
        return self._table(u)

    def to_normal(self, x: Tensor) -> Tensor:
        return through_numpy(self._score, x)

    def as_given(self) -> str:
        return f"{self.family}, fitted to {len(self.data)} values"

    def __repr__(self) -> str:
        return f"fit({self.data.tolist()}, {self.family!r})"

    def _score(self, x: Any) -> Any:
        with np.errstate(all="ignore"):
            chunks = [self._tails(part) for part in np.array_split(x.ravel(), 1 + x.size // 2000)]
        below, above = np.concatenate(chunks, axis=1).reshape(2, *x.shape)
        return np.where(below < above, special.ndtri(below), -special.ndtri(above))


def fit(data: Any, family: str | None = None, *, column: str | None = None) -> Marginal:
    """The predictive marginal of some test results. It includes the doubt that few results leave.

    Args:
        data: The numbers, or the path of a table that holds them.
        family: ``"normal"``, ``"lognormal"``, ``"gumbel"``, ``"weibull"`` or ``"gamma"``. With
            none, the error compares them.
        column: The heading of the numbers in a table.
    """
    values = _values(data, column)
    if family is None:
        raise InputError(_comparison(values))
    name = options.one_of("family", fold(family), _FAMILIES)
    if name in _POSITIVE and values.min() <= 0:
        raise InputError(
            f"A {name} is above 0, and the data hold {values.min():g}. Choose normal or gumbel."
        )
    return Predictive(values, name)


def _values(data: Any, column: str | None) -> Any:
    if isinstance(data, str | PathLike):
        if column is None:
            raise InputError(f"Name the column of {data} that holds the results, with column.")
        (listed, *_) = read_columns(Path(data), [column]).values()
        data = [value for value in listed if not math.isnan(value)]
    try:
        values = np.array(data if column is None or isinstance(data, list) else data[column], float)
    except (TypeError, ValueError, KeyError, IndexError) as error:
        raise InputError(f"fit takes a list of numbers, or a table's path ({error}).") from None
    if values.ndim != 1 or not np.isfinite(values).all():
        raise InputError("fit takes one list of finite numbers. Leave out the missing ones.")
    if len(values) < _FEWEST or np.ptp(values) == 0:
        raise InputError(f"fit needs at least {_FEWEST} results, and not all the same.")
    return values


def _comparison(data: Any) -> str:
    lines, ranks = [], 2 * np.arange(1, len(data) + 1) - 1
    far = torch.tensor([-4.7534, 4.7534], dtype=torch.float64, device="cpu")
    for name in (name for name in _FAMILIES if data.min() > 0 or name not in _POSITIVE):
        fitted = Predictive(data, name)
        z = fitted._score(np.sort(data))
        misfit = -len(z) - (ranks * (special.log_ndtr(z) + special.log_ndtr(-z[::-1]))).mean()
        low, high = fitted.from_normal(far).tolist()
        lines.append(f"  {name:10}{misfit:8.2f}{low:14.4g}{high:14.4g}")
    return "\n".join(
        [
            f"Name the family to fit to these {len(data)} values. Few results seldom tell families "
            "apart, yet their tails differ, so choose by what is known of the quantity. The misfit "
            "is Anderson and Darling's: lower is better.",
            f"  {'family':10}{'misfit':>8}{'1e-6 below':>14}{'1e-6 above':>14}",
            *lines,
        ]
    )


def _normal(data: Any) -> _Tails:
    n, scale = len(data), data.std(ddof=1) * math.sqrt(1 + 1 / len(data))

    def tails(x: Any) -> tuple[Any, Any]:
        t = (x - data.mean()) / scale
        return special.stdtr(n - 1, t), special.stdtr(n - 1, -t)

    return tails


def _gumbel(data: Any) -> _Tails:
    """Given the scale, the location integrates out, which leaves a sum over scales."""
    n, centred = len(data), data - data.mean()
    scales = data.std() * np.exp(_log_grid(n))
    log_sums = np.array([special.logsumexp(-centred / scale) for scale in scales])
    weights = special.softmax((1 - n) * np.log(scales) - n * log_sums)

    def tails(x: Any) -> tuple[Any, Any]:
        log_below = -n * np.logaddexp(0, (data.mean() - x[:, None]) / scales - log_sums)
        return np.exp(log_below) @ weights, -np.expm1(log_below) @ weights

    return tails


def _gamma(data: Any) -> _Tails:
    """Given the shape, the next value's share of the new total has a beta distribution."""
    n, total = len(data), data.sum()
    shapes = np.exp(-2 * _log_grid(n, widest=12)) / np.log(data).var()
    information = np.maximum(special.polygamma(1, shapes) - 1 / shapes, 0.5 / shapes**2)
    log_likelihoods = special.gammaln(n * shapes) - n * special.gammaln(shapes)
    log_likelihoods += shapes * np.log(data / total).sum()
    weights = special.softmax(log_likelihoods + np.log(shapes * information**0.5))
    shapes, weights = shapes[weights > 1e-26], weights[weights > 1e-26]

    def tails(x: Any) -> tuple[Any, Any]:
        share, rest = (x / (x + total))[:, None], (total / (x + total))[:, None]
        below = special.betainc(shapes, n * shapes, share) @ weights
        return below, special.betainc(n * shapes, shapes, rest) @ weights

    return tails


def _log_grid(n: int, widest: float = math.inf) -> Any:
    """Log spreads about the sample's, out to where the posterior has fallen by 1e-24."""
    doubt = (2 * (n - 1)) ** -0.5
    low, high = min(14 * doubt + 0.5, 3), min(14 * doubt + 1 + 55 / (n - 1), widest)
    return np.arange(-low, high, min(doubt / 1.5, 0.1))


def _lognormal(data: Any) -> _Tails:
    tails = _normal(np.log(data))
    return lambda x: tails(np.log(x))


def _weibull(data: Any) -> _Tails:
    tails = _gumbel(-np.log(data))
    return lambda x: tails(-np.log(x))[::-1]


_FAMILIES: dict[str, Callable[[Any], _Tails]] = {
    "normal": _normal,
    "lognormal": _lognormal,
    "gumbel": _gumbel,
    "weibull": _weibull,
    "gamma": _gamma,
}
