"""Looks for what an account would miss, with widely spread points that it takes to be safe.

A point of spread ``s`` lies beyond a plane at distance ``beta`` with the chance ``Phi(-beta / s)``,
whatever the dimension. So a few dozen points find any mode that is about flat.
"""

import math
from dataclasses import dataclass

import torch
from scipy import special
from torch import Generator, Tensor
from torch.nn.functional import normalize

from torchrel.methods.auto import leads, poles
from torchrel.methods.auto.accounts import Account, Guess, Values
from torchrel.methods.auto.calls import Event
from torchrel.methods.auto.frame import FEW, Frame, Ranks, Slopes
from torchrel.methods.auto.leads import Finding
from torchrel.models.surrogates.pole import Pole
from torchrel.numerics import draws
from torchrel.sampling.points import Points

# The search reaches out to modes with this share of pf, which would not show beside a CoV of 5%.
_LEAST_SHARE = 0.1
# As a share of the horizon. A point then finds a flat mode there with a chance of 12%, and so many
# points find it with one of 98%. A first search, which is often the only one, takes a few more.
_SPREAD, _WIDE_POINTS = 0.85, 32
_CANDIDATES_A_POINT, _PLANES = 12, 1000
# The most calls that take single inputs to their extremes. Beyond that, inputs share a call.
_MOST_EXTREMES = 16
# The most of what is left of a budget that one round of the search may take.
_BUDGET_SHARE = 0.25


def horizon_for(pf: float) -> float:
    """The distance beyond which a flat mode would not matter."""
    return min(max(-float(special.ndtri(_LEAST_SHARE * pf)), 3.0), 8.0)


def what_may_be_missed(tried: Points, dear: Tensor, pf: float) -> str:
    """In a sentence, from the points that were tried and the coordinates that the solver takes.

    Each point tests the planes that it lies beyond, so the share of planes tested is a count.
    """
    # In few coordinates each failure is followed inwards. In more it is put down to a known mode.
    u = (tried if dear.sum() <= FEW else tried[~tried.failed]).u[:, dear]
    directions = draws.directions(Generator(u.device).manual_seed(0), 2000, u.shape[1])
    horizon = -float(special.ndtri(_LEAST_SHARE * pf))
    tested = torch.stack([(rows @ directions.T >= horizon).any(0) for rows in u.split(1000)]).any(0)
    missed = math.ceil(100 * (1 + int((~tested).sum())) / (1 + len(tested)))
    return (
        f"A further flat failure mode with a tenth of pf, facing in a random direction, would have "
        f"escaped the points tried with a chance of {missed}% at most; an island or a thin band "
        "that no slope leads to escapes more easily."
    )


@dataclass
class Search:
    """One event's search.

    Attributes:
        reached: The horizon out to which it has looked.
        rough: Whether a smooth surrogate has failed to explain a space of few coordinates.
        wary: Whether one was slow to learn a larger space, so that the search was made again.
        strays: The failures of its latest round that it could not trace to a mode.
        pole: One that it has found, and that a surrogate could learn.
    """

    event: Event
    decisions: list[str]
    reached: float = 0.0
    rough: bool = False
    wary: bool = False
    modes_found: int = 0
    strays: Tensor | None = None
    pole: Pole | None = None

    def due(self, horizon: float) -> bool:
        # A plane a little further out is found nearly as often.
        return horizon > self.reached + 0.6

    def test(self, account: Values, horizon: float) -> Finding:
        """Try points that the account takes to be safe, and follow up those that disagree."""
        event, frame, self.reached = self.event, account.frame, horizon
        if not len(u := self._wide_points(account, horizon)):
            return Finding.NOTHING
        guess, points = account.guess(u), event.evaluate(u)
        errors = ((points.g - guess.margin) / guess.margin.clamp(min=1)).abs()
        suspects, self.strays = _suspects(points, guess), None
        # Ties are to be expected of inputs that are on or off, and of a count of sorted ones.
        explained = bool(frame.stepped.any()) or isinstance(frame, Ranks)
        finding = Finding.NOTHING
        if frame.few and (len(suspects) or (errors > 0.25).double().mean() > 0.1):
            self.closely(frame, horizon)
        elif not frame.few and _has_plateau(event) and not explained:
            return Finding.PUZZLE
        else:
            finding = self._followed(account, suspects, horizon)
        if finding is Finding.PUZZLE or event.run.remaining <= 60:
            return finding
        if (found := poles.find_pole(account)) is None:
            return finding
        self.pole = poles.trace(event, frame, found)
        return Finding.POLE

    def _followed(self, account: Values, suspects: Points, horizon: float) -> Finding:
        """What comes of the points that are too low, and of hollows, which a fit smooths over."""
        event, frame = self.event, account.frame
        if counts := isinstance(frame, Ranks):  # a count has no slope, so only a failure is a lead
            suspects = suspects[suspects.failed]
        # A gradient costs a call an input, so with many inputs only the lowest is followed.
        if len(pursued := suspects[: min(3, 1 + 60 // event.dim)]):
            if event.run.remaining < 2 * len(pursued) * (event.dim + 2):
                return Finding.PUZZLE if suspects.failed.any() else Finding.NOTHING
            if (finding := leads.pursue(account, pursued, horizon)) is not Finding.NOTHING:
                return finding
            self.strays = suspects.u[suspects.failed]
        able = frame.exact and not counts and event.run.remaining > 30 * frame.rank
        return Finding.MODE if able and leads.in_a_hollow(account, horizon) else Finding.NOTHING

    def closely(self, frame: Frame, horizon: float) -> None:
        """Fill a space of few coordinates, and follow each hollow and each far failure inwards."""
        event, self.rough, self.reached = self.event, True, max(self.reached, horizon)
        self.decisions.append("Searched closely, since the margin is not simple.")
        known = event.known()
        # With no slope to follow, only more points can show a mode that is seldom hit.
        size = self._affordable((32 if _is_flat(known.g) else 16) * max(2, frame.rank) * frame.rank)
        event.evaluate(_filling(event, frame, size, horizon + 2, 2 * horizon))
        if not event.known().failed.any():
            event.evaluate(_filling(event, frame, self._affordable(size), 10, 16))
        if event.run.remaining > 30 * frame.rank:
            leads.follow_inwards(event, frame, horizon)

    def _wide_points(self, account: Account, horizon: float) -> Tensor:
        event, frame, known = self.event, account.frame, self.event.known()
        wanted = 8 + 16 * frame.rank if frame.few else _WIDE_POINTS
        if self.modes_found:  # where one mode was hidden, others are likely
            wanted *= 3
        elif self.wary:
            wanted *= 3 if account.wild else 2
        elif not frame.few:
            wanted += wanted // 4
        # Earlier runs may have been out there, but their leads were judged by another limit.
        clear, warm = known.u[known.g > 0.3], event.calls.warm
        # A run's own first points are near the medians in most inputs, unless those are few.
        counted = not warm if frame.few else warm
        if counted and not (isinstance(frame, Slopes) or self.wary):
            wanted = max(wanted - int((clear.abs().amax(1) > 0.8 * horizon).sum()), wanted // 4)
        size = self._affordable(wanted)
        n = _CANDIDATES_A_POINT * size
        if frame.few:
            candidates = _filling(event, frame, n, horizon + 2, horizon + 2)
        else:
            # No input goes further than it would need to alone: solvers dislike absurd values.
            wide = _SPREAD * horizon * draws.normal(event.run.generator, n, event.dim)
            candidates = wide.clamp(-horizon, horizon) * event.calls.dear
        safe = _safe(account, candidates)
        wide = safe[:size] if frame.few else _covering(safe, size, horizon, event)
        if frame.few and warm:
            wide = wide[_still_needed(wide @ frame.axes.T, clear @ frame.axes.T, horizon)]
        extremes = _extremes(account, horizon, torch.cat([known.u[~known.failed], wide]))
        return torch.cat([wide, extremes[: self._affordable(_MOST_EXTREMES) // 2 * 2]])

    def _affordable(self, size: int) -> int:
        return int(max(1, min(size, _BUDGET_SHARE * self.event.run.remaining)))


def _is_flat(values: Tensor) -> bool:
    """Whether many points have one value, as on a plateau, where no slope can lead anywhere."""
    return len(values) >= 8 and len(values.unique()) < 0.7 * len(values)


def _has_plateau(event: Event) -> bool:
    """The least of many components ties wherever any input is at its limit, which is no plateau."""
    outputs = event.calls.outputs
    return _is_flat(event.known().g) and (outputs.shape[1] == 1 or any(map(_is_flat, outputs.T)))


def _suspects(points: Points, guess: Guess) -> Points:
    """The points that are too low to be put down to the account's error, the lowest first."""
    shares = points.g / guess.margin
    deviations = (1 - shares) * guess.score
    low = (shares <= 0) | ((shares < 0.5) & (deviations > 2)) | ((shares < 0.8) & (deviations > 5))
    return points[low][shares[low].argsort(stable=True)]


def _filling(event: Event, frame: Frame, n: int, radius: float, furthest: float) -> Tensor:
    """Even points in a ball, which holds a corner's tip, and a quarter beyond, where it opens."""
    generator = event.run.generator
    uniform = draws.Sobol(generator, frame.rank + 1).uniform(n)
    if frame.rank == 2:
        angles = 2 * math.pi * uniform[:, 1]
        directions = torch.stack([angles.cos(), angles.sin()], 1)
    else:
        directions = normalize(torch.special.ndtri(uniform[:, 1:]), dim=1)
    levels = uniform[:, :1] / (0.75 if furthest > radius else 1)
    inner = 1.5 + (radius - 1.5) * levels ** (1 / min(frame.rank, 2))
    radii = inner.where(levels < 1, radius + 3 * (levels - 1) * (furthest - radius))
    others = frame.subspace.across(draws.normal(generator, n, event.dim))
    return (directions * radii) @ frame.axes + others


def _covering(candidates: Tensor, size: int, horizon: float, event: Event) -> Tensor:
    """Some of the candidates, each chosen to test the planes that the others have tested least."""
    dear = event.calls.dear
    normals = draws.directions(event.run.generator, _PLANES, int(dear.sum()))
    beyond = (candidates[:, dear] @ normals.T >= horizon).to(candidates)
    needs, rows = beyond.new_ones(_PLANES), list[int]()
    for _ in range(min(size, len(candidates))):
        gains = beyond @ needs
        gains[rows] = -1
        rows.append(int(gains.argmax()))
        needs = needs * (1 - 0.8 * beyond[rows[-1]])
    return candidates[rows]


def _still_needed(planned: Tensor, earlier: Tensor, horizon: float) -> Tensor:
    """The rows of a filling that no earlier point stands in for.

    Points within the horizon show only slopes and hollows. It takes those beyond to test a plane.
    """
    inner, seen = planned.norm(dim=1) < horizon, earlier.norm(dim=1) < horizon
    within, beyond = inner.nonzero()[:, 0], (~inner).nonzero()[:, 0]
    # Some are always tried, to test the account on points that it has not met.
    fresh = max(len(beyond) - int((~seen).sum()), len(planned) // 4)
    return torch.cat([within[int(seen.sum()) :], beyond[:fresh]])


def _safe(account: Account, u: Tensor) -> Tensor:
    """The points that are clear of the failure region that the account knows."""
    margin, score = account.guess(u)
    return u[(margin > 0.1) | ((margin > 0) & (score > 3))]


def _extremes(account: Account, horizon: float, seen: Tensor) -> Tensor:
    """Points that take each input to each end of its range that no safe point has reached."""
    if account.frame.few:
        return seen[:0]
    axes = torch.eye(seen.shape[1], dtype=seen.dtype, device=seen.device)[account.event.calls.dear]
    ends = horizon * torch.cat([axes, -axes])
    ends = ends[~(seen @ ends.T >= 0.999 * horizon**2).any(0)]
    if not len(ends) or not len(ends := _safe(account, ends)):
        return ends
    # An input's two ends are half the list apart, and must not cancel in one call.
    chunks = ends.tensor_split(min(len(ends), _MOST_EXTREMES))
    return _safe(account, torch.stack([chunk.sum(0) for chunk in chunks]))
