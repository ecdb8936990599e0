"""A pole, where the margin runs to minus infinity in a thin band: how to find one and learn it."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.estimators.surrogate.calls import Event
from torchrel.niching.steppers import Ask, Steps
from torchrel.numerics import draws
from torchrel.sampling.points import Points

# A point beside a pole is guessed wrong by at least this share of a margin.
_LEAST_ERROR = 0.002
# A pole and the values beside it have three unknowns for each coordinate.
_POINTS_A_COORDINATE, _MOST_COORDINATES = 6, 30
_LINES, _STEPS, _SHORT_STEP = 3, 3, 3e-4


def look(
    event: Event, points: Points, errors: Tensor, found: Callable[[Tensor], None]
) -> Steps[None]:
    """On the lines from the origin to the calls that were guessed worst."""
    calls = event.calls
    # A pole is hard to see inside a known mode, so safe points come first.
    order = (errors - 1e9 * points.failed).argsort(descending=True)
    ends = points.u[order[errors[order] > _LEAST_ERROR][: _LINES - (calls.rank > 5)]]
    if calls.pole is not None or not len(ends) or (first := (yield from _failure(ends))) is None:
        return
    # The slope beside it is all across the band, and so shows the line to its likeliest point.
    moved = yield Ask(first.u + _SHORT_STEP * calls.slopes.every, probe=True)
    normal = normalize((moved.g - first.g).nan_to_num(0.0, 0.0, 0.0)[None] @ calls.slopes.every)
    tip = (yield from _failure((first.u * normal).sum() * normal)) or first
    if tip is not first and calls.rank <= _MOST_COORDINATES and calls.outputs.shape[1] == 1:
        size, generator = _POINTS_A_COORDINATE * (calls.rank + 1), event.run.generator
        along = 1.3 * draws.normal(generator, size, event.dim)
        along += (0.15 * draws.normal(generator, size, 1) - along @ normal.T) * normal
        yield Ask(u := tip.u + along)
        calls.pole = u, event.physical(u), along @ normal.T
    found(tip.u)


def _failure(ends: Tensor) -> Steps[Points | None]:
    t = torch.linspace(0.15, 1.35, 8, dtype=ends.dtype, device=ends.device).expand(len(ends), -1)
    g = (yield Ask((t[..., None] * ends[:, None]).flatten(0, 1))).g.view(t.shape)
    for _ in range(_STEPS):
        guesses = [_failing_side(*line) for line in zip(t, g, strict=True)]
        if not (rows := [i for i, guess in enumerate(guesses) if guess is not None]):
            return None
        more, ends = torch.stack([guess for guess in guesses if guess is not None]), ends[rows]
        tried = yield Ask((more[..., None] * ends[:, None]).flatten(0, 1))
        if tried.failed.any():
            return tried[tried.failed][:1]
        t, g = torch.cat([t[rows], more], 1), torch.cat([g[rows], tried.g.view(more.shape)], 1)
    return None


def _failing_side(t: Tensor, g: Tensor) -> Tensor | None:
    """Places just inside a pole, if one explains a line far better than a polynomial does."""
    if not g.isfinite().all():
        return None
    powers = torch.linalg.vander(t, N=5)
    # With g = quadratic + residue / (t - pole), g t is linear in the pole and a cubic.
    rational = torch.cat([g[:, None], powers[:, :4]], 1)
    fitted = torch.linalg.pinv(rational) @ (g * t)
    pole = fitted[0]
    misfit = ((rational @ fitted - g * t) / (t - pole)).norm()
    smooth = (powers @ (torch.linalg.pinv(powers) @ g) - g).norm()
    # With no safe point beyond it, a failure there would belong to a known mode.
    inside = pole > 0 and (g[t > pole] > 0).any()
    if not (inside and smooth > 5 * misfit and smooth > 1e-3 * g.median()):
        return None
    residue: Tensor = fitted[1:] @ pole ** torch.arange(4, device=t.device)
    offsets = residue / g.median() * t.new_tensor([0.7, 0.2, -0.3])
    return offsets.neg().add(pole)
