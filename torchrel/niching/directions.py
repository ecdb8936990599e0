"""Finds the directions on which a model in many dimensions depends.

Where the margin has a slope across the directions found so far, its gradient is a new one. Where it
has none to go by, a failure is compared with its replica, which has the same coordinates in those
directions and random ones in all others. If the replica is safe, a direction lies between the two.
"""

from dataclasses import dataclass, field
from itertools import count

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize

from torchrel.models.densities.subspace import Subspace
from torchrel.niching.boundary import bisect, gradients, normals, sloping
from torchrel.numerics import draws
from torchrel.numerics.regression import rank_scores, slopes
from torchrel.sampling.points import Margin, Points

_MOST_DIRECTIONS = 20
# The calls that gradients at safe points may take in all.
_MOST_SPENT_ON_VALUES = 12_000
_WITNESSES = 48
_STEP = 1e-3
# Directions from labels are a little off, so a replica may need to lie this much further out.
_STRETCH = 1.2
# A direction is new if this much of it lies outside the known ones.
_LEAST_NOVELTY = 0.01
_STEEP = 0.5
# Paid-for directions that may turn out to hold nothing new, before the rest is put down to error.
_STRIKES = 2


@dataclass
class Directions:
    """A growing orthonormal basis ``(dim, k)``.

    ``diffuse`` means that no few directions tell the whole story: many inputs act together.
    """

    margin: Margin
    generator: Generator
    basis: Tensor
    diffuse: bool = False
    _added: list[Tensor] = field(default_factory=list)
    _spent_on_values: int = 0

    @property
    def subspace(self) -> Subspace:
        return Subspace(self.basis, radial=self.diffuse)

    @property
    def full(self) -> bool:
        return self.basis.shape[1] >= min(_MOST_DIRECTIONS, len(self.basis) - 2)

    def add(self, direction: Tensor) -> bool:
        """Whether the direction was new."""
        novel = self.subspace.across(direction := normalize(direction, dim=0))
        if self.full or not novel.norm() > _LEAST_NOVELTY:
            return False
        self._added.append(direction)
        self.basis = torch.cat([self.basis, normalize(novel, dim=0)[:, None]], dim=1)
        return True

    def condense(self, most: int) -> None:
        """Keep what the directions have in common, which is the part that is not noise."""
        if self._added:
            axes, lengths, _ = torch.linalg.svd(torch.stack(self._added, 1), full_matrices=False)
            self.basis = axes[:, :most]
            self._added = list((self.basis * lengths[:most]).T)

    def explain_values(self, points: Points, most: int) -> None:
        """Add gradients until the margin is level in all that the subspace leaves out.

        A diffuse model is never quite level, and there only a steep slope counts.
        """
        points = points[~points.failed & points.g.isfinite()]
        points = points[points.g.argsort()]
        others = points[_WITNESSES:]
        points = Points.cat([points[:_WITNESSES], others[:: 1 + len(others) // (3 * _WITNESSES)]])
        steepness = self._slopes(points, draws.normal(self.generator, 2, *points.u.shape))
        points, steepness = points[steepness > 0], steepness[steepness > 0]
        least, strikes = _STEEP if self.diffuse else _LEAST_NOVELTY, 0
        for paid in count():
            left = self._slopes_left_out(points, tries=1) / steepness
            order = left.argsort(descending=True)[: int((left > least).sum())]
            points, steepness = points[order], steepness[order]
            # One try may overstate a slope, so the first few get more.
            left = self._slopes_left_out(points[:4], tries=4) / steepness[:4]
            if strikes == _STRIKES or not (left > least).any():
                return
            chosen = points[left.argmax()[None]]
            if not sloping(self.margin, chosen, self.generator).all():
                strikes += 1
            elif self.full or paid >= most or self._spent_on_values >= _MOST_SPENT_ON_VALUES:
                self.diffuse = True
                return
            else:
                self._spent_on_values += len(self.basis)
                strikes += not self.add(self._unradial(gradients(self.margin, chosen), chosen.u)[0])

    def explain_failures(self, points: Points, most: int, tolerated: float = 0.0) -> None:
        """Add normals of the limit state, until failures have replicas that fail too.

        Args:
            points: Failures, those that matter most first.
            most: The most normals to pay for.
            tolerated: The share of the failures that may stay unexplained.
        """
        points = points[: 2 * _WITNESSES]
        limit, strikes = tolerated * len(points), 0
        for paid in range(most + 1):
            points, replicas, explained = self._sift(points)
            if len(points) <= limit:
                return
            spent = self.full or paid == most or strikes == _STRIKES
            if spent or (not self.diffuse and self._scatter_matters(explained)):
                break
            crossing = bisect(self.margin, points[:1], replicas[:1])
            if not self.add(normals(self.margin, crossing, self.generator)[0]):
                points, strikes = points[1:], strikes + 1
        self.diffuse = True

    def radius_explains(self, failures: Points) -> bool:
        """Whether the nearer failures stay so in most other directions, at the same distance."""
        if len(failures) < _WITNESSES:
            return False
        nearer = failures.u[failures.u.norm(dim=1).argsort()[: len(failures) // 3]]
        radial, u = Subspace(self.basis, radial=True), nearer[:: 1 + len(nearer) // _WITNESSES]
        fails = self.margin(radial.draw(radial(u), self.generator)) <= 0
        return bool(fails.double().mean() > 0.8)

    def add_trend(self, points: Points) -> None:
        """Add the direction in which the margin falls at a fixed radius, if there is one."""
        squares = points.u.square().sum(1, keepdim=True) / (2 * len(self.basis)) ** 0.5
        x, y = torch.cat([points.u, squares], 1), rank_scores(points.g)[:, None]
        # A fit to noise points somewhere too, but two halves of the points disagree on where.
        halves = [slopes(x[half::2], y[half::2], len(self.basis) / 10)[:-1, 0] for half in (0, 1)]
        if torch.cosine_similarity(halves[0], halves[1], dim=0) > 0.5:
            self.add(-slopes(x, y, ridge=1.0)[:-1, 0])

    def _slopes(self, points: Points, steps: Tensor) -> Tensor:
        """The root mean square of the margin's slope along steps ``(tries, n, dim)``."""
        stepped = self.margin((points.u + _STEP * steps).flatten(0, 1)).view(steps.shape[:2])
        return ((stepped - points.g) / _STEP).nan_to_num(0.0, 0.0, 0.0).square().mean(0).sqrt()

    def _slopes_left_out(self, points: Points, tries: int) -> Tensor:
        steps = self.subspace.across(draws.normal(self.generator, tries, *points.u.shape))
        return self._slopes(points, self._unradial(steps, points.u))

    def _unradial(self, vectors: Tensor, u: Tensor) -> Tensor:
        """Vectors at the points ``u``, less any part that the radial coordinate stands for."""
        if not self.diffuse:
            return vectors
        outward = normalize(self.subspace.across(u), dim=1)
        return vectors - (vectors * outward).sum(-1, keepdim=True) * outward

    def _sift(self, points: Points) -> tuple[Points, Points, Points]:
        """The failures whose replicas are all safe, one such replica of each, and the others."""
        explained = []
        for stretch in (1.0, 1.0 if self.diffuse else _STRETCH, 1.0):
            replicas = self._replicas(points, stretch)
            explained.append(points[replicas.failed])
            points, replicas = points[~replicas.failed], replicas[~replicas.failed]
        return points, replicas, Points.cat(explained)

    def _scatter_matters(self, explained: Points) -> bool:
        """Whether replicas fail only by the help of the inputs that were left out."""
        safe = self.margin(_STRETCH * explained.u[:_WITNESSES] @ self.basis @ self.basis.T) > 0
        return bool(safe.sum() >= max(8, len(safe) / 2))

    def _replicas(self, points: Points, stretch: float = 1.0) -> Points:
        subspace = self.subspace
        return Points.at(subspace.draw(stretch * subspace(points.u), self.generator), self.margin)
