"""Corrects a surrogate's integral with true calls, and combines the rounds that do so."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor, nn

from torchrel.errors import InputError
from torchrel.estimators.surrogate.pool import Pool
from torchrel.estimators.surrogate.settings import SETTINGS, TINY
from torchrel.models.configured import Configured, Positive
from torchrel.numerics import draws
from torchrel.sampling.points import Points


class Correction(Configured):
    """Chooses which of a pool's free draws get a true call.

    The pool's ``N`` draws have importance weights ``w`` and chances of failure ``p``. Draw ``i`` is
    called with a known probability ``n r_i / N``, which is never 0. So::

        mean(w p) + sum over the calls of w_i (failed_i - p_i) / (n r_i)

    has the mean pf whatever the surrogate says. It is the difference estimator of survey sampling
    (Särndal, Swensson and Wretman, 1992). Rates ``r`` in proportion to the pool's ``doubts``, which
    are about ``w sqrt(p (1 - p))``, give the least variance if the chances are right. In case they
    are wrong, defensive calls go anywhere (Hesterberg, 1995). They bound the term of every draw
    whose weight is like a failure's.

    Example::

        tr.Auto(correction=tr.Correction(defence=3))

    Args:
        defence: A factor on the calls that go where the surrogate is sure.
    """

    defence: Positive = 1.0

    def forward(self, pool: Pool) -> Tensor:
        """The rates ``(N,)``, at any scale. All must be above 0."""
        doubt = float(pool.doubts.mean())
        anywhere = SETTINGS.defence_of_doubt * doubt + SETTINGS.defence_of_pf * pool.pf
        aims = [
            (pool.doubts, doubt),
            (pool.capped_weights, self.defence * anywhere + pool.missed),
            (pool.for_misses, SETTINGS.unaided * pool.missed),
        ]
        rates = torch.stack([part * aim / aim.mean() for aim, part in aims if aim.any()]).sum(0)
        return rates.clamp(min=TINY)


def rates_of(correction: nn.Module, pool: Pool) -> Tensor:
    """A module's rates. One of 0 would hide a part of the pool from the correction."""
    rates = correction(pool)
    usable = isinstance(rates, Tensor) and rates.shape == pool.weights.shape
    if not (usable and rates.isfinite().all() and (rates > 0).all()):
        raise InputError("A correction must give a finite rate above 0 for each draw of the pool.")
    return rates.to(pool.weights)  # type: ignore[no-any-return]


def call_variance(pool: Pool, rates: Tensor) -> float:
    """The variance that a correction of one call would have, if the chances are right."""
    in_doubt = float((pool.doubts.square() / rates).mean() * rates.mean())
    unaided = SETTINGS.unaided * pool.missed
    return in_doubt + unaided * (float(pool.doubts.mean()) + unaided)


@dataclass(frozen=True)
class Round:
    """One correction. Its points, masses, chances and weight are fixed before its calls.

    Attributes:
        masses: The probability that each call stands for, ``w / (n r)``.
        weight: Its weight among the rounds, at any scale. With 0 it only teaches the surrogate.
        claim: What its pool took pf to be.
        call_variance: The variance of one call that its pool expects. It is revised after the
            calls, to allow for their gross errors.
    """

    points: Points
    masses: Tensor
    chances: Tensor
    integral: float
    pool_variance: float
    claim: float
    call_variance: float
    weight: float

    @staticmethod
    def picked(pool: Pool, rates: Tensor, n: int, weight: float, generator: Generator) -> "Round":
        """A round whose margins are still to come. Its calls are spread evenly over the chances."""
        order = pool.chances.argsort(stable=True)
        rows = order[draws.resample(generator, rates[order], n)]
        masses = pool.weights[rows] * rates.mean() / (n * rates[rows])
        points = Points(pool.u[rows], torch.full_like(masses, math.nan))
        expected = (pool.integral, pool.variance, pool.pf, call_variance(pool, rates))
        return Round(points, masses, pool.chances[rows], *expected, weight)

    def answered(self, points: Points) -> "Round | None":
        """With its margins. Lost jobs say nothing of the model, so the others stand for them."""
        kept = ~points.g.isnan()
        if not kept.any():
            return None
        masses = self.masses[kept] / kept.double().mean()
        return replace(self, points=points[kept], masses=masses, chances=self.chances[kept])

    @property
    def terms(self) -> Tensor:
        return self.masses * (self.points.failed.double() - self.chances)

    @property
    def summary(self) -> "Summary":
        terms = self.terms
        n = len(terms)
        observed = n * float(terms.var()) if n > 2 else float(terms.square().sum())
        pf = self.integral + float(terms.sum())
        return Summary(self.weight, n, pf, observed, self.call_variance / n, self.pool_variance)


class Summary(NamedTuple):
    """A round's estimate, with the variances of its correction and of its pool.

    Attributes:
        observed: The correction's variance as its terms show it.
        expected: The same as its pool expects it.
    """

    weight: float
    size: int
    pf: float
    observed: float
    expected: float
    pool_variance: float


class Combined(NamedTuple):
    """The weighted mean of some rounds, its variance, and its effective number of calls."""

    pf: float = 0.0
    variance: float = math.inf
    size: float = 0.0

    @property
    def cov(self) -> float:
        return self.variance**0.5 / self.pf if self.pf > 0 else math.inf


def combined(rounds: Sequence[Summary]) -> Combined:
    """Every term of every round counts, at the weight that was fixed for it."""
    total = sum(one.weight for one in rounds)
    if not total:
        return Combined()
    shares = [(one.weight / total, one) for one in rounds]
    pf = sum(share * one.pf for share, one in shares)
    size = 1 / sum(share**2 / one.size for share, one in shares)
    observed = sum(share**2 * one.observed for share, one in shares)
    expected = sum(share**2 * one.expected for share, one in shares)
    # Calls that meet no large term read low and look sharp, so the expected variance counts too.
    variance = max(observed, (observed + expected) / 2)
    for share, one in shares:
        # A round that is over two standard errors from the mean is less sure than it seemed.
        own = max(one.observed, one.expected) + one.pool_variance
        variance += share**2 * (one.pool_variance + max((one.pf - pf) ** 2 - 4 * own, 0))
    # Few calls with no wrong label do not show that there is none, so one is allowed for.
    return Combined(pf, variance + (pf / size) ** 2, size)
