"""Searches the true model for failure modes that the surrogate misses."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.estimators.surrogate.calls import Event
from torchrel.estimators.surrogate.local_search import LocalSearch
from torchrel.estimators.surrogate.settings import SETTINGS
from torchrel.estimators.surrogate.steps import Steps, together
from torchrel.models.configured import Configured, Whole
from torchrel.numerics import draws
from torchrel.numerics.bisection import bisect
from torchrel.numerics.special import beta_of, ndtr
from torchrel.numerics.tensors import finite_or_zero, norms, squared_norms
from torchrel.sampling.points import Margin, Points

# These are margins. The first is the least error that is a surprise. A point under the second is
# on the flank of some mode.
_LEAST_SURPRISE = 0.05
_ON_A_FLANK = 0.2
# An error of so many times the median one stands out. It may come of a pole.
_STANDING_OUT = 10.0
# A point is drawn in to between this share of the way to a known mode and all of it.
_FLANK = 0.85
_BISECTIONS = 6
# Later searches have spreads down to this share of the horizon, since that meets more small modes.
_NEAREST = 0.5
# So many times as many points are drawn as are called.
_CANDIDATES = 16
# The latest failures, or else the lowest calls, are mirrored in the origin and moved out.
_MIRRORED = 3
_MIRROR = 1.2
# One search takes at most this share of what is left of a budget.
_BUDGET_SHARE = 0.25
# A later search grows to this share of the calls so far, up to so many points.
_LONG_RUN_SHARE = 0.1
_MOST_POINTS = 200
# Earlier calls stand in for a whole search if so many lie beyond each of so many random planes.
_ENOUGH_BEYOND = 4
_PLANES = 1000
_LOCAL_BATCHES = 3
# Two starts whose cosine is over this would lead to the same mode.
_ALIKE = 0.8


@dataclass(frozen=True)
class Findings:
    """What one search has found. A search of your own returns one.

    Example::

        tr.Findings(design_points=torch.tensor([[4.0, 0.0]], dtype=torch.float64))

    Attributes:
        design_points: One ``(m, dim)`` for each new mode within the horizon.
        untraced: Failures, each ``(1, dim)``, that may matter and could not be followed to a mode.
        refuted: Whether many of its points failed unforeseen, outside the new modes.
        error: The median error of the surrogate's margin at its points.
        pole: Whether the margin has a pole within the horizon, which no surrogate would follow.
    """

    design_points: Tensor
    untraced: tuple[Tensor, ...] = ()
    refuted: bool = False
    error: float = 0.0
    pole: bool = False

    @property
    def contradicts(self) -> bool:
        """Whether it shows that the surrogate lacks a mode."""
        return len(self.design_points) > 0 or self.refuted

    @property
    def surprised(self) -> bool:
        return self.contradicts or len(self.untraced) > 0


class ModeSearch(Configured):
    """Calls widely spread points that the surrogate takes as safe, and follows any surprise.

    A point with the spread ``s`` lies beyond a plane at the distance ``beta`` with the chance
    ``Phi(-beta / s)``, whatever the dimension. So a few dozen points meet any mode that is about
    flat. A point that falls in a known mode is drawn in to that mode's flank, where a corner of
    another mode would hold the most probability.

    Example::

        tr.Auto(search=tr.ModeSearch(points=200))

    Args:
        points: The points of one search. One or two inputs get fewer.
    """

    points: Whole = SETTINGS.search_points

    def forward(
        self, event: Event, known: Margin, noise: float, horizon: float, *, first: bool
    ) -> Steps[Findings]:
        """Yield points to call, and return the findings.

        Args:
            known: The surrogate's margin, which is at most 0 in the modes that are known.
            noise: Its usual error near the limit state.
            horizon: The distance beyond which a flat mode would not matter.
            first: Whether the event has had no search. Earlier calls may then stand in for some.
        """
        calls = event.calls
        if first and calls.latest_search == (len(calls), event.setting.tolist()):
            yield calls.u[:0]  # another event searches in this round, and its points will serve
        calls.latest_search = (len(calls), event.setting.tolist())
        earlier = event.known()[: len(calls) if first else 0]
        depths = _counts_beyond(event, earlier.u[~earlier.failed], horizon)
        lacking = 1 - float(depths.clamp(max=_ENOUGH_BEYOND).mean()) / _ENOUGH_BEYOND
        size = math.ceil(self.points * min((1 + 2 * calls.rank) / 6, 1) * max(lacking, 0.25))
        if not first:
            size = max(size, min(int(_LONG_RUN_SHARE * len(event.known())), _MOST_POINTS))
        size += event.run.vacancies(size)
        size = int(max(1, min(size, _BUDGET_SHARE * event.run.remaining)))
        fresh = yield _wide_points(event, known, horizon, size, 1.0 if first else _NEAREST)

        points = Points.cat([fresh, earlier])
        predicted = known(points.u)
        errors = finite_or_zero(((points.g - predicted) / predicted.clamp(min=1))[:size])
        usual_error = float(errors.abs().median())
        suspects = _surprises(points, predicted, usual_error, noise, horizon)

        local = LocalSearch(event, lambda u: known(u) - 2 * noise, horizon)
        design_points, untraced = yield from _followed(local, suspects)
        sizes = errors.abs().where(
            predicted[:size].minimum(beyond(fresh.u, design_points)) > 0, 0.0
        )
        odd = sizes.max() > max(_STANDING_OUT * usual_error, _LEAST_SURPRISE / 2)
        pole = False
        if odd and local.affordable and not event.run.labelled:
            pole = yield from local.meets_a_pole(fresh.u[sizes.argmax(0, True)])
        unforeseen = fresh.failed.double() - ndtr(-predicted[:size] / max(noise, _LEAST_SURPRISE))
        unforeseen = unforeseen[beyond(fresh.u, design_points) > 0]
        refuted = unforeseen.sum() > SETTINGS.refuting_share * max(size, self.points)
        return Findings(design_points, untraced, bool(refuted), usual_error, pole)


def horizon_for(pf: float) -> float:
    """The distance beyond which a flat mode would not matter."""
    return min(max(beta_of(SETTINGS.least_share * pf), 3), SETTINGS.last_horizon)


def beyond(u: Tensor, design_points: Tensor) -> Tensor:
    """A margin that is at most 0 from just short of the tangent plane at any design point."""
    shares = u @ design_points.T / squared_norms(design_points)
    return _FLANK - torch.nn.functional.pad(shares, (0, 1), value=-math.inf).amax(1)


def what_may_be_missed(event: Event, pf: float) -> str:
    """A sentence on the share of planes that no safe call lies beyond."""
    known = event.known()
    horizon = beta_of(SETTINGS.least_share * pf)
    counts = _counts_beyond(event, known.u[~known.failed], horizon)
    # Most of a plane that faces a known mode lies within that mode, and adds nothing to pf.
    facing = _counts_beyond(event, known.u[known.failed], horizon)
    untested = (counts == 0) & ((facing == 0) | (event.calls.rank > _ENOUGH_BEYOND))
    percent = math.ceil(100 * (1 + int(untested.sum())) / (1 + _PLANES))
    return (
        "The search may have missed a way to fail. For one with a flat limit state and a tenth of "
        f"pf, the chance of that is {percent}% at most. A small, isolated region is easier to miss."
    )


def _counts_beyond(event: Event, u: Tensor, distance: float) -> Tensor:
    """The number of points beyond each of some random planes at one distance."""
    learnt = event.calls.roles.learnt
    normals = draws.directions(draws.fixed_generator(u), _PLANES, int(learnt.sum()))
    return (u[-SETTINGS.most_points :, learnt] @ normals.T >= distance).double().sum(0)


def _wide_points(event: Event, known: Margin, horizon: float, n: int, least: float) -> Tensor:
    """Sobol points, with those in known modes drawn in.

    Each point's standard deviation lies between ``least`` times the horizon and the horizon.
    """
    roles = event.calls.roles
    generator = event.run.generator
    normal = draws.Sobol(generator, event.dim).normal(_CANDIDATES * n)
    # No input goes much further than it would need to alone, since solvers dislike absurd values.
    spreads = horizon * (least + (1 - least) * draws.uniform(generator, len(normal), 1))
    # A hard limit would make outputs tie, as if the solver held them at a cap.
    wide = spreads * normal
    wide = wide.clamp(-horizon - 0.5, horizon + 0.5).lerp(wide, 0.01) * roles.learnt
    # Much that can be too large can also be too small, which bounded inputs hide from any spread.
    calls = event.known()
    lowest = calls.g.clamp(min=0).argsort(descending=True, stable=True)[-_MIRRORED:]
    mirrored = -_MIRROR * calls.u[lowest][: n // 4] * roles.learnt
    wide[: len(mirrored)] = mirrored
    rest = normal * ~roles.movable
    inside = known(rest + wide) <= 0
    # Drawing in shrinks every input, so past a third of the points, safe ones take their place.
    rows = (inside & (inside.cumsum(0) > n / 3)).byte().argsort(stable=True)[:n]
    rest, wide, inside = (part[rows] for part in (rest, wide, inside[:, None]))
    low = torch.zeros_like(wide[:, :1])
    high = low + 1
    low, high = bisect(lambda at: known(rest + at * wide)[:, None] > 0, low, high, _BISECTIONS)
    flanks: Tensor = high * (_FLANK + (1 - _FLANK) * draws.uniform(generator, n, 1))
    return rest.add(wide * flanks.where(inside & (low > 0), 1.0))


def _surprises(
    points: Points, predicted: Tensor, usual_error: float, noise: float, horizon: float
) -> Points:
    """The unforeseen failures, and the safe points that are far under their predicted margins."""
    low = points.g < (predicted / 2 - _LEAST_SURPRISE - noise).clamp(max=1)
    # An accurate surrogate gets a smaller tolerance, so failures just beside a known mode count.
    tolerance = min(_STANDING_OUT * usual_error, _LEAST_SURPRISE) + 3 * noise
    surprising = (predicted > tolerance).where(points.failed, low)
    if usual_error > SETTINGS.foreseen_error + noise:
        # A poor surrogate may hide a mode in its errors, so one point is followed in any case.
        shares = points.g / predicted.clamp(min=_ON_A_FLANK)
        surprising[shares.where(points.g > _ON_A_FLANK, math.inf).argmin()] = True
    if horizon >= SETTINGS.last_horizon and not points.failed.any():
        # The surrogate sees no failure, but that may be only because no call has shown it one.
        surprising[points.g.nan_to_num(math.inf).argmin()] = True
    return points[surprising]


def _followed(local: LocalSearch, suspects: Points) -> Steps[tuple[Tensor, tuple[Tensor, ...]]]:
    """The design points that some surprises lead to, and the failures that are left untraced.

    A few are followed at a time, while that shows new modes or a failure is far from any known.
    """
    calls = local.event.calls
    movable = calls.roles.movable
    design_points = suspects.u[:0]
    untraced: tuple[Tensor, ...] = ()
    # A slope costs a call an input, so with many inputs fewer run side by side.
    at_once = SETTINGS.local_searches - (calls.rank > SETTINGS.few_inputs)
    for _ in range(_LOCAL_BATCHES):
        before = len(design_points)
        starts, suspects = _starts(suspects, at_once)
        for end in (yield from together([local.run(start) for start in starts])):
            if end is None or beyond(end.u * movable, design_points * movable) <= 0:
                continue
            if (end.u * movable).norm() < local.horizon + 0.5:
                design_points = torch.cat([design_points, end.u * ~calls.roles.noise])
            elif end.bound < local.horizon:
                untraced += (end.u,)
        suspects = suspects[beyond(suspects.u, design_points) > 0]
        clearly_unforeseen = suspects.failed & (local.known(suspects.u) > 0.5)
        if len(design_points) == before and not clearly_unforeseen.any():
            break
    return design_points, untraced


def _starts(suspects: Points, n: int) -> tuple[list[Points], Points]:
    """Up to so many suspects in unlike directions, and those that are left.

    The nearest failures and the lowest safe points take turns, since either may hide the other.
    """
    starts: list[Points] = []
    while len(suspects) and len(starts) < n:
        ranks = norms(suspects.u).where(suspects.failed, suspects.g)
        out_of_turn = suspects.failed == (len(starts) % 2 == 1)
        if not out_of_turn.all():
            ranks = ranks.masked_fill(out_of_turn, math.inf)
        start = suspects[ranks.argmin(0, True)]
        starts.append(start)
        alike = torch.cosine_similarity(suspects.u, start.u) > _ALIKE
        # A safe start may come to nothing, so it stands for no failure.
        alike &= start.failed | ~suspects.failed
        suspects = suspects[~(alike | (suspects.u == start.u).all(1))]
    return starts, suspects
