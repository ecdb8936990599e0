"""A local search on the true model, from one surprising call to the design point behind it."""

import math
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
# A search along a line calls so many inner points of it, and then closes in on one part.
_LINE_POINTS = 5
# The most times that it closes in.
_NARROWINGS = 5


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

    Each step takes a tangent plane, and tries points around the *foot*: the nearest point that lies
    beyond the last few planes. Where values give no slope, or a misleading one, the plane comes
    from points on both sides of the limit state (Chen, Jordan and Wainwright, 2020).

    Attributes:
        known: A margin that is at most 0 in the modes that are known.
    """

    event: Event
    known: Margin
    horizon: float

    def run(self, best: Points) -> Steps[End | None]:
        """From one point. The result is None if it leads to no failure, or to a known mode."""
        by_values = bool(best.g.isfinite()) and not self.event.run.labelled
        planes: list[tuple[Tensor, Tensor]] = []
        bound = 0.0
        for _ in range(SETTINGS.local_steps):
            if not self.affordable or not (by_values or best.failed):
                break
            centre = best.u if by_values else (yield from self._crossing(best.u))
            slope = yield from self._slope(centre, _SHORT_STEP if by_values else _LONG_STEP)
            normal = -normalize(slope, eps=TINY)
            newton = finite_or_zero(best.g / slope.norm()) if by_values else 0 * centre[:, 0]
            planes = [*planes, (normal, (normal * centre).sum(1) + newton)][-_MOST_PLANES:]
            foot = _nearest_beyond(planes)
            bound = float(foot.norm())
            tried = yield self._trials(best, foot, newton * normal)
            # These lie on the ray through the foot: one short of it, and the others past it.
            around = tried[: len(_MULTIPLES)]
            if around.failed[1:-1].any() and self.known(around.u[-2:]).min() <= 0:
                return None
            before = best
            best = self._best(Points.cat([best, tried]))
            # No failure can be much nearer than the planes are, so the search has converged.
            near = self._distance(best.u) < _MULTIPLES[-1] * bound / _STALLED**0.5
            if best.failed and near and not around.failed[0]:
                break
            if not self._gained(before, best):
                if not by_values:
                    break
                if not best.failed:
                    return (yield from self._in_a_valley(before.u, normal, newton))
                far = self._distance(best.u) > self.horizon + 1
                if far and (around.failed & (self.known(around.u) <= 0)).any():
                    # The slope leads to a known mode, which the surrogate extends badly.
                    return None
                by_values = False
                planes = []
        return End(best.u, bound) if best.failed else None

    def meets_a_pole(self, u: Tensor) -> Steps[bool]:
        """Whether the ray through a point crosses a pole that lies outside the known modes.

        Failure at a pole is a thin band, which shows from afar only as an error of the surrogate.
        This closes in on the largest jump in the margin, for as long as the jump does not shrink.
        """
        low = (u / 4).where(self._movable, u)
        high = (1.5 * u).where(self._movable, u)
        sizes: list[float] = []
        for _ in range(_NARROWINGS):
            line = yield _line(low, high)
            line = line[~line.g.isnan()]  # without lost jobs
            if len(line) < _LINE_POINTS - 1:
                return False
            rises = line.g.diff()
            jumps = finite_or_zero(rises - rises.median()).abs()
            if sizes and jumps.max() <= _STALLED * sizes[-1]:
                return False
            sizes.append(float(jumps.max()))
            low, high = line.u[int(jumps.argmax()) :][:2].chunk(2)
        # A step in the margin keeps its size, whereas the jump across a pole grows.
        if sizes[-1] < 2 * sizes[0] or not (line.failed.any() and line.g.isfinite().all()):
            return False
        # The pole matters if its plane is within the horizon, and no known mode lies before it.
        normal = normalize((yield from self._slope(low, float((high - low).norm()) / 100)))
        nearest = normal * (normal * low).sum()
        return bool(nearest.norm() < self.horizon and self.known(_line(0 * u, nearest)).min() > 0)

    @property
    def affordable(self) -> bool:
        """Whether the budget has room for one step of all the local searches."""
        step = self.event.calls.rank + _SPARE_POINTS + 7 * _LINE_POINTS
        return self.event.run.remaining >= SETTINGS.local_searches * step

    @property
    def _movable(self) -> Tensor:
        return self.event.calls.roles.movable

    def _distance(self, u: Tensor) -> Tensor:
        return norms(u * self._movable)

    def _in_a_valley(self, start: Tensor, normal: Tensor, newton: Tensor) -> Steps[End | None]:
        """A failure at the lowest point of a Newton step, which may have leapt over a thin mode."""
        low = start
        high = start + newton.clamp(max=self.horizon) * normal
        for _ in range(_NARROWINGS - 1):
            line = _line(low, high)
            inner = yield line[1:-1]
            place = int(inner.g.nan_to_num(math.inf).argmin())
            lowest = inner[place : place + 1]
            if self.known(lowest.u) <= 0:
                break
            if lowest.failed:
                foot = normal * (normal * lowest.u).sum()
                tried = yield foot.where(self._movable, start)
                return End(self._best(Points.cat([lowest, tried])).u, float(foot.norm()))
            low, _, high = line[place : place + 3].chunk(3)
        return None

    def _crossing(self, u: Tensor) -> Steps[Tensor]:
        """About where the ray from the origin to a failure enters its mode."""
        low = u * ~self._movable
        high = u
        for _ in range(2):
            line = _line(low, high)
            inner = yield line[1:-1]
            safe = [0, *(1 + rows_where(~inner.failed)).tolist()][-1]
            low, high = line[safe : safe + 2].chunk(2)
        return (low + high) / 2

    def _slope(self, centre: Tensor, step: float) -> Steps[Tensor]:
        """The slope ``(1, dim)`` of a plane through the margins at a simplex about a point."""
        event = self.event
        traced = event.run.gradient(centre) if step < _LONG_STEP and event.calls.traced else None
        if traced is not None and event.problem is event.run.problem:
            return finite_or_zero(traced) / event.units[0]
        axes = axes_of(self._movable)
        size = len(axes) + _SPARE_POINTS
        normal = draws.normal(event.run.generator, size, len(axes))
        simplex = torch.linalg.qr(normal - normal.mean(0)).Q @ axes
        radius = step * size**0.5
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
        return torch.cat(parts).where(self._movable, best.u)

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


def _line(low: Tensor, high: Tensor) -> Tensor:
    """Two points ``(1, dim)``, and evenly spaced ones between them."""
    return low.lerp(high, evenly_spaced(low, 0, 1, _LINE_POINTS + 2)[:, None])


def _nearest_beyond(planes: list[tuple[Tensor, Tensor]]) -> Tensor:
    """The point ``(1, dim)`` nearest the origin beyond all planes, or else beyond the last.

    A slope that misleads may put the origin itself beyond them, and then gives only a direction.
    """
    normals, heights = joined_columns(planes)
    heights = heights.clamp(min=1)
    point = nearest_in_all(normals, heights)
    return heights[-1] * normals[-1:] if point is None else point[None]
