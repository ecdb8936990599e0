"""Surrogates of the solver's outputs, which are put through the true limit state.

They know of no event, so all the events of a question share them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchrel.estimators.surrogate.calls import Calls, Event, Places
from torchrel.estimators.surrogate.fit import (
    LEAST_STD,
    Fit,
    Prediction,
    pieces,
    remoteness,
    thinned,
)
from torchrel.estimators.surrogate.settings import SETTINGS
from torchrel.models.surrogates.capped import CappedProcess
from torchrel.models.surrogates.process import Sites
from torchrel.numerics.tensors import indices, joined_columns, rows_where

# An output is moved by so many standard deviations, to see what that does to the margins.
_SHIFT = 3.0
_HUGE = 1e100

#: Gives the outputs ``(n, m)`` at an event's points, at each of some numbers of standard deviations
#: from their means.
OutputModel = Callable[[Event, Tensor, tuple[float, ...]], list[Tensor]]


@dataclass
class OfOutputs:
    """A candidate that predicts the outputs. It learns again only when there are new calls."""

    name: str
    _model: OutputModel | None = field(default=None, init=False)
    _learnt_from: int = field(default=0, init=False)

    def learn(self, calls: Calls, rows: Tensor, remote: Tensor) -> OutputModel:
        """Learn from some ``rows`` that have a result, given each call's ``remoteness``."""
        raise NotImplementedError

    def most_points(self) -> int:
        return SETTINGS.process_points

    def directions(self, event: Event) -> Tensor:
        return event.calls.gradients

    def model(self, calls: Calls, horizon: float) -> OutputModel | None:
        rows = rows_where(calls.outputs.isfinite().all(1))
        if self._learnt_from != len(calls) and len(rows) > 2:
            remote = remoteness(calls, horizon)
            self._model = self.learn(calls, thinned(rows, remote, self.most_points()), remote)
            self._learnt_from = len(calls)
        return self._model

    def fit(self, event: Event, horizon: float) -> Fit | None:
        model = self.model(event.calls, horizon)
        if model is None:
            return None
        width = event.calls.outputs.shape[1]

        def components(u: Tensor) -> Tensor:
            return event.margins(u, *model(event, u, (0,))).clamp(-_HUGE, _HUGE)

        def margin(u: Tensor) -> Tensor:
            return torch.cat([event.combine(components(piece)) for piece in pieces(u, width)])

        def predict(u: Tensor) -> Prediction:
            parts = [_through_limit_state(event, model, piece) for piece in pieces(u, width)]
            return Prediction(*joined_columns(parts))

        return Fit(margin, predict, self.directions(event), components)


@dataclass
class Process(OfOutputs):
    """A warped Gaussian process for each output. Many outputs share one covariance.

    Attributes:
        view: Gives the map from points to features, as it now stands.
    """

    view: Callable[[], Callable[[Places], Sites]]
    _processes: list[CappedProcess] = field(default_factory=list, init=False)

    def learn(self, calls: Calls, rows: Tensor, remote: Tensor) -> OutputModel:
        features = self.view()
        sites = features(calls.places.rows(rows))
        width = calls.outputs.shape[1]
        columns = calls.outputs[rows].split(1 if width <= SETTINGS.many_outputs else width, 1)
        earlier: list[CappedProcess | None] = [*self._processes] or [None] * len(columns)
        self._processes = processes = [
            CappedProcess(sites, values, remote[rows], last)
            for values, last in zip(columns, earlier, strict=True)
        ]

        def model(event: Event, u: Tensor, shifts: tuple[float, ...]) -> list[Tensor]:
            at = features(event.placed(u))
            each = [process(at, shifts) for process in processes]
            return [torch.cat(parts, 1) for parts in zip(*each, strict=True)]

        return model


def _through_limit_state(event: Event, model: OutputModel, u: Tensor) -> Prediction:
    """Each component's standard deviation is found by moving the outputs up and down."""
    means, *sides = model(event, u, (0, -_SHIFT, _SHIFT))
    margins = event.margins(u, means).clamp(-_HUGE, _HUGE)
    # A limit state may subtract one of a solver's outputs from another, so they move in turn.
    turns = 1 if event.problem.solver is None else min(means.shape[1], SETTINGS.many_outputs)
    turn_of = indices(u, means.shape[1]) % turns
    variances = torch.zeros_like(margins)
    for turn in range(turns):
        moved = (event.margins(u, side.where(turn_of == turn, means)) for side in sides)
        # Only a move towards the limit state can change the label.
        below, above = ((margins - other) * margins.sign() for other in moved)
        variances += below.maximum(above).clamp(-_HUGE, _HUGE).square()
    stds = (variances.sqrt() / _SHIFT).clamp(min=LEAST_STD)
    scores = margins / stds
    score = event.combine(scores)
    governing = (scores == score[:, None]).byte().argmax(1, keepdim=True)
    return Prediction(event.combine(margins), score, stds.gather(1, governing)[:, 0])
