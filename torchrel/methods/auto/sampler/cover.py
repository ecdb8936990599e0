"""An importance density that covers every known failure."""

import torch
from torch import Generator, Tensor
from torch.nn.functional import one_hot

from torchrel.models.densities.base import Density
from torchrel.models.densities.local import Bumps, Ellipsoids
from torchrel.models.densities.mixture import Blend
from torchrel.models.densities.vmfn import VMFNMixture
from torchrel.niching.anchors import Anchors
from torchrel.numerics import draws
from torchrel.numerics.clusters import group_by_direction
from torchrel.sampling.points import Points

_MOST_LEADERS = 24
_RESAMPLED = 32
# Of the parts: scouts, a wide normal, one ellipsoid a mode, bumps, one ellipsoid in all, a shell.
_LEAST_SHARES = (0.15, 0.08, 0.12, 0.06, 0.02, 0.02)
#: How the rest of the density is shared among its parts, until stages show where it is needed.
FIRST_MERITS = (0.1, 0.1, 0.4, 0.2, 0.1, 0.1)


def cover(
    points: Points, weights: Tensor, anchors: Anchors | None, merits: Tensor, generator: Generator
) -> Blend:
    """A mixture over the failures among ``points``. Its first part is the scouts.

    ``weights`` has each failure's importance weight, or 0 if it has none. They give the density its
    shape. The scouts take no notice of them, since a mode that looks minor may only be unexplored.
    """
    failures, dim = points.u[points.failed], points.u.shape[1]
    scouts: Density = _leader_bumps(failures, points.u[~points.failed])
    if anchors is not None:
        scouts = Blend([anchors.density(), scouts], failures.new_tensor([0.65, 0.35]))
    spread = (1 + failures.square().sum(1).amin(0, keepdim=True) / dim).sqrt()
    wide = Bumps.at(failures.new_zeros(1, dim), spread, spread)
    if not weights.any():
        return Blend([scouts, wide], failures.new_tensor([0.8, 0.2]))

    failures, weights = failures[weights > 0], weights[weights > 0] / weights.sum()
    labels = group_by_direction(failures, weights, most=8)
    modes = Ellipsoids.around(failures, one_hot(labels) * weights[:, None])
    drawn = failures[draws.resample(generator, weights, _RESAMPLED)]
    same = drawn.new_ones(_RESAMPLED)
    whole = Ellipsoids.around(failures, weights[:, None])
    shell = VMFNMixture().fit(failures, weights)
    parts = [scouts, wide, modes, Bumps.at(drawn, 0.8 * same, same), whole, shell]
    return Blend(parts, failures.new_tensor(_LEAST_SHARES) + 0.55 * merits / merits.sum())


def _leader_bumps(failures: Tensor, safe: Tensor) -> Bumps:
    """Two bumps on each leader: one that reaches further in, and one that fits the known room."""
    leaders = _leaders(failures)
    squares = leaders.square().sum(1)
    shares = (-squares / 6).softmax(0) + 0.1 / len(leaders)
    clearance = torch.cdist(leaders, safe).amin(1) if len(safe) else squares
    spreads = torch.cat([torch.ones_like(squares), (2 * clearance).clamp(0.02, 0.7)])
    return Bumps.at(leaders.repeat(2, 1), spreads, torch.cat([shares, shares / 2]))


def _leaders(failures: Tensor) -> Tensor:
    """The most probable failure, the next that is not close to it or behind it, and so on."""
    waiting = failures[failures.norm(dim=1).argsort()]
    leaders: list[Tensor] = []
    spacing = max(2, failures.shape[1]) ** 0.5
    while len(waiting) and len(leaders) < _MOST_LEADERS:
        leaders.append(leader := waiting[0])
        behind = torch.cosine_similarity(waiting, leader[None]) > 0.95
        waiting = waiting[~behind & ((waiting - leader).norm(dim=1) > spacing)]
    return torch.stack(leaders)
