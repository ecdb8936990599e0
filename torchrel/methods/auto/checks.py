"""Tests an account with true calls, and corrects its probability by what they show.

A pool's sample is picked with a known chance that is never 0. Its label, less its guessed chance of
failure, is divided by the chance of the pick. So a check is unbiased whatever the account guessed,
and the better the guess, the less it varies.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchrel.methods.auto.accounts import Account
from torchrel.methods.auto.pool import Pool
from torchrel.numerics import draws
from torchrel.numerics.clusters import nearest
from torchrel.runtime.results.error_bars import Spread

# The shares of the calls: where the account is in doubt, close to there, and anywhere in the pool.
_SHARES = (0.6, 0.28, 0.12)
# An account that doubts under this share of pf needs few calls there, and may be wrong elsewhere.
_SURE, _SHARES_IF_SURE = 0.05, (0.25, 0.25, 0.5)
# However sure an account is, the calls close to its limit state are spread over this share of pf.
_NARROWEST = 0.03


class Check(NamedTuple):
    """An estimate of pf. Its ``weight`` in a tally was settled before its calls were made."""

    pf: float
    variance: float
    weight: float
    size: int
    #: The largest share of pf that lay with a label that the account was sure of, and got wrong.
    surprise: float


@dataclass(frozen=True)
class Plan:
    """How to spend calls on a pool. One that is ``learning`` pays less heed to the weights."""

    pool: Pool
    learning: bool = False

    @cached_property
    def picks(self) -> Tensor:
        """Each sample's chance of being the one that a call is spent on."""
        pool, chances = self.pool, self.pool.chances
        masses = pool.weights * chances
        # No safe sample counts for more than the failures do.
        capped = pool.weights.clamp(max=_quantile(pool.weights, masses, 0.9))
        sizes = pool.scores.abs()
        width = max(1.0, _quantile(sizes, masses, _NARROWEST))
        doubts = ((capped * pool.weights).sqrt() if self.learning else pool.weights) * (
            chances * (1 - chances)
        ).sqrt()
        close = capped / (1 + (sizes / (1.5 * width)) ** 4)
        parts = (doubts if width == 1 else close, close, capped)
        sure = float(masses[sizes < 1].sum()) < _SURE * pool.pf and not self.learning
        shares = _SHARES_IF_SURE if sure else _SHARES
        picks = sum(s * p / p.sum().clamp(min=1e-300) for s, p in zip(shares, parts, strict=True))
        return picks / picks.sum()  # type: ignore[union-attr]

    @cached_property
    def call_variance(self) -> float:
        """The variance that a check of one call would have, if the chances are right."""
        pool = self.pool
        terms = pool.weights.square() * pool.chances * (1 - pool.chances)
        return float((terms / self.picks.clamp(min=1e-300)).sum())

    def calls_for(self, cov: float) -> float:
        return self.call_variance / (cov * self.pool.pf) ** 2

    def check(self, account: Account, n: int) -> Check:
        pool = self.pool
        # In order of region and then of depth, so that evenly spaced picks reach each part.
        order = pool.margins.argsort(stable=True)
        order = order[nearest(pool.z[order], pool.normals.centres).argsort(stable=True)]
        drawn = draws.resample(account.event.run.generator, self.picks[order], n)
        rows, repeats = order[drawn].unique(return_counts=True)
        misses = account.evaluate(pool.u[rows]).failed.double() - pool.chances[rows]
        sizes = pool.weights[rows] / self.picks[rows] * repeats / n
        # With few calls, finding no miss does not show that there is none: allow for one more.
        expected = self.call_variance / n + min(float(sizes.quantile(0.3)), pool.pf / n) ** 2
        variance = max(float((sizes * misses).square().sum()), expected) + pool.variance
        surprise = float((sizes * (misses.abs() > 0.99)).max()) / pool.pf
        weight = min(pool.pf, pool.below(0)) ** 2 / (expected + pool.variance)
        return Check(pool.pf + float(sizes @ misses), variance, weight, len(rows), surprise)


@dataclass
class Tally:
    """The checks that count."""

    unseen: float
    checks: list[Check] = field(default_factory=list)

    @property
    def size(self) -> int:
        return sum(check.size for check in self.checks)

    @property
    def pf(self) -> float:
        return sum(check.weight * check.pf for check in self.checks) / self._weight

    @property
    def cov(self) -> float:
        if not self.checks or self.pf <= 0:
            return math.inf
        variance = sum(check.weight**2 * check.variance for check in self.checks)
        return math.hypot(math.sqrt(variance) / (self._weight * self.pf), self.unseen)

    @property
    def spread(self) -> Spread:
        return Spread.from_cov(self.cov, self.size)

    def calls_to(self, aim: float, plan: Plan) -> float:
        """The size of one more check that would bring the CoV down to ``aim``."""
        pf = min(self.pf, plan.pool.pf) if self.cov < 0.2 else plan.pool.pf
        precision = 1 / (aim**2 - self.unseen**2) - 1 / (self.cov**2 - self.unseen**2)
        return precision * plan.call_variance / pf**2

    def upset_by(self, check: Check) -> bool:
        """Whether a check shows a fault in the account, and not the luck of a small one."""
        share = min(1, 4 * check.size / (self.size + check.size))
        return share * check.surprise > 1 / 20 or check.pf <= 0

    def contradicts(self, low: float, high: float) -> bool:
        """Whether the checks put pf well outside a range."""
        if not self.checks:
            return False
        slack = math.exp(3 * min(self.cov, 1.0))
        return not low / slack <= self.pf <= high * slack

    @property
    def _weight(self) -> float:
        return sum(check.weight for check in self.checks)


def _quantile(values: Tensor, weights: Tensor, level: float) -> float:
    values, order = values.sort()
    cumulative = weights[order].cumsum(0)
    return float(values[torch.searchsorted(cumulative, level * cumulative[-1])])
