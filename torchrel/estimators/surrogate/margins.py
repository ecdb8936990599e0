"""Surrogates of one event's margin or labels, for models with kinks, jumps or no result."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.estimators.surrogate.calls import Event, Places, axes_of
from torchrel.estimators.surrogate.features import Features
from torchrel.estimators.surrogate.fit import Candidate, Fit, Prediction, remoteness, thinned
from torchrel.estimators.surrogate.settings import SETTINGS
from torchrel.models.surrogates.boundary import Boundary
from torchrel.models.surrogates.planes import Planes, Training
from torchrel.numerics.tensors import indices, rows_where

# In more coordinates, planes follow a boundary better than a Gaussian process does.
_MOST_COORDINATES = 10
# With more inputs, planes of their own would cost more than all the rest.
_MOST_OWN_PLANES = 100
_FEWEST_VALUES = 10
_LARGEST = 3.0


@dataclass
class LeastOfPlanes:
    """The least of several planes, fitted to the margin's values or to its labels alone."""

    name: str
    features: Features
    labels: bool = False
    _last: Planes | None = None
    _started_at: int = 0

    def fit(self, event: Event, horizon: float) -> Fit | None:
        if event.run.labelled and not self.labels:
            return None
        return self.fit_to(event, event.every_call().g, horizon)

    def fit_to(self, event: Event, g: Tensor, horizon: float) -> Fit | None:
        calls = event.calls
        remote = remoteness(calls, horizon)
        labels = self.labels
        rows = thinned(rows_where(g.isfinite() | labels), remote, SETTINGS.most_points)
        too_few = (g > 0).all() if labels else len(rows) < _FEWEST_VALUES
        if too_few or (g <= 0).all():
            return None
        y = _signs(g[rows] <= 0) if labels else g[rows].clamp(-_LARGEST, _LARGEST)
        # Values far from the limit state, and points far out, count for less.
        weights = 1 / (1 + remote[rows] / 10 + (0 if labels else (2 * y).square()))
        x = self.features.flat(calls.places.rows(rows))
        training = Training(x, y.float(), weights.float(), labels)
        starts = [] if self._last is None else [self._last]
        if len(calls) > SETTINGS.search_growth * self._started_at:
            self._started_at = len(calls)
            own = 0 if labels or calls.rank > _MOST_OWN_PLANES else calls.rank
            starts.append(training.start(own, event.run.generator))
        self._last = planes = min(map(training.trained, starts), key=lambda found: found[0])[1]

        def margin(u: Tensor) -> Tensor:
            return planes(self.features.flat(event.placed(u)))[0].double()

        def predict(u: Tensor) -> Prediction:
            g = margin(u)
            stds = torch.full_like(g, torch.nan if labels else planes.std)
            return Prediction(g, g / planes.std, stds)

        slopes = (planes.free[:, :1] + planes.free[:, 1:])[: calls.rank].T.double()
        return Fit(margin, predict, normalize(slopes @ axes_of(calls.roles.learnt)))


@dataclass
class BetweenLabels:
    """The distance to the limit state in a few coordinates, from which points have failed."""

    name: str

    def fit(self, event: Event, horizon: float) -> Fit | None:
        calls = event.calls
        kept = ~calls.roles.noise
        failed = event.every_call().failed
        if kept.sum() > _MOST_COORDINATES or failed.all() or not failed.any():
            return None
        every = indices(failed, len(calls))
        rows = thinned(every, torch.zeros_like(calls.u[:, 0]), SETTINGS.most_points // 2)

        def coordinates(places: Places) -> Tensor:
            return torch.cat([places.u[:, kept], places.settings], 1)

        boundary = Boundary(coordinates(calls.places.rows(rows)), failed[rows])

        def margin(u: Tensor) -> Tensor:
            return boundary(coordinates(event.placed(u)), stds=False)[0] / horizon

        def predict(u: Tensor) -> Prediction:
            means, stds = boundary(coordinates(event.placed(u)))
            return Prediction(means / horizon, means / stds, torch.full_like(means, torch.nan))

        return Fit(margin, predict, calls.gradients)


class WithGaps:
    """A surrogate of values, with planes around the region in which the solver gives no value."""

    def __init__(self, values: Candidate, features: Features) -> None:
        self.name = values.name
        self._values = values
        self._planes = LeastOfPlanes("", features, labels=True)

    def fit(self, event: Event, horizon: float) -> Fit | None:
        fit = self._values.fit(event, horizon)
        gaps = ~event.calls.outputs.isfinite().all(1)
        if fit is None or not gaps.any():
            return fit
        sides = _signs(event.every_call().failed)
        unexplained = sides[gaps] * fit.predict(event.calls.u[gaps]).score < 1
        if not unexplained.any():
            return fit
        # With a sign of 1 the gaps are failures, and with -1 they are safe.
        sign = 1 if sides[gaps][unexplained].mean() <= 0 else -1
        region = self._planes.fit_to(event, _signs(gaps & (sign * sides < 0)), horizon)
        if region is None:
            return fit

        def either(of_values: Tensor, of_gap: Tensor) -> Tensor:
            return sign * (sign * of_values).minimum(of_gap)

        def predict(u: Tensor) -> Prediction:
            own = fit.predict(u)
            gap = region.predict(u)
            score = either(own.score, gap.score)
            stds = own.std.where(score == own.score, torch.nan)
            return Prediction(either(own.margin, gap.margin), score, stds)

        directions = torch.cat([fit.directions, region.directions])
        return Fit(
            lambda u: either(fit.margin(u), region.margin(u)), predict, directions, fit.components
        )


def _signs(failed: Tensor) -> Tensor:
    return 1 - 2 * failed.double()
