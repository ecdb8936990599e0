"""Turns far-flung failures into one well-placed density for each mode.

A failure found far out is improbable in every coordinate, but only a few make it fail: those along
the faces of the region. Dropping the others brings it in to where its mode's probability is.
"""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize

from torchrel.models.densities.local import Ellipsoids
from torchrel.niching.boundary import bisect, normals
from torchrel.niching.hill_valley import basin_of, no_ridge
from torchrel.niching.wide_search import Search
from torchrel.numerics import draws
from torchrel.sampling.chains import Walker, below
from torchrel.sampling.kernels import PCN
from torchrel.sampling.points import Points

_ANCHORS_A_WAVE = 6
_FACES = 5
_CLEARANCE = 0.4
_SETTLING_STEPS = 20


@dataclass(frozen=True)
class Anchors:
    """Failure points, projectors ``(n, dim, dim)`` onto their faces, and the room along those."""

    points: Points
    spans: Tensor
    room: Tensor

    def __getitem__(self, rows: Tensor) -> "Anchors":
        return Anchors(self.points[rows], self.spans[rows], self.room[rows])

    def __add__(self, other: "Anchors") -> "Anchors":
        spans, room = torch.cat([self.spans, other.spans]), torch.cat([self.room, other.room])
        return Anchors(Points.cat([self.points, other.points]), spans, room)

    def density(self) -> Ellipsoids:
        """Normal densities that are narrow along the faces, and like the inputs' across them."""
        along, axes = torch.linalg.eigh(self.spans)
        squares = self.points.u.square().sum(1)
        shares = (-squares / 10).softmax(0) + 0.2 / len(squares)
        # The room is only roughly known, so each anchor gets two widths.
        spreads = torch.cat([(times * self.room).where(along > 0.5, 1.0) for times in (0.8, 2)])
        centres = self.points.u.repeat(2, 1)
        return Ellipsoids.at(centres, axes.repeat(2, 1, 1), spreads, shares.repeat(2))


def find_anchors(search: Search, failures: Points, waves: int) -> Anchors:
    """Anchors until each failure is in the basin of one, with no ridge between."""
    waiting = failures
    found: list[Anchors] = []
    while len(waiting) and len(found) < waves:
        chosen = _far_apart(waiting.u, _ANCHORS_A_WAVE if found else 2)
        found.append(_distinct(search, pull_in(search, waiting[chosen])))
        waiting = waiting[~chosen]
        waiting = waiting[basin_of(search.margin, waiting, found[-1].points) < 0]
    return sum(found[1:], found[0])


def pull_in(search: Search, failures: Points) -> Anchors:
    """Project each failure onto its faces, and let a chain settle along them."""
    none = failures.u.new_zeros(len(failures), search.dim, search.dim)
    # Far out a face may be mistaken, and would hold its point there. So that pass's are forgotten.
    points, spans = _add_faces(search, failures, none, 0.0)[0], none
    scales = none.new_full((len(none), 1), 0.3)
    rows = torch.arange(len(none), device=none.device)
    # An island has further faces, which only a step to the side shows.
    for noise in (0.0, 0.7):
        points, spans = _add_faces(search, points, spans, noise)
        walker = Walker(lambda u: search.keep(u).g, _AlongFaces(spans), search.generator)
        chains = walker.run(points, below(0.0), _SETTLING_STEPS, scales)
        settled, scales = chains.states[_SETTLING_STEPS // 2 :], chains.scale
        points = settled[settled.g.argmin(0), rows]
    return Anchors(points, spans, scales.clamp(max=0.35))


def _add_faces(
    search: Search, points: Points, spans: Tensor, noise: float
) -> tuple[Points, Tensor]:
    """Add faces until each point still fails with its other coordinates replaced by noise.

    With no noise each point also moves in, up to one face after another.
    """
    points, spans = Points(points.u.clone(), points.g.clone()), spans.clone()
    rows = torch.arange(len(points), device=spans.device)

    def move(rows: Tensor, to: Points) -> None:
        if not noise:
            points.u[rows[to.failed]], points.g[rows[to.failed]] = to.u[to.failed], to.g[to.failed]

    for _ in range(_FACES):
        others = noise * draws.normal(search.generator, len(rows), 3 if noise else 1, search.dim)
        trials = search.keep((others + (points.u[rows, None] - others) @ spans[rows]).flatten(0, 1))
        safest = trials.g.view(len(rows), -1).argmax(1)
        targets = trials[safest + others.shape[1] * torch.arange(len(rows), device=rows.device)]
        move(rows, targets)
        if not len(rows := rows[~targets.failed]):
            break
        start, targets = points[rows], targets[~targets.failed]
        crossing = bisect(search.margin, start, targets)
        faces = normals(search.margin, crossing, search.generator)[..., None]
        faces = faces - spans[rows] @ faces
        # A face that is known already adds nothing, so take the way to the target instead.
        missing = (start.u - targets.u)[..., None]
        faces = normalize(faces.where(faces.norm(dim=1, keepdim=True) > 0.05, missing), dim=1)
        spans[rows] += faces @ faces.mT
        # Stop a little short of the face, since its normal is not exact.
        back = (start.u - crossing.failed.u).renorm(2, 0, _CLEARANCE)
        move(rows, search.keep(crossing.failed.u + back))
    return points, spans


class _AlongFaces(PCN):
    def __init__(self, spans: Tensor) -> None:
        super().__init__()
        self.spans = spans

    def propose(self, u: Tensor, scale: float | Tensor, generator: Generator) -> Tensor:
        return u + (self.spans @ (super().propose(u, scale, generator) - u)[..., None])[..., 0]


def _distinct(search: Search, anchors: Anchors) -> Anchors:
    """Without those that lie close behind a more probable one, with no ridge between."""
    anchors = anchors[anchors.points.u.norm(dim=1).argsort()]
    points = anchors.points
    later, earlier = (torch.cdist(points.u, points.u) < 1).tril(-1).nonzero().T
    kept = torch.ones_like(points.failed)
    kept[later[no_ridge(search.margin, points[later], points[earlier])]] = False
    return anchors[kept]


def _far_apart(u: Tensor, most: int) -> Tensor:
    """A mask of the first point, and the next few that lie in other directions from the origin."""
    directions = normalize(u, dim=1)
    chosen = torch.zeros(len(u), dtype=torch.bool, device=u.device)
    free = ~chosen
    while free.any() and chosen.sum() < most:
        index = free.nonzero()[0, 0]
        free &= directions @ directions[index] < 0.4
        chosen[index], free[index] = True, False
    return chosen
