"""Directional sampling (Cheng et al., Eq. 11 to 13)."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchrel.models.configured import Positive
from torchrel.numerics import draws
from torchrel.numerics.special import chi_isf
from torchrel.numerics.tensors import joined_columns, rows_where
from torchrel.numerics.weights import variance_dof
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.results.error_bars import Count, Spread
from torchrel.runtime.run import Run
from torchrel.sampling.ray_search import RaySearch
from torchrel.sampling.rays import chi_density

_FIRST_BATCH = 64
_LARGEST_BATCH = 4096
_CALLS_WITHOUT_A_BUDGET = 1_000_000
_FRUITLESS_RAYS = 5000  # for each dimension of the sphere, before giving up without a budget
_CALLS_A_RAY = 12  # a generous guess, so that a batch ends within the budget
_FIRST_RADII = (0.4, 0.7, 1.0)  # as shares of the range searched
# Rays are searched until the probability beyond is this share of pf, or at first this much.
_SHARE_BEYOND = 1e-4
_FIRST_BEYOND = 1e-16
# A small error that every root shares would escape the checks, so the CoV allows for it.
_ROOT_ERROR = 0.005


class DirectionalSampling(Estimator):
    """Directional sampling averages the probability of failure along random rays.

    A ray may cross the limit state several times, and the origin may fail. It suits few
    dimensions. It stops at ``max_calls``, or within about a million calls if there is no budget.

    Source: Cheng, Papaioannou and Straub, Eq. 11 to 13.

    Example::

        tr.estimate(problem, tr.DirectionalSampling(target_cov=0.1))

    Args:
        target_cov: The coefficient of variation at which to stop.
    """

    name = "ds"
    needs_order = True

    target_cov: Positive = 0.05

    def forward(self, run: Run) -> Iterator[Estimate]:
        origin = run.evaluate(run.origin)
        batches: list[_Batch] = []
        wanted = _FIRST_BATCH
        beyond = _FIRST_BEYOND
        while run.max_calls or run.n_calls < _CALLS_WITHOUT_A_BUDGET:
            size = max(1, run.affordable(wanted * _CALLS_A_RAY) // _CALLS_A_RAY)
            batches.append(_cast(run, size, origin, beyond))
            pooled = _Batch(*joined_columns(batches))
            estimate, cov = _estimate(pooled)
            rays = len(pooled.probabilities)
            run.log(rays=rays)
            done = rays >= _FIRST_BATCH and cov <= self.target_cov
            yield replace(estimate, converged=done)
            fruitless = not estimate.pf and rays > _FRUITLESS_RAYS * (run.dim - 1)
            if done or (fruitless and not run.max_calls):
                return
            beyond = max(estimate.pf * _SHARE_BEYOND, _FIRST_BEYOND)
            growth = min(max((cov / self.target_cov) ** 2 - 1, 0.1), 1)
            wanted = min(max(math.ceil(rays * growth), _FIRST_BATCH - rays), _LARGEST_BATCH)


class _Batch(NamedTuple):
    """An unbiased estimate of each ray's probability, and weighted failure samples."""

    probabilities: Tensor
    u: Tensor
    weights: Tensor


def _cast(run: Run, size: int, origin: Tensor, beyond: float) -> _Batch:
    """Search new rays, and check each at one random radius.

    A check that contradicts the search corrects the ray's probability by its importance weight.
    So a stretch that the search misses adds variance, and no bias.
    """
    high, low = chi_isf(origin.new_tensor([beyond, 1 - 1e-15]), run.dim).tolist()
    search = RaySearch(run.evaluate, draws.directions(run.generator, size, run.dim), low, high)
    first = low + (high - low) * origin.new_tensor(_FIRST_RADII).expand(size, -1)
    rays = search.finish(search.extend(search.start(origin), first), smooth=not run.labelled)

    radii = low + (high - low) * draws.uniform(run.generator, size)
    checks = radii[:, None] * rays.directions
    errors = (run.evaluate(checks) <= 0).double() - rays.fails(radii).double()
    corrections = errors * chi_density(radii, run.dim) * (high - low)

    masses = rays.masses()
    stretches = rows_where(masses)
    missed = corrections > 0
    u = torch.cat([rays.sample(stretches, run.generator), checks[missed]])
    weights = torch.cat([masses[stretches], corrections[missed]])
    return _Batch(rays.probabilities() + corrections, u, weights)


def _estimate(batch: _Batch) -> tuple[Estimate, float]:
    """The estimate, and the part of its CoV that more rays would shrink."""
    size = len(batch.probabilities)
    pf = float(batch.probabilities.mean())
    if not len(batch.u):
        return Estimate(0.0, error_bar=Count(0, size)), math.inf
    failures = Failures(batch.u, batch.weights.log())
    if pf <= 0 or size == 1:
        return Estimate(float(batch.weights.sum()) / size, failures=failures), math.inf
    shares = batch.probabilities / pf
    cov = float(shares.std()) / math.sqrt(size)
    total = math.hypot(cov, _ROOT_ERROR * (1 - pf))
    spread = Spread.from_cov(total, min(variance_dof(shares), size - 1))
    return Estimate(pf, total, spread, failures=failures), cov
