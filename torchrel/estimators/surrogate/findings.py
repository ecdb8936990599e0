"""Turns a plan and its checks into an estimate, with its modes and their most probable points."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.estimators.surrogate.calls import Event
from torchrel.estimators.surrogate.check import Tally
from torchrel.estimators.surrogate.cover import spanning
from torchrel.estimators.surrogate.fit import Fit, Guess
from torchrel.estimators.surrogate.plan import Plan
from torchrel.niching.wide import what_may_be_missed
from torchrel.numerics import draws
from torchrel.numerics.clusters import group_means, group_modes
from torchrel.problem.logic import Logic
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.results.error_bars import Spread

UNCHECKED = (
    "The interval rests on a surrogate that true calls have not yet checked, so it may be too "
    "narrow."
)
_NUMBERS_KEPT, _MOST_COMPONENTS = 1_000_000, 24
# A surrogate that has been right so far is still not trusted to better than this.
_LEAST_UNCHECKED_COV = 0.04
# A surrogate in doubt over more than this share of pf says less of the failures than true calls do.
_BLURRED = 0.5
# How much nearer than a mode's own tip a neighbour's failures may come, within its sector.
_OVERLAP = 0.2


def estimate(event: Event, fit: Fit | None, plan: Plan, tally: Tally, *, final: bool) -> Estimate:
    """The checks', or the surrogate's own for as long as that is the sharper."""
    pf, cov, spread, warnings = tally.pf, tally.cov, tally.spread, tuple[str, ...]()
    if (own := plan.above(0.5) + plan.missed) > 0 and not (final and cov < 0.1):
        bounds = Spread.from_bounds(own, plan.above(0.975), plan.above(0.025) + 3 * plan.missed)
        noise = math.hypot(plan.pool_variance**0.5 / max(plan.pf, own), _LEAST_UNCHECKED_COV)
        sides = Spread(math.hypot(bounds.below, noise), math.hypot(bounds.above, noise))
        if (own_cov := math.sqrt(math.expm1(min(sides.above, 3.0) ** 2))) < cov:
            pf, cov, spread, warnings = own, own_cov, sides, (UNCHECKED,)
    if pf <= 0:
        return Estimate(0.0)
    failures = _failures(event, fit, plan, tally, final)
    inputs = event.calls.slopes.inputs
    model = plan.density if event.dim == event.run.dim else None
    details = (
        {"search": what_may_be_missed(event.known(), inputs, pf)} if final and inputs.any() else {}
    )
    return Estimate(pf, cov, spread, False, failures, model, warnings, details)


def _failures(
    event: Event, fit: Fit | None, plan: Plan, tally: Tally, final: bool
) -> Failures | None:
    """The pool's, or the true ones. Modes take time to find, so only a last estimate has any."""
    pool, generator = plan.pool, torch.Generator(event.run.device).manual_seed(0)
    pairs = [
        (share, c) for share, c in zip(tally.shares, tally.checks, strict=True) if share > 0.01
    ]
    true = sum(int(check.points.failed.sum()) for _, check in pairs)
    if blurred := true >= 100 and plan.doubt + 2 * plan.missed > _BLURRED * tally.pf:
        u = torch.cat([check.points.u[check.points.failed] for _, check in pairs])
        weights = torch.cat([share * check.sizes[check.points.failed] for share, check in pairs])
        weights = weights.clamp(max=0.05 * tally.pf)
    else:
        rows = (draws.uniform(generator, len(pool.u)) < pool.chances).nonzero()[:, 0]
        rows = rows[: max(1000, _NUMBERS_KEPT // event.dim)]
        u, weights = pool.u[rows], pool.weights[rows]
    if not len(u):
        return None
    weights, modes = weights / weights.sum(), None
    if final and fit is not None and not blurred:
        modes = group_modes(u, weights)
        means = group_means(u, modes, weights)
        tips = [_likeliest(event, fit, mean, u[modes == i], means) for i, mean in enumerate(means)]
        labels, planes = modes.unique().tolist(), torch.stack(tips)
        # Where modes overlap, a sample in front of one's tip is another's.
        depths = u @ normalize(planes).T - planes.norm(dim=1)
        modes = depths.argmax(1).where(u.norm(dim=1) < planes.norm(dim=1)[modes], modes)
        for tip, rows in _of_components(event, fit, u, weights):
            tips.append(tip)
            labels.append(int(modes[rows].bincount(weights[rows]).argmax()))
        # A mode's or a component's most probable point weighs nothing, but is its nearest sample.
        u, modes = torch.cat([u, torch.stack(tips)]), torch.cat([modes, modes.new_tensor(labels)])
        weights = torch.cat([weights, weights.new_full((len(tips),), 1e-30)])
    width = event.calls.logic.width
    margins = fit.guess(u).margins if fit is not None and width > 1 and not blurred else None
    margins = None if margins is None else margins[:, :width]
    return Failures(u[:, : event.run.dim], weights.log(), modes, margins=margins)


def _of_components(
    event: Event, fit: Fit, u: Tensor, weights: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """The most probable failure in which each component fails, and its rows among the samples."""
    named = event.calls.logic.named()
    if not 1 < len(named) <= _MOST_COMPONENTS or (margins := fit.guess(u).margins) is None:
        return
    for part in named.values():

        def guess(at: Tensor, part: Logic = part) -> Guess:
            whole = fit.guess(at)
            assert whole.margins is not None
            return whole._replace(margin=whole.margin.maximum(part.combine(whole.margins)))

        if (rows := part.combine(margins) <= 0).any():
            mean = weights[rows] @ u[rows] / weights[rows].sum()
            tip = _likeliest(event, replace(fit, guess=guess), mean, u[rows], mean[None])
            if tip.norm() < u[rows].norm(dim=1).min() - 1e-9:
                yield tip, rows


def _likeliest(event: Event, fit: Fit, mean: Tensor, samples: Tensor, means: Tensor) -> Tensor:
    """The surrogate's most probable failure in a mode, or else the best of the mode's samples.

    It stays on its own side of the other modes' ``means``, since one of them may lie nearer.
    """
    from scipy import optimize

    best, axes = samples[samples.norm(dim=1).argmin()], torch.ones_like(mean).diag()
    if event.dim > 60:
        few = fit.directions[(fit.directions @ mean).abs().argsort()[-12:]]
        axes = spanning(torch.cat([few, mean[None]]), event.calls.slopes.free)
    steps = 1e-4 * torch.cat([axes, -axes])

    sides = ((normalize(mean[None]) - normalize(means)) @ axes.T).numpy(force=True)
    apart = {"type": "ineq", "fun": lambda z: sides @ z + 1e-9, "jac": lambda _: sides}

    def margin(z: Any) -> Any:
        return -fit.margin(mean.new_tensor(z)[None] @ axes).numpy(force=True)

    def slope(z: Any) -> Any:
        ahead, behind = fit.margin(mean.new_tensor(z) @ axes + steps).chunk(2)
        return ((behind - ahead) / 2e-4).numpy(force=True)

    # The best sample may be on another mode's flank, and the mean of a ring is no failure.
    for start, slack in ((mean, _OVERLAP * (len(means) > 1)), (best, 0.0))[: 1 + (event.dim <= 4)]:
        with np.errstate(all="ignore"):
            found = optimize.minimize(
                lambda z: (z @ z / 2, z),
                (axes @ start).numpy(force=True),
                jac=True,
                method="SLSQP",
                constraints=[{"type": "ineq", "fun": margin, "jac": slope}, apart],
                options={"maxiter": 20, "ftol": 1e-4},
            )
        point = 1.0005 * mean.new_tensor(found.x).nan_to_num() @ axes
        near = (
            point.norm() < best.norm() + slack and torch.cosine_similarity(point, mean, dim=0) > 0.7
        )
        if near and fit.margin(point[None]) < 1e-3:
            return point
    return best
