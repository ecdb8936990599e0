"""Looks for failure in a space of few dimensions: blindly for large regions, by slope for small."""

from dataclasses import dataclass, field

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize

from torchrel.niching.boundary import gradients
from torchrel.numerics import draws
from torchrel.sampling.points import Margin, Points

_FIRST_SPREADS, _LATER_SPREAD = (2.0, 3.5), 4.0
_DESCENT_STEPS = 7
_STEP_SHARES = (1.02, 0.55, 0.2)


@dataclass
class Search:
    """Evaluates a margin, and keeps the points that are worth learning from."""

    margin: Margin
    generator: Generator
    dim: int
    found: list[Points] = field(default_factory=list)

    @property
    def points(self) -> Points:
        return Points.cat(self.found)

    def keep(self, u: Tensor) -> Points:
        self.found.append(Points.at(u, self.margin))
        return self.found[-1]

    def explore(self, batch: int, descents: int, more_batches: int) -> Points:
        """The failures among widely spread points, after those that descents from them reach."""
        sobol = draws.Sobol(self.generator, self.dim)
        wide = self.keep(torch.cat([spread * sobol.normal(batch) for spread in _FIRST_SPREADS]))
        # Far beyond the nearest failure, a new mode would add nothing.
        horizon = float(wide.u.norm(dim=1).where(wide.failed, torch.inf).min()) + self.dim / 1.5
        seeds = _seeds(wide, descents, horizon)
        failures = Points.cat([self.descend(seeds, horizon), wide[wide.failed]])
        # With no slope to follow, only more points can show a mode that is seldom hit.
        enough = self.dim + 1 if len(seeds) else 8 * min(self.dim, 5)
        for _ in range(more_batches):
            if len(failures) >= enough:
                break
            wide = self.keep(_LATER_SPREAD * sobol.normal(batch))
            failures = Points.cat([failures, wide[wide.failed]])
        return failures

    def descend(self, best: Points, horizon: float) -> Points:
        """The failures reached by following the margin down from some safe points.

        Each step tries a few shares of Newton's step to ``g = 0``, which a jump in ``g`` or a
        minimum above 0 would make too long.
        """
        reach, shares = torch.full_like(best.g, 3.0), best.g.new_tensor(_STEP_SHARES)
        slopes, moved, reached = torch.zeros_like(best.u), ~best.failed, [best[:0]]
        for _ in range(_DESCENT_STEPS):
            least = slopes.norm(dim=1) / 30  # a slope that dies away means a smooth hollow
            slopes[moved] = gradients(self.margin, best[moved])
            going = slopes.norm(dim=1) > least
            if not going.any():
                break
            best, slopes = best[going], slopes[going]
            lengths = (best.g / slopes.norm(dim=1)).minimum(reach[going])[:, None] * shares
            steps = lengths[..., None] * normalize(slopes)[:, None]
            trials = self.keep((best.u[:, None] - steps).flatten(0, 1))
            chosen = trials.g.view(lengths.shape).argmin(1)
            rows = chosen + len(shares) * torch.arange(len(best), device=chosen.device)
            moved = trials.g[rows] < best.g
            reach = torch.where(moved, lengths.flatten()[rows], lengths[:, -1])
            reach *= torch.where(moved & (chosen == 0), 2, 0.7)
            best = trials[rows].where(moved, best)
            reached.append(best[best.failed])
            going = ~best.failed & (best.u.norm(dim=1) < horizon)
            best, slopes, reach, moved = best[going], slopes[going], reach[going], moved[going]
        return Points.cat(reached)


def _seeds(points: Points, most: int, horizon: float) -> Points:
    """Safe points to descend from: those with no lower neighbour.

    In more than a few dimensions neighbours say little, and the lowest points all lie beside the
    largest modes. There every other seed is taken from nearer the origin, whatever its margin.
    """
    dim, radii = points.u.shape[1], points.u.norm(dim=1)
    count = min(6, len(points) - 1)
    neighbours = points.g[torch.cdist(points.u, points.u).topk(count + 1, largest=False).indices]
    lowest = (points.g[:, None] < neighbours[:, 1:]).all(1) & ~points.failed
    lowest &= radii < horizon
    seeds = points[lowest][points.g[lowest].argsort()]
    if dim <= 3 or not len(seeds):
        return seeds[:most]
    seeds, others = seeds[: most // 2], points[~lowest & ~points.failed & points.g.isfinite()]
    return Points.cat([seeds, others[: most - len(seeds)]])
