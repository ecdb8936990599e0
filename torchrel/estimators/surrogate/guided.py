"""Surrogates that are built on a guide: a cheap model whose error the true calls teach."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchrel.estimators.surrogate.calls import Calls, Event, Places, axes_of
from torchrel.estimators.surrogate.features import Features
from torchrel.estimators.surrogate.fit import (
    LEAST_STD,
    Fit,
    Prediction,
    pieces,
    remoteness,
    thinned,
)
from torchrel.estimators.surrogate.members import distinct
from torchrel.estimators.surrogate.outputs import OfOutputs, OutputModel
from torchrel.estimators.surrogate.settings import SETTINGS
from torchrel.models.surrogates.process import Sites, WarpedProcess
from torchrel.models.surrogates.ridge import Ridge
from torchrel.numerics import draws
from torchrel.numerics.tensors import finite_or_zero, rows_where
from torchrel.problem.problem import Problem
from torchrel.runtime.guide import Guide

_STEP = 0.01
# The most gradients to take, and the most calls of the guide that differences may spend on them.
_MOST_GRADIENTS = 2048
_MOST_DIFFERENCES = 500_000
# The most directions whose amplitudes are features.
_MOST_AMPLITUDES = 300
# A guide's margin is cut off here. A correction to a guide of labels starts with this error.
_LARGEST_MARGIN = 1e4
_LABEL_STD = 0.1


@dataclass
class Guidance:
    """What a guide says of one set of calls.

    Attributes:
        outputs: The guide's outputs ``(n, m)`` for a problem's points, or a surrogate's of them.
    """

    guide: Guide
    event: Event
    outputs: Callable[[Problem, Tensor], Tensor]

    def at_calls(self, rows: Tensor) -> Tensor:
        """The guide's outputs for some calls, each at its own setting."""
        calls = self.event.calls
        u, _, settings = calls.places.rows(rows)
        outputs = torch.empty_like(calls.outputs[rows])
        for setting, problem in calls.problems.items():
            own = (settings == settings.new_tensor(setting)).all(1)
            if own.any():
                outputs[own] = self.outputs(problem, u[own])
        return outputs

    def compare(self, event: Event) -> float:
        """The correlation of the guide's margin with the true one. The result reports it too."""
        known = event.known()[-SETTINGS.process_points :]
        guessed = event.margin(known.u, self.outputs(event.problem, known.u))
        return self.guide.compare(guessed, known.g)

    @cached_property
    def directions(self) -> Tensor:
        """The guide's gradients, which show its modes in many inputs.

        Many outputs give one each. A few give theirs at ever more points, while those are new.
        """
        event = self.event
        axes = axes_of(event.calls.roles.learnt)
        many = event.calls.outputs.shape[1] > SETTINGS.many_outputs
        found = axes[:0]
        if len(axes) <= SETTINGS.many_inputs:
            return found

        def differences(u: Tensor) -> Tensor:
            outputs = self.outputs(event.problem, torch.cat([u[None], u + _STEP * axes]))
            return finite_or_zero(outputs[1:] - outputs[0]).T @ axes

        taken = 0
        size = 1 if many else 4
        while size > 0:
            u = 2 * draws.normal(event.run.generator, size, event.dim)
            gradients = None if many else self.guide.gradient(u[:, : event.run.dim])
            most = _MOST_GRADIENTS
            if gradients is None or gradients.shape != u.shape or not gradients.any():
                gradients = torch.cat([differences(point) for point in u])
                most = _MOST_DIFFERENCES // len(axes)
            before = len(found)
            found = distinct(torch.cat([found, finite_or_zero(gradients)]))
            taken += size
            size = 0 if many or len(found) - before <= size / 4 else min(taken, most - taken)
        return found


@dataclass
class GuidedOutputs(OfOutputs):
    """Each output as a quadratic in the guide's value for it."""

    guidance: Guidance

    def directions(self, event: Event) -> Tensor:
        return torch.cat([self.guidance.directions, event.calls.gradients])

    def learn(self, calls: Calls, rows: Tensor, remote: Tensor) -> OutputModel:
        guessed = self.guidance.at_calls(rows)
        usual = guessed.where(guessed.isfinite(), torch.nan).nanmedian(0).values.nan_to_num(0.0)

        def terms(outputs: Tensor) -> list[Tensor]:
            offsets = finite_or_zero(outputs - usual)
            return [offsets, offsets.square()]

        ridge = Ridge(terms(guessed), calls.outputs[rows], torch.ones_like(remote[rows]))
        return lambda event, u, shifts: ridge(
            terms(self.guidance.outputs(event.problem, u)), shifts
        )


@dataclass
class GuidedMargin:
    """A Gaussian process of the margin, with the guide's margin among its features.

    If the model gives only labels, it is the guide's margin itself.
    """

    name: str
    guidance: Guidance
    features: Features
    _last: WarpedProcess | None = None

    def fit(self, event: Event, horizon: float) -> Fit | None:
        calls = event.calls
        directions = torch.cat([self.guidance.directions, calls.gradients])
        g = event.every_call().g
        remote = remoteness(calls, horizon)
        rows = thinned(rows_where(g.isfinite()), remote, SETTINGS.process_points)

        def guessed(u: Tensor) -> Tensor:
            parts = pieces(u, calls.outputs.shape[1])
            return torch.cat(
                [event.margin(p, self.guidance.outputs(event.problem, p)) for p in parts]
            )

        def of_labels(u: Tensor) -> Prediction:
            margin = guessed(u)
            return Prediction(margin, margin / _LABEL_STD, torch.full_like(margin, torch.nan))

        if event.run.labelled or len(rows) <= 2:
            return Fit(guessed, of_labels, directions)
        axes = torch.cat([self._single_inputs, calls.gradients])
        at_calls = event.margin(calls.u[rows], self.guidance.at_calls(rows))
        sites = self._sites(calls.places.rows(rows), at_calls, axes)
        # What a guide leaves of many inputs acts as noise. A fit to the few calls that are not
        # remote would be exact and far too sure, so until there are enough, all count alike.
        enough = (remote < 1).sum() >= SETTINGS.least_correction
        self._last = process = WarpedProcess(
            sites, g[rows, None], remote[rows] * enough, self._last
        )

        def values(u: Tensor, *shifts: float) -> list[Tensor]:
            return [
                v[:, 0] for v in process(self._sites(event.placed(u), guessed(u), axes), shifts)
            ]

        def predict(u: Tensor) -> Prediction:
            margin, above = values(u, 0, 1)
            stds = (above - margin).clamp(min=LEAST_STD)
            return Prediction(margin, margin / stds, stds)

        return Fit(lambda u: values(u, 0)[0], predict, directions)

    def _sites(self, places: Places, guessed: Tensor, axes: Tensor) -> Sites:
        """In a history, the guide's error also turns on the response at the other instants."""
        few = self.guidance.event.calls.rank <= SETTINGS.many_inputs
        own = self.features.every(places) if few else self.features.along(places, axes, [])
        guessed = 3 * guessed[:, None].clamp(-_LARGEST_MARGIN, _LARGEST_MARGIN)
        groups = [guessed, guessed.asinh(), *own.groups]
        modes = self.guidance.directions
        if len(modes) > SETTINGS.many_outputs:
            sizes = (places.u @ modes[:: 1 + len(modes) // _MOST_AMPLITUDES].T).abs()
            groups.append(torch.stack([sizes.pow(p).mean(1) ** (1 / p) for p in (1, 2, 4)], 1))
        return Sites(torch.cat([guessed.asinh(), own.coordinates], 1), tuple(groups))

    @cached_property
    def _single_inputs(self) -> Tensor:
        """The axes of inputs that are one number each, such as a strength beside a long load."""
        event = self.guidance.event
        inputs = event.problem.inputs
        offered = {} if isinstance(inputs.offered, int) else inputs.offered
        single = torch.zeros_like(event.calls.roles.learnt)
        single[: inputs.dim] = inputs.coordinates_of([n for n in offered if offered[n] is None])
        return axes_of(single & event.calls.roles.learnt)[: SETTINGS.many_inputs]
