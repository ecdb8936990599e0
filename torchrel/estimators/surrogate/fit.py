"""What a candidate surrogate is, and what it gives once it is fitted."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchrel.estimators.surrogate.calls import Calls, Event
from torchrel.estimators.surrogate.chances import Chances
from torchrel.estimators.surrogate.noise import SoftLabels
from torchrel.sampling.points import Points

#: As a share of the margin's size: an error that is no cause for doubt, however sure a surrogate.
HARMLESS = 1e-3
_ENOUGH_NEAR = 20
_GOLDEN = 0.618034  # its multiples fall evenly between whole numbers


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

    def errors(self, points: Points) -> Tensor:
        """In its own standard deviations, or NaN where it has none."""
        margin, _, std, _ = self.guess(points.u)
        return (points.g - margin) / (torch.nan if std is None else std.clamp(min=HARMLESS))

    def overconfidence(self, points: Points) -> float:
        """How many times larger its usual error is than its chances allow for, or else 1."""
        usual = self.errors(points).abs().nanmedian() / (0.675 * self.chances.doubt)
        return float(usual.nan_to_num(1.0, 1.0).clamp(min=1.3) / 1.3)

    def restrained(self, restraint: int) -> "Fit":
        return replace(self, chances=replace(self.chances, restraint=restraint))

    def softened(self, u: Tensor, weights: Tensor, widest: float, seen: Tensor) -> "Fit":
        """With soft labels for some samples of failure, if the margins ``seen`` allow them."""
        margins, _, stds, _ = self.guess(u)
        # A surrogate that is in doubt about hardly any has nothing to gain.
        if (
            stds is None
            or not (margins + stds).isfinite().all()
            or (margins.abs() < stds).sum() < 100
        ):
            return self
        soft = SoftLabels.fitted(margins, self.chances.doubt * stds, weights, widest)
        # Margins that tie, as counts do, or that jump over 0, have no smooth distribution.
        if len((near := seen[seen.abs() < soft.width]).unique()) < max(0.8 * len(near), 5):
            return self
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


def remoteness(calls: Calls, horizon: float) -> Tensor:
    """How far each call lies beyond those that a failure at the horizon would.

    With a guide, none is remote until enough are near. What it leaves acts as noise, and a fit to
    a few calls would be exact and far too sure.
    """
    radius: float = (horizon**2 + calls.rank) ** 0.5 + 0.5
    distances: Tensor = calls.u[:, calls.expensive].norm(dim=1)
    excess = (distances - radius).clamp(min=0)
    return excess * (calls.run.guide is None or int((excess < 1).sum()) >= _ENOUGH_NEAR)


def thinned(rows: Tensor, excess: Tensor, most: int, kept: Tensor | None = None) -> Tensor:
    """The latest rows, which lie nearest the limit state, and a sample of the older ones.

    The sample favours the first calls, which hold the trend, and those that are not remote.
    """
    older, latest = rows.tensor_split([max(0, len(rows) - most // 3)])
    ages = torch.arange(len(older), dtype=excess.dtype, device=excess.device)
    lots = (ages * _GOLDEN).frac() * (ages + 100) * (1 + 4 * excess[older])
    lots = lots if kept is None else lots.masked_fill(torch.isin(older, kept), -1)
    return torch.cat([older[lots.argsort(stable=True)[: most - len(latest)]].sort().values, latest])
