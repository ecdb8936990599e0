"""Follows up what a search has turned up: a value that is too low, a corner, or a hollow."""

from enum import Enum, auto

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.methods.auto.accounts import Account, Values
from torchrel.methods.auto.calls import Event
from torchrel.methods.auto.frame import Frame
from torchrel.numerics import draws
from torchrel.numerics.half_spaces import nearest_in_all
from torchrel.sampling.points import Points

# Long enough to show a slope through four printed digits, and short enough to be local.
_STEP = 0.1
# Each step is a round of calls. A lead that has not arrived by then is left to the surrogate.
_PURSUIT_STEPS, _DESCENT_STEPS, _PULLING_STEPS, _MOST_FACES = 4, 6, 5, 4
# Where points are tried between a corner's supposed tip and a failure in it.
_SHARES_OF_THE_WAY = (0.0, 0.1, 0.25, 0.45, 0.7)
# A point this much further out than a tip is safely inside its region.
_PAST = 1.15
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
        slopes = gradients(event, points)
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
        blocked = (points.failed & ~flat & ~low[:, 0]).nonzero()[:1, 0]
        if finding is Finding.NOTHING and len(blocked):
            cornered = _in_a_corner(account, points[blocked], slopes[blocked], horizon)
            finding = Finding.MODE if cornered else finding
        going = low[:, 0] & ~found & (roots.norm(dim=1) < 1.3 * horizon)
        if finding is Finding.PUZZLE or not going.any():
            return finding
        points, spans = tried[::2][going], spans[going]
    return Finding.MODE


def _in_a_corner(account: Account, point: Points, slope: Tensor, horizon: float) -> bool:
    """Whether a failure is behind several faces, which meet at a new tip within the horizon.

    No part of a convex region is nearer than the point where some of its tangent planes meet.
    """
    event, normals, heights = account.event, slope[:0], point.g[:0]
    for _ in range(_MOST_FACES):
        normals = torch.cat([normals, normal := -normalize(slope)])
        heights = torch.cat([heights, (normal * point.u).sum(1) + point.g / slope.norm()])
        tip = nearest_in_all(normals, heights)
        if tip is None or tip.norm() > horizon or account.margin(_PAST * tip[None]) <= 0:
            return False
        shares = tip.new_tensor(_SHARES_OF_THE_WAY)[:, None]
        line = Points.cat([event.evaluate((_PAST * tip).lerp(point.u, shares)), point])
        if line.failed[0]:
            return True
        point = line[line.failed][:1]
        if not (slope := gradients(event, point)).any():
            break
    return bool(point.u.norm() < _PAST * horizon)


def in_a_hollow(account: Values, horizon: float) -> bool:
    """Whether the margin falls to failure in a hollow that the account has smoothed over."""
    event, axes, basis = account.event, account.frame.axes, account.frame.subspace.basis.T
    if not len(hollows := _hollows(event, basis, horizon)):
        return False
    # Most only lack a lower neighbour, and the account's own slope leads on down from them.
    steps = (hollows.u[:, None] + _STEP * basis).flatten(0, 1)
    here = account.margin(hollows.u)[:, None]
    slopes = (account.margin(steps).view(len(here), -1) - here) / _STEP
    newton = (here * slopes / slopes.square().sum(1, keepdim=True)).nan_to_num(0.0, 0.0, 0.0)
    apart = account.margin(hollows.u - newton.renorm(2, 0, horizon) @ basis) > here[:, 0] / 3
    apart &= account.from_the_pole(hollows.u)[:, 0].abs() > 2
    reached = _descend(event, axes, hollows[apart][:2], horizon)
    reached = reached[(reached @ axes.T).norm(dim=1) < horizon + 2]
    return bool(len(reached) and (account.guess(reached).score > 1).any())


def follow_inwards(event: Event, frame: Frame, horizon: float) -> None:
    """In few coordinates, reach any failure in each hollow, and then each far failure's tip."""
    _descend(event, frame.axes, _hollows(event, frame.axes, horizon)[: 2 + frame.rank], horizon)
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


def thin(event: Event, axes: Tensor, horizon: float, *, ask: bool = False) -> bool:
    """Whether a failure that matters has a safe point behind it, as in a band or an island.

    With ``ask``, a call goes behind each one that has nothing there, unlike a mode that was learnt.
    """
    known = event.known()
    z = known.u @ axes.T
    tips = z[known.failed][leaders(z[known.failed])]
    # A band is mostly hit well to the side of its likeliest point.
    tips = tips[tips.norm(dim=1) < horizon + 2 * ask]
    gaps = z - tips[:, None]
    if ask:
        deeper = ((gaps * normalize(tips)[:, None]).sum(2) > 0.3) & (gaps.norm(dim=2) < 1.5)
        lone = tips[~(deeper & known.failed).any(1)]
        return not event.evaluate((lone + normalize(lone)) @ axes).failed.all()
    behind = torch.cosine_similarity(gaps, tips[:, None], dim=2) > _STRAIGHT_BEHIND
    return bool((behind & (gaps.norm(dim=2) < _THIN) & ~known.failed).any())


def _behind(points: Tensor, others: Tensor) -> Tensor:
    """Whether each point has a nearer one in about the same direction."""
    squares = others.square().sum(1)
    nearer = squares < points.square().sum(1, keepdim=True) - 1e-9
    return (nearer & (normalize(points) @ normalize(others).T > 0.8)).any(1)


def _descend(event: Event, axes: Tensor, best: Points, horizon: float) -> Tensor:
    """The failures reached by following the margin down from some points."""
    reached = [best.u[:0]]
    slopes, reach = gradients(event, best, axes), torch.full_like(best.g, 2.0)
    for _ in range(_DESCENT_STEPS):
        # Newton's step to 0 is far longer than the reach in a hollow that stays safe.
        newton = best.g / slopes.norm(dim=1)
        going = ~best.failed & (newton < 25 * reach) & ((best.u @ axes.T).norm(dim=1) < horizon + 2)
        if not going.any():
            break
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
        reached.append(tried.u[tried.failed])
    return torch.cat(reached)


def gradients(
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


def _hollows(event: Event, axes: Tensor, horizon: float) -> Points:
    """The safe points with no lower neighbour, the lowest first."""
    points = event.known()
    z = points.u @ axes.T
    neighbours = torch.cdist(z, z).topk(min(3 + 2 * len(axes), len(z)), largest=False).indices
    lowest = (points.g[:, None] < points.g[neighbours[:, 1:]]).all(1) & ~points.failed
    lowest &= z.norm(dim=1) < horizon + 2
    return points[lowest][points.g[lowest].argsort(stable=True)]
