"""The update map on a grid, and its attractors (Kinnear, Eq. 3.13 to 3.15)."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = np.ndarray[Any, Any]

_WIDE_WINDOW = 7


def grid_attractors(g: Tensor, radii: Tensor) -> Tensor:
    """For each grid point, the flat index of the attractor that it flows to.

    A safe point moves to its lowest neighbour, and a failing one to the failing neighbour nearest
    to the origin. ``radii`` are the distances from the origin, in grid steps.
    """
    from scipy import ndimage

    height = g.clamp(min=0).numpy(force=True)
    radius = radii.numpy(force=True)
    order = np.lexsort((radius.ravel(), height.ravel()))
    rank = order.argsort().reshape(height.shape)
    # From here on a point is known by its rank, so that every move is to a smaller number.
    near, wide = (ndimage.minimum_filter(rank, n, mode="nearest") for n in (3, _WIDE_WINDOW))
    # A narrow valley that runs across the grid is full of false minima: look further from those.
    moves = np.where((near == rank) & (height > 0), wide, near).ravel()[order]
    for start in np.flatnonzero((moves == np.arange(len(moves))) & (height.ravel()[order] == 0)):
        moves[start] = _down_the_stairs(order[start], (height == 0), radius, rank)
    while not np.array_equal(further := moves[moves], moves):
        moves = further
    return torch.as_tensor(order[moves[rank.ravel()]], device=g.device)


def _down_the_stairs(index: int, failed: Array, radius: Array, rank: Array) -> int:
    """The best rank that failing points link to this one, rising by no more than a cell.

    The grid turns a slanting limit state into stairs, and each stair would be an attractor.
    """
    from scipy import ndimage

    passable = failed & (radius <= radius.flat[index] + failed.ndim**0.5)
    pieces, _ = ndimage.label(passable, np.ones((3,) * failed.ndim))
    return int(rank[pieces == pieces.flat[index]].min())
