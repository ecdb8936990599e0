"""Importance sampling from a given density, or around the design points (Kinnear 2.2.4)."""

from collections.abc import Generator, Iterator
from dataclasses import replace

import torch

from torchrel.errors import InputError
from torchrel.estimators.audit import audited
from torchrel.estimators.batches import BatchSize, draw_to_target
from torchrel.estimators.importance import ImportanceSampler
from torchrel.estimators.monte_carlo import check_rarity
from torchrel.estimators.wide_start import wide_start
from torchrel.models.configured import Positive, Whole
from torchrel.models.densities.base import Density
from torchrel.models.densities.mixture import ShiftedNormals
from torchrel.models.densities.named import FittedSpec, placed
from torchrel.models.user import unwrapped
from torchrel.niching.design_points import (
    STEP,
    DesignPoints,
    SearchSpec,
    find_design_points,
)
from torchrel.niching.initial import NichingInitialSampling
from torchrel.niching.mixture_fit import MixtureFit
from torchrel.niching.wide_search import WideSearch
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.run import Run
from torchrel.sampling.differences import Differentiator

_LEAST_WEIGHT = 0.02
_GROWTH = 8  # a batch is at least the samples so far over this
_BOUNDED = (
    "The density is 0 in part of the space, and any failure there is left out of pf. Use one with "
    "unbounded support, such as a normal, or use BridgeSampling."
)


class ImportanceSampling(Estimator):
    """Importance sampling from a given density, or from unit normals on the design points.

    Source: Kinnear's thesis, section 2.2.4.

    Example::

        first = tr.estimate(problem, tr.ImportanceSampling(search=False))
        tr.estimate(problem, tr.ImportanceSampling(density=first.model))

    Args:
        density: A fitted ``Density``, such as an earlier ``result.model``, or a torch
            distribution, over standard normal space. Nothing looks for failure where it is thin.
        target_cov: The coefficient of variation at which to stop.
        search: With no density, how to find the design points, as in ``FORM``.
        batch_size: The samples of the first batches. Later ones add an eighth to the total.
        max_batches: The most batches.
    """

    name = "is"
    needs_order = True

    density: FittedSpec = None
    target_cov: Positive = 0.05
    search: SearchSpec = None
    batch_size: BatchSize = 250
    max_batches: Whole = 50

    def __post_init__(self) -> None:
        if self.density is not None and self.search is not None:
            raise InputError("search would go unused, since a density is given. Leave one out.")

    def forward(self, run: Run) -> Iterator[Estimate]:
        # Before the audit, which may time the model.
        given = None if self.density is None else placed(self.density, run.dim, run.device)
        estimates = audited(run, self._estimates(run, given))
        return (replace(estimate, model=unwrapped(estimate.model)) for estimate in estimates)

    def _estimates(self, run: Run, density: Density | None) -> Iterator[Estimate]:
        if density is None:
            density = yield from self._on_design_points(run)

        if density is None:
            return
        doubts = (_BOUNDED,) if density._bounded else ()
        sampler = ImportanceSampler(run, density)
        sizes = (max(self.batch_size, sampler.size // _GROWTH) for _ in range(self.max_batches))
        for estimate in draw_to_target(sampler, self.target_cov, sizes):
            yield estimate.warned(*doubts)

    def _on_design_points(self, run: Run) -> Generator[Estimate, None, Density | None]:
        """The density, or None if there is nothing left to sample."""
        if self.search is None and run.cheap:
            fitted = yield from wide_start(run, self.target_cov, WideSearch(), MixtureFit())
            if fitted is None:
                return None
            mixture = fitted[1].mixture
            return ShiftedNormals.at(mixture.means, mixture.weights)
        if not (yield from check_rarity(run, self.target_cov)):
            return None
        search = NichingInitialSampling() if self.search is None else self.search
        *_, found = find_design_points(Differentiator(run, STEP), search)
        if found.origin_fails:
            return ShiftedNormals.at(run.origin)
        return _shifted_normals(found) if found.points else None


def _shifted_normals(found: DesignPoints) -> ShiftedNormals:
    """Unit normals on the design points, and on the centres of the niches.

    The centres serve where the limit state has no tangent plane, or the search missed one.
    """
    centres = found.distances[:, None] * found.directions
    masses = found.masses
    if found.niches:
        converged = torch.tensor([p.converged for p in found.points], device=centres.device)
        centres = torch.cat([centres[converged], found.niches.centres])
        masses = torch.cat([masses[converged], found.niches.bounds / 2])
    masses = masses.clamp(min=1e-300)
    return ShiftedNormals.at(centres, (masses / masses.sum()).clamp(min=_LEAST_WEIGHT))
