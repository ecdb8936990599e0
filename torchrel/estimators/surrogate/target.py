"""The estimation of one event's probability, a round at a time: fit, cover, spend, correct."""

from dataclasses import replace

import torch
from torch import Tensor

from torchrel.estimators.surrogate import findings, pacing
from torchrel.estimators.surrogate.calls import Event
from torchrel.estimators.surrogate.candidates import Candidate, Fit
from torchrel.estimators.surrogate.check import Tally
from torchrel.estimators.surrogate.plan import Plan, Weighed
from torchrel.estimators.surrogate.planner import Planner
from torchrel.estimators.surrogate.race import Race
from torchrel.estimators.surrogate.search import Search
from torchrel.niching.wide import horizon_for
from torchrel.numerics import draws
from torchrel.numerics.special import ndtr
from torchrel.problem.response import Response
from torchrel.runtime.estimate import Estimate

# Until a first estimate, the search reaches out to a probability of about 1e-9.
FIRST_HORIZON = 6.5
# A pool grows beyond this only for a sharp surrogate, or a check that may be the last.
_MODEST_POOL = 15_000


class Target:
    """``ask`` for a round's points, and ``tell`` what came of them, until it is ``done``.

    Attributes:
        hopeless: Whether it ended because no surrogate and no mixture would serve.
    """

    def __init__(
        self, event: Event, candidates: list[Candidate], target_cov: float, decisions: list[str]
    ) -> None:
        self.event, self.target_cov, self._run = event, target_cov, event.run
        self._race, self._search = (
            Race(event, candidates, decisions),
            Search(event, decisions, FIRST_HORIZON),
        )
        self._none, self._pf, self._cov = event.calls.u[:0], 0.0, 1.0
        self._tally = Tally(pacing.FLOOR * target_cov, self._none)
        self._planner, self._checks = (
            Planner(event, self._tally, self._search.bands),
            list[tuple[Plan, int]](),
        )
        self._state, self._asked = pacing.State(event.calls.rank, event.run.batch), pacing.Round()
        self.plan: Plan | None = None
        self._latest: Plan | None = None
        self.fit: Fit | None = None
        self.estimate, self.done, self.hopeless = Estimate(0.0), False, False

    def ask(self) -> Tensor:
        search, run, slopes = self._search, self._run, self.event.calls.slopes
        self._note(directions=0 if slopes.exact else len(slopes.axes), remaining=run.remaining)
        self._note(rounds=self._state.rounds + 1, searching=bool(search.asks()))
        planned = not pacing.waits(self._state)
        self._asked = asked = self._next_round() if planned else pacing.Round()
        if asked.noise:
            search.measure_noise()
        if asked.search:
            search.start()
        if planned:
            search.pursue(now=asked.pursue)
        parts, self._checks = search.asks(), []
        finished = not (parts or asked.check or asked.probe or asked.grope or asked.search)
        if finished or pacing.out_of_rounds(self._state) or asked.chains:
            self.done, self.hopeless = True, asked.chains
            self.estimate = replace(
                self._estimate(),
                converged=finished and not (asked.chains or self._state.blind or search.cut_short),
            )
            return self._none
        spent = sum(map(len, parts))
        probe = int(min(asked.probe, max(run.remaining - spent, 0) / 2))
        size = asked.check + -(asked.check + spent + probe) % run.batch
        size = int(min(size, max(run.remaining - spent - probe, not spent)))
        if asked.challenge:
            self._race.challenge(search.horizon)
        for plan, count in ((self.plan, size), (self._latest, probe)):
            if plan is not None and count:
                variance = max(plan.call_variance / count, self._wanted)
                most = _MODEST_POOL * (4 if plan.doubt + plan.missed < 0.1 * plan.pf else 1)
                plan.sharpen(variance / (9 + count / 4), most * (plan is self.plan))
                if plan is self.plan and not (self._state.search_due or search.open):
                    plan.sharpen(variance / 2)
                self._checks.append((plan, count))
                parts.append(plan.pick(count))
        return torch.cat([self._none, *parts, self._groping() if asked.grope else self._none])

    def sketch(self) -> Plan | None:
        """Fit and cover, at no cost in calls. The ``estimate`` is then the surrogate's own."""
        self._next_round()
        return self.plan

    def tell(self, u: Tensor, response: Response) -> None:
        search, known, asked = self._search, self._discoveries, self._asked
        kept = search.kept(len(u))
        rest = points = search.tell(self.event.take(u, response, kept))
        self._note(paid=self._state.paid + int(kept.sum()))
        for plan, count in self._checks:
            own, rest = rest[:count], rest[count:]
            if len(own := own[~own.g.isnan()]):
                sizes = self._tally.add(plan, own)
                if plan is self.plan:
                    self._race.judge(own, sizes, plan.sample(), relapsed=plan is not self._latest)
        if len(points := points[~points.g.isnan()]) and search.fit is not None:
            if asked.grope or asked.follow:
                search.follow(points)
            if asked.differentiate and not self._race.close:
                search.find_direction(points, self._state.needs[-1])
        if self._discoveries > known:
            self._race.reopen()

    @property
    def _discoveries(self) -> int:
        slopes = self.event.calls.slopes
        return len(self._search.tips) + len(slopes.axes) + slopes.exact

    @property
    def _wanted(self) -> float:
        """The variance at which to stop."""
        return ((pacing.AIM * self.target_cov) ** 2 - self._tally.floor**2) * self._pf**2

    def _note(self, **changes: object) -> None:
        self._state = replace(self._state, **changes)  # type: ignore[arg-type]

    def _next_round(self) -> pacing.Round:
        search, tally = self._search, self._tally
        self._note(planned=self._state.rounds)
        search.fit = self.fit = self._race.leader(search.horizon)
        self._planner.rough |= search.rough
        tips = tally.supposed(*self._tips())
        self._latest, self.plan = self._planner.plans(self.fit, tips, self._cov)
        if (plan := self.plan) is None:
            search.horizon = max(search.horizon, FIRST_HORIZON + 1.5 * (self._state.blind > 2))
            self._note(blind=self._state.blind + 1)
        else:
            self._take_stock(plan, tips)
            self.fit, search.failures = plan.fit or self.fit, self._none
            latest, failures = self._latest, tally.failures
            if (
                latest
                and len(failures.u) > 3
                and 2 * latest.missed < latest.claim < 4 * failures.masses.sum()
            ):
                rows = draws.resample(self._run.generator, failures.masses.sqrt(), 60)
                search.failures = failures.u[rows.unique()]
            if len(search.failures) or self._state.checked:
                search.horizon = horizon_for(self._pf)
            self.estimate = self._estimate()
        self._note(search_due=search.due, informed=len(search.failures) > 0, sloped=search.sloped)
        return pacing.next_round(self._state)

    def _tips(self) -> tuple[Tensor, Tensor]:
        """The search's. If it has none and the checks go astray, the nearest failures of all."""
        if (
            len(self._search.tips)
            or self._tally.found
            or len(self._state.needs) + self._state.blind < 5
        ):
            return self._search.tips, self._search.masses
        known, slopes = self.event.known(), self.event.calls.slopes
        u = known.u[known.failed]
        u = u - slopes.across(u) if slopes.exact else u
        distances, rows = u.norm(dim=1).sort()
        return u[rows[:3]], ndtr(-distances[:3])

    def _take_stock(self, plan: Plan, tips: Weighed) -> None:
        """Weigh the checks by all that is known, and see what is lacking."""
        state, tally, found, latest = self._state, self._tally, self._tally.found, self._latest
        own = plan.claim
        tally.assess(found or own, tips, plan)
        self._cov = tally.cov
        self._pf = tally.pf if (checked := tally.cov < 0.3 and found > 0) else own
        variance = (
            self._planner.unaided_variance(plan.missed) if plan.fit is None else plan.call_variance
        )
        lacking = 1 / self._wanted - 1 / tally.variance
        self._run.log(calls_needed=(needs := variance / (0.05 * self._pf) ** 2))
        rival = latest is not None and latest is not plan
        self._note(
            needs=(*state.needs, needs),
            # However sure a plan is, its check allows for one miss.
            lacking=max(lacking * variance, 1.2 * self._pf * max(lacking, 0) ** 0.5),
            checked=tally.size * checked,
            found=found > 0,
            rough=plan.rough,
            noisy=self.event.calls.noisy,
            blind=0,
            relapsed=rival,
            suspect=bool(latest and rival and latest.above(0.9) > 1.2 * self._pf),
            probed=self._asked.probe > 0,
        )

    def _groping(self) -> Tensor:
        """With no failure in sight, try where the surrogate is lowest, and ever further out."""
        size = self._run.affordable(max(12, self._state.paid // 4, self._run.batch))
        wide = (2 + self._state.blind) * draws.normal(self._run.generator, size, self.event.dim)
        return torch.cat([self._planner.walkers[: size // 2], wide.clamp(-12, 12)])[:size]

    def _estimate(self) -> Estimate:
        if self.plan is None:
            return Estimate(0.0)
        final = self.done or self._run.remaining < 10
        estimate = findings.estimate(self.event, self.fit, self.plan, self._tally, final=final)
        return replace(estimate, warnings=estimate.warnings + self._search.warnings)
