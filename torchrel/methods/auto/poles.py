"""Finds the thin band of failure beside a pole, where the margin runs to minus infinity."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.methods.auto.accounts import Values
from torchrel.methods.auto.calls import Event
from torchrel.methods.auto.frame import Frame
from torchrel.methods.auto.leads import gradients
from torchrel.models.surrogates.pole import Pole
from torchrel.numerics import draws
from torchrel.sampling.points import Points

# A point beside a pole is guessed wrong by the second share of a margin. Where directions are
# missing all points are, and it must be so many times worse than most.
_ODD, _LEAST_ERROR = 20, 0.002
# Nearer than this to a known pole, a point belongs to it.
_APART = 0.5
# A pole and the values beside it have three unknowns for each coordinate.
_POINTS_A_COORDINATE = 6
_LINES, _STEPS, _SHORT_STEP = 2, 3, 3e-4


def find_pole(account: Values) -> Points | None:
    """A new failure at one, on the line from the origin to a call that others do not explain."""
    event, (points, guessed) = account.event, account.held_out()
    errors = ((guessed - points.g) / points.g.abs().clamp(min=1)).abs()
    odd = errors > max(_LEAST_ERROR, 0.0 if account.frame.exact else _ODD * float(errors.median()))
    odd &= account.from_the_pole(points.u)[:, 0].abs() > _APART
    # A pole is hard to see inside a known mode, so safe points come first.
    points = points[odd][errors[odd].argsort(descending=True)]
    ends = points.u[points.failed.byte().argsort(stable=True)[: _LINES + account.frame.few]]
    if not len(ends) or (found := _failure_at_pole(event, ends)) is None:
        return None
    return found if account.from_the_pole(found.u).abs() > _APART else None


def trace(event: Event, frame: Frame, found: Points) -> Pole | None:
    """Make calls along a pole, around its likeliest point. Returns it if a surrogate can learn it.

    The slope beside it is all across the band, and so shows the line to that point.
    """
    normal = normalize(gradients(event, found, frame.axes if frame.exact else None, _SHORT_STEP))
    foot = (found.u * normal).sum() * normal
    nearest = _failure_at_pole(event, foot)
    if nearest is None or not frame.exact or event.calls.outputs.shape[1] > 1:
        return None
    size = event.run.affordable(_POINTS_A_COORDINATE * (frame.rank + 1))
    along = 1.3 * draws.normal(event.run.generator, size, event.dim)
    along += (0.15 * draws.normal(event.run.generator, size, 1) - along @ normal.T) * normal
    # The surrogate's coordinates may be stretched, so the plane is fitted to them.
    u = event.evaluate(nearest.u + along).u
    return Pole(frame.sites_of(event, u).coordinates, along @ normal.T)


def _failure_at_pole(event: Event, ends: Tensor) -> Points | None:
    t = torch.linspace(0.15, 1.35, 8, dtype=ends.dtype, device=ends.device).expand(len(ends), -1)
    g = event.evaluate((t[..., None] * ends[:, None]).flatten(0, 1)).g.view(t.shape)
    for _ in range(_STEPS):
        guesses = [_failing_side(*line) for line in zip(t, g, strict=True)]
        if not (rows := [i for i, guess in enumerate(guesses) if guess is not None]):
            return None
        more, ends = torch.stack([guess for guess in guesses if guess is not None]), ends[rows]
        tried = event.evaluate((more[..., None] * ends[:, None]).flatten(0, 1))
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
