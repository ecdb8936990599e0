"""Quantile functions in pieces: polynomials on short cells of normal space, or straight lines."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.numerics.bisection import Elementwise
from torchrel.numerics.special import through_numpy

_REACH = 16
_CELLS_A_UNIT = 64
_DEGREE = 5
# The error allowed: a share of the cell's rise, which is 2e-11 in normal space, and rounding.
_TOLERANCE = 1e-9
_ROUNDING = 2e-15
# Chebyshev points from 0 to 1. A polynomial passes through every other one, and the rest test it.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 2 * _DEGREE + 1))) / 2
_POWERS = np.vander(_NODES, _DEGREE + 1)


class Piecewise:
    """Stands in for ``exact``, an increasing NumPy function of a standard normal value.

    A cell is fitted when a point first falls in it, and from its own nodes alone, so that a value
    never depends on what was asked before. Far out, and at a kink or a jump, ``exact`` answers.
    """

    def __init__(self, exact: Elementwise) -> None:
        self._exact = exact
        size = 2 * _REACH * _CELLS_A_UNIT
        # A cell that has no polynomial gives NaN. The two outermost never get one.
        self._coefficients = np.full((_DEGREE + 1, size), np.nan)
        self._tried = np.isin(np.arange(size), (0, size - 1))

    def __call__(self, u: Tensor) -> Tensor:
        flat = u.detach().double().flatten()
        middle = _REACH * _CELLS_A_UNIT
        scaled = flat * _CELLS_A_UNIT
        starts = scaled.floor().nan_to_num_(0.0).clamp_(-middle, middle - 1)
        cells = starts.long().add_(middle)
        within = scaled.sub_(starts)
        first, *others = torch.from_numpy(self._coefficients).to(u.device)
        x: Tensor = first.index_select(0, cells)
        for coefficients in others:
            x.mul_(within).add_(coefficients.index_select(0, cells))
        if x.sum().isnan():
            missing = x.isnan()
            lacking = np.unique(cells[missing].cpu())
            if not self._tried[lacking].all():
                self._fit(lacking[~self._tried[lacking]])
                return self(u)
            x[missing] = through_numpy(self._exact, flat[missing])
        return x.view(u.shape)

    def _fit(self, cells: Any) -> None:
        x = self._exact((cells + _NODES[:, None]) / _CELLS_A_UNIT - _REACH)
        with np.errstate(all="ignore"):
            rises = x - x[0]
            # Plain sums, since the rounding of a matrix product depends on the number of cells.
            solution = np.linalg.inv(_POWERS[::2])
            fitted = sum(map(np.multiply.outer, solution.T, rises[::2]))
            errors = np.abs(np.polyval(fitted, _NODES[:, None]) - rises).max(0)
            sound = errors < _TOLERANCE * rises[-1] + _ROUNDING * np.abs(x[0])
        coefficients = np.array(fitted)
        coefficients[-1] = x[0]
        self._coefficients[:, cells[sound]] = coefficients[:, sound]
        self._tried[cells] = True


def interpolated(at: Tensor, nodes: Tensor, values: Tensor) -> Tensor:
    """Straight between the nodes, and on along the first and last segments."""
    nodes = nodes.to(at)
    values = values.to(at)
    if len(nodes) == 1:
        return values[0] + 0 * at
    i = torch.searchsorted(nodes, at.detach().contiguous()).clamp(1, len(nodes) - 1)
    slope = (values[i] - values[i - 1]) / (nodes[i] - nodes[i - 1])
    return values[i - 1] + slope.nan_to_num(posinf=0) * (at - nodes[i - 1])
