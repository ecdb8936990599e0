"""Follows up what a search has turned up: a value that is too low, a hollow, or a pole."""

from enum import Enum, auto

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.methods.auto.accounts import Account
from torchrel.methods.auto.calls import Event
from torchrel.methods.auto.frame import Frame
from torchrel.numerics import draws
from torchrel.sampling.points import Points

# Long enough to show a slope through four printed digits, and short enough to be local.
_STEP, _STEP_AT_A_POLE = 0.1, 3e-4
# Each step is a round of calls. A lead that has not arrived by then is left to the surrogate.
_PURSUIT_STEPS, _DESCENT_STEPS, _PULLING_STEPS, _POLE_STEPS = 4, 6, 5, 3
_MOST_LEADERS = 8
# A cosine and a distance. The sides of a corner lie at a wider angle from its tip.
_STRAIGHT_BEHIND, _THIN = 0.95, 3.0


class Finding(Enum):
    NOTHING = auto()
    MODE = auto()
    #: Something is there, but no slope leads to it.
    PUZZLE = auto()
    POLE = auto()


def pursue(account: Account, suspects: Points, horizon: float) -> Finding:
    """Whether points that are too low belong to a mode within the horizon.

    Each goes to where its slopes so far place the most probable failure. If the account is right
    about the margin there, the point was only a poor extrapolation.
    """
    event, points, finding = account.event, suspects, Finding.NOTHING
    spans = points.u.new_empty(len(points), event.dim, 0)
    for _ in range(_PURSUIT_STEPS):
        slopes = _gradients(event, points)
        if (flat := ~slopes.any(1)).any():
            slopes[flat] = -_causes(event, points[flat])
        if not slopes.any(1).all():
            return Finding.PUZZLE
        spans = torch.linalg.qr(torch.cat([spans, slopes[..., None]], 2)).Q
        roots = points.u - (points.g / slopes.square().sum(1)).where(~flat, 0.0)[:, None] * slopes
        roots = (spans @ (spans.mT @ roots[..., None]))[..., 0]
        # A slope taken far out misplaces the root, so the horizon is tried as well.
        targets = torch.stack([(1.02 * roots).renorm(2, 0, horizon), horizon * normalize(roots)], 1)
        guessed, scores = account.guess(targets.flatten(0, 1))
        tried = event.evaluate(targets.flatten(0, 1))
        slack = (3 * guessed / scores).abs().minimum(guessed.abs() / 2) + 0.05
        low = ((tried.g < guessed - slack) & (guessed > 0)).view(-1, 2)
        if (found := (low & tried.failed.view(-1, 2)).any(1)).any():
            finding = Finding.PUZZLE if (found & flat).any() else Finding.MODE
        going = low[:, 0] & ~found & (roots.norm(dim=1) < 1.3 * horizon)
        if finding is Finding.PUZZLE or not going.any():
            return finding
        points, spans = tried[::2][going], spans[going]
    return Finding.MODE


def follow_inwards(event: Event, frame: Frame, horizon: float) -> None:
    """In few coordinates, reach any failure in each hollow, and then each far failure's tip."""
    _descend(event, frame.axes, horizon)
    known, axes = event.known(), frame.axes
    z = known.u[known.failed] @ axes.T
    tips = z[leaders(z)]
    steps = (tips.norm(dim=1) - horizon + 2).clamp(max=3) / 2
    for _ in range(_PULLING_STEPS):
        if not (going := steps > 0.45).any():
            return
        tips, steps = tips[going], steps[going]
        inward = -normalize(tips)[:, None]
        sides = draws.normal(event.run.generator, len(tips), len(axes) - 1, len(axes))
        sides = normalize(sides - (sides * inward).sum(2, keepdim=True) * inward, dim=2)
        moves = torch.cat([inward, 0.6 * inward + sides, 0.6 * inward - sides], 1)
        tried = tips[:, None] + steps[:, None, None] * moves
        failed = event.evaluate(tried.flatten(0, 1) @ axes).failed.view(tried.shape[:2])
        z = torch.cat([z, tried[failed]])
        nearest = tried.norm(dim=2).where(failed, torch.inf).argmin(1)
        tips = tried[range(len(tips)), nearest].where(failed.any(1)[:, None], tips)
        room = (tips.norm(dim=1) - horizon + 2) / 2
        steps = steps.where(failed.any(1), steps / 2).minimum(room) * ~_behind(tips, z)


def leaders(z: Tensor) -> Tensor:
    """The rows of the failures that lie behind no other, the nearest first."""
    rows = (~_behind(z, z)).nonzero()[:, 0]
    return rows[z[rows].norm(dim=1).argsort()[:_MOST_LEADERS]]


def thin(known: Points, axes: Tensor, horizon: float) -> bool:
    """Whether a failure that matters has a safe point behind it, as in a band or an island."""
    z = known.u @ axes.T
    tips = z[known.failed][leaders(z[known.failed])]
    tips = tips[tips.norm(dim=1) < horizon, None]
    gaps = z[~known.failed] - tips
    behind = torch.cosine_similarity(gaps, tips, dim=2) > _STRAIGHT_BEHIND
    return bool((behind & (gaps.norm(dim=2) < _THIN)).any())


def _behind(points: Tensor, others: Tensor) -> Tensor:
    """Whether each point has a nearer one in about the same direction."""
    squares = others.square().sum(1)
    nearer = squares < points.square().sum(1, keepdim=True) - 1e-9
    return (nearer & (normalize(points) @ normalize(others).T > 0.8)).any(1)


def _descend(event: Event, axes: Tensor, horizon: float) -> None:
    """Follow the margin down from each hollow among the known points."""
    known = event.known()
    best = _hollows(known, known.u @ axes.T, horizon)[: 2 + len(axes)]
    slopes, reach = _gradients(event, best, axes), torch.full_like(best.g, 2.0)
    for _ in range(_DESCENT_STEPS):
        # Newton's step to 0 is far longer than the reach in a hollow that stays safe.
        newton = best.g / slopes.norm(dim=1)
        going = ~best.failed & (newton < 25 * reach) & ((best.u @ axes.T).norm(dim=1) < horizon + 2)
        if not going.any():
            return
        best, slopes, lengths = best[going], slopes[going], (1.05 * newton).minimum(reach)[going]
        u = best.u - lengths[:, None] * normalize(slopes)
        steps = _STEP * lengths.clamp(max=1)[:, None, None] * axes
        batch = torch.cat([u, (u[:, None] + steps).flatten(0, 1)])
        outputs = event.solve(batch)
        tried = event.keep(u, outputs[: len(u)])
        rises = event.margin(batch, outputs)[len(u) :].view(len(u), -1) - tried.g[:, None]
        new = (rises / steps.norm(dim=2)).nan_to_num(0.0, 0.0, 0.0) @ axes
        lower = tried.g < best.g
        best, slopes = tried.where(lower, best), new.where(lower[:, None], slopes)
        reach = lengths * torch.where(lower, 1.5, 0.35)


def pole_beside(event: Event, ends: Tensor) -> bool:
    """Whether a thin band of failure lies at a pole, on the line from the origin to one of these.

    Beside a pole the margin runs to minus infinity on one side, however high it is elsewhere. Its
    slope there is all across the band, and so shows the line to the band's most probable point.
    """
    if (found := _failure_at_pole(event, ends)) is None:
        return False
    normal = normalize(_gradients(event, found, step=_STEP_AT_A_POLE))
    _failure_at_pole(event, (found.u * normal).sum() * normal)
    return True


def _failure_at_pole(event: Event, ends: Tensor) -> Points | None:
    t = torch.linspace(0, 1.2, 9, dtype=ends.dtype, device=ends.device).expand(len(ends), -1)
    g = event.evaluate((t[..., None] * ends[:, None]).flatten(0, 1)).g.view(t.shape)
    for _ in range(_POLE_STEPS):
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
    if not ((g > 0) & g.isfinite()).all():
        return None
    powers = torch.linalg.vander(t, N=5)
    # With g = quadratic + residue / (t - pole), g t is linear in the pole and a cubic.
    rational = torch.cat([g[:, None], powers[:, :4]], 1)
    fitted = torch.linalg.pinv(rational) @ (g * t)
    pole = fitted[0]
    misfit = ((rational @ fitted - g * t) / (t - pole)).norm()
    smooth = (powers @ (torch.linalg.pinv(powers) @ g) - g).norm()
    if not (0 < pole < t.max() and smooth > 5 * misfit and smooth > 1e-3 * g.median()):
        return None
    residue: Tensor = fitted[1:] @ pole ** torch.arange(4, device=t.device)
    offsets = residue / g.median() * t.new_tensor([0.7, 0.2, -0.3])
    return offsets.neg().add(pole)


def _gradients(
    event: Event, points: Points, axes: Tensor | None = None, step: float = _STEP
) -> Tensor:
    """``(n, dim)``, along some orthonormal axes or all. An infinite margin has no slope."""
    if axes is None:
        axes = torch.eye(event.dim, dtype=points.u.dtype, device=points.u.device)
    u = (points.u[:, None] + step * axes).flatten(0, 1)
    if not len(u):
        return points.u
    rises = event.probe(u).view(len(points), -1) - points.g[:, None]
    return (rises / step).nan_to_num(0.0, 0.0, 0.0) @ axes


def _causes(event: Event, points: Points) -> Tensor:
    """Each failure with only the coordinates that it needs: those whose median makes it safe."""
    others = 1 - torch.eye(event.dim, dtype=points.u.dtype, device=points.u.device)
    u = (points.u[:, None] * others).flatten(0, 1)
    safe = event.probe(u).view(points.u.shape) > 0
    return points.u * (safe & points.failed[:, None])


def _hollows(points: Points, z: Tensor, horizon: float) -> Points:
    """The safe points with no lower neighbour, the lowest first."""
    neighbours = torch.cdist(z, z).topk(min(3 + 2 * z.shape[1], len(z)), largest=False).indices
    lowest = (points.g[:, None] < points.g[neighbours[:, 1:]]).all(1) & ~points.failed
    lowest &= z.norm(dim=1) < horizon + 2
    return points[lowest][points.g[lowest].argsort(stable=True)]
