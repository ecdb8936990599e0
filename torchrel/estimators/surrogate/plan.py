"""Integrates a chance of failure with free samples, and picks some of them for true calls."""

import copy
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchrel.estimators.surrogate.fit import Fit
from torchrel.models.densities.mixture import Blend, ShiftedNormals
from torchrel.numerics import draws
from torchrel.numerics.clusters import nearest
from torchrel.numerics.special import normal_log_prob

_FIRST_POOL, _LARGEST_POOL, _POOL_NUMBERS = 2500, 150_000, 20_000_000
#: Its square is still a number.
LEAST_PF = 1e-100
_NUMBERS_AT_ONCE = 300_000
# Calls go anywhere in the pool for this share of the doubt, and this share of pf however sure.
# Where surrogates have missed failures before, one that is sure is the more suspect.
_ANYWHERE, _IF_SURE, _IF_ROUGH = 0.1, 0.04, 0.25
#: A mode that is sampled with no surrogate costs as much as a doubt of so many times its mass.
UNAIDED = 2.2


class Pool(NamedTuple):
    """Free samples. ``missed`` is the share of each one's density that is there for past misses."""

    u: Tensor
    weights: Tensor
    chances: Tensor
    missed: Tensor


class Weighed(NamedTuple):
    """Points, and the probability that each stands for."""

    u: Tensor
    masses: Tensor

    def times(self, shares: Tensor) -> "Weighed":
        kept = self.masses * shares > 0
        return Weighed(self.u[kept], (self.masses * shares)[kept])

    def __add__(self, other: "Weighed") -> "Weighed":  # type: ignore[override]
        return Weighed(torch.cat([self.u, other.u]), torch.cat([self.masses, other.masses]))


@dataclass
class Plan:
    """A pool, and how to spend calls on it.

    Attributes:
        density: Its last part is around the true failures that were missed, if there are any.
        missed: The probability that those stand for.
        doubt: The integral of ``sqrt(p (1 - p))``, whose square is the least variance of a call.
    """

    density: Blend
    fit: Fit | None
    missed: float
    generator: Generator
    rough: bool = False

    def __post_init__(self) -> None:
        self.pool: Pool = self._at(self.density.sample(_FIRST_POOL, self.generator))
        self._allot()

    @property
    def pf(self) -> float:
        return float((self.pool.weights * self.pool.chances).mean())

    @property
    def pool_variance(self) -> float:
        return float((self.pool.weights * self.pool.chances).var()) / len(self.pool.u)

    @property
    def call_variance(self) -> float:
        """That of a check of one call, if the chances are right."""
        _, weights, chances, _ = self.pool
        own = float((weights**2 * self._variances(chances) / self._picks(self.pool)).mean())
        return own + UNAIDED * self.missed * (self.doubt + UNAIDED * self.missed)

    @property
    def claim(self) -> float:
        """What it takes pf to be. Slight chances add up to much, which only noise makes real."""
        soft = self.fit and self.fit.soft
        own = self.pf if soft else min(self.pf, 3 * self.above(0.5) or self.pf)
        return max(own + self.missed, LEAST_PF)

    def above(self, chance: float) -> float:
        """The probability of the points whose chance of failure is over this."""
        return float((self.pool.weights * (self.pool.chances > chance)).mean())

    def sample(self, n: int = 1000) -> Weighed:
        """Some of the pool, with shares that add up to 1."""
        weights = self.pool.weights[:n].clamp(1e-300, self._cap)
        return Weighed(self.pool.u[:n], weights / weights.sum())

    def sure_failures(self, n: int = 100) -> Weighed:
        weights = self.pool.weights * (self.pool.chances > 0.9)
        u = self.pool.u[draws.resample(self.generator, weights, n)]
        return Weighed(u, weights.mean().expand(n) / n)

    def sharpen(self, variance: float, most: int = _LARGEST_POOL) -> None:
        """Draw free samples until the pool's own variance is down to this, or it is too large."""
        most = min(most, _POOL_NUMBERS // self.density.dim)
        while (size := len(self.pool.u)) < most and self.pool_variance > variance:
            more = min(size * min(self.pool_variance / variance - 0.9, 2), most - size, 20_000)
            drawn = self._at(self.density.sample(math.ceil(more), self.generator))
            self.pool = Pool(*map(torch.cat, zip(self.pool, drawn, strict=True)))
        self._allot()

    def pick(self, n: int) -> Tensor:
        """In order of mode and then of chance, so that evenly spaced picks reach each part."""
        normals = next(part for part in self.density.modules() if isinstance(part, ShiftedNormals))
        order = self.pool.chances.argsort(stable=True)
        order = order[nearest(self.pool.u, normals.centres[-24:])[order].argsort(stable=True)]
        return self.pool.u[order[draws.resample(self.generator, self._picks(self.pool)[order], n)]]

    def treatment(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The density of its picks over the inputs' own, and its chances of failure.

        Where the pool does not reach, the integral holds nothing, whatever the surrogate says.
        """
        at = self._at(u)
        densities = (self._picks(at) / at.weights.clamp(min=1e-300)).clamp(max=1e200)
        return densities, at.chances * (at.weights * at.chances <= self._heaviest)

    def labels(self, g: Tensor) -> Tensor:
        """What its chances are the means of."""
        soft = self.fit and self.fit.soft
        return soft(g) if soft else (g <= 0).double()

    def _variances(self, chances: Tensor) -> Tensor:
        return 0 * chances if self.fit is None else self.fit.chances.variances(chances)

    def retired(self) -> "Plan":
        """A copy with no pool, which still gives its ``treatment``."""
        plan = copy.copy(self)
        del plan.pool
        return plan

    def _at(self, u: Tensor) -> Pool:
        parts = u.split(_NUMBERS_AT_ONCE // u.shape[1] + 1)
        joint = torch.cat([*map(self.density.component_log_probs, parts)])
        joint += self.density.weights.log()
        weights = (normal_log_prob(u) - joint.logsumexp(1)).clamp(max=200).exp()
        chances = 0 * weights if self.fit is None else self.fit.outlook(u)[1]
        return Pool(u, weights, chances, joint.softmax(1)[:, -1] * (self.missed > 0))

    def _allot(self) -> None:
        pool = self.pool
        masses, order = pool.weights * pool.chances, pool.weights.argsort()
        # No safe sample counts for more than the failures do.
        level = torch.searchsorted(masses[order].cumsum(0), 0.9 * masses.sum())
        self._cap = float(pool.weights[order[level.clamp(max=len(order) - 1)]])
        self._heaviest = max(float(masses.max()), 0.05 * float(masses.sum()))
        means = self._aims(pool).mean(0)
        self.doubt = float(means[0])
        sure = self.pf**2 / (self.pf**2 + 4 * self.doubt**2 or 1)
        anywhere = _ANYWHERE * self.doubt + (_IF_SURE + _IF_ROUGH * self.rough * sure) * self.pf
        wanted = [self.doubt, anywhere, _IF_SURE * self.pf / 2, UNAIDED * self.missed]
        self._shares = (means.new_tensor(wanted) / (sum(wanted) or 1) / means).where(means > 0, 0.0)

    def _aims(self, pool: Pool) -> Tensor:
        """Where the surrogate doubts, anywhere, where it sees failure, and where it missed some."""
        doubts = pool.weights * self._variances(pool.chances).sqrt()
        capped = pool.weights.clamp(max=self._cap)
        return torch.stack([doubts, capped, capped * pool.chances, pool.missed], 1)

    def _picks(self, pool: Pool) -> Tensor:
        """Each sample's chance of being picked, as a multiple of the mean. It is never 0."""
        return (self._aims(pool) @ self._shares).clamp(min=1e-300)
