"""Where the limit state lies between two points, and which way it faces there."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize

from torchrel.models.classifiers.svm import LinearSVM
from torchrel.numerics import draws
from torchrel.sampling.differences import forward_differences
from torchrel.sampling.points import Margin, Points

_HALVINGS = 10
_STEP = 2e-3
_PROBE_SPREAD, _PROBE_STAGES = 0.3, 6


class Crossing(NamedTuple):
    """Close pairs of points on either side of the limit state."""

    failed: Points
    safe: Points


def bisect(margin: Margin, failed: Points, safe: Points) -> Crossing:
    for _ in range(_HALVINGS):
        middle = Points.at((failed.u + safe.u) / 2, margin)
        failed, safe = middle.where(middle.failed, failed), safe.where(middle.failed, middle)
    return Crossing(failed, safe)


def gradients(margin: Margin, points: Points) -> Tensor:
    """``(n, dim)``. An infinite margin has no slope."""
    return forward_differences(margin, points, _STEP).nan_to_num(0.0, 0.0, 0.0)


def sloping(margin: Margin, points: Points, generator: Generator) -> Tensor:
    """Where the margin is neither flat nor noisy, so that a gradient is worth its cost."""
    step = _STEP * draws.directions(generator, *points.u.shape)
    behind, ahead = margin(torch.cat([points.u - step, points.u + step])).chunk(2)
    return (behind + ahead - 2 * points.g).abs() < 0.2 * (ahead - behind).abs()


def normals(margin: Margin, crossing: Crossing, generator: Generator) -> Tensor:
    """Unit normals ``(n, dim)`` of the limit state, pointing into the failure region.

    A gradient is the cheap way, but beside a jump it may have nothing to do with the limit state.
    There it must show that it tells failure from safety, or else labels give the normal.
    """
    failed, safe = crossing
    slopes, usable = torch.zeros_like(safe.u), sloping(margin, safe, generator)
    slopes[usable] = gradients(margin, safe[usable])
    # With no jump, the slope carries the margin from the safe end down to 0.
    trusted = usable & (safe.g + 2 * (slopes * (failed.u - safe.u)).sum(1) <= 0)
    found, doubted = normalize(-slopes, dim=1), usable & ~trusted
    trusted[doubted] = _separates(margin, crossing, found, doubted, generator)
    if not trusted.all():
        found[~trusted] = _probed(margin, crossing.failed.u[~trusted], generator)
    return found


def _separates(
    margin: Margin, crossing: Crossing, found: Tensor, rows: Tensor, generator: Generator
) -> Tensor:
    """Whether both ends of a crossing keep their labels when they slide along a supposed plane."""
    normal, failed, safe = (
        found[rows, None],
        crossing.failed.u[rows, None],
        crossing.safe.u[rows, None],
    )
    gap = (failed - safe).norm(dim=2, keepdim=True)
    slides = 3 * gap * draws.normal(generator, len(normal), 4, found.shape[1])
    slides -= (slides * normal).sum(2, keepdim=True) * normal
    ends = torch.stack([failed + gap * normal / 2 + slides, safe - gap * normal / 2 + slides])
    fails = margin(ends.flatten(0, 2)).view(ends.shape[:3]) <= 0
    return (fails[0] & ~fails[1]).all(1)


def _probed(margin: Margin, centres: Tensor, generator: Generator) -> Tensor:
    """Normals from labels alone, by a linear classifier on probes around each centre.

    Each stage presses its probes closer to the last stage's plane, where their labels say the most.
    """
    n, dim = centres.shape
    offsets, labels = centres.new_empty(n, 0, dim), centres.new_empty(n, 0, dtype=torch.bool)
    found, heights = torch.zeros_like(centres), centres.new_zeros(n, 1, 1)
    for stage in range(_PROBE_STAGES):
        probes = draws.normal(generator, n, dim + 2, dim)
        along = probes @ found[..., None]
        probes += ((0.6**stage - 1) * along + heights) * found[:, None]
        failed = margin((centres[:, None] + _PROBE_SPREAD * probes).flatten(0, 1)).view(n, -1) <= 0
        offsets, labels = torch.cat([offsets, probes], 1), torch.cat([labels, failed], 1)
        for i in range(n):
            if labels[i].any() and not labels[i].all():
                plane = LinearSVM(penalty=3.0).fit(offsets[i], labels[i])
                length = plane.slope.norm().clamp(min=1e-300)
                found[i], heights[i] = (
                    plane.slope / length,
                    (-plane.intercept / length).clamp(-2, 2),
                )
    return found
