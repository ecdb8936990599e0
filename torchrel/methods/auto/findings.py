"""Turns a pool and its checks into an estimate, with its modes and their most probable points."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.methods.auto.accounts import Account, Values
from torchrel.methods.auto.checks import Tally
from torchrel.methods.auto.pool import Pool
from torchrel.models.densities.subspace import SubspaceDensity
from torchrel.numerics.clusters import group_means, group_modes
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.results.error_bars import Spread

UNCHECKED = (
    "The interval rests on a surrogate that true calls have not yet checked, so it may be too "
    "narrow."
)
_NUMBERS_KEPT = 1_000_000
# A surrogate that has been right so far is still not trusted to better than this.
_LEAST_UNCHECKED_COV = 0.04


def unchecked_estimate(account: Account, pool: Pool) -> Estimate:
    """The account's own probability, between those of two standard deviations either way."""
    pf = pool.below(0)
    bounds = Spread.from_bounds(pf, pool.below(-2), pool.below(2))
    noise = math.hypot(math.sqrt(pool.variance) / pool.pf, _LEAST_UNCHECKED_COV)
    spread = Spread(math.hypot(bounds.below, noise), math.hypot(bounds.above, noise))
    failures = _failures(account, pool, final=False)
    cov = math.sqrt(math.expm1(min(spread.above, 3.0) ** 2))
    return Estimate(pf, cov, spread, False, failures, _density(account, pool), (UNCHECKED,))


def checked_estimate(account: Account, pool: Pool, tally: Tally, *, done: bool) -> Estimate:
    failures = _failures(account, pool, final=done)
    return Estimate(tally.pf, tally.cov, tally.spread, done, failures, _density(account, pool))


def with_tips(u: Tensor, weights: Tensor, modes: Tensor, tips: Tensor) -> Failures:
    """Each mode's most probable point weighs nothing, but is its sample nearest the origin."""
    log_weights = torch.cat([weights.log(), tips.new_full((len(tips),), -70.0)])
    return Failures(torch.cat([u, tips]), log_weights, torch.cat([modes, modes.unique()]))


def _density(account: Account, pool: Pool) -> SubspaceDensity | None:
    """The pool's density, if it is one over the problem's own standard normal space."""
    event = account.event
    own = event.calls.order is None and event.dim == event.run.dim
    return SubspaceDensity(pool.subspace, pool.density) if own else None


def _failures(account: Account, pool: Pool, *, final: bool) -> Failures:
    """The pool's failures. Modes take time to find, so only a last estimate has any."""
    event, run = account.event, account.event.run
    rows = (pool.scores <= 0).nonzero()[: max(1000, _NUMBERS_KEPT // event.dim), 0]
    u, weights = pool.u[rows], pool.weights[rows] / pool.weights[rows].sum()
    log_weights: Tensor | None = weights.log()
    modes = None
    if final or run.remaining < 10:
        modes = group_modes(u @ pool.subspace.basis, weights)
        means = group_means(u, modes, weights)
        points = torch.stack(
            [
                _likeliest(account, pool.subspace.basis, m, u[modes == i])
                for i, m in enumerate(means)
            ]
        )
        u, log_weights, modes, *_ = with_tips(u, weights, modes, points)
    margins = None
    if isinstance(account, Values) and event.calls.order is None:
        width = event.calls.logic.width
        margins = account.margins(u)[:, :width] if width > 1 else None
    return Failures(event.calls.inputs(u), log_weights, modes, margins=margins)


def _likeliest(account: Account, basis: Tensor, mean: Tensor, samples: Tensor) -> Tensor:
    """The account's most probable failure in a mode, or else the best of the mode's samples."""
    from scipy import optimize

    best = samples[samples.norm(dim=1).argmin()]
    steps = 1e-4 * torch.cat([basis.T, -basis.T])

    def margin(z: Any) -> Any:
        return -account.margin((basis @ mean.new_tensor(z))[None]).numpy(force=True)

    def slope(z: Any) -> Any:
        ahead, behind = account.margin(basis @ mean.new_tensor(z) + steps).chunk(2)
        return ((behind - ahead) / 2e-4).numpy(force=True)

    start = (best if basis.shape[1] <= 4 else mean) @ basis
    with np.errstate(all="ignore"):
        found = optimize.minimize(
            lambda z: (z @ z / 2, z),
            start.numpy(force=True),
            jac=True,
            method="SLSQP",
            constraints={"type": "ineq", "fun": margin, "jac": slope},
            options={"maxiter": 20, "ftol": 1e-4},
        )
    point = 1.0005 * basis @ mean.new_tensor(found.x).nan_to_num()
    nearer = point.norm() < best.norm() and torch.cosine_similarity(point, mean, dim=0) > 0.7
    return point if nearer and account.margin(point[None]) < 1e-3 else best
