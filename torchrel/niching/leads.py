"""Follows a call that a surrogate did not foresee to the most probable failure behind it."""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize

from torchrel.niching.slopes import STEP, Slopes
from torchrel.niching.steppers import Ask, Steps
from torchrel.numerics import draws
from torchrel.numerics.half_spaces import nearest_in_all
from torchrel.sampling.points import Margin, Points

# Each takes a round or more. A lead that has not arrived by then is left to the surrogate.
_DESCENT_STEPS, _CLOUD_STEPS = 5, 6
# A point this much further out than a tip is safely inside its region.
_PAST = 1.12
_MOST_COMPARED = 1500


@dataclass
class Lead:
    """Goes by slopes where there are any, and else by clouds of points.

    Attributes:
        best: The failure nearest the origin so far, or if there is none, the lowest point.
        margin: The surrogate's, from before it saw the call.
        sure: Whether the call is so unlike that guess that it is worth clouds.
        sloped: Whether a slope has led anywhere.
    """

    best: Points
    margin: Margin
    slopes: Slopes
    horizon: float
    generator: Generator
    sure: bool = True
    sloped: bool = False

    def follow(self) -> Steps[Tensor | None]:
        """The failure ``(1, dim)`` that it ends at, or None if it leads to no new one."""
        self._normals, self._heights = self.best.u[:0], self.best.g[:0]
        if (settled := (yield from self._descend())) is None or not self.best.failed:
            return None
        settled = settled or (self.sloped and bool(self.best.u.norm() < self.horizon))
        if settled or not self.sure:
            return self.best.u if settled else None
        centre = yield from self._shrink()
        # Nearer in, slopes that were hidden or misleading may show the way.
        if self.sloped and self.best.u.norm() > self.horizon and (yield from self._descend()):
            return self.best.u
        # A mean of failures need not be one, as where they surround the origin.
        self._improved((yield self._ask(centre * centre.new_tensor([[1.0], [1.15], [1.4], [2.0]]))))
        return self.best.u

    def _descend(self) -> Steps[bool | None]:
        """Whether slopes have led to the tip, or None if they show that there is no new one.

        No part of a convex region is nearer than the point where its tangent planes meet.
        """
        point = self.best
        for _ in range(_DESCENT_STEPS if point.g.isfinite() and self.slopes.noisy < 2 else 0):
            if not (slope := (yield from self.slopes.gradient(point, self.generator))).any():
                return False
            newton, faces = (
                -point.g[:, None] * slope / slope.square().sum(),
                -3 if self.best.failed else 99,
            )
            normal = -normalize(slope[None], eps=1e-300)
            self._normals = torch.cat([self._normals[faces:], normal])
            self._heights = torch.cat([self._heights[faces:], (normal * (point.u + newton)).sum(1)])
            tip = nearest_in_all(self._normals, self._heights)
            tip = (self._heights[-1] * normal if tip is None else tip[None]).renorm(
                2, 0, self.horizon
            )
            if self.best.failed and self.best.u.norm() < 1.1 * _PAST * tip.norm():
                self.sloped = True
                return True
            if tip.norm() > 1 and self.margin(_PAST * tip) <= 0 and point is self.best:
                return None
            tried = yield self._ask(self._trials(self.best, newton, tip))
            if not (self.best.failed or tried.failed.any()) and len(
                floor := _floor(point, slope, tried)
            ):
                tried = Points.cat([tried, (yield self._ask(floor))])
            if self._improved(tried):
                point, self.sloped = self.best, True
                continue
            # A face may bar the way. It shows at a safe point that is lower than the known modes'.
            barred = tried[~tried.failed & (tried.g < self.margin(tried.u) / 2)]
            if not (self.best.failed and len(barred) and point is self.best):
                return False
            point = barred[barred.g.argmin(0, True)]
        return False

    def _ask(self, u: Tensor) -> Ask:
        """An input with no order stays as it was in the call that gave the lead."""
        return Ask(u.where(self.slopes.inputs | self.slopes.free, self.best.u))

    def _trials(self, point: Points, newton: Tensor, tip: Tensor) -> Tensor:
        """Beyond the tip, and on the way to it. The way leaves out the inputs that do nothing."""
        axes = self.slopes.every if self.slopes.full else self.slopes.axes
        start = point.u @ axes.T @ axes + point.u * self.slopes.free
        beyond = [_PAST * tip, self.horizon * normalize(tip)] if tip.norm() > 1 else []
        if point.failed:
            shares = tip.new_tensor([[0.12], [0.3], [0.5], [0.75]])
            ways = [
                (_PAST * tip).lerp(end, shares[::step]) for end, step in ((point.u, 1), (start, 2))
            ]
            return torch.cat([*beyond, *ways, start])
        steps = tip.new_tensor([[0.15], [0.4], [1.02]]) * newton.renorm(2, 0, 4)
        return torch.cat([*beyond, point.u + steps[-1:], start + steps])

    def _improved(self, tried: Points) -> bool:
        """Take the best of the points outside the known modes, if it is clearly better."""
        if not len(tried := tried[(self.margin(tried.u) > 0) & ~tried.g.isnan()]):
            return False
        if tried.failed.any():
            new = tried[tried.u.norm(dim=1).where(tried.failed, torch.inf).argmin(0, True)]
            better = not self.best.failed or new.u.norm() < 0.97 * self.best.u.norm()
        else:
            new = tried[tried.g.argmin(0, True)]
            better = new.g < 0.85 * self.best.g and new.u.norm() < self.horizon + 3
            better = better and not self.best.failed
        self.best = new if better else self.best
        return bool(better)

    def _shrink(self) -> Steps[Tensor]:
        """With no slope, draw a cloud around a point further in, and go to its failures' mean."""
        centre, axes, pull = self.best.u, self.slopes.axes, 0.4
        if not len(axes):
            axes = self.slopes.every
        elif (across := self.slopes.across(centre)).norm() > 0.1:
            # A cloud costs two calls an axis, so the known ones are tried first.
            along = yield self._ask(centre - across)
            centre, axes = (along.u, axes) if along.failed else (centre, self.slopes.every)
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
            self._improved(cloud)
            failures = cloud.u[cloud.failed]
            nearer = failures[failures.norm(dim=1).argsort()[: (len(failures) + 1) // 2]]
            if len(nearer) and nearer.mean(0).norm() < centre.norm():
                gain, centre = 1 - nearer.mean(0).norm() / centre.norm(), nearer.mean(0, True)
                pull *= 1 if gain > pull / 2 else 0.7
            else:
                pull *= 0.5
        return centre if len(axes) > 4 else self.best.u


def _floor(point: Points, slope: Tensor, tried: Points) -> Tensor:
    """If the last trials' line has passed the bottom of a V, about where that is."""
    u, g, down = tried.u[-3:], tried.g[-3:], -normalize(slope, dim=0)
    beyond: Tensor = (g - point.g + (point.u - u) @ slope) / (2 * slope.norm())
    return (u - beyond[:, None] * down)[beyond > 0.02][:1]


def local_minima(points: Points, axes: Tensor, margin: Margin, horizon: float) -> Points:
    """The lowest safe points with no lower neighbour, where a surrogate's slope leads no lower."""
    points, z = points[-_MOST_COMPARED:], points.u[-_MOST_COMPARED:] @ axes.T
    neighbours = torch.cdist(z, z).topk(min(3 + 2 * len(axes), len(z)), largest=False).indices
    lowest = (points.g[:, None] < points.g[neighbours[:, 1:]]).all(1) & ~points.failed
    if not len(axes) or not len(points := points[lowest & (z.norm(dim=1) < horizon + 2)]):
        return points[:0]
    here = margin(points.u)[:, None]
    rises = margin((points.u[:, None] + STEP * axes).flatten(0, 1)).view(len(here), -1) - here
    newton = (STEP * here * rises / rises.square().sum(1, keepdim=True)).nan_to_num(0.0, 0.0, 0.0)
    points = points[margin(points.u - newton.renorm(2, 0, horizon) @ axes) > here[:, 0] / 3]
    return points[points.g.argsort(stable=True)][: 2 + len(axes) // 2]
