"""Derivatives of pf with respect to the inputs' means and standard deviations.

They come from the score function: ``d pf / d theta = pf E[d log f(x) / d theta | failure]``, where
``f`` is the inputs' density. The result's weighted samples give that mean.
"""

import math
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchrel import options
from torchrel.analysis.origin import check_origin
from torchrel.errors import InputError
from torchrel.inputs.inputs import Inputs
from torchrel.inputs.marginals.base import Marginal
from torchrel.inputs.nataf import NormalCopula, hermite_coefficients
from torchrel.inputs.process import Process
from torchrel.inputs.unordered import Unordered
from torchrel.numerics.special import cpu_tensor
from torchrel.problem.problem import Problem
from torchrel.runtime.results.result import Result

# Of a central difference, in standard deviations of the input.
_STEP = 1e-4
_FEWEST_SAMPLES = 10
_BATCHES = 20

#: A marginal with one of its moments lowered by a step, and raised by one.
_Pair = tuple[Marginal, Marginal]


class Derivative(NamedTuple):
    """``d pf / d mean`` and ``d pf / d std`` of one input, and their standard errors."""

    by_mean: float
    by_std: float
    by_mean_error: float
    by_std_error: float


def derivatives(
    result: Result, problem: Problem, names: Iterable[str] | None = None
) -> dict[str, Derivative]:
    """Find how pf changes with each input's mean and standard deviation, with no model call.

    As one moment changes, the other stays as it is, and so do the input's family, its bounds and
    the correlations as they were given, Pearson's or Spearman's.

    Example::

        slopes = tr.derivatives(result, problem)
        print(slopes["load"].by_mean, slopes["load"].by_std)

    Args:
        problem: The problem that gave the result.
        names: The inputs to take. If None, all the random ones but processes, choices and seeds.
    """
    problem = check_origin(result, problem)
    if problem.given:
        raise InputError(
            "Derivatives of a pf that is conditional on evidence need calls. Use slope."
        )
    if result.cov is None or len(result.samples) < _FEWEST_SAMPLES:
        raise InputError(
            f"Derivatives need a sample of the failure region, and this run of {result.method} has "
            "none to speak of. Use a sampling method such as auto, with enough calls."
        )
    inputs = problem.inputs
    nudged = cache(_nudged)
    copulas: dict[int, _Copula] = {}
    for copula in inputs.copulas:
        copulas |= dict.fromkeys(copula.columns, _Copula(copula, inputs, result.samples.u))
    found = {}
    for name, column in _columns(inputs, names).items():
        marginal = inputs.marginals[column]
        x = result.samples.x[:, column]
        try:
            if any(column in columns for _, columns in inputs.joined) or ".mode[" in name:
                raise InputError(
                    "It is in a copula or a field, whose density is not differentiated."
                )
            scores = [_score(pair, x, column, copulas.get(column)) for pair in nudged(marginal)]
            values, errors = zip(
                *(_integral(s / marginal.std, result) for s in scores), strict=True
            )
        except InputError as error:
            raise InputError(
                f"pf has no derivative from samples for {name}. {error} Leave it out with "
                "names=[...], and compare two runs instead."
            ) from None
        found[name] = Derivative(*values, *errors)
    return found


def _columns(inputs: Inputs, names: Iterable[str] | None) -> dict[str, int]:
    columns = {name: column for column, name in enumerate(inputs.names)}
    without = {n for n, own in inputs.given.items() if isinstance(own, Unordered | Process)}
    usual = [name for name in columns if name.partition(".mode[")[0] not in without]
    chosen = usual if names is None else [names] if isinstance(names, str) else list(names)
    for name in chosen:
        if name in without:
            kind = type(inputs.given[name]).__name__
            raise InputError(f"{name} is a {kind}, and has no mean or spread to differentiate by.")
        if name in inputs.constants:
            raise InputError(
                f"{name} is a constant, and has no density to differentiate. Use "
                f"torchrel.slope(problem, {name!r}), which calls the model."
            )
        if name not in columns:
            raise options.unknown("random input", name, columns)
    return {name: columns[name] for name in chosen}


def _nudged(marginal: Marginal) -> list[_Pair]:
    """The pair for the mean, and the pair for the standard deviation."""
    if not marginal.parameters:
        raise InputError("Only a built-in marginal can be given another mean or spread.")
    if not math.isfinite(marginal.std):
        raise InputError("It has no finite standard deviation.")
    mean = marginal.mean
    std = marginal.std
    step = _STEP * std
    pairs = [
        (marginal.with_moments(mean - step, std), marginal.with_moments(mean + step, std)),
        (marginal.with_moments(mean, std - step), marginal.with_moments(mean, std + step)),
    ]
    ends = cpu_tensor([-math.inf, math.inf])
    if not all(a.from_normal(ends).allclose(b.from_normal(ends), 0, step / 100) for a, b in pairs):
        raise InputError("Its bounds move with its moments, which a density's slope cannot show.")
    return pairs


class _Copula:
    """The normal copula of some columns, at the failure samples."""

    def __init__(self, copula: NormalCopula, inputs: Inputs, u: Tensor) -> None:
        self._columns, factor, self._of_ranks = copula
        self._marginals = inputs.marginals
        self._factor = factor.to(u)
        self._precision = self._factor.cholesky_inverse()
        # Minus the slope of the normal log-density in z = L u, which is R^-1 z.
        self._pull = u[:, self._columns] @ self._factor.T @ self._precision
        self._expand = cache(lambda m: u.new_tensor(hermite_coefficients(m)[1:]))

    def change(self, column: int, pair: _Pair, shift: Tensor) -> Tensor:
        """The change in the log-density as a column's normal values shift.

        The normal correlations move too, to keep Pearson's. Those are ``sum_k a_k b_k rho**k`` by
        Mehler's formula, which gives the move implicitly.
        """
        i = self._columns.index(column)
        pull = self._pull[:, i]
        if self._of_ranks:
            return -pull * shift
        series = torch.stack([self._expand(self._marginals[j]) for j in self._columns])
        rho = self._factor @ self._factor[i]
        orders = torch.arange(series.shape[1], device=rho.device)
        terms = series * rho[:, None] ** orders
        slope = terms @ ((orders + 1) * series[i])
        move = -rho * (terms @ (self._expand(pair[1]) - self._expand(pair[0]))) / slope
        move[i] = 0
        return pull * (self._pull @ move - shift) - self._precision[i] @ move


def _score(pair: _Pair, x: Tensor, column: int, copula: _Copula | None) -> Tensor:
    """The slope of the log-density at each sample, for each standard deviation of change."""
    (z_below, slope_below), (z_above, slope_above) = (_normal_value(m, x) for m in pair)
    shift = z_above - z_below
    change = copula.change(column, pair, shift) if copula else -(z_below + z_above) / 2 * shift
    return ((slope_above / slope_below).log() + change) / (2 * _STEP)


def _normal_value(marginal: Marginal, x: Tensor) -> tuple[Tensor, Tensor]:
    """``z`` and ``dz/dx``."""
    with torch.enable_grad():
        z = marginal.to_normal(x := x.detach().requires_grad_())
        return z.detach(), torch.autograd.grad(z.sum(), x)[0]


def _integral(score: Tensor, result: Result) -> tuple[float, float]:
    """``pf`` times the score's mean over the failure region, and its standard error."""
    weights = result.samples.weights
    known = score.isfinite()
    if weights[~known].sum() > 1e-3:
        raise InputError("The failures lie on its very bound, where its density has no slope.")
    score = score.where(known, 0.0)
    cov = result.cov or 0.0
    mean = float(weights @ score)
    terms = weights * (score - mean)
    batches = torch.stack([batch.sum() for batch in terms.tensor_split(_BATCHES)])
    # Samples of Markov chains are worth fewer than their number. Batches of neighbours show some
    # of that, and the CoV of pf the rest: 1 / cov**2 independent failures would give it.
    variance = max(terms @ terms, batches @ batches, cov**2 * terms @ (score - mean), key=float)
    return result.pf * mean, result.pf * math.hypot(math.sqrt(variance), mean * cov)
