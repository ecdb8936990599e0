"""The hill-valley test (Kinnear, Eq. 3.83 and 4.9).

The thesis climbs to failure, and looks for valleys. Here failure lies below, so what separates two
niches is a ridge. Margins are cut off at 0: a ridge within the failure region separates nothing.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrel.numerics.tensors import rows_where
from torchrel.sampling.points import Margin, Points

#: ``test(margin, a, b)``: for each pair of points, whether they lie in one niche.
HillValley = Callable[[Margin, Points, Points], Tensor]


def no_ridge(margin: Margin, a: Points, b: Points) -> Tensor:
    """For each pair, whether its midpoint is no higher than its higher end. One call a pair."""
    return margin((a.u + b.u) / 2) <= a.g.maximum(b.g).clamp(min=0)


def basin_of(
    margin: Margin, points: Points, generators: Points, test: HillValley = no_ridge
) -> Tensor:
    """For each point, a generator whose basin holds it, or -1 if it is admissible (Eq. 4.10).

    A point lies in a generator's basin if it is no lower, and no ridge comes between them. Each
    point tries its nearest generators first, and stops at the first that holds it.
    """
    basin = torch.full_like(points.g, -1, dtype=torch.long)
    if not len(points) or not len(generators):
        return basin
    above = points.g.clamp(min=0)[:, None] >= generators.g
    distances, order = torch.cdist(points.u, generators.u).where(above, torch.inf).sort(1)
    for rank in range(len(generators)):
        rows = rows_where((basin < 0) & distances[:, rank].isfinite())
        if not len(rows):
            break
        tried = order[rows, rank]
        basin[rows] = tried.where(test(margin, points[rows], generators[tried]), -1)
    return basin
