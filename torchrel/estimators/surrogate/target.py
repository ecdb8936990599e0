"""The estimation of one event's probability, a round at a time: fit, cover, spend, correct."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchrel.estimators.surrogate import findings, pacing
from torchrel.estimators.surrogate.calls import Event
from torchrel.estimators.surrogate.candidates import Candidate, Fit
from torchrel.estimators.surrogate.chances import RESTRAINTS
from torchrel.estimators.surrogate.check import Tally
from torchrel.estimators.surrogate.cover import Cover, spanning
from torchrel.estimators.surrogate.plan import Plan, Weighed
from torchrel.estimators.surrogate.race import Race
from torchrel.estimators.surrogate.search import Search
from torchrel.models.densities.mixture import Blend
from torchrel.niching.wide import horizon_for
from torchrel.numerics import draws
from torchrel.problem.response import Response
from torchrel.runtime.estimate import Estimate

# Until a first estimate, the search reaches out to a probability of about 1e-9.
_FIRST_HORIZON = 6.5
# A surrogate whose doubt outweighs its failures so many times is only learning where they are.
_BLURRED, _RELAPSE = 4, 2.0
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
        self._horizon, self._walkers = _FIRST_HORIZON, event.calls.u[:0]
        self._tally = Tally(pacing.FLOOR * target_cov, self._walkers)
        self._state = pacing.State(
            0, 0, 0, event.calls.rank, self._run.batch, (), 0, 0, 1, *[False] * 3
        )
        self._pf, self._asked = 0.0, pacing.Round()
        self._relapsed, self._restraint = False, 2
        self.plan: Plan | None = None
        self.fit: Fit | None = None
        self.estimate, self.done, self.hopeless = Estimate(0.0), False, False

    def ask(self) -> Tensor:
        search, run = self._search, self._run
        search.drop_unaffordable()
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
                self._estimate(), converged=finished and not (asked.chains or self._state.blind)
            )
            return self._walkers[:0]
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
        return torch.cat([self._walkers[:0], *parts])

    def sketch(self) -> Plan | None:
        """Fit and cover, at no cost in calls. The ``estimate`` is then the surrogate's own."""
        self._next_round()
        return self.plan

    def tell(self, u: Tensor, response: Response) -> None:
        search, tips = self._search, len(self._search.tips)
        kept = search.kept(len(u))
        points = search.tell(self.event.take(u, response, kept))
        points = points[~points.g.isnan()]
        self._note(paid=self._state.paid + int(kept.sum()))
        if self._asked.check and self.plan is not None and len(points):
            self._race.judge(points, self._tally.add(self.plan, points) / self._pf, self._own_cost)
        if len(points) and self.fit is not None:
            if self._asked.grope or self._asked.follow:
                search.follow(points, self.fit, self._horizon, weighed=not self._asked.grope)
            if self._asked.differentiate:
                search.find_direction(points, self.fit, self._state.needs[-1])
        if len(search.tips) > tips:
            self._race.reopen()

    @property
    def _wanted(self) -> float:
        """The variance at which to stop."""
        return ((pacing.AIM * self.target_cov) ** 2 - self._tally.floor**2) * self._pf**2

    def _note(self, **changes: object) -> None:
        self._state = replace(self._state, **changes)  # type: ignore[arg-type]

    def _next_round(self) -> pacing.Round:
        self.fit, state, tally = self._race.leader(self._horizon), self._state, self._tally
        misses, tips = tally.misses(self._search.tips)
        misses = self._still_missed(misses, 0.7) + self._still_missed(tips, 1.0)
        self.plan = plan = self._restrained(misses)
        if plan is None:
            self._note(blind=state.blind + 1)
            self._horizon = max(self._horizon, _FIRST_HORIZON + 1.5 * (state.blind > 2))
        else:
            found = tally.found
            beyond = found > 0 and plan.pf > 3 * (found + plan.missed)
            self._pf = min(plan.pf, 3 * plan.above(0.5) or plan.pf) + min(plan.missed, found or 1)
            tally.assess(found or self._pf, tips if beyond else tips + plan.sure_failures())
            self._pf = tally.pf if tally.cov < 0.3 and found else self._pf
            self._own_cost = (plan.doubt / self._pf) ** 2
            # A refit can relapse. The best plan so far then serves again, unless it has a mode to test.
            best = tally.best(self._pf) if found and not self._relapsed else None
            self._relapsed = bool(best and _RELAPSE * best.call_variance < plan.call_variance)
            if best and self._relapsed and (state.suspect or not beyond):
                self.plan, beyond = (plan := best.plan.redrawn()), False
            self._horizon = horizon_for(self._pf)
            self._run.log(calls_needed=(needs := plan.call_variance / (0.05 * self._pf) ** 2))
            lacking = 1 / self._wanted - 1 / tally.variance
            self._note(
                needs=(*state.needs, needs),
                lacking=lacking * max(plan.call_variance, 0.01 * self._pf**2),
                checked=tally.size if tally.cov < 0.3 and found else 0,
                blind=0,
                suspect=beyond and not (state.suspect and lacking <= 0),
            )
            self.estimate = self._estimate()
        self._note(search_due=self._search.due(self._horizon))
        return pacing.next_round(self._state)

    def _still_missed(self, failures: Weighed, forgiven: float) -> Weighed:
        """The surrogate may since have learnt them, or only their very spots."""
        chances = 0 if self.fit is None else self.fit.outlook(failures.u)[1]
        masses = failures.masses * (1 - forgiven * (torch.as_tensor(chances) > 0.5))
        return Weighed(failures.u[masses > 0], masses[masses > 0])

    def _restrained(self, misses: Weighed) -> Plan | None:
        """A plan whose doubt is not far above its failures, starting from what served last."""
        for restraint in range(self._restraint, len(RESTRAINTS)):
            if (plan := self._covered(misses, restraint)) is None:
                return None
            blur = plan.doubt / max(self._tally.found, 2 * plan.above(0.5), plan.missed, 1e-300)
            if blur < _BLURRED:
                break
        self._restraint = max(restraint - (blur < _BLURRED / 2) - (blur < _BLURRED / 10), 0)
        return plan

    def _covered(self, misses: Weighed, restraint: int) -> Plan | None:
        """Around the surrogate's likely failures, and the true ones that it missed."""
        calls, generator, fit, parts = self.event.calls, self._run.generator, self.fit, []
        directions = calls.slopes.axes if fit is None else fit.directions
        cover = Cover(spanning(directions, calls.slopes.free), generator)
        outlook = (
            partial(Fit.outlook, fit, restraint=restraint) if fit else lambda u: (u[:, 0] * 0,) * 2
        )
        if fit is not None:
            known = self.event.known()
            starts = [known.u[known.failed], self._walkers]
            starts = [u[draws.permutation(generator, len(u))[:32]] for u in starts]
            density, self._walkers = cover.of_surrogate(outlook, torch.cat(starts), directions)
            parts += [density] if density else []
        if (missed := float(misses.masses.sum())) > 0:
            parts.append(cover.of_failures(*misses, self._search.tips, *parts))
        if not parts:
            return None
        density = Blend(parts, calls.u.new_tensor([3.0, 1.0][: len(parts)]))
        plan = Plan(density, lambda u: outlook(u)[1], missed, generator)
        return plan if plan.pf + missed > 1e-100 else None

    def _groping(self) -> Tensor:
        """With no failure in sight, try where the surrogate is lowest, and ever further out."""
        size = self._run.affordable(max(12, self._state.paid // 4, self._run.batch))
        wide = (2 + self._state.blind) * draws.normal(self._run.generator, size, self.event.dim)
        return torch.cat([self._walkers[: size // 2], wide.clamp(-12, 12)])[:size]

    def _estimate(self) -> Estimate:
        if self.plan is None:
            return Estimate(0.0)
        final = self.done or self._run.remaining < 10
        estimate = findings.estimate(self.event, self.fit, self.plan, self._tally, final=final)
        return replace(estimate, warnings=estimate.warnings + self._search.warnings)
