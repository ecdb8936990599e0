"""The surrogates that compete to lead. Each learns from the calls, and guesses an event's margin.

One that learns the solver's outputs knows of no event, so a question's events share its fits.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.estimators.surrogate.calls import Calls, Event
from torchrel.estimators.surrogate.chances import Chances
from torchrel.estimators.surrogate.features import FeatureMap, Features
from torchrel.estimators.surrogate.noise import SoftLabels
from torchrel.models.surrogates.boundary import Boundary
from torchrel.models.surrogates.planes import Design, Planes, Training
from torchrel.models.surrogates.pole import Pole
from torchrel.models.surrogates.process import Sites, WarpedProcess
from torchrel.niching.slopes import FEW

#: More outputs than this are a history or a field, and share a covariance.
MOST_APART = 6
# A process's fit grows with the cube of its points, and a fit of planes with their number.
_PROCESS_POINTS, _PLANE_POINTS, _LABELS = 400, 3000, 1500
_GOLDEN = 0.618034  # its multiples fall evenly between whole numbers
# How many standard deviations an output is moved by, to see what that does to the margins.
_REACH = 3.0
# In more coordinates, planes trace a boundary better than a process does.
_MOST_TRACED = 10
# With more inputs, planes of their own would cost more than all the rest.
_MOST_MEMBERS = 100


class Guess(NamedTuple):
    """A margin ``(n,)`` and its score: the margin over its ``std``, as the surrogate has that.

    A surrogate of labels has no ``std``, and only one of outputs has components' ``margins``.
    """

    margin: Tensor
    score: Tensor
    std: Tensor | None = None
    margins: Tensor | None = None


@dataclass(frozen=True)
class Fit:
    """A surrogate as it stood after one round. Its modes may lie along its ``directions``."""

    guess: Callable[[Tensor], Guess]
    directions: Tensor
    chances: Chances = field(default_factory=Chances)
    soft: SoftLabels | None = None

    def margin(self, u: Tensor) -> Tensor:
        return self.guess(u).margin

    def restrained(self, restraint: int) -> "Fit":
        return replace(self, chances=replace(self.chances, restraint=restraint))

    def softened(self, u: Tensor, weights: Tensor, widest: float) -> "Fit":
        """With soft labels, which are fitted to some samples of failure."""
        margins, _, stds, _ = self.guess(u)
        if stds is None or not (margins + stds).isfinite().all() or not (margins < stds).any():
            return self
        soft = SoftLabels.fitted(margins, self.chances.doubt * stds, weights, widest)
        return replace(self, chances=self.chances.smoothed(soft.share, soft=True), soft=soft)

    def outlook(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """0 where failure is plausible and elsewhere the margin, and the chance of failure."""
        width = max(u.shape[1], len(self.directions))  # many outputs must fit in the cache
        guesses = (self.guess(part)[:2] for part in u.split(max(100, 150_000 // width)))
        margin, score = map(torch.cat, zip(*guesses, strict=True))
        if self.soft is not None:
            doubt = self.chances.doubt
            score = doubt * self.soft.scores(margin, (doubt * margin / score).nan_to_num())
        chances = self.chances(score)
        return margin.clamp(min=1e-12).where(chances < 0.15, 0.0), chances


class Candidate(Protocol):
    name: str

    def fit(self, event: Event, horizon: float) -> Fit | None:
        """None if it has nothing to say yet. Calls far beyond the horizon count for less."""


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
    _processes: list[WarpedProcess] = field(default_factory=list, init=False)
    _tuned: tuple[int, list[int]] = field(default=(0, []), init=False)

    def learn(self, calls: Calls, rows: Tensor, horizon: float) -> OutputModel | None:
        if (features := self.view()) is None:
            return None
        excess = remoteness(calls, horizon)
        rows = thinned(rows, excess, _PROCESS_POINTS, self._telling(calls, rows))
        sites = features(calls.u[rows], calls.x[rows], calls.settings[rows])
        width = calls.outputs.shape[1]
        columns = calls.outputs[rows].split(1 if width <= MOST_APART else width, 1)
        shape = [
            calls.pole is None,
            calls.noisy,
            *(part.shape[1] for part in (sites.coordinates, *sites.groups)),
        ]
        if shape != self._tuned[1]:
            self._processes, self._tuned = (
                [WarpedProcess(noisy=calls.noisy) for _ in columns],
                (0, shape),
            )
        # The covariance settles as points mount, and tuning it is the expensive part.
        if tune := len(calls) > 1.15 * self._tuned[0]:
            self._tuned = len(calls), shape
        self._processes = processes = [copy.copy(process) for process in self._processes]
        divisor = self._divisor(calls, features, sites, columns[0])
        for process, values in zip(processes, columns, strict=True):
            process.fit_to_cap(sites, values * divisor(sites), (excess[rows] / 2) ** 3, tune=tune)

        def model(event: Event, u: Tensor) -> Callable[[float], Tensor]:
            sites = features(u, event.physical(u), event.setting.expand(len(u), -1))
            parts = [(process, *process.predict(sites)) for process in processes]
            divisors = divisor(sites)
            return lambda r: (
                torch.cat([p.unwarp(m + r * s).clamp(*p.limits) for p, m, s in parts], 1) / divisors
            )

        return model

    def _telling(self, calls: Calls, rows: Tensor) -> Tensor:
        """The rows that the last fits have guessed worst, which must not be thinned out."""
        if len(rows) > _PROCESS_POINTS and (last := self._fitted[1]) is not None:
            event, rows = Event(calls, calls.run.problem, calls.settings[-1]), rows[-3000:]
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
            u, distances = calls.pole
            x, settings = calls.run.problem.to_physical(u), calls.settings[-1:].expand(len(u), -1)
            self._pole = Pole(features(u, x, settings).coordinates, distances)
        self._pole = copy.copy(self._pole)
        self._pole.fit(sites, values)
        return self._pole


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


def remoteness(calls: Calls, horizon: float) -> Tensor:
    """How far each call lies beyond those that a failure at the horizon would."""
    radius: float = (horizon**2 + calls.rank) ** 0.5 + 0.5
    distances: Tensor = calls.u[:, calls.expensive].norm(dim=1)
    return (distances - radius).clamp(min=0)


def thinned(rows: Tensor, excess: Tensor, most: int, kept: Tensor | None = None) -> Tensor:
    """The latest rows, which lie nearest the limit state, and a sample of the older ones.

    The sample favours the first calls, which hold the trend, and those that are not remote.
    """
    older, latest = rows.tensor_split([max(0, len(rows) - most // 3)])
    ages = torch.arange(len(older), dtype=excess.dtype, device=excess.device)
    lots = (ages * _GOLDEN).frac() * (ages + 100) * (1 + 4 * excess[older])
    lots = lots if kept is None else lots.masked_fill(torch.isin(older, kept), -1)
    return torch.cat([older[lots.argsort(stable=True)[: most - len(latest)]].sort().values, latest])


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
