"""Surrogates of the solver's outputs. They know of no event, so a question's events share them."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchrel.estimators.surrogate.calls import Calls, Event
from torchrel.estimators.surrogate.features import FeatureMap
from torchrel.estimators.surrogate.fit import Fit, Guess, remoteness, thinned
from torchrel.models.surrogates.capped import CappedProcess, at_cap
from torchrel.models.surrogates.pole import Pole
from torchrel.models.surrogates.process import Sites

#: More outputs than this are a history or a field, and share a covariance.
MOST_APART = 6
_PROCESS_POINTS = 400  # a fit grows with their cube
# How many standard deviations an output is moved by, to see what that does to the margins.
_REACH = 3.0

#: The outputs ``(n, m)`` at an event's points, by the standard deviations to move them by.
OutputModel = Callable[[Event, Tensor], Callable[[float], Tensor]]


@dataclass
class OfOutputs:
    """Guesses the outputs, and puts them through the limit state."""

    name: str
    _fitted: tuple[int, OutputModel | None] = field(default=(0, None), init=False)
    _directions: Tensor | None = field(default=None, init=False)

    def learn(self, calls: Calls, rows: Tensor, horizon: float) -> OutputModel | None:
        """From the ``rows`` that have a result."""
        raise NotImplementedError

    def fit(self, event: Event, horizon: float) -> Fit | None:
        calls = event.calls
        if self._fitted[0] != len(calls):
            rows = calls.outputs.isfinite().all(1).nonzero()[:, 0]
            self._fitted = len(calls), self.learn(calls, rows, horizon) if len(rows) > 2 else None
        if (model := self._fitted[1]) is None:
            return None
        directions = calls.slopes.axes if self._directions is None else self._directions
        return Fit(lambda u: _through_limit_state(event, u, model(event, u)), directions)


@dataclass
class Process(OfOutputs):
    """A Gaussian process for each output, on the features that ``view`` gives, if it gives any."""

    view: Callable[[], FeatureMap | None]
    over_pole: bool = False
    _kept: Tensor | None = field(default=None, init=False)
    _pole: Pole | None = field(default=None, init=False)
    _processes: list[CappedProcess] = field(default_factory=list, init=False)
    _tuned: tuple[int, list[int]] = field(default=(0, []), init=False)

    def learn(self, calls: Calls, rows: Tensor, horizon: float) -> OutputModel | None:
        if (features := self.view()) is None:
            return None
        excess = remoteness(calls, horizon)
        width, telling = calls.outputs.shape[1], self._telling(calls, rows)
        columns = calls.outputs.split(1 if width <= MOST_APART else width, 1)
        chosen = [_chosen(calls, rows, values, excess, telling) for values in columns]
        # Features may cost calls of a guide, so the outputs share them.
        rows = torch.cat(chosen).unique()
        sites = features(calls.u[rows], calls.x[rows], calls.settings[rows])
        designs = [sites.rows(torch.isin(rows, own)) for own in chosen]
        shape = [
            calls.pole is None,
            calls.noisy,
            *(part.shape[1] for part in (sites.coordinates, *sites.groups)),
        ]
        if shape != self._tuned[1]:
            self._processes, self._tuned = (
                [CappedProcess(noisy=calls.noisy) for _ in columns],
                (0, shape),
            )
        # The covariance settles as points mount, and tuning it is the expensive part.
        if tune := len(calls) > 1.15 * self._tuned[0]:
            self._tuned = len(calls), shape
        divisor = self._divisor(calls, features, designs[0], columns[0][chosen[0]])
        self._processes = processes = [
            process.fitted(at, values[own] * divisor(at), (excess[own] / 2) ** 3, tune=tune)
            for process, values, own, at in zip(
                self._processes, columns, chosen, designs, strict=True
            )
        ]

        def model(event: Event, u: Tensor) -> Callable[[float], Tensor]:
            sites = features(u, event.physical(u), event.setting.expand(len(u), -1))
            parts = [(process, *process.predict(sites)) for process in processes]
            divisors = divisor(sites)
            return lambda r: torch.cat([p.unwarp(m + r * s) for p, m, s in parts], 1) / divisors

        return model

    def _telling(self, calls: Calls, rows: Tensor) -> Tensor:
        """The rows that the last fits have guessed worst, which must not be thinned out.

        With noise those are only the unluckiest, and would make it look larger than it is.
        """
        last = self._fitted[1]
        if len(rows) > _PROCESS_POINTS and last is not None and not calls.noisy:
            event, rows = Event(calls.run.problem, calls, calls.settings[-1]), rows[-3000:]
            rows = rows[(calls.settings[rows] == event.setting).all(1)]
            u, outputs = calls.u[rows], calls.outputs[rows]
            g, guessed = event.margin(u, outputs), event.margin(u, last(event, u)(0.0))
            wrong = ((g <= 0) != (guessed <= 0)) & (remoteness(calls, 6.0)[rows] == 0)
            errors = ((g - guessed).abs() * wrong).nan_to_num(0.0, 0.0)
            worst = rows[errors.topk(min(_PROCESS_POINTS // 16, int(wrong.sum()))).indices]
            self._kept = torch.cat([rows[:0] if self._kept is None else self._kept, worst])[
                -_PROCESS_POINTS // 4 :
            ]
        return rows[:0] if self._kept is None else self._kept

    def _divisor(
        self, calls: Calls, features: FeatureMap, sites: Sites, values: Tensor
    ) -> Callable[[Sites], Tensor | float]:
        """Values times their distance from a pole are smooth."""
        if not self.over_pole or calls.pole is None:
            return lambda _: 1.0
        if self._pole is None:
            u, x, distances = calls.pole
            settings = calls.settings[-1:].expand(len(u), -1)
            self._pole = Pole(features(u, x, settings).coordinates, distances)
        self._pole = copy.copy(self._pole)
        self._pole.fit(sites, values)
        return self._pole


def _chosen(calls: Calls, rows: Tensor, values: Tensor, excess: Tensor, kept: Tensor) -> Tensor:
    """One output's rows. A value at a cap says little, and must not crowd out the others."""
    held = at_cap(calls.u[rows], values[rows])
    parts = (rows[~held], _PROCESS_POINTS), (rows[held], _PROCESS_POINTS // 2)
    return torch.cat([thinned(own, excess, most, kept) for own, most in parts]).sort().values


def _through_limit_state(event: Event, u: Tensor, outputs: Callable[[float], Tensor]) -> Guess:
    centre, sides = outputs(0.0), (outputs(-_REACH), outputs(_REACH))
    margins, variances = event.margins(u, centre).clamp(-1e100, 1e100), u.new_zeros(())
    # A limit state may take one of a solver's outputs from another, so they move in turn.
    turns = 1 if event.problem.solver is None else min(centre.shape[1], MOST_APART)
    places = torch.arange(centre.shape[1], device=u.device) % turns
    for turn in range(turns):
        moved = (side if turns == 1 else side.where(places == turn, centre) for side in sides)
        below, above = ((margins - event.margins(u, side)) * margins.sign() for side in moved)
        # Only a move towards the limit state can change the label. If neither is, both overshot.
        variances = variances + below.maximum(above).clamp(-1e100, 1e100).square()
    stds = (variances.sqrt() / _REACH).clamp(min=1e-9)
    score = event.combine(scores := margins / stds)
    governing = (scores == score[:, None]).byte().argmax(1, keepdim=True)
    return Guess(event.combine(margins), score, stds.gather(1, governing)[:, 0], margins)
