"""Two accounts of where an event happens: from the solver's values, and from labels alone."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchrel.methods.auto.calls import Calls, Event
from torchrel.methods.auto.frame import Frame
from torchrel.models.surrogates.boundary import Boundary
from torchrel.models.surrogates.pole import Pole
from torchrel.models.surrogates.process import Sites, WarpedProcess
from torchrel.numerics.special import ndtr
from torchrel.sampling.points import Points

# A fit's cost grows with the cube of its points, and a prediction's with the square.
_MOST_POINTS = 400
_GOLDEN = 0.618034  # its multiples fall evenly between whole numbers
# More outputs than this are a history or a field, and share a covariance.
_MOST_APART = 6
# How many standard deviations an output is moved by, to see what that does to the margins.
_REACH = 4.0
# A process fitted to few points is too sure of itself, but not as much as the second.
_FIRST_DOUBT, _WILD_DOUBT = 1.5, 4.5
# The rounds in which that is learnt, after which a reversal is damped.
_FREE_DOUBTS = 5
# As a share of a margin's size: an error that is no cause for doubt, however sure the surrogate.
_HARMLESS_ERROR = 1e-3
# Until there is an estimate, failure is taken to lie about this far out.
_USUAL_BETA = 5.0


class Guess(NamedTuple):
    """A margin ``(n,)``, and its score: the margin over its standard deviation."""

    margin: Tensor
    score: Tensor


class Account(Protocol):
    """What is believed of an event, given the calls so far."""

    event: Event

    @property
    def frame(self) -> Frame: ...

    @property
    def doubt(self) -> float:
        """The factor by which its errors have exceeded its own standard deviations."""

    @property
    def wild(self) -> bool:
        """Whether they have ever been so large that the margin probably jumps."""

    def fit(self) -> None: ...

    def focus(self, horizon: float) -> None:
        """Learn that failures further out than this do not matter."""

    def guess(self, u: Tensor) -> Guess: ...

    def margin(self, u: Tensor) -> Tensor:
        """The margin alone, which costs less."""

    def evaluate(self, u: Tensor) -> Points:
        """Pay for points near the limit state, and learn from them how far to trust the scores."""


class Outputs:
    """A surrogate of the solver's outputs. It knows of no event, so a question's events share it.

    Attributes:
        radius: Points further than this from the origin count for less.
        doubts: The values that ``Account.doubt`` has had.
        pole: If the one output has a pole, where. The process then models their product.
    """

    def __init__(self, calls: Calls, frame: Frame) -> None:
        self.calls, self.frame = calls, frame
        self.radius = (_USUAL_BETA**2 + int(calls.dear.sum())) ** 0.5
        self.doubts = [_FIRST_DOUBT]
        self.pole: Pole | None = None
        self._subspace: object = None

    def divide_by(self, pole: Pole) -> None:
        self.pole, self._subspace = pole, None

    @property
    def fittable(self) -> bool:
        return int(self.calls.outputs.isfinite().all(1).sum()) >= 3

    def fit(self) -> None:
        calls, width = self.calls, self.calls.outputs.shape[1]
        columns = calls.outputs.split(1 if width <= _MOST_APART else width, 1)
        if self._subspace is not self.frame.subspace:
            self._subspace, self.doubts = self.frame.subspace, [_FIRST_DOUBT]
            self._processes, self._fitted, self._tuned = [WarpedProcess() for _ in columns], 0, 0
        if self._fitted == len(calls):
            return
        # The covariance settles as points mount, and tuning it is the dear part.
        tune, self._fitted = len(calls) > 1.15 * self._tuned, len(calls)
        self._tuned = len(calls) if tune else self._tuned
        excess = (calls.u[:, calls.dear].norm(dim=1) - self.radius).clamp(min=0)
        self.rows = _thinned(calls.outputs.isfinite().all(1).nonzero()[:, 0], excess)
        u = calls.u[self.rows]
        sites = self.frame.sites(u, calls.x[self.rows], calls.settings[self.rows])
        remoteness = (excess[self.rows] / 2) ** 3
        if self.pole is not None:
            self.pole.fit(sites, calls.outputs[self.rows])
        self._divisors = self._divisor(sites)
        for process, values in zip(self._processes, columns, strict=True):
            process.fit(sites, values[self.rows] * self._divisors, remoteness, tune=tune)

    def predict(self, event: Event, u: Tensor, reaches: tuple[float, ...] = ()) -> list[Tensor]:
        """The outputs, and then those so many standard deviations above them."""
        sites = self.frame.sites_of(event, u)
        parts = [(p, *p.predict(sites, with_std=bool(reaches))) for p in self._processes]
        divisors, steps = self._divisor(sites), [r * self.doubts[-1] for r in (0.0, *reaches)]
        return [
            torch.cat([p.unwarp(mean + step * std) for p, mean, std in parts], 1) / divisors
            for step in steps
        ]

    def held_out(self) -> Tensor:
        """The outputs of ``rows``, each as the others predict it."""
        return torch.cat([process.held_out() for process in self._processes], 1) / self._divisors

    def _divisor(self, sites: Sites) -> Tensor | float:
        return 1.0 if self.pole is None else self.pole(sites)


@dataclass
class Values:
    """Guesses the outputs, and puts them through the limit state."""

    event: Event
    outputs: Outputs

    @property
    def frame(self) -> Frame:
        return self.outputs.frame

    @property
    def doubt(self) -> float:
        return self.outputs.doubts[-1]

    @property
    def wild(self) -> bool:
        return max(self.outputs.doubts) >= _WILD_DOUBT

    def fit(self) -> None:
        self.outputs.fit()

    def focus(self, horizon: float) -> None:
        self.outputs.radius = (horizon**2 + int(self.frame.dear.sum())) ** 0.5 + 0.5

    def margins(self, u: Tensor) -> Tensor:
        return self.event.margins(u, *self.outputs.predict(self.event, u))

    def margin(self, u: Tensor) -> Tensor:
        return self.event.combine(self.margins(u))

    def guess(self, u: Tensor) -> Guess:
        margins, stds = self._margins_and_stds(u)
        return Guess(self.event.combine(margins), self.event.combine(margins / stds))

    def evaluate(self, u: Tensor) -> Points:
        event, (margins, stds) = self.event, self._margins_and_stds(u)
        outputs, stds = event.solve(u), stds.clamp(min=_HARMLESS_ERROR)
        errors = event.combine(event.margins(u, outputs) / stds) - event.combine(margins / stds)
        # One stray value should not condemn the rest, so each counts for five deviations at most.
        errors = errors[errors.isfinite()].clamp(-5, 5)
        excess = float((errors.square().sum() + 3) / (len(errors) + 3)) ** 0.5
        # The doubt decides where the next points go, so it can swing to and fro for ever.
        doubts = self.outputs.doubts
        swings = len(doubts) > _FREE_DOUBTS and (excess > 1) != (doubts[-1] > doubts[-2])
        doubts.append(min(max(self.doubt * excess ** (0.5 if swings else 1), 0.8), 6.0))
        return event.keep(u, outputs)

    def from_the_pole(self, u: Tensor) -> Tensor:
        """About the signed distances ``(n, 1)``, which are infinite if there is none."""
        pole = self.outputs.pole
        return pole(self.frame.sites_of(self.event, u)) if pole else u[:, :1] + torch.inf

    def held_out(self) -> tuple[Points, Tensor]:
        """This event's calls that the surrogate holds, and their margins as the others guess."""
        self.fit()
        event, calls, rows = self.event, self.event.calls, self.outputs.rows
        own = (calls.settings[rows] == event.setting).all(1)
        u, guessed = calls.u[rows[own]], self.outputs.held_out()[own]
        return Points(u, event.margin(u, calls.outputs[rows[own]])), event.margin(u, guessed)

    def _margins_and_stds(self, u: Tensor) -> tuple[Tensor, Tensor]:
        event = self.event
        centre, *sides = self.outputs.predict(event, u, (-_REACH, _REACH))
        margins, variances = event.margins(u, centre).clamp(-1e100, 1e100), u.new_zeros(())
        for moved in self._patterns(centre):
            # Only a move towards the limit state can change the label.
            below, above = (margins - event.margins(u, s.where(moved, centre)) for s in sides)
            towards = (below * margins.sign()).maximum(above * margins.sign()).clamp(0, 1e100)
            variances = variances + towards.square()
        return margins, (variances.sqrt() / _REACH).clamp(min=1e-9)

    def _patterns(self, outputs: Tensor) -> Tensor:
        """Which outputs to move together. A limit state may take one of a solver's from another."""
        width = outputs.shape[1]
        turns = 1 if self.event.problem.solver is None else min(width, _MOST_APART)
        places = torch.arange(width, device=outputs.device)
        return places % turns == places[:turns, None]


class Labels:
    """Guesses the distance to the limit state from which points failed, whatever their values."""

    def __init__(self, event: Event, frame: Frame) -> None:
        self.event, self.frame, self.doubt, self.wild = event, frame, 1.0, False
        self._boundary = Boundary()

    def fit(self) -> None:
        known = self.event.known()
        self._boundary.fit(self.frame.subspace(known.u), known.failed)

    def focus(self, horizon: float) -> None:
        """A far label does no harm."""

    def margin(self, u: Tensor) -> Tensor:
        return self._boundary.predict(self.frame.subspace(u), with_std=False)[0]

    def guess(self, u: Tensor) -> Guess:
        mean, std = self._boundary.predict(self.frame.subspace(u))
        return Guess(mean, mean / (self.doubt * std))

    def evaluate(self, u: Tensor) -> Points:
        chances, points = ndtr(-self.guess(u).score), self.event.evaluate(u)
        seen, expected = (points.failed.double() - chances).square(), chances * (1 - chances)
        excess = float((seen.sum() + 2) / (expected.sum() + 2))
        self.doubt = min(max(self.doubt * excess, 0.7), 3.0)
        return points


def _thinned(rows: Tensor, excess: Tensor) -> Tensor:
    """The latest rows, which lie nearest the limit state, and a sample of the older ones.

    The sample favours the first calls, which hold the trend, and those that are not remote.
    """
    older, latest = rows.tensor_split([max(0, len(rows) - _MOST_POINTS // 2)])
    ages = torch.arange(len(older), dtype=excess.dtype, device=excess.device)
    lots = (ages * _GOLDEN).frac() * (ages + 100) * (1 + 4 * excess[older])
    kept = lots.argsort(stable=True)[: _MOST_POINTS - len(latest)]
    return torch.cat([older[kept].sort().values, latest])
