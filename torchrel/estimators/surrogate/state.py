"""What the loop knows of one event between rounds, and what follows from that alone."""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import median

import torch
from torch import Tensor

from torchrel.estimators.surrogate.calls import Event
from torchrel.estimators.surrogate.correction import Combined, Round, Summary, combined
from torchrel.estimators.surrogate.fit import Fit
from torchrel.estimators.surrogate.pool import Plan, Pool
from torchrel.estimators.surrogate.search import Findings, horizon_for
from torchrel.estimators.surrogate.selection import Ranking
from torchrel.estimators.surrogate.settings import SETTINGS
from torchrel.models.densities.low_rank import LowRankMixture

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


@dataclass(frozen=True)
class State:
    """Each step of the loop takes a state and returns a new one.

    Attributes:
        mixture: The proposal for the leading surrogate, and ``sampled_at`` the number of calls
            when the sampler last searched that surrogate for modes.
        plan: The next round's, or None if no failure is in sight. ``pool`` is drawn from it.
        variance: That of one call of the next round, over the square of pf, as its pool expects it.
        noise: The surrogate's usual error near the limit state, and ``searched_noise`` the same at
            the latest search.
        rounds: All the corrections. Those before ``first_counted`` preceded a new mode.
        precision: The largest inverse ``variance`` of any round that counts.
        searches: What each search of the true model found.
        reached: The horizon of the latest search, and ``searched_at`` the rounds before it.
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
    searches: tuple[Findings, ...] = ()
    reached: float = 0.0
    searched_noise: float = 0.0
    searched_at: int = 0
    noisy: bool | None = None
    decisions: tuple[str, ...] = ()

    @property
    def fit(self) -> Fit | None:
        return self.plan.fit if self.plan else self.ranking[0].fit

    @property
    def design_points(self) -> Tensor:
        return torch.cat([self.event.calls.u[:0], *(one.design_points for one in self.searches)])

    @property
    def failures(self) -> Tensor:
        """The true failures of all rounds."""
        points = (one.points for one in self.rounds)
        return torch.cat([self.event.calls.u[:0], *(own.u[own.failed] for own in points)])

    @cached_property
    def counted(self) -> list[Summary]:
        return [one.summary for one in self.rounds[self.first_counted :] if one.weight]

    @cached_property
    def corrected(self) -> Combined:
        """The estimate of the rounds that count."""
        return combined(self.counted)

    @cached_property
    def recent(self) -> Combined:
        """The estimate of the latest rounds, whether they count or not. It only steers the loop."""
        summaries = (one.summary for one in self.rounds[-2:])
        return combined([one._replace(weight=one.size) for one in summaries])

    @property
    def shown(self) -> float:
        """What true calls have shown of pf, or 0."""
        best = min(self.corrected, self.recent, key=lambda estimate: estimate.cov)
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
        confirmed = not (len(last.design_points) or last.refuted or last.untraced)
        stale = self.horizon > self.reached + SETTINGS.stale_horizon
        # A blurred surrogate excuses much, so its search says little of a sharp one.
        stale |= self.searched_noise > max(3 * self.noise, SETTINGS.most_noise)
        return (stale or not confirmed) and len(self.searches) < SETTINGS.most_searches

    @property
    def unexplained(self) -> bool:
        """Whether the searches have met failures of a mode that the surrogate may still lack.

        A later search may miss a small mode, so an untraced failure stands until the surrogate
        sees failure behind it too.
        """
        if not self.searches:
            return False
        last = self.searches[-1]
        if last.untraced or last.refuted or len(last.design_points):
            return True
        untraced = [u for findings in self.searches for u in findings.untraced]
        fit = self.fit
        return any(fit is None or fit.margin(PAST * u) > 0 for u in untraced)

    @property
    def search_due(self) -> bool:
        """A search avoids what the surrogate takes as failing, so the surrogate learns first."""
        learnt = len(self.rounds) - self.searched_at
        sharp = SETTINGS.sharp_variance / (1 if learnt or self.event.run.batch > 1 else 10)
        ready = self.plan is None or self.variance < sharp or learnt >= SETTINGS.learning_rounds
        return self.search_open and ready

    @property
    def counts(self) -> bool:
        """Whether the next round will count: the search is over, and the surrogate is steady.

        It is steady if its pf is within a factor of two of the last round's, claimed or corrected,
        and its variance has not leapt. Before any round, it must be sharp.
        """
        assert self.pool is not None
        if self.search_open:
            return False
        if not self.rounds:
            return self.variance < SETTINGS.sharp_variance
        last = self.rounds[-1]
        if self.variance > _RELAPSE * (
            last.call_variance / last.claim**2 + SETTINGS.sharp_variance
        ):
            return False
        return any(0.5 < pf / self.pool.pf < 2 for pf in (last.claim, self.shown))

    @property
    def next_precision(self) -> float:
        return max(self.precision, 1 / (self.variance + SETTINGS.sharp_variance))

    def weight(self, size: int) -> float:
        """The weight of a next round of this size. It is fixed before the round's calls.

        A call's weight grows with the calls before it, since the surrogate has learnt from those.
        It never falls, so later rounds can always outweigh an early one that was unlucky.
        """
        return size * (len(self.event.calls) + size) * self.next_precision if self.counts else 0.0

    @property
    def converged(self) -> bool:
        return not (self.search_open or self.suspect) and self._suffices(self.corrected, 1)

    @property
    def round_size(self) -> int:
        """The calls that should reach the target, or fewer if the surrogate may yet learn more."""
        assert self.pool is not None
        calls = self.event.calls
        usual = min(10 + calls.rank, SETTINGS.least_correction)
        if not self.counts and self.counted:
            return usual
        if not self.counts:
            return max(usual, int(SETTINGS.learning_growth * len(calls)))
        most = max(SETTINGS.least_correction, SETTINGS.growth * len(calls))
        if self.suspect:
            return int(most)
        size = max(_LEAST_ROUND, int(_LEAST_GROWTH * len(calls)))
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
        if self.own_calls < patience or calls.run.remaining < SETTINGS.sampler_calls / 5:
            return False
        # A random solver's own noise would cost the sampler as much.
        most = math.inf if calls.seeded else SETTINGS.hopeless_variance
        endless = self.own_calls > self.sampler_calls
        return endless or self.suspect or median(self.recent_variances) > most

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
