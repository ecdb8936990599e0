"""A local search on the true model, from one surprising call to the design point behind it."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.estimators.surrogate.calls import Event, axes_of
from torchrel.estimators.surrogate.settings import SETTINGS, TINY
from torchrel.estimators.surrogate.steps import Steps
from torchrel.numerics import draws
from torchrel.numerics.half_spaces import nearest_in_all
from torchrel.numerics.tensors import (
    evenly_spaced,
    finite_or_zero,
    joined_columns,
    norms,
    rows_where,
)
from torchrel.sampling.points import Margin, Points

# The spread of the points that give a slope: for values, and across a limit state.
_SHORT_STEP = 0.05
_LONG_STEP = 0.3
# The points of a slope, beyond one for each input.
_SPARE_POINTS = 5
# The points that are tried: multiples of the planes' nearest point, multiples of the horizon in its
# direction, shares of the way from it to the best point, and multiples of Newton's step.
_MULTIPLES = (0.8, 1.002, 1.06, 1.25)
_HORIZONS = (1.0, 1.5)
_SHARES = (0.3, 0.6, 0.85)
_NEWTON = (1.05, 2.0)
# A step that leaves more than this share of the distance, or of the margin, has stalled.
_STALLED = 0.9
_MOST_PLANES = 4
# A ray is cut into so many parts, twice over, to find where it crosses the limit state.
_PARTS = 5


class End(NamedTuple):
    """The nearest failure ``(1, dim)`` that a local search reached.

    Attributes:
        bound: The distance of the tangent planes' nearest point. A convex mode is no nearer.
    """

    u: Tensor
    bound: float


@dataclass(frozen=True)
class LocalSearch:
    """The HL-RF iteration with cutting planes (Kelley, 1960), which also finds a corner.

    Each step takes a tangent plane, and tries points around the nearest point that lies beyond the
    last few planes. Where values give no slope, or a misleading one, the plane comes from points on
    both sides of the limit state (Chen, Jordan and Wainwright, 2020).

    Attributes:
        known: A margin that is at most 0 in the modes that are known.
        step: The spread of the points that give a slope of the values.
    """

    event: Event
    known: Margin
    horizon: float
    step: float = _SHORT_STEP

    def run(self, best: Points) -> Steps[End | None]:
        """From one point. The result is None if it leads to no failure, or to a known mode."""
        by_values = bool(best.g.isfinite()) and not self.event.run.labelled
        planes: list[tuple[Tensor, Tensor]] = []
        bound = 0.0
        for _ in range(SETTINGS.local_steps):
            if not self.affordable or not (by_values or best.failed):
                break
            centre = best.u if by_values else (yield from self._crossing(best.u))
            slope = yield from self._slope(centre, by_values=by_values)
            normal = -normalize(slope, eps=TINY)
            newton = finite_or_zero(best.g / slope.norm()) if by_values else 0 * centre[:, 0]
            planes = [*planes, (normal, (normal * centre).sum(1) + newton)][-_MOST_PLANES:]
            foot = _nearest_beyond(planes)
            bound = float(foot.norm())
            tried = yield self._trials(best, foot, newton * normal)
            around = tried[: len(_MULTIPLES)]
            if around.failed[1:-1].any() and self.known(around.u[-2:]).min() <= 0:
                return None
            before = best
            best = self._best(Points.cat([best, tried]))
            near = self._distance(best.u) < _MULTIPLES[-1] * bound / _STALLED**0.5
            if best.failed and near and not around.failed[0]:
                break
            if not self._gained(before, best):
                if not by_values:
                    break
                if (around.failed & (self.known(around.u) <= 0)).any() and self._is_far(best.u):
                    return (
                        None  # the slope leads to a known mode, which the surrogate extends badly
                    )
                by_values = False
                planes = []
        return End(best.u, bound) if best.failed else None

    @property
    def affordable(self) -> bool:
        """Whether the budget has room for one step of all the local searches."""
        step = self.event.calls.rank + _SPARE_POINTS + 4 * _PARTS
        return self.event.run.remaining >= SETTINGS.local_searches * step

    def _distance(self, u: Tensor) -> Tensor:
        return norms(u * self.event.calls.roles.movable)

    def _is_far(self, u: Tensor) -> bool:
        return bool(self._distance(u) > self.horizon + 1)

    def _crossing(self, u: Tensor) -> Steps[Tensor]:
        """About where the ray from the origin to a failure enters its mode."""
        low = u * ~self.event.calls.roles.movable
        high = u
        shares = evenly_spaced(u, 0, 1, _PARTS + 1)[:, None]
        for _ in range(2):
            line = low.lerp(high, shares)
            inner = yield line[1:-1]
            safe = [0, *(1 + rows_where(~inner.failed)).tolist()][-1]
            low, high = line[safe : safe + 2].chunk(2)
        return (low + high) / 2

    def _slope(self, centre: Tensor, *, by_values: bool) -> Steps[Tensor]:
        """The slope ``(1, dim)`` of a plane through the margins at a simplex about a point."""
        event = self.event
        traced = event.run.gradient(centre) if by_values and event.calls.traced else None
        if traced is not None and event.problem is event.run.problem:
            return finite_or_zero(traced) / event.units[0]
        axes = axes_of(event.calls.roles.movable)
        size = len(axes) + _SPARE_POINTS
        normal = draws.normal(event.run.generator, size, len(axes))
        simplex = torch.linalg.qr(normal - normal.mean(0)).Q @ axes
        radius = (self.step if by_values else _LONG_STEP) * size**0.5
        points = yield centre + radius * simplex
        g = points.g.where(~points.g.isnan(), points.g.nanmedian())
        if not g.isfinite().all():
            g = -points.failed.double()
        slope: Tensor = (g - g[0])[None] @ simplex / radius
        return slope

    def _trials(self, best: Points, foot: Tensor, newton: Tensor) -> Tensor:
        def times(factors: tuple[float, ...]) -> Tensor:
            return foot.new_tensor(factors)[:, None]

        foot = foot.renorm(2, 0, _HORIZONS[-1] * self.horizon)
        parts = [times(_MULTIPLES) * foot, times(_HORIZONS) * self.horizon * normalize(foot)]
        parts.append((_MULTIPLES[2] * foot).lerp(best.u, times(_SHARES)))
        if not best.failed:
            parts.append(best.u + times(_NEWTON) * newton.renorm(2, 0, self.horizon))
        # A choice or a seed stays as it was in the surprising call.
        return torch.cat(parts).where(self.event.calls.roles.movable, best.u)

    def _best(self, points: Points) -> Points:
        """The nearest failure outside the known modes, or else the lowest point outside them."""
        outside = self.known(points.u) > 0
        outside[0] = True
        points = points[outside & ~points.g.isnan()]
        failures = points[points.failed]
        if len(failures):
            return failures[self._distance(failures.u).argmin(0, True)]
        return points[points.g.argmin(0, True)]

    def _gained(self, before: Points, after: Points) -> bool:
        if not before.failed:
            return bool(after.g < _STALLED * before.g)
        return bool(self._distance(after.u) < _STALLED * self._distance(before.u))


def at_a_pole(known: Margin, u: Tensor) -> Steps[tuple[Points, float] | None]:
    """An unforeseen failure beside a pole on the ray through a point, and a step that suits it.

    Failure at a pole is a thin band, which shows from afar only as an error of the surrogate. This
    closes in on the largest jump in the margin, for as long as the jump does not shrink.
    """
    low = u / 4
    high = 1.5 * u
    shares = evenly_spaced(u, 0, 1, _PARTS + 2)[:, None]
    sizes: list[float] = []
    for _ in range(_PARTS):
        line = yield low.lerp(high, shares)
        rises = line.g.diff()
        jumps = (rises - rises.nanmedian()).abs().nan_to_num(0.0, 0.0)
        largest = jumps.max()
        failures = line[line.failed & (known(line.u) > 0) & line.g.isfinite()]
        if sizes and len(failures) and largest > 2 * sizes[0]:
            return failures[:1], min(float((high - low).norm()) / 200, _SHORT_STEP)
        if sizes and largest <= _STALLED * sizes[-1]:
            break
        sizes.append(float(largest))
        low, high = line.u[int(jumps.argmax()) :][:2].chunk(2)
    return None


def _nearest_beyond(planes: list[tuple[Tensor, Tensor]]) -> Tensor:
    """The point ``(1, dim)`` nearest the origin beyond all planes, or else beyond the last.

    A slope that misleads may put the origin itself beyond them, and then gives only a direction.
    """
    normals, heights = joined_columns(planes)
    heights = heights.clamp(min=1)
    point = nearest_in_all(normals, heights)
    return heights[-1] * normals[-1:] if point is None else point[None]
