"""The first calls, and the candidates that they allow."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from torchrel.estimators.surrogate.calls import Calls, Event
from torchrel.estimators.surrogate.counts import Counts
from torchrel.estimators.surrogate.features import MOST_COORDINATES, FeatureMap, Features
from torchrel.estimators.surrogate.fit import Candidate
from torchrel.estimators.surrogate.guided import Guidance, Outputs
from torchrel.estimators.surrogate.margins import Kinks, Labels, WithGaps
from torchrel.estimators.surrogate.members import Members
from torchrel.estimators.surrogate.outputs import MOST_APART, OfOutputs, Process
from torchrel.estimators.surrogate.own import Own
from torchrel.estimators.surrogate.target import Target
from torchrel.models.user import UserModule
from torchrel.niching.slopes import FEW
from torchrel.numerics import draws
from torchrel.numerics.regression import slopes
from torchrel.runtime.guide import Guide
from torchrel.runtime.no_result import Unreliable
from torchrel.runtime.run import BudgetExhausted, Run

# Enough to judge a fit of half a dozen terms.
_NEAR_POINTS = 24
_SHORT_STEP, _STEPS = 1e-3, (1e-5, 2e-3, 0.05)
# A state that is rarer than 1e-10 can add nothing that matters.
_FAR_END = 6.4
_MOST_ITEMS = 100
# What is spent on learning a guide that takes one point at a time, besides two gradients.
_GUIDE_CALLS = 1000


class Opening:
    """Makes its calls at once. Its ``shared`` candidates serve every event."""

    def __init__(self, event: Event, surrogate: nn.Module | None) -> None:
        self.calls, self.run = event.calls, event.run
        self._features, self._planes = Features(event), list[Tensor]()
        guide = self.run.guide if surrogate is None else None
        said = None if guide is None else _outputs_of(guide, self.run)
        guidance = Guidance(guide, event, self._features, said) if guide and said else None
        self.guidance = guidance
        calls, (u, outputs) = self.calls, self.run.earlier()
        if inherited := len(u):
            u = torch.nn.functional.pad(u, (0, event.dim - self.run.dim))
            calls.add(event, u, outputs, outputs.isnan().any(1))
            calls.wide = ~calls.wide
        self._scatter(event)
        self._own = None if surrogate is None else Own("your own", UserModule(surrogate))
        many = calls.outputs.shape[1] > MOST_APART and calls.rank > 0
        self._put_off: tuple[Event, int] | None = None
        if not (self.run.labelled or self._own) and (many or calls.rank > MOST_COORDINATES):
            self._put_off = event, min(inherited + many, len(calls) - 1)
        if guide is not None:
            guide.check_against(calls.outputs)
        if guidance is None or guidance.poor:
            self._tangents(now=True)
        self.shared = self._of_outputs(many and bool(self._planes or self._put_off))
        if guidance is not None:
            guidance.compare(event)
            guided = guidance.candidates()
            self.shared = self.shared + guided if guidance.poor else guided + self.shared

    def candidates(self) -> list[Candidate]:
        """For one event, the likeliest to serve first."""
        features, shared = self._features, [self._own] if self._own else self.shared
        candidates: list[Candidate] = [WithGaps(candidate, features) for candidate in shared]
        # Where the solver is random, labels say little, and a race would be won by luck.
        if self.calls.seeded and candidates:
            return candidates[: 1 + (self.run.guide is not None)]
        if not self._own:
            candidates.append(WithGaps(Kinks("the least of several planes", features), features))
            candidates.append(Labels("a boundary between labels"))
            if self.calls.rank > 2:
                candidates.append(Kinks("planes between labels", features, labels=True))
            if features.alike and self.calls.rank > FEW:
                candidates.append(Kinks("the worst of many like members", features, alike=True))
                candidates.append(Counts("a count of like members", features))
        return candidates

    def _of_outputs(self, many: bool) -> list[Candidate]:
        features, rank = self._features, self.calls.rank
        if self.run.labelled and self.run.problem.solver is None:
            return []
        candidates: list[Candidate] = []
        if many:
            candidates.append(Members("a regression for each output", features, self._tangents))
        if rank <= MOST_COORDINATES:
            candidates.append(Process("a Gaussian process", lambda: features.every, over_pole=True))
        if rank > FEW and not many:
            candidates.append(Process("a Gaussian process in a few directions", self._along))
        if features.alike and rank > 2 and not many:
            candidates.append(
                Process("a Gaussian process of sorted inputs", lambda: features.sorted)
            )
        return candidates

    def _along(self) -> FeatureMap | None:
        planes, calls = self._tangents(), self.calls
        axes, rows = calls.slopes.axes, calls.outputs.isfinite().all(1) & ~calls.wide
        # Where steps leave no gradient, the calls' own trend stands in for them.
        if not len(axes) and calls.rank > MOST_COORDINATES:
            trend = slopes(calls.u[rows] * calls.slopes.inputs, calls.outputs[rows], 1.0)
            axes = normalize(trend.T, eps=1e-300)
        return self._features.along(axes, planes) if len(axes) else None

    def _tangents(self, *, now: bool = False) -> list[Tensor]:
        """A guide puts the Jacobian off, until the calls so far have cost as much."""
        if self._put_off and (now or self.run.n_calls > 100 + self.calls.rank):
            (event, row), self._put_off = self._put_off, None
            self._differentiate(event, row)
        return self._planes

    def _scatter(self, event: Event) -> None:
        """The medians, and enough points at about the distance of a failure to fit a bent plane."""
        calls, run, rank = self.calls, self.run, self.calls.rank
        size = 8 + 2 * rank - len(calls) if rank <= MOST_COORDINATES else _NEAR_POINTS
        size = int(max(1, min(size, run.remaining / 2)))
        # A rare state shows in no scattered point, so each such input is taken to its ends.
        ends = (
            _FAR_END
            * calls.slopes.every[self._features.stepped[calls.slopes.inputs]][:MOST_COORDINATES]
        )
        if len(ends := torch.cat([ends, -ends, *self._items(event)])):
            ends = ends[(event.physical(ends) != event.physical(0 * ends)).any(1)]
        size += int(min(run.vacancies(1 + size + len(ends)), max(run.remaining / 2 - size, 0)))
        spread = torch.linspace(1, 2.2, size, dtype=torch.float64, device=run.device)[:, None]
        if rank <= MOST_COORDINATES:
            spread = spread * 0 + min(max(5 / max(rank, 1) ** 0.5, 1.0), 2.5)
        wide = spread * draws.Sobol(run.generator, event.dim).normal(size).clamp(-2.2, 2.2)
        ordered = calls.slopes.inputs | calls.slopes.free
        wide = wide.where(ordered, draws.Sobol(run.generator, event.dim).normal(size))
        u = torch.cat([wide.new_zeros(1, event.dim), wide, ends])
        event.take(u := u[: run.affordable(len(u))], calls.solve([(event, u)])[0])

    def _items(self, event: Event) -> Iterator[Tensor]:
        """A point for each item of each choice that the solver takes, however rare it is."""
        for column, edges in self.run.problem.inputs.choices.items():
            if self.calls.expensive[column] and len(edges):
                places = torch.cat(
                    [edges[:1] - 0.1, (edges[1:] + edges[:-1]) / 2, edges[-1:] + 0.1]
                )
                u = self.calls.u.new_zeros(len(places), event.dim)
                u[:, column] = places.to(u).clamp(-_FAR_END - 1, _FAR_END + 1)
                yield u[:_MOST_ITEMS]

    def _differentiate(self, event: Event, row: int) -> None:
        """The outputs' gradients at a call. Many outputs may be sizes, with kinks at the origin."""
        calls, run, every = self.calls, self.run, self.calls.slopes.every
        u, step = calls.u[row : row + 1], _SHORT_STEP
        if (gradients := self._traced(event, u)) is None:
            # Each of many inputs moves an output little, so a step can be long, for few digits.
            if run.remaining < calls.rank + 14:
                return
            step = self._shortest(event, row) if u.any() else min(0.5, 0.03 * calls.rank**0.5)
            (response,) = calls.solve([(event, u + step * every)])
            rises = (response.outputs - calls.outputs[row]).nan_to_num(0.0, 0.0, 0.0)
            gradients = every.T @ rises / step
        self._planes = self._features.planes(u, gradients, step)
        for gradient in gradients.T if gradients.shape[1] <= MOST_APART else ():
            calls.slopes.add(gradient)

    def _shortest(self, event: Event, row: int) -> float:
        """A step that the outputs' digits and noise allow. A long one would cross some's kinks."""
        calls, steps = self.calls, self.calls.u.new_tensor(_STEPS[:-1])
        way = draws.directions(self.run.generator, 1, event.dim) * calls.slopes.inputs
        u = calls.u[row] + torch.cat([steps, -steps])[:, None] * way
        ahead, behind = (calls.solve([(event, u)])[0].outputs - calls.outputs[row]).chunk(2)
        bends = ((ahead + behind) / ahead).abs().nan_to_num(1.0, 1.0)
        rough = (bends > 0.02)[:, (calls.outputs != calls.outputs[row]).any(0)].double().mean(1)
        return next(
            step for step, share in zip(_STEPS, [*rough, 0], strict=True) if not share > 0.2
        )

    def _traced(self, event: Event, u: Tensor) -> Tensor | None:
        """The gradient by autograd, if two differences bear it out. It misses what was detached."""
        run, plain = self.run, event.problem is self.run.problem and event.dim == self.run.dim
        if not plain or run.problem.solver is not None or self.calls.outputs.shape[1] > 1:
            return None
        if (
            run.remaining < 20
            or (gradient := run.gradient(u)) is None
            or not gradient.isfinite().all()
        ):
            return None
        probes = draws.directions(run.generator, 2, event.dim)
        ahead, behind = run.evaluate(u + _SHORT_STEP * torch.cat([probes, -probes])).chunk(2)
        errors = (ahead - behind) / (2 * _SHORT_STEP) - probes @ gradient[0]
        if errors.abs().max() >= 0.02 * gradient.norm() / event.dim**0.5:
            return None

        def traced(at: Tensor) -> Tensor:
            found = run.gradient(at)
            return (
                0 * at[0] if found is None else found[0].nan_to_num(0.0, 0.0, 0.0) / event.units[0]
            )

        self.calls.slopes.traced = traced
        return gradient.T


def _outputs_of(guide: Guide, run: Run) -> Outputs | None:
    """A guide that takes one point at a time is too slow to sample, so it is learnt first."""
    if guide.tried and guide.problem.call != "scalar":
        return lambda event, u: guide.outputs(event.problem, u[:, : run.dim])
    own = partial(Run, seed=run.seed + 1, device=run.device, workers=guide.workers)
    calls = Calls(own(guide.problem, "", max_calls=_GUIDE_CALLS + 2 * run.dim))
    event, learners = Event(guide.problem, calls, calls.u.new_empty(0)), list[Candidate]()
    with suppress(BudgetExhausted, Unreliable):
        opening = Opening(event, None)
        target, learners = Target(event, opening.candidates(), 0.05, []), opening.shared
        while not target.done:
            if len(u := target.ask()):
                target.tell(u, *calls.solve([(event, u)]))
    guide.n_calls += calls.run.n_calls
    rows = calls.outputs.isfinite().all(1).nonzero()[:, 0]
    for learner in learners if len(rows) > 2 else ():
        if isinstance(learner, OfOutputs) and (model := learner.learn(calls, rows, _FAR_END)):
            return lambda _, u: model(event, u)(0.0)
    return None
