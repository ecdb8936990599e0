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
from torchrel.problem.response import Response
from torchrel.runtime.estimate import Estimate

# Until a first estimate, the search reaches out to a probability of about 1e-9.
FIRST_HORIZON = 6.5
# A plan that needs so many times the calls of an earlier one has relapsed.
_RELAPSE = 2.0
# A pool grows beyond this only for a check that may be the last.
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
        self._race, self._search = Race(event, candidates, decisions), Search(event, decisions)
        self._planner, self._none = Planner(event), event.calls.u[:0]
        self._tally = Tally(pacing.FLOOR * target_cov, self._none)
        self._state, self._asked = pacing.State(event.calls.rank, event.run.batch), pacing.Round()
        self._horizon, self._relapsed = FIRST_HORIZON, False
        self._pf = self._own_cost = 0.0
        self.plan: Plan | None = None
        self.fit: Fit | None = None
        self.estimate, self.done, self.hopeless = Estimate(0.0), False, False

    def ask(self) -> Tensor:
        search, run = self._search, self._run
        search.drop_unaffordable()
        slopes = self.event.calls.slopes
        self._note(directions=0 if slopes.exact else len(slopes.axes))
        self._note(rounds=self._state.rounds + 1, remaining=run.remaining, searching=search.open)
        self._asked = asked = pacing.Round() if pacing.waits(self._state) else self._next_round()
        if asked.search:
            search.start(self.fit, self._horizon)
        elif not (asked.check or asked.grope or search.open) and self.fit is not None:
            search.review(self.fit, self._horizon)
        parts = search.asks()
        finished = not (parts or asked.check or asked.grope or asked.search)
        if finished or pacing.out_of_rounds(self._state) or asked.chains:
            self.done, self.hopeless = True, asked.chains
            self.estimate = replace(
                self._estimate(),
                converged=finished and not (asked.chains or self._state.blind or search.cut_short),
            )
            return self._none
        spent = sum(map(len, parts))
        size = asked.check + -(asked.check + spent) % run.batch
        size = int(min(size, max(run.remaining - spent, not spent)))
        self._asked = asked._replace(check=size if self.plan else 0)
        if self.plan is not None and size:
            if asked.challenge:
                self._race.challenge(self._horizon)
            variance = max(self.plan.call_variance / size, self._wanted)
            self.plan.sharpen(variance / (9 + size / 4), _MODEST_POOL)
            if not (self._state.suspect or self._state.search_due or search.open):
                self.plan.sharpen(variance / 2)
            parts.append(self.plan.pick(size))
        elif asked.grope:
            parts.append(self._groping())
        return torch.cat([self._none, *parts])

    def sketch(self) -> Plan | None:
        """Fit and cover, at no cost in calls. The ``estimate`` is then the surrogate's own."""
        self._next_round()
        return self.plan

    def tell(self, u: Tensor, response: Response) -> None:
        search, known = self._search, self._discoveries
        kept = search.kept(len(u))
        points = search.tell(self.event.take(u, response, kept))
        points = points[~points.g.isnan()]
        self._note(paid=self._state.paid + int(kept.sum()))
        if self._asked.check and self.plan is not None and len(points):
            self._race.judge(points, self._tally.add(self.plan, points) / self._pf, self._own_cost)
        if len(points) and self.fit is not None:
            if self._asked.grope or self._asked.follow:
                search.follow(points, self.fit, self._horizon, weighed=not self._asked.grope)
            if self._asked.differentiate and not self._race.close:
                search.find_direction(points, self.fit, self._state.needs[-1])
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
        self.fit = self._race.leader(self._horizon)
        failures, tips = self._tally.failures(), self._tally.supposed(self._tips())
        self.plan = self._planner.plan(self.fit, failures, tips, trusted=self._race.trusted)
        if self.plan is None:
            self._horizon = max(self._horizon, FIRST_HORIZON + 1.5 * (self._state.blind > 2))
            self._note(blind=self._state.blind + 1)
        else:
            self._take_stock(self.plan, tips)
            self.estimate = self._estimate()
        self._note(search_due=self._search.due(self._horizon, rough=self._state.rough))
        return pacing.next_round(self._state)

    def _tips(self) -> Tensor:
        """The search's. If it has none and the checks go astray, the nearest failures of all."""
        if len(self._search.tips) or self._race.trusted or self._tally.found:
            return self._search.tips
        known, slopes = self.event.known(), self.event.calls.slopes
        u = known.u[known.failed]
        u = u - slopes.across(u) if slopes.exact else u
        return u[u.norm(dim=1).argsort()[:3]]

    def _take_stock(self, plan: Plan, tips: Weighed) -> None:
        """Weigh the checks by all that is known, and see what is lacking."""
        state, tally, found = self._state, self._tally, self._tally.found
        beyond = found > 0 and plan.pf > 3 * (found + plan.missed)
        own = min(plan.pf, 3 * plan.above(0.5) or plan.pf) + plan.missed
        tally.assess(found or own, tips, None if beyond else plan)
        self._pf = tally.pf if tally.cov < 0.3 and found else own if not beyond else found
        self._own_cost = plan.call_variance / self._pf**2 if plan.pf else 0.0
        # If a refit relapses, the best plan so far serves once more, unless a mode needs a test.
        best = tally.best(self._pf) if found and not self._relapsed else None
        self._relapsed = bool(best and _RELAPSE * best.call_variance < plan.call_variance)
        if best and self._relapsed and (state.suspect or not beyond):
            self.plan, beyond = (plan := best.plan.redrawn()), False
        # With no surrogate, only the last check can say what a call is worth.
        variance = plan.call_variance
        if not plan.pf and tally.checks and not tally.checks[-1].integral:
            variance = max(variance, tally.checks[-1].call_variance)
        self._horizon, lacking = horizon_for(self._pf), 1 / self._wanted - 1 / tally.variance
        self._run.log(calls_needed=(needs := variance / (0.05 * self._pf) ** 2))
        self._note(
            needs=(*state.needs, needs),
            lacking=lacking * max(variance, (0.01 + 0.04 * plan.rough) * self._pf**2),
            checked=tally.size if tally.cov < 0.3 and found else 0,
            found=found > 0,
            rough=plan.rough,
            sloped=self._search.sloped,
            blind=0,
            suspect=beyond and not (state.suspect and lacking <= 0),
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
