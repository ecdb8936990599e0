"""The estimation of one event's probability, a round at a time: fit, cover, spend, correct."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchrel.estimators.surrogate import findings, pacing
from torchrel.estimators.surrogate.calls import Event
from torchrel.estimators.surrogate.check import Tally
from torchrel.estimators.surrogate.fit import Candidate, Fit
from torchrel.estimators.surrogate.plan import LEAST_PF, Plan, Weighed
from torchrel.estimators.surrogate.planner import Planner
from torchrel.estimators.surrogate.probes import Probes
from torchrel.estimators.surrogate.race import Race
from torchrel.estimators.surrogate.search import FIRST_HORIZON, Search
from torchrel.niching.wide import horizon_for
from torchrel.numerics import draws
from torchrel.numerics.special import ndtr
from torchrel.problem.response import Response
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.results.error_bars import Spread

# A pool grows beyond this only for a sharp surrogate, or a check that may be the last.
_MODEST_POOL = 15_000
# Beside a smaller CoV, the slight bias of soft labels would show.
_SOFTEST_COV = 0.025


class Target:
    """``ask`` for a round's points, and ``tell`` what came of them, until it is ``done``.

    Attributes:
        plan: The best for the next check, and ``fit`` its surrogate.
        hopeless: Whether it ended because no surrogate and no mixture would serve.
    """

    plan: Plan | None = None
    _latest: Plan | None = None
    fit: Fit | None = None
    done = hopeless = False

    def __init__(
        self, event: Event, candidates: list[Candidate], target_cov: float, decisions: list[str]
    ) -> None:
        self.event, self.target_cov, self._run = event, target_cov, event.run
        self._race, self._search = Race(event, candidates, decisions), Search(event, decisions)
        self._probes = Probes(event, self._search.steppers)
        self._tally = Tally(pacing.FLOOR * target_cov, event.calls.u[:0])
        self._planner = Planner(
            event, self._tally, self._search.pursuit.bands, soft=target_cov >= _SOFTEST_COV
        )
        self._state, self._asked = pacing.State(event.calls.rank, event.run.batch), pacing.Round()
        self._checks, self._pf, self._cov = list[tuple[Plan, int]](), 0.0, 1.0
        self.estimate = Estimate(0.0)

    def ask(self, taken: int = 0, sharers: int = 1) -> Tensor:
        """Other events have ``taken`` some of the budget this round, and so many share the rest."""
        room = self._run.remaining - taken
        search, slopes, none = self._search, self.event.calls.slopes, self.event.calls.u[:0]
        self._note(
            directions=0 if slopes.exact else len(slopes.axes), remaining=self._run.remaining
        )
        self._note(rounds=self._state.rounds + 1, searching=bool(search.asks(room)))
        self._asked = asked = pacing.Round() if pacing.waits(self._state) else self._next_round()
        if asked.noise:
            self._probes.measure_noise(search.horizon)
        if asked.search:
            # With a batch, the first check goes beside the search and not before it.
            beside = self._run.batch > 1 and self.plan and self.plan.doubt < self.plan.pf / 4
            search.start(informed=search.explanation.informed or bool(beside))
        parts = search.asks(room)
        finished = not (parts or asked.check or asked.probe or asked.grope or asked.search)
        if finished or pacing.out_of_rounds(self._state) or asked.chains:
            self.done, self.hopeless = True, asked.chains
            doubtful = asked.chains or self._state.blind or search.pursuit.cut_short or search.due
            search.steppers.clear()
            self.estimate = replace(self._estimate(), converged=finished and not doubtful)
            return none
        if asked.challenge:
            self._race.challenge(search.horizon)
        spent = sum(map(len, parts))
        picks = self._picks(spent, (room - spent) / sharers, first=not (spent or taken))
        return torch.cat([none, *parts, *picks, self._groping() if asked.grope else none])

    def sketch(self) -> Plan | None:
        """Fit and cover, at no cost in calls. The ``estimate`` is then the surrogate's own."""
        self._next_round()
        return self.plan

    def tell(self, u: Tensor, response: Response) -> None:
        search, known, asked = self._search, self._discoveries, self._asked
        kept = torch.ones_like(u[:, 0], dtype=torch.bool)
        kept[search.steppers.probes()] = False
        rest = points = search.steppers.tell(self.event.take(u, response, kept))
        self._note(paid=self._state.paid + int(kept.sum()))
        for plan, count in self._checks:
            own, rest = rest[:count], rest[count:]
            if len(own := own[~own.g.isnan()]):
                sizes = self._tally.add(plan, own)
                if plan is self.plan:
                    self._race.judge(own, sizes, plan.sample(), relapsed=plan is not self._latest)
        if len(points := points[~points.g.isnan()]):
            if asked.grope or asked.follow:
                search.follow(points)
            if asked.differentiate and not self._race.close:
                self._probes.find_direction(search.explanation.fit, points, self._state.needs[-1])
        if self._discoveries > known:
            self._race.reopen()

    @property
    def _discoveries(self) -> int:
        slopes = self.event.calls.slopes
        return len(self._search.pursuit.tips) + len(slopes.axes) + slopes.exact

    @property
    def _wanted(self) -> float:
        """The variance at which to stop."""
        return ((pacing.AIM * self.target_cov) ** 2 - self._tally.floor**2) * self._scale**2

    @property
    def _scale(self) -> float:
        return max(self._pf, self.event.negligible)

    def _note(self, **changes: object) -> None:
        self._state = replace(self._state, **changes)  # type: ignore[arg-type]

    def _next_round(self) -> pacing.Round:
        search, state, tally = self._search, self._state, self._tally
        self.fit, (u, masses) = self._race.leader(search.horizon), self._tips()
        typical = self.event.calls.slopes.typical(u, self._run.generator)
        masses = tally.supposed(typical, masses).masses
        # Many a smooth surrogate is far out at first, but it is soon sharp.
        rough = search.pursuit.modes > 0 or (search.rough and len(state.needs) > 4)
        self._latest, self.plan = self._planner.plans(
            self.fit, Weighed(u, masses), self._cov, rough=rough
        )
        search.believe(self.fit, self._bearing_out())
        if (plan := self.plan) is None:
            search.horizon = max(search.horizon, FIRST_HORIZON + 1.5 * (state.blind > 2))
            self._note(blind=state.blind + 1)
            self._race.restore_first()  # with no check to come, no rival could win the lead back
        else:
            self._take_stock(plan, Weighed(typical, masses))
            if search.explanation.informed or self._state.checked:
                search.horizon = horizon_for(self._scale)
            self.fit = plan.fit or self.fit
            self.estimate = self._estimate()
        due = search.due or (self._state.finished and search.wants_retrial())
        self._note(planned=state.rounds, search_due=due, sloped=search.pursuit.sloped)
        self._note(informed=search.explanation.informed, noisy=self.event.calls.noisy)
        self._note(search_age=search.age)
        search.eager = pacing.pursues(self._state)
        return pacing.next_round(self._state)

    def _bearing_out(self) -> Tensor:
        """Some of the checks' failures, if the latest surrogate sees those and not far more."""
        (u, masses), plan = self._tally.failures, self._latest
        if plan and len(u) > 3 and 2 * plan.missed < plan.claim < 4 * masses.sum():
            return u[draws.resample(self._run.generator, masses.sqrt(), 60).unique()]
        return u[:0]

    def _tips(self) -> tuple[Tensor, Tensor]:
        """The search's. If it has none and the checks go astray, the nearest failures of all."""
        pursuit, tried = self._search.pursuit, len(self._state.needs) + self._state.blind
        if len(pursuit.tips) or self._tally.found or tried < 5:
            return pursuit.tips, pursuit.masses
        known, slopes = self.event.known(), self.event.calls.slopes
        u = known.u[known.failed]
        u = u - slopes.across(u) if slopes.exact else u
        distances, rows = u.norm(dim=1).sort()
        return u[rows[:3]], ndtr(-distances[:3])

    def _take_stock(self, plan: Plan, tips: Weighed) -> None:
        """Weigh the checks by all that is known, and see what is lacking."""
        tally, found, latest = self._tally, self._tally.found, self._latest
        tally.assess(found or plan.claim, tips, plan)
        self._cov, checked = tally.cov, tally.cov < 0.3 and found > 0
        self._pf = max(tally.pf, LEAST_PF) if checked else plan.claim
        variance = plan.call_variance if plan.fit else self._planner.unaided_variance(plan.missed)
        lacking = 1 / self._wanted - 1 / tally.variance
        self._run.log(calls_needed=(needs := variance / (0.05 * self._pf) ** 2))
        relapsed = latest is not None and latest is not plan
        self._note(
            needs=(*self._state.needs, needs),
            # However sure a plan is, its check allows for one miss.
            lacking=max(lacking * variance, self._pf * max(lacking, 0) ** 0.5),
            checked=tally.size * checked,
            found=found > 0,
            rough=plan.rough,
            blind=0,
            relapsed=relapsed,
            suspect=bool(latest and relapsed and latest.above(0.9) > 1.2 * self._pf),
            probed=self._asked.probe > 0,
        )

    def _picks(self, spent: int, room: float, *, first: bool) -> list[Tensor]:
        """The checks', after the search has ``spent`` its own. A round's ``first`` has some."""
        asked, self._checks = self._asked, []
        probe = int(min(asked.probe, max(room, 0) / 2))
        size = asked.check + self._run.vacancies(asked.check + spent + probe)
        if (plan := self.plan) and (size := int(min(size, max(room - probe, first)))):
            variance = max(plan.call_variance / size, self._wanted)
            sharp = plan.doubt + plan.missed < 0.1 * plan.pf
            plan.sharpen(variance / (9 + size / 4), _MODEST_POOL * (1 + 3 * sharp))
            if not (self._state.search_due or spent):
                plan.sharpen(variance / 2)
            self._checks.append((plan, size))
        if self._latest and probe:
            self._checks.append((self._latest, probe))
        return [plan.pick(count) for plan, count in self._checks]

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
        if isinstance(spread := estimate.error_bar, Spread):
            spread = replace(spread, above=math.hypot(spread.above, self._search.unseen))
        return replace(
            estimate, error_bar=spread, warnings=estimate.warnings + self._search.warnings
        )
