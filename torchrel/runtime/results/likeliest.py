"""The design point of some of a result's failure samples, in standard normal space."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.numerics.clusters import tip_of
from torchrel.runtime.results import scenarios
from torchrel.runtime.results.result import Result

# A method that knows a mode's most probable point adds it to the samples with no weight.
_WEIGHTLESS = 1e-20
# Under this index a mode's failures reach about to the origin.
_LIKELY = 0.5
_ENOUGH = 40
_STANDARD_ERRORS = 3.5
# Failures whose mean lies nearer than this include the inputs' medians.
_MEAN_OF_A_HALF_SPACE = math.sqrt(2 / math.pi)
_FEW = "It rests on few samples, so its values are rough. Estimate it on its own, or more closely."
_PRIOR = "Its alphas are measured from the inputs as they were before the evidence."


class Likeliest(NamedTuple):
    """A most probable failure, the direction of failure there, and why they may be wrong."""

    u: Tensor
    direction: Tensor
    doubt: str = ""


def design_point(result: Result, rows: Tensor, beta: float, *, given: bool) -> Likeliest:
    """The design point of some samples, with the items and the scenario that are commonest.

    Args:
        beta: The reliability index of those samples.
        given: Whether the result is conditional on evidence.
    """
    samples = result.samples

    def commonest(labels: Tensor) -> Tensor:
        return labels == labels[rows].bincount(samples.weights[rows] + 1e-300).argmax()

    for name in filter(result._items.get, result._items):
        rows = rows & commonest(result._items_of(name, samples.u))
    u = samples._placed()
    if result._on_off:
        states = scenarios.switched(result, result._on_off).unique(dim=0, return_inverse=True)[1]
        rows = rows & commonest(states)
        u = u * u.new_tensor([name not in result._on_off for name in result.names])
    u = u[rows]
    weights = samples.weights[rows]
    nearest = u.norm(dim=1).argmin()
    unplaced = samples.u[rows][nearest] - u[nearest]
    known = weights[nearest] < _WEIGHTLESS
    few = "" if result.cov is None or _effective(u, weights) >= _ENOUGH else _FEW
    if result._on_off:
        return _in_scenario(u, weights, unplaced, _PRIOR if given else few)
    posterior = result.details.get("posterior", {})
    if "covariance" in posterior:
        point, direction = _given(
            result, u, weights, beta, posterior["mean"], posterior["covariance"]
        )
        return Likeliest(point + unplaced, direction, few)
    if beta < _LIKELY and result.cov is not None and not given:
        guess = normalize(weights @ u, dim=0)  # such failures surround the origin, and have no tip
        direction = _fall_of_margin(result, beta * guess, guess)
        return Likeliest(beta * direction + unplaced, direction, few)
    point = u[nearest] if known or len(u) < 3 else tip_of(u, weights)
    doubt = _PRIOR if given else "" if known else few
    return Likeliest(point + unplaced, math.copysign(1, beta) * (point + unplaced), doubt)


def _in_scenario(u: Tensor, weights: Tensor, unplaced: Tensor, doubt: str) -> Likeliest:
    """The design point of the other inputs, once some outages are given."""
    mean = weights @ u / weights.sum()
    # An outage may fail whatever the other inputs are, and their mean is then only noise.
    mean = mean.where(mean.abs() > _STANDARD_ERRORS / math.sqrt(_effective(u, weights)), 0.0)
    direction = normalize(mean, dim=0)
    if mean.norm() < _MEAN_OF_A_HALF_SPACE:
        return Likeliest(unplaced, direction, doubt)
    return Likeliest(
        tip_of(u @ direction[:, None], weights) * direction + unplaced, direction, doubt
    )


def _effective(u: Tensor, weights: Tensor) -> float:
    """The number of equal samples that these are worth. A chain's repeats count once."""
    merged = u.sum(1).unique(return_inverse=True)[1].bincount(weights)
    return float(merged.sum() ** 2 / merged.square().sum())


def _given(
    result: Result, u: Tensor, weights: Tensor, beta: float, mean: Any, covariance: Any
) -> tuple[Tensor, Tensor]:
    """Evidence moves and narrows the inputs, so they are first made standard again."""
    centre = u.new_tensor(mean)
    variances, axes = torch.linalg.eigh(u.new_tensor(covariance))
    scales = variances.clamp(min=1e-12).sqrt()
    z = (u - centre) @ axes / scales
    alpha = normalize(weights @ z, dim=0)
    point = centre + axes @ (scales * (beta * alpha if beta < _LIKELY else tip_of(z, weights)))
    normal = _fall_of_margin(result, point, normalize(axes @ (alpha / scales), dim=0))
    return point, u.new_tensor(covariance).diagonal().sqrt() * normal


def _fall_of_margin(result: Result, point: Tensor, guess: Tensor) -> Tensor:
    """The normal of a plane through the calls near a point, if it bears out a guess."""
    finite = result.evaluations.g.isfinite()
    u = result.evaluations.u[finite][-5000:]
    g = result.evaluations.g[finite][-5000:]
    if len(g.unique()) < 5 * len(guess) or result._items:
        return guess
    weights = 1 / (1 + (u - point).square().sum(1, keepdim=True) / len(guess)) ** 2
    design = torch.cat([u, torch.ones_like(g[:, None])], 1)
    plane = torch.linalg.pinv(weights * design) @ (weights[:, 0] * g)
    direction = -normalize(plane[:-1], dim=0)
    return direction if direction @ guess > 0.9 else guess
