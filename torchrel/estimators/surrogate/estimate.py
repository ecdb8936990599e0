"""Turns the loop's state into an estimate, with its failure samples and their design points."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.estimators.surrogate.calls import Event, axes_of
from torchrel.estimators.surrogate.fit import Fit
from torchrel.estimators.surrogate.pool import Pool
from torchrel.estimators.surrogate.search import what_may_be_missed
from torchrel.estimators.surrogate.settings import SETTINGS
from torchrel.estimators.surrogate.state import State
from torchrel.numerics import draws
from torchrel.numerics.clusters import group_means, group_modes
from torchrel.numerics.tensors import norms, rows_where
from torchrel.problem.logic import Logic
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.results.error_bars import Spread
from torchrel.sampling.points import Margin

UNCHECKED = (
    "The interval rests on a surrogate that true calls have not yet checked, so it may be too "
    "narrow."
)
UNTRACED = (
    "The search met failures that the surrogate had not foreseen, and could not trace them all to "
    "known failure modes, so pf may be too low. Give the modes as a system, raise any max_calls, "
    "or set expensive=False."
)
BLURRED = (
    "No surrogate has followed this model closely. The estimate may then read low, with too narrow "
    "an interval. Allow more calls."
)
# A surrogate that has been right so far is still not trusted to a smaller CoV than this.
_LEAST_UNCHECKED_COV = 0.04
_NUMBERS_KEPT = 1_000_000
_FEWEST_KEPT = 1000
_MOST_COMPONENTS = 24
# Over this variance, and with so many true failures, those say more than the surrogate's do.
_BLURRED = 0.5
_ENOUGH_FAILURES = 100
_DIFFERENCE = 1e-4
_TAIL = 0.025


def estimate_of(state: State, *, final: bool) -> Estimate:
    """The estimate of the rounds that count, or the surrogate's own until they have enough calls.

    Design points take time to find, so only a ``final`` estimate has them.
    """
    details: dict[str, Any] = {"decisions": list(state.decisions)}
    if state.plan is None or state.pool is None:
        return Estimate(0.0, details=details)
    pf, _, size = state.corrected
    cov = state.corrected.cov
    spread = Spread.from_cov(cov, size - 1)
    warnings = []
    if pf <= 0 or size <= SETTINGS.least_correction - 1:
        pf, spread = _unchecked(state.pool)
        cov = math.sqrt(math.expm1(min(spread.above, 3) ** 2))
        warnings.append(UNCHECKED)
    elif state.suspect:
        warnings.append(BLURRED)
    if state.unexplained:
        warnings.append(UNTRACED)
    event = state.event
    if final and event.calls.rank:
        details["search"] = what_may_be_missed(event, pf)
    model = state.plan.density if state.plan.density.dim == event.run.dim == event.dim else None
    failures = _failures(state, state.pool, final=final)
    return Estimate(pf, cov, spread, state.converged, failures, model, tuple(warnings), details)


def _unchecked(pool: Pool) -> tuple[float, Spread]:
    """The surrogate's own pf, between what it is all but sure of and all that it allows."""
    pf = pool.above(0.5) + pool.missed or pool.pf
    bounds = Spread.from_bounds(pf, pool.above(1 - _TAIL), pool.above(_TAIL) + 3 * pool.missed)
    noise = math.hypot(pool.variance**0.5 / max(pool.pf, pf), _LEAST_UNCHECKED_COV)
    return pf, Spread(math.hypot(bounds.below, noise), math.hypot(bounds.above, noise))


def _failures(state: State, pool: Pool, *, final: bool) -> Failures | None:
    """Samples of failure: the pool's, or the true ones if the surrogate is blurred."""
    event = state.event
    fit = state.fit
    counted = [one for one in state.rounds[state.first_counted :] if one.weight]
    true = sum(int(one.points.failed.sum()) for one in counted)
    if counted and (fit is None or (true >= _ENOUGH_FAILURES and state.variance > _BLURRED)):
        u = torch.cat([one.points.u[one.points.failed] for one in counted])
        weights = torch.cat([one.weight * one.masses[one.points.failed] for one in counted])
        return Failures(u[:, : event.run.dim], weights.log()) if len(u) else None
    generator = draws.fixed_generator(pool.u)
    rows = rows_where(draws.uniform(generator, len(pool.u)) < pool.chances)
    width = max(event.dim, event.calls.outputs.shape[1])
    rows = rows[pool.weights[rows] > 0][: max(_FEWEST_KEPT, _NUMBERS_KEPT // width)]
    if fit is None or not len(rows):
        return None
    u = pool.u[rows]
    weights = pool.weights[rows]
    weights = weights / weights.sum()
    modes = None
    if final:
        u, weights, modes = _with_design_points(event, fit, u, weights)
    columns = event.calls.logic.width
    margins = fit.components(u)[:, :columns] if fit.components and columns > 1 else None
    return Failures(u[:, : event.run.dim], weights.log(), modes, margins=margins)


def _with_design_points(
    event: Event, fit: Fit, u: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The samples with their modes, and a weightless design point for each mode and component."""
    modes = group_modes(u, weights)
    means = group_means(u, modes, weights)
    labels = list(range(len(means)))
    points = [_design_point(event, fit.margin, means[i], u[modes == i], means) for i in labels]
    # Where modes overlap, a sample in front of its own mode's design point is another's.
    planes = torch.stack(points)
    depths = u @ normalize(planes).T - norms(planes)
    modes = depths.argmax(1).where(norms(u) < norms(planes)[modes], modes)
    for point, rows in _of_components(event, fit, u, weights):
        points.append(point)
        labels.append(int(modes[rows].bincount(weights[rows]).argmax()))
    weights = torch.cat([weights, weights.new_full((len(points),), 1e-30)])
    return (
        torch.cat([u, torch.stack(points)]),
        weights,
        torch.cat([modes, modes.new_tensor(labels)]),
    )


def _of_components(
    event: Event, fit: Fit, u: Tensor, weights: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """The most probable failure in which each component fails, and its rows among the samples."""
    named = event.calls.logic.named()
    components = fit.components
    if components is None or not 1 < len(named) <= _MOST_COMPONENTS:
        return
    margins = components(u)
    for part in named.values():

        def margin(at: Tensor, part: Logic = part) -> Tensor:
            return fit.margin(at).maximum(part.combine(components(at)))

        rows = part.combine(margins) <= 0
        if rows.any():
            mean = weights[rows] @ u[rows] / weights[rows].sum()
            yield _design_point(event, margin, mean, u[rows], mean[None]), rows


def _design_point(
    event: Event, margin: Margin, mean: Tensor, samples: Tensor, means: Tensor
) -> Tensor:
    """A mode's most probable failure on the surrogate, by SLSQP, or else its nearest sample.

    It stays on its own side of the other modes' ``means``, since one of those may lie nearer.
    """
    from scipy import optimize

    nearest = samples[norms(samples).argmin()]
    axes = axes_of(~event.calls.roles.noise)
    if len(axes) > SETTINGS.most_slopes:
        gradients = event.calls.gradients[: SETTINGS.many_outputs]
        axes = torch.linalg.qr(torch.cat([gradients, mean[None]]).T).Q.T
    steps = _DIFFERENCE * torch.cat([axes, -axes])
    sides = ((normalize(mean[None]) - normalize(means)) @ axes.T).numpy(force=True)

    def depth(z: Any) -> Any:
        return -margin(mean.new_tensor(z)[None] @ axes).numpy(force=True)

    def slope(z: Any) -> Any:
        ahead, behind = margin(mean.new_tensor(z) @ axes + steps).chunk(2)
        return ((behind - ahead) / (2 * _DIFFERENCE)).numpy(force=True)

    constraints = [
        {"type": "ineq", "fun": depth, "jac": slope},
        {"type": "ineq", "fun": lambda z: sides @ z + _DIFFERENCE**2, "jac": lambda _: sides},
    ]
    # The mean of a ring is no failure, so the nearest sample is a second start.
    for start in (mean, nearest):
        with np.errstate(all="ignore"):
            found = optimize.minimize(
                lambda z: (z @ z / 2, z),
                (axes @ start).numpy(force=True),
                jac=True,
                method="SLSQP",
                constraints=constraints,
                options={"maxiter": 20, "ftol": _DIFFERENCE},
            )
        point = 1.0005 * mean.new_tensor(found.x).nan_to_num() @ axes
        # The nearest sample may lie a little nearer, on the flank of another mode.
        near = point.norm() < nearest.norm() + 0.2
        if (
            near
            and torch.cosine_similarity(point, mean, dim=0) > 0.7
            and margin(point[None]) < 1e-3
        ):
            return point
    return nearest
