"""Sensitivities where some inputs have no order, so that no surface can be fitted along them."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchrel.models.training import minimise
from torchrel.numerics.clusters import group_means
from torchrel.numerics.special import log_ndtr, ndtri
from torchrel.runtime.results.result import Result

_POINTS_A_MODE = 3000
_MODES = 12
# It keeps the slopes finite where a plane parts failures from safe points without fail.
_RIDGE = 1e-3
_STEPS = 500


def shares_by_planes(result: Result, weights: Tensor) -> Tensor:
    """``alpha**2`` of a plane for each mode, with each Choice in the order of its items' effects.

    A probit regression ``P(failure) = Phi(a + b u)`` gives the plane. The unit scatter about it is
    the Seeds' part.
    """
    samples = result.samples
    seeds = [result.names.index(name) for name, items in result._items.items() if not items]
    u, failed = _independent(result, seeds)
    masses = samples.mode.bincount(weights)
    centres = group_means(samples._placed(), samples.mode, samples.weights)
    distances = torch.cdist(samples._placed(u), centres)
    shares = u.new_zeros(u.shape[1])
    for mode in masses.argsort(descending=True)[:_MODES].tolist():
        rows = (distances.argmin(1) == mode).nonzero()[:, 0]
        rows = rows[distances[rows, mode].argsort()[:_POINTS_A_MODE]]
        if not masses[mode] or failed[rows].all() or not failed[rows].any():
            continue
        scored = samples._placed(u[rows]).clone()
        for name in filter(result._items.get, result._items):
            scores = _scores(result, name, weights * (samples.mode == mode))
            scored[:, result.names.index(name)] = scores[result._items_of(name, u[rows])]
        squares = _probit_slopes(scored, failed[rows]).square()
        squares[seeds] = 1 / max(len(seeds), 1)
        shares += masses[mode] * squares / squares.sum().clamp(min=1e-300)
    return shares


def _independent(result: Result, seeds: list[int]) -> tuple[Tensor, Tensor]:
    """The evaluations with seeds not seen before. A chain keeps a seed for having done badly."""
    u = result.evaluations.u
    failed = result.evaluations.g <= 0
    for column in seeds:
        _, rows = np.unique(u[:, column].numpy(force=True), return_index=True)
        u = u[rows]
        failed = failed[rows]
    return u, failed


def _scores(result: Result, name: str, weights: Tensor) -> Tensor:
    """A normal score for each item, in the order of how often it fails. Equals share one."""
    chances = weights.new_tensor([*result._items[name].values()])
    rates = weights.new_tensor([*result._item_shares(name, weights).values()]) / chances
    below = ((rates[:, None] - rates).sign() + 1) / 2 @ chances
    scores = ndtri(below.clamp(1e-12, 1 - 1e-12))
    scores = scores - chances @ scores
    return scores / (chances @ scores.square()).sqrt().clamp(min=1e-6)


def _probit_slopes(u: Tensor, failed: Tensor) -> Tensor:
    rows = pad(u - u.mean(0), (0, 1), value=1) * (2.0 * failed[:, None] - 1)
    slopes = nn.Parameter(torch.zeros_like(rows[0]))
    minimise(lambda: _RIDGE / 2 * slopes @ slopes - log_ndtr(rows @ slopes).sum(), [slopes], _STEPS)
    return slopes[:-1]
