"""What the loop knows of one event between rounds, and what follows from that alone."""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import median
from typing import NamedTuple

import torch
from torch import Tensor

from torchrel.estimators.surrogate.calls import Event
from torchrel.estimators.surrogate.correction import Combined, Round, Summary, combined
from torchrel.estimators.surrogate.fit import Candidate, Fit
from torchrel.estimators.surrogate.pool import Plan, Pool
from torchrel.estimators.surrogate.search import Findings, beyond, horizon_for
from torchrel.estimators.surrogate.selection import Ranking
from torchrel.estimators.surrogate.settings import SETTINGS
from torchrel.models.densities.low_rank import LowRankMixture
from torchrel.numerics.tensors import norms

#: A surrogate has learnt a mode if it sees failure at this multiple of one of the mode's points.
PAST = 1.1
# A round is sized for this share of the target CoV, so that it seldom falls just short.
_AIM = 0.95
# Rounds whose mean has a larger CoV than this say nothing of pf.
_VAGUE = 0.5
# A fit whose variance is so many times the last one's is most likely a passing failure.
_RELAPSE = 4.0
# A round that counts has at least so many calls, and this share of the calls so far.
_LEAST_ROUND = 12
_LEAST_GROWTH = 0.06


class Search(NamedTuple):
    """One search of the true model, and how the run stood at it.

    Attributes:
        noise: The surrogate's usual error near the limit state.
        rounds: The number of corrections before it.
        leader: The surrogate that it tested.
    """

    found: Findings
    horizon: float
    noise: float
    rounds: int
    leader: Candidate


@dataclass(frozen=True)
class State:
    """Each step of the loop takes a state and returns a new one.

    Attributes:
        mixture: The proposal for the leading surrogate, and ``sampled_at`` the number of calls
            when the sampler last searched that surrogate for modes.
        plan: The next round's, or None if no failure is in sight. ``pool`` is drawn from it.
        variance: That of one call of the next round, over the square of pf, as its pool expects it.
        noise: The surrogate's usual error near the limit state.
        rounds: All the corrections. Those before ``first_counted`` preceded a new mode.
        precision: The largest inverse ``variance`` of any round that counts.
        noisy: Whether the solver's noise explains the surrogate's errors, once it is measured.
        decisions: What the loop has chosen, in sentences.
    """

    event: Event
    target_cov: float
    ranking: Ranking
    mixture: LowRankMixture | None = None
    sampled_at: int = 0
    plan: Plan | None = None
    pool: Pool | None = None
    variance: float = math.inf
    noise: float = 0.0
    rounds: tuple[Round, ...] = ()
    first_counted: int = 0
    precision: float = 0.0
    searches: tuple[Search, ...] = ()
    noisy: bool | None = None
    decisions: tuple[str, ...] = ()

    @property
    def fit(self) -> Fit | None:
        return self.plan.fit if self.plan else self.ranking[0].fit

    @property
    def design_points(self) -> Tensor:
        found = (one.found.design_points for one in self.searches)
        return torch.cat([self.event.calls.u[:0], *found])

    def failures_since(self, first: int) -> Tensor:
        """The true failures of the rounds from this one on."""
        points = (one.points for one in self.rounds[first:])
        return torch.cat([self.event.calls.u[:0], *(own.u[own.failed] for own in points)])

    @cached_property
    def counted(self) -> list[Summary]:
        return [one.summary for one in self.rounds[self.first_counted :] if one.weight]

    @cached_property
    def corrected(self) -> Combined:
        """The estimate of the rounds that count."""
        return combined(self.counted)

    @cached_property
    def shown(self) -> float:
        """What true calls have shown of pf, or 0. It only steers the loop.

        It is the estimate of the rounds that count or of the latest two, whichever is sharper.
        """
        summaries = (one.summary for one in self.rounds[-2:])
        recent = combined([one._replace(weight=one.size) for one in summaries])
        best = min(self.corrected, recent, key=lambda estimate: estimate.cov)
        return best.pf if best.cov < _VAGUE else 0.0

    @property
    def horizon(self) -> float:
        pf = self.shown or (self.pool.pf if self.pool else 0)
        if pf:
            return horizon_for(max(pf, self.event.negligible))
        return SETTINGS.last_horizon if self.searches else SETTINGS.first_horizon

    @property
    def search_open(self) -> bool:
        """Whether no search has yet confirmed the surrogate out to the horizon."""
        if not self.searches:
            return True
        last = self.searches[-1]
        stale = self.fit is None or self.horizon > last.horizon + SETTINGS.stale_horizon
        # A blurred surrogate excuses much, so its search says little of a sharp one.
        stale |= last.noise > max(3 * self.noise, SETTINGS.most_noise)
        # A surrogate that is far off at a search's points may hide a mode behind its errors.
        # One that took the lead after the search has not been tested at all.
        poor = last.found.error > SETTINGS.foreseen_error + last.noise
        if poor or last.leader is not self.ranking[0].candidate:
            since = sum(len(one.points) for one in self.rounds[last.rounds :])
            stale |= len(self.searches) == 1 or since > 0.6 * self.effort
        return (stale or last.found.surprised) and len(self.searches) < SETTINGS.most_searches

    @property
    def has_pole(self) -> bool:
        return any(one.found.pole for one in self.searches)

    @property
    def unexplained(self) -> bool:
        """Whether the searches have met failures of a mode that the surrogate may still lack.

        A later search may miss a small mode. So an untraced failure or a design point stands until
        the surrogate sees failure behind it too, or a round has met one there.
        """
        if not self.searches:
            return False
        if self.has_pole or self.searches[-1].found.surprised:
            return True
        fit = self.fit
        for search in self.searches:
            points = search.found.design_points
            later = self.failures_since(search.rounds)
            for u in (*search.found.untraced, *points[norms(points) < self.horizon, None]):
                unseen = fit is None or fit.margin(PAST * u) > 0
                if unseen and (beyond(later, PAST * u) > 0).all():
                    return True
        return False

    @property
    def search_due(self) -> bool:
        """A search avoids what the surrogate takes as failing, so the surrogate learns first."""
        learnt = len(self.rounds) - (self.searches[-1].rounds if self.searches else 0)
        sharp = SETTINGS.sharp_variance / (1 if learnt or self.event.run.batch > 1 else 10)
        ready = self.plan is None or self.variance < sharp or learnt >= SETTINGS.learning_rounds
        return self.search_open and (ready or bool(self.counted))

    @property
    def counts(self) -> bool:
        """Whether the next round will count: a search has borne out a steady surrogate.

        It is steady if its variance has not leapt, and its pf is within a factor of two of the last
        round's estimate or of ``shown``. Before any round, it must be sharp.
        """
        assert self.pool is not None
        if self.search_open and (not self.searches or self.searches[-1].found.contradicts):
            return False
        if not self.rounds:
            return self.variance < SETTINGS.sharp_variance
        last = self.rounds[-1]
        if self.variance > _RELAPSE * (
            last.call_variance / last.claim**2 + SETTINGS.sharp_variance
        ):
            return False
        return any(0.5 < pf / self.pool.pf < 2 for pf in (last.summary.pf, self.shown))

    @property
    def next_precision(self) -> float:
        return max(self.precision, 1 / (self.variance + SETTINGS.sharp_variance))

    def weight(self, size: int) -> float:
        """The weight of a next round of this size. It is fixed before the round's calls.

        A call's weight grows with the calls before it, since the surrogate has learnt from those.
        It also grows with its precision, which is the geometric mean of this round's and the best
        so far. So a poor round does no harm, and yet later rounds can outweigh an early one that
        only seemed sharp.
        """
        if not self.counts:
            return 0.0
        precision = math.sqrt(self.next_precision / (self.variance + SETTINGS.sharp_variance))
        return size * (len(self.event.calls) + size) * precision

    @property
    def converged(self) -> bool:
        return not (self.search_open or self.suspect) and self._suffices(self.corrected, 1)

    @property
    def round_size(self) -> int:
        """The calls that should reach the target, or fewer if the surrogate may yet learn more."""
        assert self.pool is not None
        usual = min(10 + self.event.calls.rank, SETTINGS.least_correction)
        if not self.counts:
            return max(usual, 0 if self.counted else int(SETTINGS.learning_growth * self.effort))
        most = max(SETTINGS.least_correction, SETTINGS.growth * self.effort)
        if self.suspect:
            return int(most)
        size = max(_LEAST_ROUND, int(_LEAST_GROWTH * self.effort))
        pf = self.shown or self.pool.pf
        # A round a little over the usual limit is better than two.
        while size < 1.5 * most:
            variance = self.variance * pf**2 / size
            of_pool = SETTINGS.pool_share * (variance + (pf / size) ** 2)
            foreseen = Summary(self.weight(size), size, pf, variance, variance, of_pool)
            if self._suffices(combined([*self.counted, foreseen]), _AIM):
                return size
            size += 1 + size // 20
        return int(most)

    @cached_property
    def recent_variances(self) -> list[float]:
        """Each of the latest rounds' ``variance``: the larger of the observed and the expected."""
        latest = [one.summary for one in self.rounds[-SETTINGS.memory :]]
        scale = max(self.shown, self.event.negligible)
        if not (latest and scale**2):
            return [math.inf if latest else 0.0]
        return [one.size * max(one.observed, one.expected) / scale**2 for one in latest]

    @property
    def suspect(self) -> bool:
        """Whether the surrogate is blurred in many inputs, by something other than noise.

        Its errors then have a long tail. Calls seldom meet that, so they read low and look sharp.
        """
        calls = self.event.calls
        excused = self.noisy or calls.seeded or calls.run.guide is not None
        blurred = min(self.recent_variances) > SETTINGS.blurred_variance
        return blurred and calls.rank > SETTINGS.few_inputs and not excused

    @property
    def hopeless(self) -> bool:
        """Whether no surrogate follows the model, so that the sampler should take over."""
        calls = self.event.calls
        patience = SETTINGS.patience + SETTINGS.patience_an_input * calls.rank
        if calls.run.remaining < SETTINGS.sampler_calls / 5:
            return False
        if self.has_pole or self.converged or self.own_calls < patience:
            return self.has_pole
        # A random solver's own noise would cost the sampler as much.
        most = math.inf if calls.seeded else SETTINGS.hopeless_variance
        endless = self.own_calls > self.sampler_calls
        sharp_now = self.recent_variances[-1] < SETTINGS.blurred_variance
        return endless or self.suspect or (median(self.recent_variances) > most and not sharp_now)

    @property
    def sampler_calls(self) -> float:
        return SETTINGS.sampler_calls * max((SETTINGS.usual_cov / self.target_cov) ** 2, 1)

    def _suffices(self, estimate: Combined, share: float) -> bool:
        scale = max(estimate.pf, self.event.negligible)
        least = max(SETTINGS.least_correction, SETTINGS.least_correction_share * self.own_calls)
        sharp = estimate.variance <= (share * self.target_cov * scale) ** 2
        return sharp and estimate.pf > 0 and estimate.size > least - 1

    @property
    def own_calls(self) -> int:
        """The calls of all rounds, without those of the opening and the searches."""
        return sum(len(one.points) for one in self.rounds)

    @property
    def effort(self) -> int:
        """About the calls that this event has cost, if a search takes twice its points.

        Rounds grow with this, and not with earlier runs or the calls of other events.
        """
        searched = 2 * SETTINGS.search_points * len(self.searches)
        return self.event.calls.rank + self.own_calls + searched
