"""Corrects a surrogate's integral with true calls, and pools those checks.

A pick's label, less its chance of failure, is divided by the density of the picks. So a check is
unbiased whatever the surrogate guessed, and the better the guess, the less it varies.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrel.estimators.surrogate.plan import LEAST_PF, Plan, Weighed
from torchrel.numerics import draws
from torchrel.runtime.results.error_bars import Spread
from torchrel.sampling.points import Points

# A check's assessed variance counts for so many calls beside its own.
_PRIOR_CALLS = 80
# Where one call would change a check by more than this share of pf, it has in effect not looked.
_LARGEST_SHARE = 0.3
# What one check has not seen, about so many others have not either.
_SHARING = 4
# A failure that had less than this chance was missed. That tells of a rough model only if the
# surrogate's doubt was under this share of pf.
SURE, _SHARP = 0.02, 0.5
# Where a failure has been missed before, so few calls get the allowance for rare errors again.
_ROUGH = 110
_WITNESSES, _IDLE_SHARE = 100, 0.004


@dataclass
class Check:
    """A plan's integral, and the true calls that correct it.

    Attributes:
        sizes: The probability that each of its ``points`` stands for.
        errors: Each one's label less its chance of failure.
        expected: The variance of the correction, by what the plan believed.
        densities: Its calls for a unit of probability, at each of the tally's witnesses.
        chances: Its chance of failure at each of those.
        outliers: The sum of its terms that were too large to count.
    """

    plan: Plan
    integral: float
    pool_variance: float
    points: Points
    sizes: Tensor
    errors: Tensor
    expected: float
    densities: Tensor
    chances: Tensor
    pf: float = 0.0
    outliers: float = 0.0
    weight: float = 0.0
    variance: float = math.inf
    call_variance: float = math.inf
    idle_rounds: int = 0

    def assess(
        self, witnesses: Points, masses: Tensor, supposed: Weighed, largest: float, excess: float
    ) -> None:
        """By all the true calls, and by ``supposed`` failures. Its sum does not set its weight.

        Where one of its calls would change it by more than ``largest``, it has in effect not
        looked, and borrows the correction of all.
        """
        errors, terms = self.plan.labels(witnesses.g) - self.chances, self.sizes * self.errors
        self.outliers = float(terms[terms >= largest].sum())
        terms, seen = terms[terms.abs() < largest], self.densities * largest > errors.abs()
        self.pf = self.integral + float(terms.sum() + (masses * errors)[~seen].sum())
        densities, chances = self.plan.treatment(supposed.u)
        (assessed, unseen), (likely, hidden) = (
            _damage(masses, errors, self.densities, largest),
            _damage(supposed.masses, 1 - chances, len(self.sizes) * densities, largest),
        )
        likely += 2 * excess * self.integral / len(self.sizes)
        assessed, observed = max(assessed, likely, self.expected), float(terms.square().sum())
        others = self.pool_variance + _SHARING * max(unseen, hidden) ** 2
        self.call_variance = assessed * len(self.sizes)
        self.weight = 1 / max(assessed + others, 1e-290)
        own = 1 / (1 + _PRIOR_CALLS / len(self.sizes))
        self.variance = max(own * observed + (1 - own) * assessed, observed) + others


def _damage(
    masses: Tensor, errors: Tensor, densities: Tensor, largest: float
) -> tuple[float, float]:
    """The variance that some errors give a check, and the probability of those it cannot see."""
    seen = densities * largest > errors.abs()
    variance = (masses * errors.square() / densities)[seen].sum()
    return float(variance), float((masses * errors.abs())[~seen].sum())


class Tally:
    """The checks. None is dropped for its outcome.

    A check's weight follows from how its plan would treat the failures that are now known. So one
    that was made before a mode was found counts for next to nothing.

    Attributes:
        witnesses: Some of each check's calls, and all its misses.
        missed: Which are failures that their own check's surrogate had taken as safe.
    """

    def __init__(self, floor: float, none: Tensor) -> None:
        self._floor, self.checks = floor, list[Check]()
        self.witnesses, self.missed = Points(none, none[:, 0]), none[:, 0] > 0
        self._counts = self._retired = none[:, 0]

    def add(self, plan: Plan, points: Points) -> Tensor:
        """Take in a plan's picks. Returns the probability that each stands for."""
        n, (densities, chances) = len(points), plan.treatment(points.u)
        sizes, errors = 1 / (n * densities), plan.labels(points.g) - chances
        # With few calls, finding no miss does not show that there is none: allow for one.
        expected = min(float(sizes.quantile(0.3)), plan.pf / n) ** 2
        expected += (
            plan.call_variance / n * (plan.fit.overconfidence(points) if plan.fit else 1) ** 2
        )
        own = plan.pf, plan.pool_variance, points, sizes, errors, expected, sizes[:0], sizes[:0]
        self.checks.append(Check(plan.retired(), *own))
        counts = (n / _WITNESSES / (1 + 30 * (errors.abs() > 1 - SURE))).clamp(min=1)
        kept = draws.uniform(plan.generator, n) * counts < 1
        sharp = plan.doubt + plan.missed < _SHARP * plan.pf
        self.missed = torch.cat([self.missed, (errors > 1 - SURE)[kept] & sharp])
        self.witnesses = Points.cat([self.witnesses, points[kept]])
        self._counts = torch.cat([self._counts, counts[kept].double()])
        self._retired = torch.cat([self._retired, 0 * sizes[kept]])
        for check in self.checks:
            densities, chances = check.plan.treatment(self.witnesses.u[len(check.chances) :])
            check.densities = torch.cat([check.densities, len(check.sizes) * densities])
            check.chances = torch.cat([check.chances, chances])
        return sizes

    @property
    def masses(self) -> Tensor:
        """The probability that each witness stands for, among all (Veach and Guibas 1995)."""
        return self._counts / sum((check.densities for check in self.checks), self._retired)

    @property
    def found(self) -> float:
        """The probability of the true failures, by no surrogate. It is 0 until there are a few."""
        masses = self.masses[self.witnesses.failed]
        return float(masses.sum()) if masses.sum() ** 2 > 4 * masses.square().sum() else 0.0

    @property
    def failures(self) -> Weighed:
        return Weighed(self.witnesses.u, self.masses).times(self.witnesses.failed)

    def call_variance(self, plan: Plan) -> float:
        """That of a check of one call: as a plan expects it, or as the true calls show it."""
        densities, chances = plan.treatment(self.witnesses.u)
        squares = self.masses * (plan.labels(self.witnesses.g) - chances).square()
        shown = (squares / densities.clamp(min=1e-300)).minimum(squares * 100 * self.found)
        return max(plan.call_variance, float(shown.sum()))

    def supposed(self, tips: Tensor, masses: Tensor) -> Weighed:
        """A search's failures. Each stands for less as calls come near."""
        for check in self.checks if len(tips) else ():
            masses = 1 / (1 / masses + len(check.sizes) * check.plan.treatment(tips)[0] / 3)
        return Weighed(tips, masses)

    def assess(self, pf: float, tips: Weighed, plan: Plan) -> None:
        """Weigh the checks anew: by the true calls, a search's failures, and the latest plan's."""
        masses, supposed = self.masses, tips + plan.sure_failures() if plan.pf else tips
        # A check whose surrogate claimed more than the latest allows was wrong about that much.
        most = plan.pf + plan.doubt / 2 + plan.missed + 2 * plan.pool_variance**0.5
        for check in self.checks:
            excess = max(check.integral - most, 0.0)
            check.assess(self.witnesses, masses, supposed, _LARGEST_SHARE * pf, excess)
        for share, check in list(zip(self.shares, self.checks, strict=True)):
            check.idle_rounds = check.idle_rounds + 1 if share < _IDLE_SHARE else 0
            if check.idle_rounds > 3:  # it only costs time
                self._retired = self._retired + check.densities
                self.checks = [other for other in self.checks if other is not check]

    @property
    def floor(self) -> float:
        """A CoV that is allowed for errors too rare for so few calls to show."""
        size = self.size
        return math.hypot(
            self._floor / math.sqrt(1 + size / _WITNESSES),
            self._floor * self._rough * _ROUGH / max(size, 60),
        )

    @property
    def _rough(self) -> bool:
        return bool(self.checks) and self.checks[-1].plan.rough

    @property
    def shares(self) -> list[float]:
        total = sum(check.weight for check in self.checks)
        return [check.weight / total for check in self.checks]

    @property
    def pf(self) -> float:
        return sum(share * check.pf for share, check in zip(self.shares, self.checks, strict=True))

    @property
    def variance(self) -> float:
        pairs = zip(self.shares, self.checks, strict=True)
        return sum(share**2 * check.variance for share, check in pairs) if self.checks else math.inf

    @property
    def cov(self) -> float:
        return math.hypot(self.variance**0.5 / self.pf, self.floor) if self.pf > 0 else math.inf

    @property
    def size(self) -> float:
        """The calls of the checks that count."""
        shares = self.shares
        counted = (min(1, 10 * share / max(shares)) for share in shares)
        return sum(
            part * len(check.sizes) for part, check in zip(counted, self.checks, strict=True)
        )

    @property
    def spread(self) -> Spread:
        """Later plans may have covered an outlier's very spot, and no others like it.

        On a rough model, checks that by chance meet no missed failure read low and look sharp.
        So there the upper end allows for twice their variance.
        """
        spread, pairs = (
            Spread.from_cov(self.cov, self.size),
            zip(self.shares, self.checks, strict=True),
        )
        left_out = sum(share * check.outliers for share, check in pairs) / max(self.pf, LEAST_PF)
        unmet = self._rough * spread.above, min(left_out, _LARGEST_SHARE) / 2
        return replace(spread, above=math.hypot(spread.above, *unmet))
