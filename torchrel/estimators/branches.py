"""The sum of several runs of subset simulation, each on its own part of the failure region."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrel.niching.graph import join_clusters
from torchrel.numerics.clusters import group_by_direction, merge_aligned
from torchrel.numerics.tensors import joined_columns, share_of
from torchrel.numerics.weights import sums_by
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.sampling.genealogy import bred_estimate
from torchrel.sampling.levels import Level
from torchrel.sampling.points import Margin, Points

#: A branch that can add at most this share of the probability is not followed.
NEGLIGIBLE = 1e-3

_LARGEST_COV = 0.35  # beyond it, the 95% interval spans over a factor of 2 on either side
_ROUGH = (
    "The failures descend from so few of the first samples that pf may well be off by a "
    "factor of 2. Raise level_size, or use auto."
)


@dataclass(frozen=True)
class Leaf:
    """The last level of a branch.

    Attributes:
        counts: How much each sample counts as a failure of this branch.
        offset: The ancestors that come before its own. Branches of one first level have the same.
        extra_cov: Any error that its genealogy does not see.
    """

    level: Level
    counts: Tensor
    offset: int = 0
    extra_cov: float = 0.0

    @property
    def probability(self) -> float:
        return self.level.genealogy.probability * share_of(self.counts)


def summed(leaves: Sequence[Leaf], *, converged: bool) -> Estimate:
    """The estimate of Kinnear's Eq. 4.26 and 4.30, with the error of the whole family tree.

    Each ancestor's errors are summed over the branches before they are squared, so the levels
    that branches share count once, and a sample that one cell gains is a sample that another lost.
    """
    leaves = [leaf for leaf in leaves if leaf.probability > 0]
    if not leaves:
        return Estimate(0.0)
    pf = sum(leaf.probability for leaf in leaves)
    size = max(leaf.offset + len(leaf.level.genealogy.error_by_ancestor) for leaf in leaves)
    errors = leaves[0].level.points.g.new_zeros(size)
    parts = []
    floor = extra = 0.0
    for leaf in leaves:
        share = leaf.probability / pf
        product = leaf.level.genealogy.times(leaf.counts)
        own = product.error_by_ancestor
        errors += share * pad(own, (leaf.offset, size - leaf.offset - len(own)))
        failed = leaf.counts > 0
        weights = share * leaf.counts[failed].double() / leaf.counts.sum()
        parts.append((leaf.level.points.u[failed], weights, leaf.offset + product.ancestor[failed]))
        floor += share**2 * product.level_variances
        extra += share * leaf.extra_cov
    cov = math.sqrt(max(float(errors.square().sum()), floor) + extra**2)
    u, weights, ancestors = joined_columns(parts)
    failures = Failures(u, weights.log(), ancestors=ancestors)
    estimate = bred_estimate(pf, cov, 1 / float(sums_by(ancestors, weights).square().sum()))
    warnings = (_ROUGH,) if cov > _LARGEST_COV else estimate.warnings
    return replace(estimate, converged=converged, failures=failures, warnings=warnings)


def with_modes(margin: Margin, estimate: Estimate, leaves: Sequence[Leaf]) -> Estimate:
    """With modes found branch by branch, so that one with a small share is not overlooked.

    In high dimension each family of chains looks like a cluster of its own, so clusters with no
    ridge between them are joined.
    """
    if estimate.failures is None or estimate.pf == 0:
        return estimate
    parts = [leaf.level.points[leaf.counts > 0] for leaf in leaves if leaf.probability > 0]
    clusters: list[Tensor] = []
    for part in parts:
        used = int(clusters[-1].max()) + 1 if clusters else 0
        clusters.append(used + group_by_direction(part.u, torch.ones_like(part.g)))
    points = Points.cat(parts)
    modes = join_clusters(margin, points, merge_aligned(points.u, torch.cat(clusters)))
    return replace(estimate, failures=estimate.failures._replace(modes=modes))
