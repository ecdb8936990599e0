"""Runs the loop for several events that share their calls, and falls back on the sampler."""

import logging
import math
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from torch import Tensor, nn

from torchrel.errors import InputError
from torchrel.estimators import evidence
from torchrel.estimators.events import view
from torchrel.estimators.surrogate.calls import Calls, Event
from torchrel.estimators.surrogate.correction import Correction
from torchrel.estimators.surrogate.estimate import estimate_of
from torchrel.estimators.surrogate.fit import Fit
from torchrel.estimators.surrogate.guided import Guidance
from torchrel.estimators.surrogate.opening import Opening
from torchrel.estimators.surrogate.rounds import planned, rounds
from torchrel.estimators.surrogate.search import ModeSearch
from torchrel.estimators.surrogate.selection import Entrant
from torchrel.estimators.surrogate.settings import SETTINGS
from torchrel.estimators.surrogate.state import State
from torchrel.problem.problem import Problem
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.guide import Guide
from torchrel.runtime.no_result import Unreliable
from torchrel.runtime.run import BudgetExhausted, Run
from torchrel.sampling.points import Points

#: Gives the sampler's estimates of a run, for a target CoV, from a proposal if there is one.
Sampler = Callable[[Run, float, nn.Module | None], Iterator[Estimate]]

# What is spent on learning a guide that takes one point at a time, besides two gradients.
_GUIDE_CALLS = 1000
# A surrogate cannot rule failure out if it errs by this margin, or if a call came this near to it.
_POOR = 0.1
# An estimate is given in full if the budget may end in the next round.
_LAST_CALLS = 10


class Loop:
    """One set of calls and surrogates, for any number of events. It makes its first calls at once.

    Args:
        sampler: Takes over an event that no surrogate follows.
        surrogate: A user's own, in place of the candidates.
    """

    def __init__(
        self,
        event: Event,
        sampler: Sampler | None,
        surrogate: nn.Module | None = None,
        search: nn.Module | None = None,
        correction: nn.Module | None = None,
    ) -> None:
        self.calls = event.calls
        self.run = event.run
        self.correction = correction or Correction()
        self._search = search or ModeSearch()
        self._sampler = sampler
        guide = self.run.guide if surrogate is None else None
        outputs = None if guide is None else _outputs_of(guide, self.run)
        self._guidance = Guidance(guide, event, outputs) if guide and outputs else None
        self.opening = Opening(event, surrogate, self._guidance)

    def estimates(
        self, events: Sequence[Event], target_cov: float
    ) -> Generator[list[Estimate], None, list[Estimate]]:
        """Ever better estimates of each event, given its evidence. They share their rounds.

        The first event's search stands in for part of the others', so put the rarest first.
        """
        if not self.run.problem.given:
            return (yield from self._settled([self._start(e, target_cov) for e in events]))
        # The evidence is one event for all that have the same parameters.
        alone = {id(e.problem): replace(e, part=None, evidence_alone=True) for e in events}
        states = [self._start(event, evidence.OF_BOTH * target_cov) for event in events]
        states += [self._start(e, evidence.OF_EVIDENCE * target_cov) for e in alone.values()]
        places = [len(events) + [*alone].index(id(event.problem)) for event in events]
        for found in self._settled(states):
            ratios = [evidence.ratio(found[i], found[j]) for i, j in enumerate(places)]
            yield ratios
        if any(found[place].pf == 0 for place in places):
            raise InputError(evidence.RULED_OUT)
        return ratios

    def sketch(self, event: Event) -> State:
        """An event's first plan, at no cost in calls."""
        return planned(self._start(event, SETTINGS.usual_cov), self.correction)

    def fit(self, event: Event) -> Fit | None:
        """The surrogate with which an event would start. It takes less time than a sketch."""
        fits = (one.fit(event, SETTINGS.first_horizon) for one in self.opening.candidates())
        return next(filter(None, fits), None)

    def _start(self, event: Event, target_cov: float) -> State:
        return State(event, target_cov, tuple(map(Entrant, self.opening.candidates())))

    def _settled(self, states: list[State]) -> Generator[list[Estimate], None, list[Estimate]]:
        """Run the events side by side, with their estimates before each round and at the end."""
        estimates = [Estimate(0.0)] * len(states)

        def report(place: int, state: State) -> None:
            if place == 0:
                self.run.log(calls_needed=state.variance / state.target_cov**2)
            estimates[place] = estimate_of(state, final=self.run.remaining < _LAST_CALLS)

        works = [
            rounds(state, self._search, self.correction, partial(report, place))
            for place, state in enumerate(states)
        ]
        answers: dict[int, Points | None] = dict.fromkeys(range(len(states)))
        asked: dict[int, Tensor] = {}
        while answers:
            for place, answer in answers.items():
                try:
                    asked[place] = works[place].send(answer)  # type: ignore[arg-type]
                except StopIteration as end:
                    states[place] = end.value
                    estimates[place] = estimate_of(end.value, final=True)
            if asked:
                yield list(estimates)
            batches = {place: asked.pop(place) for place in self._affordable(asked)}
            points = self.calls.solve([(states[place].event, u) for place, u in batches.items()])
            answers = dict(zip(batches, points, strict=True))
        if self._guidance is not None:
            self._guidance.compare(states[0].event)
        for place, state in enumerate(states):
            for estimates[place] in self._by_sampler(state, estimates[place]):  # noqa: B020
                yield list(estimates)
        yield estimates
        return estimates

    def _affordable(self, asked: dict[int, Tensor]) -> list[int]:
        """The events whose points fit in the budget. If none does, the first ends the run."""
        left = self.run.remaining
        places = []
        for place, u in asked.items():
            if len(u) <= left:
                left -= len(u)
                places.append(place)
        return places or list(asked)[:1]

    def _by_sampler(self, state: State, last: Estimate) -> Iterator[Estimate]:
        """The sampler's estimates on the true model, if no surrogate has followed it."""
        event = state.event
        lost = state.plan is None and (
            (event.known().g < _POOR).any() or state.searches[-1].found.error > _POOR
        )
        if self._sampler is None or not (lost or state.hopeless):
            return
        calls = math.ceil(min(state.sampler_calls, self.run.remaining))
        notice = (
            f"No surrogate follows this model, so from call {self.run.n_calls:,} the sampler runs "
            f"on the model itself. That takes about {calls:,} more calls, and on a hard model "
            "several times as many. Set max_calls to limit them."
        )
        details = {"decisions": [*state.decisions, notice]}
        logging.getLogger("torchrel").warning(notice)
        yield replace(last, warnings=(*last.warnings, notice), details=details)
        for estimate in self._sampler(view(self.run, event), state.target_cov, last.model):
            if estimate.pf or not last.pf:
                failures = estimate.failures
                failures = failures and failures._replace(u=failures.u[:, : self.run.dim])
                model = estimate.model if event.whole else None
                yield replace(
                    estimate, failures=failures, model=model, details=estimate.details | details
                )


def _outputs_of(guide: Guide, run: Run) -> Callable[[Problem, Tensor], Tensor] | None:
    """A guide's outputs. One that takes a point at a time is too slow, so it is learnt."""
    if guide.tried and guide.problem.call != "scalar":
        return lambda problem, u: guide.outputs(problem, u[:, : run.dim])
    own_run = Run(
        guide.problem,
        "",
        seed=run.seed + 1,
        device=run.device,
        workers=guide.workers,
        max_calls=_GUIDE_CALLS + 2 * run.dim,
    )
    calls = Calls(own_run)
    event = Event(guide.problem, calls, calls.u.new_empty(0))
    learners = []
    with suppress(BudgetExhausted, Unreliable):
        loop = Loop(event, None)
        learners = loop.opening.of_outputs
        for _ in loop._settled([loop._start(event, SETTINGS.usual_cov)]):
            pass
    guide.n_calls += own_run.n_calls
    model = learners[0].model(calls, SETTINGS.first_horizon) if learners else None
    return model and (lambda _, u: model(event, u, (0,))[0])
