"""Surrogates of one event's margin or labels, for models that have kinks, jumps or gaps."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.estimators.surrogate.calls import Event
from torchrel.estimators.surrogate.features import Features
from torchrel.estimators.surrogate.fit import Candidate, Fit, Guess, remoteness, thinned
from torchrel.models.surrogates.boundary import Boundary
from torchrel.models.surrogates.planes import Design, Planes, Training
from torchrel.niching.slopes import FEW

_PLANE_POINTS, _LABELS = 3000, 1500
# In more coordinates, planes trace a boundary better than a process does.
_MOST_TRACED = 10
# With more inputs, planes of their own would cost more than all the rest.
_MOST_MEMBERS = 100


@dataclass
class Kinks:
    """The least of several planes, fitted to the margin's values or to its labels alone."""

    name: str
    features: Features
    labels: bool = False
    alike: bool = False
    _last: Planes | None = None
    _started_at: int = 0

    def fit(self, event: Event, horizon: float) -> Fit | None:
        return self.fit_to(event, event.every_call().g, horizon)

    def fit_to(self, event: Event, g: Tensor, horizon: float) -> Fit | None:
        calls = event.calls
        rows, excess = (g.isfinite() | self.labels).nonzero()[:, 0], remoteness(calls, horizon)
        if (g <= 0).all() or (
            (g > 0).all() if self.labels else len(rows) < 10 or event.run.labelled
        ):
            return None
        rows = thinned(rows, excess, _PLANE_POINTS)
        targets = 1 - 2 * (g[rows] <= 0).double() if self.labels else g[rows].clamp(-3, 3)
        weights = 1 / (1 + (0 if self.labels else (targets / 0.5) ** 2) + excess[rows] / 10)
        design = self._design(calls.u[rows], calls.x[rows], calls.settings[rows])
        training = Training(design, targets.float(), weights.float(), self.labels)
        starts = [] if self._last is None else [self._last]
        if len(calls) > 1.6 * self._started_at:
            self._started_at = len(calls)
            starts.append(training.start(event.run.generator, alike=self.alike))
        self._last = planes = training.best(starts)

        def guess(u: Tensor) -> Guess:
            margin = planes(self._design(u, event.physical(u), event.setting.expand(len(u), -1)))[0]
            std = None if self.labels else torch.full_like(margin.double(), planes.std)
            return Guess(margin.double(), margin.double() / planes.std, std)

        if self.alike:
            return Fit(guess, calls.slopes.axes)
        tilts = (planes.free[:, :1] + planes.free[:, 1:])[: calls.rank].T.double()
        return Fit(guess, normalize(tilts @ calls.slopes.every))

    def _design(self, u: Tensor, x: Tensor, settings: Tensor) -> Design:
        """Unless they are alike, the members are the inputs themselves, each on either side."""
        features, inputs = self.features, self.features.inputs
        if self.alike:
            members, others = features.members(u, x)
            flat = torch.cat([others, members.mean(1), u[:, features.free], settings], 1)
            return Design(flat.float(), members.float())
        radius = u[:, inputs].norm(dim=1, keepdim=True) - int(inputs.sum()) ** 0.5
        flat = torch.cat(
            [features.flat(u, x, inputs), u[:, features.free], radius, settings], 1
        ).float()
        own = flat[:, : 0 if self.labels or inputs.sum() > _MOST_MEMBERS else int(inputs.sum())]
        return Design(flat, torch.cat([own, -own], 1)[..., None])


@dataclass
class Labels:
    """The distance to the limit state in a few coordinates, from which points failed."""

    name: str

    def fit(self, event: Event, horizon: float) -> Fit | None:
        return self.fit_to(event, event.every_call().g, horizon)

    def fit_to(self, event: Event, g: Tensor, horizon: float) -> Fit | None:
        calls, slopes = event.calls, event.calls.slopes
        axes = slopes.every if calls.rank <= _MOST_TRACED else slopes.axes[:0]
        if calls.rank > FEW and slopes.ever_exact:
            axes = slopes.axes
        if not 0 < len(axes) <= _MOST_TRACED or (g <= 0).all() or (g > 0).all():
            return None

        def coordinates(u: Tensor, settings: Tensor) -> Tensor:
            return torch.cat([u @ axes.T, u[:, slopes.free], settings], 1)

        rows = thinned(torch.arange(len(g), device=g.device), torch.zeros_like(g), _LABELS)
        boundary = Boundary()
        boundary.fit(coordinates(calls.u[rows], calls.settings[rows]), g[rows] <= 0)

        def guess(u: Tensor) -> Guess:
            mean, std = boundary.predict(coordinates(u, event.setting.expand(len(u), -1)))
            return Guess(mean / horizon, mean / std)

        return Fit(guess, slopes.axes)


@dataclass
class WithGaps:
    """A surrogate of values, and a classifier for where the margin is infinite or missing."""

    values: Candidate
    features: Features

    def __post_init__(self) -> None:
        self.name, self._planes = self.values.name, Kinks("", self.features, labels=True)

    def fit(self, event: Event, horizon: float) -> Fit | None:
        fit, calls = self.values.fit(event, horizon), event.calls
        if fit is None or not (gaps := ~calls.outputs.isfinite().all(1)).any():
            return fit
        g = event.every_call().g
        sign = 1 if (g[gaps] <= 0).double().mean() >= 0.5 else -1
        # Gaps that the values' own side accounts for need no boundary.
        if (sign * fit.guess(calls.u[gaps]).score < -1).all():
            return fit
        region = self._planes.fit_to(event, 1 - 2 * (gaps & (sign * g <= 0)).double(), horizon)
        if region is None:
            return fit

        def guess(u: Tensor) -> Guess:
            own, gap = fit.guess(u), region.guess(u)
            margin = sign * (sign * own.margin).minimum(gap.margin)
            score = sign * (sign * own.score).minimum(gap.score)
            std = None if own.std is None else own.std.where(margin == own.margin, torch.nan)
            return Guess(margin, score, std, own.margins)

        return Fit(guess, torch.cat([fit.directions, region.directions]))
