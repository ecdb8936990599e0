"""Importance sampling in which a surrogate picks the points, and the true model judges them."""

import math
from collections import Counter
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.methods.auto.sampler.cover import FIRST_MERITS, cover
from torchrel.methods.auto.sampler.screen import GUESSES, Screen
from torchrel.models.densities.base import Density
from torchrel.models.densities.mixture import Blend
from torchrel.models.densities.subspace import Subspace, SubspaceDensity
from torchrel.niching.anchors import Anchors, pull_in
from torchrel.niching.wide_search import Search
from torchrel.numerics import draws
from torchrel.numerics.special import normal_log_prob
from torchrel.runtime.run import Run
from torchrel.sampling.points import Margin, Points

# The least share of the calls that goes to the pool with no screen at all.
_UNSCREENED = 0.08


@dataclass(frozen=True)
class Stage:
    """One batch, whose terms have the failure probability as their mean.

    Attributes:
        u: The points that failed.
        log_terms: Their terms. Those of the other points are 0.
        size: The points drawn.
        pool_variance: What the finite pool adds to the variance of the terms' sum.
        density: The density of the pool.
        heaviest: The largest term that any failure known beforehand would have had.
    """

    u: Tensor
    log_terms: Tensor
    size: int
    pool_variance: float
    density: Density
    heaviest: float

    @property
    def surprising(self) -> bool:
        """Whether it found a failure that is far less well covered than any known before."""
        return bool((self.log_terms.exp() > 3 * self.heaviest).any())


class ScreenedSampler:
    """Draws a large pool at no cost, and spends calls on the points that are likely to matter.

    A point is picked with a known chance that is never 0, and its term is divided by that chance.
    So each stage is unbiased whatever the screen guesses, and teaches the screen for the next.

    Attributes:
        fresh: Whether no stage has been drawn yet.
        most_trusted: The guide that had the largest share of the last stage.

    Args:
        margin: The run's margin, in all of its dimensions.
        points: All that has been evaluated, in the subspace's coordinates.
        weights: For each of them, its importance weight as a failure, or 0 if it has none.
    """

    def __init__(
        self,
        run: Run,
        margin: Margin,
        subspace: Subspace,
        points: Points,
        weights: Tensor,
        anchors: Anchors | None,
    ) -> None:
        self.run, self.fresh, self.most_trusted = run, True, ""
        self._margin, self.subspace, self._anchors = margin, subspace, anchors
        self._points, self._weights = points, weights
        self._merits = weights.new_tensor(FIRST_MERITS)
        self._screen = Screen()

    @property
    def stage_size(self) -> int:
        """Enough calls for a stage to learn something of every mode."""
        anchors = 0 if self._anchors is None else len(self._anchors.points)
        return 40 + 5 * self.subspace.rank + 12 * anchors

    def draw(self, n: int, scouting: float) -> Stage:
        """A stage of ``n`` calls, with at least the share ``scouting`` spent on the scouts."""
        generator, self.fresh = self.run.generator, False
        weights = self._weights[self._points.failed]
        weights = weights.clamp(max=float(weights.sum()) / 10)
        density = cover(self._points, weights, self._anchors, self._merits, generator)
        pool = density.sample(2500 * (1 + min(self.subspace.rank // 4, 2)) + 3 * n, generator)
        pool_weights, chances, heaviest = self._chances(density, pool, weights, scouting)

        picked, repeats = draws.resample(generator, chances, n).unique(return_counts=True)
        u = self.subspace.draw(pool[picked], generator)
        batch = Points(pool[picked], self._margin(u))
        terms = (pool_weights / chances)[picked] * repeats * batch.failed
        second_moments = terms * pool_weights[picked]
        self._learn(batch, terms, second_moments @ density.responsibilities(batch.u))
        return Stage(
            u[batch.failed],
            terms[batch.failed].log(),
            n,
            float(second_moments.sum()) * n / len(pool),
            SubspaceDensity(self.subspace, density),
            heaviest,
        )

    def anchor_at(self, stage: Stage) -> None:
        """Give the heaviest failure of a stage an anchor of its own, if there are anchors."""
        if self._anchors is None:
            return
        subspace, u = self.subspace, stage.u[stage.log_terms.argmax()][None]
        search = Search(
            lambda z: self.run.evaluate(subspace.lift(z, u)), self.run.generator, subspace.rank
        )
        self._anchors += pull_in(search, Points(subspace(u), u.new_zeros(1)))
        self._points = Points.cat([self._points, search.points])
        self._weights = torch.cat([self._weights, torch.zeros_like(search.points.g)])

    def _chances(
        self, density: Blend, pool: Tensor, weights: Tensor, scouting: float
    ) -> tuple[Tensor, Tensor, float]:
        """The pool's weights and relative chances, and the largest term of a known failure."""
        log_w, scouted = _weigh(density, pool)
        known_log_w, known_scouted = _weigh(density, self._points.u[self._points.failed])
        cap = known_log_w.max() + math.log(2)
        known = _tilts(self._screen.fit(self._points, weights), known_log_w, cap, known_scouted)
        tilts = _tilts(self._screen(pool), log_w, cap, scouted)
        means = tilts.logsumexp(0) - math.log(len(pool))
        known, tilts = (known - means).clamp(max=50).exp(), (tilts - means).exp()
        least = pool.new_tensor([*(g.least_share for g in GUESSES), _UNSCREENED, scouting])
        shares = _best_shares(known, weights * known_log_w.exp(), least)
        self.most_trusted = _most_trusted(shares)
        self.run.log(screened_share=float(shares[:-2].sum()))
        return log_w.exp(), tilts @ shares, float((known_log_w.exp() / (known @ shares)).max())

    def _learn(self, batch: Points, terms: Tensor, variance_by_part: Tensor) -> None:
        self._points = Points.cat([self._points, batch])
        if terms.any():
            # Each stage counts for its effective size, so a poor one is soon outweighed.
            shares = terms / terms.sum()
            terms = shares / shares.square().sum()
            if len(variance_by_part) == len(self._merits):
                self._merits = self._merits.lerp(variance_by_part / variance_by_part.sum(), 0.4)
        self._weights = torch.cat([0.85 * self._weights, terms])


def _weigh(density: Blend, z: Tensor) -> tuple[Tensor, Tensor]:
    """Log importance weights, and the log share of the density that is the scouts'."""
    parts = density.component_log_probs(z) + density.weights.log()
    total = parts.logsumexp(1)
    return normal_log_prob(z) - total, parts[:, 0] - total


def _tilts(guesses: Tensor, log_w: Tensor, cap: Tensor, scouted: Tensor) -> Tensor:
    """The log chances of being picked under each guess, under none, and as a scout.

    A doubtful guess is never quite 0, and the safe core of the inputs outweighs the failures by
    millions. So there no point counts for more than the known failures do.
    """
    bold = torch.tensor([guess.bold for guess in GUESSES], device=log_w.device)
    tilts = guesses + log_w[:, None].where(bold, log_w.minimum(cap)[:, None])
    return torch.cat([tilts, torch.zeros_like(log_w)[:, None], scouted[:, None]], 1)


def _most_trusted(shares: Tensor) -> str:
    guides = [*(guess.predictor.name for guess in GUESSES), *["the fitted density alone"] * 2]
    totals: Counter[str] = Counter()
    for guide, share in zip(guides, shares.tolist(), strict=True):
        totals[guide] += share
    return totals.most_common(1)[0][0]


def _best_shares(tilts: Tensor, costs: Tensor, least: Tensor) -> Tensor:
    """The mixture of tilts that would have given the known failures the least variance."""
    free = torch.full_like(least, 1 / len(least))
    room = 1 - least.sum()
    if costs.any():
        costs = costs / costs.sum()
        for _ in range(25):
            free = free * ((costs / (tilts @ (least + room * free)).square()) @ tilts)
            free = free / free.sum()
    return least + room * free
