"""Finds the directions on which a model in many dimensions depends.

A point's replica has the same coordinates in the directions found so far, and new random ones in
all others. If the model tells the two apart, a direction is missing, and lies between them.
"""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize

from torchrel.discovery.boundary import bisect, gradients, normals, sloping
from torchrel.models.subspace import Subspace
from torchrel.numerics.regression import rank_scores, slopes
from torchrel.sampling.points import Margin, Points

MOST_DIRECTIONS = 14
_WITNESSES = 48
_STRETCH = 1.2
# A direction is new if this much of it lies outside the known ones.
_LEAST_NOVELTY = 0.02


@dataclass
class Directions:
    """A growing orthonormal basis ``(dim, k)``.

    ``diffuse`` means that no few directions tell the whole story: many inputs act together.
    """

    margin: Margin
    generator: Generator
    basis: Tensor
    diffuse: bool = False

    @property
    def subspace(self) -> Subspace:
        return Subspace(self.basis, radial=self.diffuse)

    @property
    def full(self) -> bool:
        return self.basis.shape[1] >= min(MOST_DIRECTIONS, len(self.basis) - 2)

    def add(self, direction: Tensor) -> bool:
        """Whether the direction was new."""
        novel = self.subspace.across(normalize(direction, dim=0))
        if not novel.norm() > _LEAST_NOVELTY:
            return False
        self.basis = torch.cat([self.basis, normalize(novel, dim=0)[:, None]], dim=1)
        return True

    def explain_values(self, points: Points) -> None:
        """Add gradients until safe points have the margins of their replicas, the lowest first."""
        points = points[~points.failed & points.g.isfinite()]
        points = points[points.g.argsort()]
        tolerance = 0.003 * float(points.g.std()) if len(points) > 1 else 0.0
        for witnesses in (points[:_WITNESSES], points[_WITNESSES::3]):
            while len(witnesses) and not self.full:
                witnesses = witnesses[(self._replicas(witnesses).g - witnesses.g).abs() > tolerance]
                first = witnesses[:3]
                first = first[sloping(self.margin, first, self.generator)][:1]
                if len(first):
                    self.add(gradients(self.margin, first)[0])
                witnesses = witnesses[1 if len(first) else len(witnesses) :]
            self.diffuse |= len(witnesses) > 0

    def explain_failures(
        self, points: Points, most: int, tolerated: float = 0.0, by_labels: bool = True
    ) -> None:
        """Add normals of the limit state, until failures have replicas that fail too.

        Args:
            points: Failures, those that matter most first.
            most: The most normals to pay for.
            tolerated: The share of the failures that may stay unexplained.
            by_labels: Whether to pay for normals where there is no gradient, at six times the cost.
        """
        points = points[: 2 * _WITNESSES]
        limit = tolerated * len(points)
        for paid in range(most + 1):
            unexplained, replicas, explained = self._sift(points)
            if len(points := unexplained) <= limit:
                return
            if self.full or paid == most or (not self.diffuse and self._scatter_matters(explained)):
                break
            crossing = bisect(self.margin, points[:1], replicas[:1])
            if not (by_labels or crossing.smooth.all()):
                break
            if not self.add(normals(self.margin, crossing, self.generator)[0]):
                points = points[1:]
        self.diffuse = True

    def _sift(self, points: Points) -> tuple[Points, Points, Points]:
        """The failures whose replicas are all safe, one such replica of each, and the others."""
        explained = []
        # Directions from labels are a little off, so a replica may need to lie further out.
        for stretch in (1.0, 1.0, 1.0) if self.diffuse else (1.0, _STRETCH, 1.0):
            replicas = self._replicas(points, stretch)
            explained.append(points[replicas.failed])
            points, replicas = points[~replicas.failed], replicas[~replicas.failed]
        return points, replicas, Points.cat(explained)

    def _scatter_matters(self, explained: Points) -> bool:
        """Whether replicas fail only by the help of the inputs that were left out."""
        centred = _STRETCH * explained.u[:_WITNESSES] @ self.basis @ self.basis.T
        safe = self.margin(centred) > 0
        return bool(safe.sum() >= max(8, len(safe) / 2))

    def radius_explains(self, failures: Points) -> bool:
        """Whether failures mostly stay so in any other direction, at the same distance."""
        if len(failures) < _WITNESSES / 4:
            return False
        radial, u = Subspace(self.basis, radial=True), failures.u[:: -(-len(failures) // 24)]
        fails = self.margin(radial.draw(radial(u).repeat(2, 1), self.generator)) <= 0
        return bool(fails.double().mean() > 0.75)

    def add_trend(self, points: Points) -> None:
        """Add the direction in which the margin falls on average, with the radius held fixed."""
        squares = points.u.square().sum(1, keepdim=True) / (2 * len(self.basis)) ** 0.5
        fitted = slopes(torch.cat([points.u, squares], 1), rank_scores(points.g)[:, None], 1.0)
        self.add(-fitted[:-1, 0])

    def _replicas(self, points: Points, stretch: float = 1.0) -> Points:
        subspace = self.subspace
        return Points.at(subspace.draw(stretch * subspace(points.u), self.generator), self.margin)
