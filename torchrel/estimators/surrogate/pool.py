"""A pool of free draws, which integrates a surrogate's chance of failure."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchrel.estimators.surrogate.calibration import Calibration, cut_off
from torchrel.estimators.surrogate.calls import Event
from torchrel.estimators.surrogate.fit import Fit, pieces
from torchrel.estimators.surrogate.proposal import widened
from torchrel.estimators.surrogate.settings import SETTINGS, TINY
from torchrel.models.densities.low_rank import LowRankMixture
from torchrel.niching.components import clustered
from torchrel.numerics import draws
from torchrel.numerics.special import normal_log_prob

# The proportions of the draws: the surrogate's mixture, unit normals on its means, and the misses'.
_SHARES = (2, 1, 1)
_LEAST_PF = 1e-100
# So many missed failures are enough to cluster, and at most so many are drawn for that.
_FEWEST_CLUSTERED = 8
_MOST_CLUSTERED = 300


class Misses(NamedTuple):
    """True failures that a surrogate takes as safe, and the probability that each stands for."""

    u: Tensor
    masses: Tensor


@dataclass(frozen=True)
class Pool:
    """Draws from a proposal ``q``, with weights ``w`` and chances of failure ``p``.

    Attributes:
        scores: The surrogate's margin over its standard deviation, which ``calibration`` reads.
        for_misses: The part of ``q`` at each draw that is there for the surrogate's misses.
        missed: The probability of those misses.
        shown: What true calls have shown of pf, or 0.
    """

    u: Tensor
    weights: Tensor
    scores: Tensor
    for_misses: Tensor
    calibration: Calibration
    missed: float = 0.0
    shown: float = 0.0

    @cached_property
    def chances(self) -> Tensor:
        """Slight chances are cut off, and so is a chance whose draw alone would sway a round."""
        chances = self.calibration(self.scores)
        likely = chances > 0.5
        pf = max(self.shown, float((self.weights * likely).mean()))
        kept = likely | (self.weights * chances.sqrt() < SETTINGS.heaviest_doubt * pf)
        return cut_off(chances * kept if pf else chances, self.weights, self.shown)

    @cached_property
    def integral(self) -> float:
        """The mean of ``w p``, which is pf if the chances are right."""
        return float((self.weights * self.chances).mean())

    @property
    def variance(self) -> float:
        """That of the integral."""
        return float((self.weights * self.chances).var()) / len(self.u)

    @property
    def pf(self) -> float:
        """What the pool takes pf to be. It is never 0, and its square is still a number."""
        return max(self.integral + self.missed, _LEAST_PF)

    @cached_property
    def doubts(self) -> Tensor:
        """The standard deviation of each draw's true term.

        It is ``w sqrt(p (1 - p))``, with a part for gross errors and for the chances that were cut
        off. That part takes capped weights, or else the safe side would swamp it.
        """
        cut = self.calibration(self.scores) - self.chances
        gross = self.calibration.of_gross_errors(self.scores)
        unforeseen = self.capped_weights * (cut + gross).sqrt()
        return unforeseen.hypot(self.weights * (self.chances * (1 - self.chances)).sqrt())

    @cached_property
    def capped_weights(self) -> Tensor:
        """The weights, capped at those that hold nine tenths of the likely failures' mass.

        None is less than ``w p``, which bounds the term of a draw that is wrongly taken to fail.
        """
        weights, order = self.weights.sort(stable=True)
        # On the processor, since a running sum of floats does not repeat on CUDA.
        totals = (weights * self.chances[order].square()).cpu().cumsum(0)
        place = int((totals < 0.9 * totals[-1]).sum())
        capped = self.weights.clamp(TINY, max(float(weights[place]), self.missed, TINY))
        return capped.maximum(self.weights * self.chances)

    def above(self, chance: float) -> float:
        """The probability of the points whose chance of failure is over this."""
        return float((self.weights * (self.chances > chance)).mean())


@dataclass(frozen=True)
class Plan:
    """A surrogate with a proposal, from which pools are drawn.

    Attributes:
        density: The proposal. Its last ``unaided`` components are there for the misses.
    """

    event: Event
    fit: Fit | None
    calibration: Calibration
    density: LowRankMixture
    unaided: int
    missed: float
    shown: float

    @staticmethod
    def of(
        event: Event,
        fit: Fit | None,
        calibration: Calibration,
        mixture: LowRankMixture | None,
        design_points: Misses,
        failures: Misses,
        shown: float,
    ) -> "Plan | None":
        """Joins the surrogate's mixture with unit normals on its means and on what it misses.

        A unit normal has the inputs' own tails. It bounds the weights beyond its mean, and reaches
        further into the safe side than a fitted component does.
        """
        kept = ~event.calls.roles.noise
        centres = design_points.u[:, kept]
        if len(failures.u) >= _FEWEST_CLUSTERED:
            rows = draws.resample(event.run.generator, failures.masses.sqrt(), _MOST_CLUSTERED)
            clusters = clustered(failures.u[rows.unique()][:, kept], event.run.generator)
            centres = torch.cat([centres, clusters.means])
        else:
            centres = torch.cat([centres, failures.u[:, kept]])
        parts = []
        if mixture is not None:
            tails = LowRankMixture.at(mixture.means)
            tails.weights = mixture.weights
            # A mixture with no axes is of unit normals already.
            parts = [mixture, tails] if mixture.stds.numel() else [tails]
        if len(centres):
            parts.append(LowRankMixture.at(centres))
        if not parts:
            return None
        density = LowRankMixture.joined(parts)
        weights = torch.cat([s * part.weights for s, part in zip(_SHARES, parts, strict=False)])
        density.weights = weights / weights.sum()
        missed = max(float(design_points.masses.sum()), float(failures.masses.sum()))
        return Plan(event, fit, calibration, density, len(centres), missed, shown)

    def grown(self, pool: Pool, variance: float, least: int = 0) -> Pool:
        """A pool with more draws: about enough to bring its integral's variance down to this."""
        most = min(SETTINGS.largest_pool, SETTINGS.pool_numbers // self.event.dim)
        size = len(pool.u)
        wanted = math.ceil(max(min(size * pool.variance / variance, most), least))
        if wanted <= size:
            return pool
        more = self.drawn(wanted - size)
        names = ("u", "weights", "scores", "for_misses")
        columns = (torch.cat([getattr(pool, name), getattr(more, name)]) for name in names)
        return Pool(*columns, self.calibration, self.missed, self.shown)  # type: ignore[call-arg,arg-type]

    def drawn(self, n: int = SETTINGS.first_pool) -> Pool:
        density = self.density
        generator = self.event.run.generator
        v = density.sample(n, generator)
        totals, for_misses = [], []
        for piece in pieces(v, len(density.weights)):
            joint = density.joint_log_probs(piece)
            totals.append(joint.logsumexp(1))
            last = joint[:, joint.shape[1] - self.unaided :]
            for_misses.append((last - totals[-1][:, None]).exp().sum(1))
        weights = (normal_log_prob(v) - torch.cat(totals)).exp()
        noise = self.event.calls.roles.noise
        u = widened(v, noise)
        u[:, noise] = draws.normal(generator, n, int(noise.sum()))
        scores = torch.full_like(weights, math.inf)
        if self.fit is not None:
            scores = self.fit.predict(u).score
        return Pool(
            u, weights, scores, torch.cat(for_misses), self.calibration, self.missed, self.shown
        )
