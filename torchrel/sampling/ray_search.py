"""Finds every root on many rays at once, with a Kriging model for each (Cheng et al., 3.5)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.models.surrogates.kriging import Kriging
from torchrel.numerics.special import ndtr
from torchrel.numerics.tensors import evenly_spaced, indices, joined_columns, norms
from torchrel.sampling.points import Margin, Points
from torchrel.sampling.rays import Profile, Rays

_TOLERANCE = 1e-3  # on the learning function, as a share of the mean absolute margin
_GRID = 64
# A ray that needs more points than this is too rough for Kriging, and is bisected.
_KRIGING_POINTS = 12
_MOST_POINTS = 48
_BRACKET = 0.01
_WITNESSED = 0.1
_NEWTON_STEPS = 30
_NEWTON_TOLERANCE = 1e-3
_DIFFERENCE = 1e-4
_TAME = 20  # margins beyond this many times the median are compressed


@dataclass(frozen=True)
class RaySearch:
    """Searches unit ``directions`` between two radii, with one batch of model calls a step."""

    margin: Margin
    directions: Tensor
    low: float
    high: float

    def start(self, origin: Tensor) -> Profile:
        """Every ray with its first point, given the margin ``(1,)`` at the origin."""
        g = origin.expand(len(self.directions), 1)
        return Profile(indices(g), torch.zeros_like(g), g)

    def extend(self, known: Profile, radii: Tensor) -> Profile:
        """With the model's margins at more radii, ``(rays, n)``."""
        u = radii[..., None] * self.directions[known.ray, None]
        return known.joined(radii, self.margin(u.flatten(0, 1)).view_as(radii))

    def finish(self, known: Profile, *, smooth: bool = True) -> Rays:
        """Add points to each ray until its roots are sure."""
        finished = []
        while len(known):
            if smooth and known.g.shape[1] < _KRIGING_POINTS:
                profile, radii, unsure = self._krige(known)
            else:
                profile, radii, unsure = _bisect(known)
            finished.append(profile[~unsure].stretches())
            known = self.extend(known[unsure], radii[unsure])
        return Rays(self.directions, *joined_columns(finished))

    def _krige(self, known: Profile) -> tuple[Profile, Tensor, Tensor]:
        """The predicted margins, each ray's next radius, and which rays need it."""
        y = _tamed(known.g)
        model = Kriging().fit(known.radii[..., None], y)
        grid = evenly_spaced(y, self.low, self.high, _GRID)
        grid = grid.expand(len(y), -1)
        profile = Profile(known.ray, known.radii, y).joined(grid, model(grid[..., None]))
        candidates = profile.roots().clamp(self.low, self.high)
        gain, best = _misclassified_depth(*model.predict(candidates[..., None])).max(1, True)
        # That tolerance follows the size of g, so a root must also have a true call close by.
        gaps = (candidates[..., None] - known.radii[:, None]).abs().amin(2)
        gap, furthest = (gaps * profile.crossed).max(1, True)
        unsure = gain > _TOLERANCE * y.abs().mean(1, True)
        far = gap > _WITNESSED
        return profile, candidates.gather(1, best.where(unsure, furthest)), (unsure | far)[:, 0]


def nearest_roots(margin: Margin, points: Points) -> Rays:
    """The rays through some points, each taken to fail beyond the root that its point leads to.

    Newton's method in a trust region is the dogleg method of standard SDIS, on a line.
    """
    radii = norms(points.u)
    g = points.g.clone()
    directions = points.u / radii[:, None]
    reach = radii / 2
    rows = every = indices(radii)
    for _ in range(_NEWTON_STEPS):
        slopes = margin((radii[rows, None] + _DIFFERENCE) * directions[rows]) - g[rows]
        steps = (-_DIFFERENCE * g[rows] / slopes).nan_to_num(-math.inf)
        steps = steps.clamp(-reach[rows].minimum(radii[rows]), reach[rows])
        going = steps.abs() > _NEWTON_TOLERANCE
        if not len(rows := rows[going]):
            break
        steps = steps[going]
        tried = margin((radii[rows] + steps)[:, None] * directions[rows])
        better = tried.abs() < g[rows].abs()
        radii[rows] = radii[rows] + steps * better
        g[rows] = tried.where(better, g[rows])
        reach[rows] = steps.abs() * torch.where(better, 2.0, 0.25)
    return Rays(directions, every, radii, torch.full_like(radii, math.inf))


def _tamed(g: Tensor) -> Tensor:
    """Margins with the same roots, whose huge or infinite values do not swamp the rest."""
    sizes = g.abs().where(g.isfinite() & (g != 0), torch.nan)
    typical = sizes.nanmedian(1, keepdim=True).values.nan_to_num(1.0)
    return ((g / typical).nan_to_num(posinf=2.0, neginf=-2.0) / _TAME).asinh()


def _misclassified_depth(mean: Tensor, std: Tensor) -> Tensor:
    """How far the margin is expected to lie on the other side of 0 from its mean (Eq. 38)."""
    score = mean.abs() / std.clamp(min=1e-150)
    return std * (-score.square() / 2).exp() / math.sqrt(2 * math.pi) - mean.abs() * ndtr(-score)


def _bisect(known: Profile) -> tuple[Profile, Tensor, Tensor]:
    """Like ``_krige``, but it only halves each ray's widest bracket of a root."""
    width, widest = (known.radii.diff(dim=1) * known.crossed).max(1, True)
    unsure = (width[:, 0] > _BRACKET) & (known.g.shape[1] < _MOST_POINTS)
    return known, known.radii.gather(1, widest) + width / 2, unsure
