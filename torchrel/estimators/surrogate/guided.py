"""A cheap model as a candidate. True calls teach its error, and its slopes show its modes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.estimators.surrogate.calls import Calls, Event
from torchrel.estimators.surrogate.features import MOST_COORDINATES, FeatureMap, Features
from torchrel.estimators.surrogate.fit import Candidate, Fit, Guess, remoteness, thinned
from torchrel.estimators.surrogate.members import Regression, distinct
from torchrel.estimators.surrogate.outputs import MOST_APART, OfOutputs, OutputModel, Process
from torchrel.models.surrogates.process import Sites, WarpedProcess
from torchrel.numerics import draws
from torchrel.runtime.guide import Guide

_POINTS, _INSTANTS, _STEP = 300, 300, 0.01
# The most gradients to take, and the most calls of the guide that differences may spend on them.
_MOST_GRADIENTS, _MOST_DIFFERENCES = 2048, 500_000
# The shares of the margins' scatter that a poor guide and a close one leave unexplained.
_POOR, _CLOSE = 0.6, 0.1
# For each such distance beyond the likely points, a guide's error grows by as much again.
_FAR = 10.0

Outputs = Callable[[Event, Tensor], Tensor]


@dataclass
class Guidance:
    """What the guide says of one set of calls.

    Attributes:
        outputs: The guide's own ``(n, m)`` at an event's points, or a surrogate's of the guide.
    """

    guide: Guide
    event: Event
    features: Features
    outputs: Outputs
    _directions: Tensor | None = None
    _events: dict[tuple[float, ...], Event] = field(default_factory=dict)

    def candidates(self) -> list[Candidate]:
        if self.event.run.labelled and self.event.problem.solver is None:
            return [GuidedMargin("the guide", self)]
        if self.event.calls.outputs.shape[1] <= MOST_APART:
            name = "the guide, with a Gaussian process for its error"
            return [Guided(name, Process("", self._of_outputs), self)]
        each = Guided("the guide, with a regression for each output", GuidedMembers("", self), self)
        whole = GuidedMargin("the guide, with a Gaussian process for its margin's error", self)
        return [each, whole] if self._unexplained < _CLOSE else [whole, each]

    @property
    def poor(self) -> bool:
        """By the first calls."""
        return not self._unexplained < _POOR

    def compare(self, event: Event) -> None:
        if len(known := event.known()[-_POINTS:]) > 2:
            self.guide.compare(event.margin(known.u, self.outputs(event, known.u)), known.g)

    def knows(self, settings: Tensor) -> Tensor:
        """Which belong to an event that it has met, and so can be put to the guide."""
        return (settings[:, None] == settings.new_tensor([*self._events])).all(2).any(1)

    def meet(self, event: Event) -> Tensor:
        """Note how the guide does for an event, and give the directions of its modes."""
        self._events[tuple(event.setting.tolist())] = event
        self.compare(event)
        if self._directions is None:
            self._directions = self._slopes(event)
        return torch.cat([self._directions, event.calls.slopes.axes])

    def at(self, u: Tensor, settings: Tensor) -> Tensor:
        """The outputs in units of their first scatter. Where there are none, the usual ones."""
        outputs = u.new_full((len(u), self._first.shape[1]), torch.nan)
        for setting, event in self._events.items():
            if (rows := (settings == settings.new_tensor(setting)).all(1)).all():
                outputs = self.outputs(event, u)
            elif rows.any():
                outputs[rows] = self.outputs(event, u[rows])
        centre, scale = self._scatter
        return (outputs - centre).div_(scale).nan_to_num_(0.0).clamp_(-1e4, 1e4)

    def view(self) -> Callable[[Tensor, Tensor, Tensor, Tensor], Sites]:
        """The guide's error may turn on what it has ``guessed``, and on inputs that it leaves out.

        For a history, it also turns on how large the response was at the other instants.
        """
        calls, modes = self.event.calls, self._directions
        axes = torch.cat([self._scalars, calls.slopes.axes])
        few = calls.rank <= MOST_COORDINATES
        inputs = self.features.every if few else self.features.along(axes, [])
        assert modes is not None
        modes = modes[:: 1 + len(modes) // _INSTANTS]

        def sites(guessed: Tensor, u: Tensor, x: Tensor, settings: Tensor) -> Sites:
            own, sizes = inputs(u, x, settings), (u @ modes.T).abs()
            groups = [guessed, guessed.asinh(), *own.groups]
            if len(modes) > MOST_APART:
                groups.append(torch.stack([sizes.pow(p).mean(1) ** (1 / p) for p in (1, 2, 4)], 1))
            coordinates = torch.cat([groups[1], own.coordinates], 1)
            return Sites(coordinates, tuple(group for group in groups if group.shape[1]))

        return sites

    def _of_outputs(self) -> FeatureMap:
        view = self.view()
        return lambda u, x, settings: view(self.at(u, settings), u, x, settings)

    @cached_property
    def _scalars(self) -> Tensor:
        """The axes of inputs that are one number each, such as a strength beside a long load."""
        inputs, slopes = self.event.problem.inputs, self.event.calls.slopes
        offered = {} if isinstance(inputs.offered, int) else inputs.offered
        own = inputs.coordinates_of([name for name, size in offered.items() if size is None])
        axes = slopes.every[own.to(slopes.inputs.device)[slopes.inputs[: inputs.dim]]]
        return axes if len(axes) <= MOST_COORDINATES else axes[:0]

    @cached_property
    def _first(self) -> Tensor:
        return self.outputs(self.event, self.event.calls.u[-_POINTS:])

    @cached_property
    def _scatter(self) -> tuple[Tensor, Tensor]:
        first = self._first.where(self._first.isfinite(), torch.nan)
        scale = (first - (centre := first.nanmedian(0).values)).abs().nanmean(0)
        return centre, scale.where(scale > 0, 1.0)

    @cached_property
    def _unexplained(self) -> float:
        """The most that a straight line leaves of any margin, over the largest scatter."""
        event, calls = self.event, self.event.calls
        u, outputs = calls.u[-len(self._first) :], calls.outputs[-len(self._first) :]
        both = torch.stack([event.margins(u, own) for own in (self._first, outputs)])
        both = both[:, both.isfinite().all(2).all(0)]
        guessed, true = both - both.mean(1, keepdim=True)
        line = normalize(guessed, dim=0, eps=1e-300)
        left = true - line * (line * true).sum(0)
        return float(left.norm(dim=0).max() / true.norm(dim=0).max())

    def _slopes(self, event: Event) -> Tensor:
        """Each output's gradient, or a few outputs' at ever more points while those are new."""
        generator, every = event.run.generator, event.calls.slopes.every
        many, found = self._first.shape[1] > MOST_APART, every[:0]
        if len(every) <= (0 if many else MOST_COORDINATES):
            return found

        def differences(u: Tensor) -> Tensor:
            outputs = self.outputs(event, torch.cat([u[None], u + _STEP * every]))
            return (outputs[1:] - outputs[0]).nan_to_num(0.0, 0.0, 0.0).T @ every

        taken, size = 0, 1 if many else 4
        while size > 0:
            u = 2 * draws.normal(generator, size, event.dim)
            traced = None if many else self.guide.gradient(u[:, : event.run.dim])
            if by_hand := traced is None or traced.shape != u.shape or not traced.any():
                traced = torch.cat([differences(point) for point in u])
            assert traced is not None
            before, found = len(found), distinct(torch.cat([found, traced.nan_to_num(0, 0, 0)]))
            most = _MOST_DIFFERENCES // len(every) if by_hand else _MOST_GRADIENTS
            taken += size
            size = 0 if many or len(found) - before <= size / 4 else min(taken, most - taken)
        return found


@dataclass
class Guided(OfOutputs):
    """A surrogate of outputs that has the guide's among its features."""

    learner: OfOutputs
    guidance: Guidance

    def learn(self, calls: Calls, rows: Tensor, horizon: float) -> OutputModel | None:
        rows = rows[self.guidance.knows(calls.settings[rows])]
        return self.learner.learn(calls, rows, horizon) if len(rows) > 2 else None

    def fit(self, event: Event, horizon: float) -> Fit | None:
        self._directions = self.guidance.meet(event)
        fit = super().fit(event, horizon)
        return fit and _wary(fit, event, horizon)


@dataclass
class GuidedMembers(OfOutputs):
    """Each of many outputs, as a function of the guide's value for it."""

    guidance: Guidance

    def learn(self, calls: Calls, rows: Tensor, horizon: float) -> OutputModel:
        rows = thinned(rows, remoteness(calls, horizon), _POINTS)
        guessed, y = self.guidance.at(calls.u[rows], calls.settings[rows]).T, calls.outputs[rows].T
        terms = torch.stack([guessed, guessed.square()], 2)
        regression = Regression(terms, y, torch.ones_like(y[0]))

        def model(event: Event, u: Tensor) -> Callable[[float], Tensor]:
            guessed = self.guidance.at(u, event.setting.expand(len(u), -1))
            mean = regression([guessed, guessed.square()])
            return lambda reach: mean + reach * regression.stds

        return model


@dataclass
class GuidedMargin:
    """The margin as a function of the guide's, so that all instants share what each one teaches."""

    name: str
    guidance: Guidance

    def fit(self, event: Event, horizon: float) -> Fit | None:
        guidance, calls, g = self.guidance, event.calls, event.every_call().g
        directions, excess = guidance.meet(event), remoteness(calls, horizon)
        rows = (g.isfinite() & (calls.settings == event.setting).all(1)).nonzero()[:, 0]
        if len(rows := thinned(rows, excess, _POINTS)) < 3:
            return None
        view, process = guidance.view(), WarpedProcess()

        def sites(u: Tensor) -> tuple[Sites, Tensor]:
            margins = event.margins(u, guidance.outputs(event, u)).clamp(-1e4, 1e4)
            margin, setting = event.combine(margins)[:, None], event.setting.expand(len(u), -1)
            return view(3 * margin, u, event.physical(u), setting), margins - margin

        process.fit(sites(calls.u[rows])[0], g[rows, None], (excess[rows] / 2) ** 3)

        def guess(u: Tensor) -> Guess:
            at, above = sites(u)
            mean, std = process.predict(at)
            margin = process.unwarp(mean)
            std = (process.unwarp(mean + std) - margin).clamp(min=1e-9)[:, 0]
            return Guess(margin[:, 0], margin[:, 0] / std, std, margin + above)

        return _wary(Fit(guess, directions), event, horizon)


def _wary(fit: Fit, event: Event, horizon: float) -> Fit:
    """A guide errs more under loads that are far from any likely one, and that is no new mode."""
    radius = (horizon**2 + event.calls.rank) ** 0.5

    def guess(u: Tensor) -> Guess:
        own, distances = fit.guess(u), (u * event.calls.expensive).norm(dim=1)
        assert own.std is not None
        return own._replace(std=own.std * (1 + (distances - radius).clamp(min=0) / _FAR))

    return Fit(guess, fit.directions)
