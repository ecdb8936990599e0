"""Follows a call that a surrogate did not foresee to the most probable failure behind it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize

from torchrel.niching.slopes import FEW, STEP, Slopes
from torchrel.niching.steppers import Ask, Steps
from torchrel.numerics import draws
from torchrel.numerics.half_spaces import nearest_in_all
from torchrel.sampling.points import Margin, Points

# Each takes a round or more. A lead that has not arrived by then is left to the surrogate.
_DESCENT_STEPS, _FLOOR_STEPS, _CLOUD_STEPS = 4, 3, 6
#: A point this much further out than a tip is safely inside its region.
PAST = 1.12
# A step that leaves more than this share of the distance is a short one.
_SHORT = 0.85
_THICKNESSES = (0.015, 0.05, 0.15, 0.45)


class Band(NamedTuple):
    """Failure between two heights along a unit ``normal`` ``(1, dim)``."""

    normal: Tensor
    heights: Tensor


@dataclass
class Lead:
    """Goes down to failure and then inwards: by slopes if there are any, and else by clouds.

    Attributes:
        best: The failure nearest the origin so far, or if there is none, the lowest point.
        margin: It is 0 or less in the modes that are known.
        sure: Whether the call is so unlike the surrogate's guess that it is worth clouds.
        feet: The nearest point of each lead's first tangent plane. One lead a plane is enough.
        sloped: Whether a slope has led anywhere.
        remote: Whether its mode has proved too far out to matter.
        calls: About how many it has made.
    """

    best: Points
    margin: Margin
    slopes: Slopes
    horizon: float
    generator: Generator
    sure: bool = True
    feet: list[Tensor] = field(default_factory=list)
    sloped: bool = False
    remote: bool = False
    calls: int = 0

    def follow(self) -> Steps[Tensor | None]:
        """The failure ``(1, dim)`` that it ends at, or None if it leads to no new one."""
        self._normals, self._heights = self.best.u[:0], self.best.g[:0]
        if (slope := (yield from self._tangent(self.best))) is not None:
            foot = self._tip()
            known = not self.best.failed and foot.norm() > 1 and self.margin(PAST * foot) <= 0
            if known or any((foot - other).norm() < 0.5 for other in self.feet):
                return None
            self.feet.append(foot)
            if not (yield from self._descend(slope)):
                self.feet[:] = [other for other in self.feet if other is not foot]
                return None
            if (settled := (yield from self._close_in())) is None:
                return None
            if settled or (self.sloped and self.best.u.norm() < self.horizon + 0.7):
                return self.best.u
        if not (self.best.failed and self.sure and self.margin(self.best.u) > 0):
            return None
        centre = yield from self._shrink()
        # Nearer in, slopes that were hidden or misleading may show the way.
        far = self.sloped and self.best.u.norm() > self.horizon
        if far and (yield from self._tangent(self.best)) is not None:
            yield from self._close_in()
        else:  # a mean of failures need not be one, as where they surround the origin
            self._nearer((yield self._ask(centre * centre.new_tensor([[1], [1.15], [1.4], [2]]))))
        return self.best.u

    def band(self) -> Steps[Band | None]:
        """Whether the failure that it has reached lies in a thin band, and which."""
        if not self.sloped:
            return None
        normal, u = self._normals[-1:], self.best.u
        steps = u.new_tensor([[1], [-1]]) * u.new_tensor(_THICKNESSES)
        tried = yield self._ask(u + steps.view(-1, 1) * normal)
        if (failed := tried.failed.view(2, -1))[:, -1].any():
            return None
        ends = steps.gather(1, failed.byte().argmin(1, True))[:, 0]
        return Band(normal, (u * normal).sum() + 0.7 * ends)

    def _tangent(self, point: Points) -> Steps[Tensor | None]:
        """The slope at a point, if it has one. Its plane joins the last few, once they matter."""
        if not point.g.isfinite():
            return None
        rank = len(self.slopes.axes)
        slope = yield from self.slopes.gradient(point, self.generator)
        cheap = self.slopes.exact and rank == len(self.slopes.axes)
        self.calls += min(rank + 3 if cheap else len(slope), int(self.slopes.inputs.sum()) + 2)
        if not 1e-100 < slope.norm() < 1e100:
            return None
        normal, kept = -normalize(slope[None], eps=1e-300), -3 if self.best.failed else 99
        self._normals = torch.cat([self._normals[kept:], normal])
        height = (normal * point.u).sum(1) + point.g / slope.norm()
        self._heights = torch.cat([self._heights[kept:], height])
        return slope

    def _tip(self) -> Tensor:
        """No part of a convex region is nearer than the point where its tangent planes meet."""
        tip = nearest_in_all(self._normals, self._heights)
        tip = self._heights[-1] * self._normals[-1:] if tip is None else tip[None]
        return tip.renorm(2, 0, self.horizon)

    def _descend(self, slope: Tensor | None) -> Steps[bool]:
        """Whether lines down the slopes reach a failure."""
        for step in range(_DESCENT_STEPS):
            if (point := self.best).failed:
                break
            if (slope := (yield from self._tangent(point)) if step else slope) is None:
                return False
            self.best = yield from self._line_search(point, float(slope.norm()))
            if not self.best.g < point.g - 0.3 * slope.norm():
                break
        return bool(self.best.failed)

    def _line_search(self, point: Points, steepness: float) -> Steps[Points]:
        """The first failure or else the lowest point, down the last plane's normal.

        A slope may mislead as to the distance, so the points are spread around Newton's step.
        """
        down, along = self._normals[-1:], float((self._normals[-1] * point.u).sum())
        newton, room = float(point.g) / steepness, max(self.horizon + 2 - along, 1.0)
        t, g = point.g.new_tensor([-STEP, 0]), torch.cat([point.g + STEP * steepness, point.g])
        more = (min(newton, 5.0) * t.new_tensor([0.2, 0.5, 1.03, 2])).clamp(max=room).unique()
        for _ in range(1 + _FLOOR_STEPS):
            tried = yield self._ask(point.u + more[:, None] * down)
            t, order = torch.cat([t, more]).sort()
            g = torch.cat([g, tried.g.nan_to_num(torch.inf, torch.inf, -torch.inf)])[order]
            if tried.failed.any() or not len(more := _floor(t, g, steepness)):
                break
        row = int(g.clamp(min=0).argmin())
        if g[row] <= 0:  # the plane is moved to where the line crosses the limit state
            share = (g[row - 1] / (g[row - 1] - g[row])).nan_to_num(0.5)
            self._heights[-1], self.sloped = along + t[row - 1].lerp(t[row], share), True
        return Points(point.u + t[row] * down, g[row : row + 1])

    def _close_in(self) -> Steps[bool | None]:
        """Whether tangent planes have led to the tip, or None if that is of no matter."""
        point, short = self.best, False
        for step in range(_DESCENT_STEPS + 1):
            if step and (yield from self._tangent(point)) is None:
                break
            # A short step is worth taking only to meet another face.
            if short and point.failed and (self._normals[:-1] @ self._normals[-1] > 0.9).any():
                break
            before = float(self.best.u.norm())
            tip = self._tip()
            tried = self.best if self._near(tip) else (yield self._ask(self._trials(tip)))
            if point is self.best and (inside := tried[:1]).failed and self.margin(inside.u) <= 0:
                self.best, self.sloped = inside, True  # a known mode's, and now known to be true
                return True
            nearer = self._nearer(tried)
            self.sloped |= nearer or self._near(tip)
            if self._near(tip):
                return True
            short = bool((distance := self.best.u.norm()) > _SHORT * before)
            if short and self._heights.max().minimum(distance) > self.horizon + 1:
                self.remote = True
                return None
            # A face may bar the way. It shows at a safe point that is lower than the known modes'.
            barred = tried[~tried.failed & (tried.g < self.margin(tried.u) / 2)]
            if len(barred) and point.failed and short:
                point = barred[barred.g.argmin(0, True)]
            elif nearer:
                point = self.best
            else:
                break
        return False

    def _near(self, tip: Tensor) -> bool:
        return bool(self.best.u.norm() < 1.1 * PAST * tip.norm())

    def _ask(self, u: Tensor) -> Ask:
        """An input with no order stays as it was in the call that gave the lead."""
        self.calls += len(u)
        return Ask(u.where(self.slopes.inputs | self.slopes.free, self.best.u))

    def _trials(self, tip: Tensor) -> Tensor:
        """Beyond the tip, and on the way to it. The way leaves out the inputs that do nothing."""
        u, axes = self.best.u, self.slopes.every if self.slopes.full else self.slopes.axes
        start, faces = u @ axes.T @ axes + u * self.slopes.free, torch.linalg.pinv(self._normals)
        beyond = [PAST * tip, 1.03 * tip, self.horizon * normalize(tip)] if tip.norm() > 1 else []
        shares = tip.new_tensor([[0.12], [0.3], [0.5], [0.75], [0.9], [0.96]])
        ways = [(PAST * tip).lerp(end, shares[::step]) for end, step in ((u, 1), (start, 3))]
        return torch.cat([*beyond, *ways, start, u @ faces @ self._normals])

    def _nearer(self, tried: Points) -> bool:
        """Take the nearest of the failures outside the known modes, if it is clearly nearer."""
        if len(tried := tried[tried.failed & (self.margin(tried.u) > 0)]):
            new = tried[tried.u.norm(dim=1).argmin(0, True)]
            if new.u.norm() < 0.97 * self.best.u.norm():
                self.best = new
                return True
        return False

    def _causes(self) -> Steps[Tensor]:
        """The inputs to search in. A solver mostly breaks down for a few, and the others can go."""
        every, shares = self.slopes.every, self.best.u.new_tensor(range(6, 20, 2))[:, None] / 20
        self._nearer((yield self._ask(shares * self.best.u)))
        parts = every * self.best.u
        needed = ~(yield self._ask(self.best.u - parts)._replace(probe=True)).failed
        # Of the rest, some that each help a little may be needed together.
        kept = parts[needed].sum(0) + self.best.u * ~self.slopes.inputs
        tried = yield self._ask(kept * kept.new_tensor([[1.0], [1.2], [1.5]]))
        return every[needed] if self._nearer(tried) and 3 * needed.sum() <= len(every) else every

    def _shrink(self) -> Steps[Tensor]:
        """With no slope, draw a cloud around a point further in, and go to its failures' mean."""
        axes, pull = self.slopes.axes, 0.4
        # A cloud costs two calls an axis, so the known ones are tried first.
        if len(axes) and (across := self.slopes.across(self.best.u)).norm() > 0.1:
            along = yield self._ask(self.best.u - across)
            self.best, axes = (along, axes) if along.failed else (self.best, axes[:0])
        if not len(axes):
            axes = (
                (yield from self._causes()) if self.slopes.inputs.sum() > FEW else self.slopes.every
            )
        centre = self.best.u
        axes = torch.cat([axes, self.slopes.axes_of(self.slopes.free)])
        for _ in range(_CLOUD_STEPS):
            if pull < 0.1 or (len(axes) < 5 and centre.norm() < self.horizon - 1.5):
                break
            if self.margin(centre) <= 0:
                break
            noise = draws.normal(self.generator, 3 + len(axes), len(axes)) @ axes
            cloud = yield self._ask(
                (1 - pull) * centre + pull * self.horizon * torch.cat([noise, -noise])
            )
            self._nearer(cloud)
            failures = cloud.u[cloud.failed]
            nearer = failures[failures.norm(dim=1).argsort()[: (len(failures) + 1) // 2]]
            if len(nearer) and nearer.mean(0).norm() < centre.norm():
                gain, centre = 1 - nearer.mean(0).norm() / centre.norm(), nearer.mean(0, True)
                pull *= 1 if gain > pull / 2 else 0.7
            else:
                pull *= 0.5
        return centre if len(axes) > 4 else self.best.u


def _floor(t: Tensor, g: Tensor, steepness: float) -> Tensor:
    """If the values on a line make a V, as across a thin band, places around its bottom."""
    if not 0 < (row := int(g.argmin())) < len(t) - 1:
        return t[:0]
    t, rises = t[row - 1 : row + 2], g[row - 1 : row + 2 : 2] - g[row]
    left, right = rises / t.diff()
    if not (0.02 * left < right < torch.inf and 0.3 * steepness < max(left, right) < torch.inf):
        return t[:0]
    # The steeper side has both its points on one arm.
    ahead, behind = t[1:].mean() - rises[1] / left / 2, t[:2].mean() + rises[0] / right / 2
    floor: Tensor = ahead if left > right else behind
    return floor + (floor - t[1]).abs().clamp(min=0.02) / 3 * t.new_tensor([-1, 0, 1])
