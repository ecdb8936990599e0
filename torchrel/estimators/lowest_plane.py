"""Regression of margins on the lowest of several planes (Magnani and Boyd 2009)."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.numerics.regression import slopes
from torchrel.sampling.points import Points

_ALTERNATIONS, _MOST_SPLITS = 6, 4
_BLOCKS = 100
# Of the margins' variance, the share left unexplained: too much to trust, and too little to split.
_MOST_ERROR, _LEAST_ERROR = 0.2, 0.01
_ALIGNED = 0.9  # the cosine above which two planes are one


@dataclass(frozen=True)
class Planes:
    """A margin is about the least of ``intercepts + slopes @ u``, with ``slopes`` ``(k, dim)``."""

    slopes: Tensor
    intercepts: Tensor

    def __len__(self) -> int:
        return len(self.slopes)

    @property
    def normals(self) -> Tensor:
        """Unit vectors that point towards failure."""
        return -normalize(self.slopes, dim=1)

    @property
    def distances(self) -> Tensor:
        return self.intercepts / self.slopes.norm(dim=1)  # type: ignore[no-any-return]

    def lowest(self, u: Tensor) -> Tensor:
        return (self.intercepts + u @ self.slopes.T).argmin(1)

    def residuals(self, points: Points) -> Tensor:
        return points.g - (self.intercepts + points.u @ self.slopes.T).amin(1)


def fit_planes(points: Points, labels: Tensor) -> Planes | None:
    """From a plane for each label, split for as long as held-out margins gain. None if none fit."""
    points, labels = points[_usable(points)], labels[_usable(points)]
    # Neighbouring rows are steps of one Markov chain, so whole blocks are held out.
    held = torch.arange(len(points), device=labels.device) * _BLOCKS // max(len(points), 1) % 5 == 2
    seen, unseen = points[~held], points[held]
    best, least, groups = None, torch.inf, labels[~held]
    for _ in range(_MOST_SPLITS + 1):
        if (planes := _alternate(seen, groups, _ALTERNATIONS, 1)) is None:
            break
        if not (error := float(planes.residuals(unseen).square().mean() / unseen.g.var())) < (
            0.9 * least
        ):
            break
        best, least = planes, error
        if error < _LEAST_ERROR:
            break
        groups = _halves(seen, planes)
    if best is None or least > _MOST_ERROR:
        return None
    return refit_planes(points, best.lowest(points.u))


def refit_planes(points: Points, labels: Tensor) -> Planes | None:
    """From a plane for each label, the distinct ones that have two points for each slope."""
    points, labels = points[_usable(points)], labels[_usable(points)]
    if (planes := _alternate(points, labels, 2, 2)) is None:
        return None
    first_aligned = (planes.normals @ planes.normals.T > _ALIGNED).long().argmax(1)
    if len(first_aligned.unique()) == len(planes):
        return planes
    return _alternate(points, first_aligned[planes.lowest(points.u)], 2, 2)


def _usable(points: Points) -> Tensor:
    """A margin of exactly 0 stands for a failure whose value is unknown."""
    return points.g.isfinite() & (points.g != 0)


def _alternate(points: Points, labels: Tensor, steps: int, points_a_slope: int) -> Planes | None:
    """Fit a plane to each group that is large enough, and regroup by the lowest."""
    planes, dim = None, points.u.shape[1]
    for _ in range(steps):
        groups = [points[labels == k] for k in labels.unique()]
        if not (groups := [group for group in groups if len(group) > points_a_slope * dim]):
            return None
        fitted = [slopes(group.u, group.g[:, None], 0.02 * dim)[:, 0] for group in groups]
        offsets = [(p.g - p.u @ slope).mean() for p, slope in zip(groups, fitted, strict=True)]
        planes = Planes(torch.stack(fitted), torch.stack(offsets))
        previous, labels = labels, planes.lowest(points.u)
        if labels.equal(previous):
            break
    return planes


def _halves(points: Points, planes: Planes) -> Tensor:
    """Labels that cut each plane's points in two, along the direction of most bend (Li 1992)."""
    labels, residuals = planes.lowest(points.u), planes.residuals(points)
    halves = 2 * labels
    for k in labels.unique():
        if (rows := labels == k).sum() > 3 * points.u.shape[1]:
            x, y = (values[rows] - values[rows].mean(0) for values in (points.u, residuals))
            halves[rows] += x @ torch.linalg.eigh(x.T * y @ x).eigenvectors[:, 0] > 0
    return halves
