"""Enhanced sequential directional importance sampling (Cheng, Papaioannou and Straub)."""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import Annotated, Literal

import torch
from torch import Tensor

from torchrel.errors import InputError
from torchrel.models.configured import Positive, Whole, at_least
from torchrel.numerics import draws
from torchrel.numerics.bisection import bisect
from torchrel.numerics.special import chi_isf
from torchrel.numerics.tensors import indices, norms, rows_where, squared_norms
from torchrel.numerics.weights import mean_and_cov
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.run import Run, random_points
from torchrel.sampling.chains import Walker, below
from torchrel.sampling.genealogy import Genealogy
from torchrel.sampling.kernels import KernelSpec
from torchrel.sampling.levels import Level, subset_levels
from torchrel.sampling.points import Points
from torchrel.sampling.ray_search import RaySearch, nearest_roots
from torchrel.sampling.rays import Rays

# A last step may be longer, since a level for the little that would remain is not worth its calls.
_WEIGHT_COV = 1.5
_LAST_WEIGHT_COV = 2.0
_LEVEL_PROBABILITY = 0.1
_TAIL = 1e-4  # the probability of a radius beyond each end of the range searched
_SAMPLES = 1000
_STANDARD_DRAWS = 1000  # for each ray, after which the standard variant makes do with fewer rays
_TOLERATED_BROKEN_SHARE = 0.1  # of rays that fail in more than one stretch
_BROKEN = (
    "Many rays enter the failure region more than once, so the search may have missed "
    "parts of it and pf may be too low. Check with ds or auto."
)
_ONE_ROOT = (
    "Many rays leave the failure region again, and the standard variant finds one root on each, "
    'so pf may be far off. Use variant="enhanced".'
)


class SequentialDirectionalSampling(Estimator):
    """Enhanced SDIS magnifies the inputs until failure is common, and shrinks them by steps.

    Each step's ratio of probabilities comes from the roots on rays through failure samples. It
    does not follow the slope of ``g``, so it finds modes that subset simulation misses.

    Source: Cheng, Papaioannou and Straub, *Enhanced sequential directional importance sampling for
    structural reliability analysis*.

    Example::

        tr.estimate(problem, tr.SequentialDirectionalSampling(level_size=100))

    Args:
        level_size: The rays of each level.
        magnification: The inputs' first standard deviation, in standard normal space.
        chain_length: The Markov steps that move each sample between levels.
        kernel: ``"pcn"``, ``"metropolis"``, or a kernel object.
        max_levels: The most levels of rays, and of subset simulation before them.
        variant: ``"standard"`` is the paper's baseline. It starts by Monte Carlo alone and finds
            one root a ray, so it is biased where rays have several.
    """

    name = "sdis"
    needs_order = True
    needs_values = True

    level_size: Annotated[int, at_least(10)] = 150
    magnification: Positive = 3.0
    chain_length: Whole = 5
    kernel: KernelSpec = "pcn"
    max_levels: Whole = 20
    variant: Literal["enhanced", "standard"] = "enhanced"

    def __post_init__(self) -> None:
        if self.magnification < 1:
            raise InputError(f"magnification must be at least 1, not {self.magnification!r}.")

    def forward(self, run: Run) -> Iterator[Estimate]:
        # A level's points are standard normal: the model sees them times ``spread``.
        spread = self.magnification
        level = yield from self._first_level(run)
        if not len(level.points):
            return
        standard = self.variant == "standard"
        origin = None if standard else run.evaluate(run.origin)
        for _ in range(self.max_levels):
            run.log(magnification=spread, acceptance=level.acceptance)
            points = level.points
            if origin is None:
                rays = nearest_roots(run.evaluate, Points(spread * points.u, points.g))
                broken = rays.start > spread * norms(points.u)
            else:
                rays = _rays_through(run, points, spread, origin)
                broken = rays.ray.bincount() > 1
            step = _Step(rays, spread)
            following = step.next_spread()
            estimate = step.estimate(run, level.genealogy)
            if estimate.pf and broken.sum() > _TOLERATED_BROKEN_SHARE * len(points):
                estimate = estimate.warned(_ONE_ROOT if standard else _BROKEN)
            yield replace(estimate, converged=following == 1)
            if following == 1:
                return
            level = self._move(run, level, step, following)
            spread = following

    def _walker(self, run: Run, spread: float) -> Walker:
        return Walker(lambda u: run.evaluate(spread * u), self.kernel, run.generator)

    def _first_level(self, run: Run) -> Generator[Estimate, None, Level]:
        """Failures of the magnified inputs, by Monte Carlo or else subset simulation (3.1, 3.6)."""
        size = self.level_size
        walker = self._walker(run, self.magnification)
        standard = self.variant == "standard"
        most = _STANDARD_DRAWS * size if standard else round(size / _LEVEL_PROBABILITY)
        points = Points.at(random_points(run, 0), walker.margin)
        while (found := int(points.failed.sum())) < size:
            # From half way on, Monte Carlo ends at less cost than a level of subset simulation.
            if (left := most * (1 if found < size / 2 else 2) - len(points)) <= 0:
                break
            # Aim a little short, since the draws after the last failure needed are wasted.
            wanted = (size - found) * max(1, (len(points) + 1) / (found + 1 + 2 * found**0.5))
            wanted = min(wanted, left, max(size, len(points)))
            u = random_points(run, run.affordable(math.ceil(wanted)))
            points = Points.cat([points, Points.at(u, walker.margin)])
            yield _reweighted(points, self.magnification)
        if found >= size:
            points = points[: int(points.failed.nonzero()[size - 1]) + 1]
        level = Level.first(points)
        if found < size and not standard:
            *_, level = subset_levels(level, walker, _LEVEL_PROBABILITY, self.max_levels)
        genealogy = level.to_failure()
        if found >= size and not standard:
            genealogy = replace(genealogy, probability=(size - 1) / (len(points) - 1))  # Eq. 17
        failed = rows_where(level.points.failed)
        seeds = failed[draws.permutation(run.generator, len(failed))[:size]]
        own = indices(seeds)
        return Level(level.points[seeds], genealogy.bred(seeds, own))

    def _move(self, run: Run, level: Level, step: "_Step", spread: float) -> Level:
        """Resample the rays and a radius on each, and move those points (3.2, 3.3)."""
        stretches = draws.resample(run.generator, step.shares(spread), self.level_size)
        u = step.rays.sample(stretches, run.generator, spread) / spread
        # The search says that these points fail. One is evaluated only if its chain never moves.
        walker = self._walker(run, spread)
        unknown = u.new_full((len(u),), math.nan)
        chains = walker.run(Points(u, unknown), below(0.0), self.chain_length, level.scale)
        points = chains.states[-1]
        stuck = points.g.isnan()
        points = Points(points.u, points.g.masked_scatter(stuck, walker.margin(points.u[stuck])))
        own = indices(u)
        genealogy = level.genealogy.times(step.weights(spread)).bred(step.rays.ray[stretches], own)
        return Level(points, genealogy, 0.0, chains.acceptance, chains.scale)


def _reweighted(points: Points, spread: float) -> Estimate:
    """A rough answer from the magnified samples alone, for a budget that ends among them."""
    u = spread * points.u
    log_weights = u.shape[1] * math.log(spread) - (spread**2 - 1) * squared_norms(points.u) / 2
    pf, cov = mean_and_cov(log_weights.where(points.failed, -math.inf))
    failures = Failures(u[points.failed], log_weights[points.failed])
    # With few samples that count, their variance says nothing.
    return Estimate(pf, cov if cov < 0.5 else None, failures=failures if pf else None)


def _rays_through(run: Run, points: Points, spread: float, origin: Tensor) -> Rays:
    """The roots on the ray through each point (Eq. 35).

    The search starts from the origin, the point, and the root between them by interpolation. If
    both fail, the third radius is that of Eq. 39.
    """
    high, low = chi_isf(origin.new_tensor([_TAIL, 1 - _TAIL]), run.dim).tolist()
    lengths = points.u.norm(dim=1, keepdim=True)
    search = RaySearch(run.evaluate, points.u / lengths, low, high := spread * high)
    radii = spread * lengths
    known = search.start(origin).joined(radii, points.g[:, None])
    third = torch.where(high - radii < (high - low) / 3, low + radii, high + radii) / 2
    return search.finish(search.extend(known, known.roots().where(known.crossed, third)))


class _Step:
    """Rays drawn at one spread, and their probabilities there, from which to weigh the next."""

    def __init__(self, rays: Rays, spread: float) -> None:
        self.rays = rays
        self.spread = spread
        self.probabilities = rays.probabilities(spread).clamp(min=1e-300)

    def weights(self, spread: float) -> Tensor:
        """Each ray's probability at another spread, over that at its own (Eq. 22)."""
        return self.rays.probabilities(spread) / self.probabilities

    def shares(self, spread: float) -> Tensor:
        """Those weights, split among each ray's stretches."""
        return self.rays.masses(spread) / self.probabilities[self.rays.ray]

    def next_spread(self) -> float:
        """The least spread whose weights vary no more than the target (Eq. 32), by bisection."""

        def even(spread: float, target: float = _WEIGHT_COV) -> bool:
            cov_of_mean = mean_and_cov(self.weights(spread).log())[1]
            return cov_of_mean * math.sqrt(len(self.probabilities)) <= target

        if even(1.0, _LAST_WEIGHT_COV):
            return 1.0
        return float(bisect(even, self.spread, 1.0, 16)[0])

    def estimate(self, run: Run, genealogy: Genealogy) -> Estimate:
        """The answer if this step went all the way to the true inputs (Eq. 42)."""
        product = genealogy.times(self.weights(1.0))
        shares = self.shares(1.0)
        if product.probability == 0:
            return Estimate(0.0)
        stretches = draws.resample(run.generator, shares, _SAMPLES)
        ancestors = genealogy.ancestor[self.rays.ray[stretches]]
        failures = Failures(self.rays.sample(stretches, run.generator), ancestors=ancestors)
        return replace(product.estimate(), failures=failures)
