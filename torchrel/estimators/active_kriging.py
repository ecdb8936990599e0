"""The loop that AK-MCS and eAK-MCS share (Razaaly and Congedo, section 3)."""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import ClassVar, Literal

import torch
from torch import Generator, Tensor

from torchrel import options
from torchrel.estimators.base import Estimator
from torchrel.estimators.pool import MARGIN_WIDTH, Pool
from torchrel.models.base import Density
from torchrel.models.margin_surrogate import MarginSurrogate
from torchrel.numerics import draws
from torchrel.numerics.clusters import group_means, k_means, nearest
from torchrel.numerics.special import chi_isf, log_ndtr, ndtr
from torchrel.runtime.error_bars import Spread
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.run import Run
from torchrel.sampling.points import Points

Stopping = Literal["fast", "basic", "conservative"]

# The standard errors of integration that each rule adds to the gap between the bounds.
_ALLOWANCES = {"fast": -2.0, "basic": 0.0, "conservative": 2.0}
_POINTS_A_DIMENSION, _FEWEST_POINTS = 5, 10
_EXPLORED = 25  # points for each dimension, before concluding that nothing fails
_BOX = 4.265  # the normal quantile of 1 - 1e-5
_HYPERCUBES = 32
_FIRST_DRAW = 8192
_ROUGH_COV = 0.1
_NEGLIGIBLE = 1e-20  # no point is chosen beyond the radius that has this probability outside it
_CLUSTERED = 1000
_CLOSEST = 1e-4
_SAMPLES = 4000
_Z = 1.959964
_NOTE = (
    "The interval covers the Kriging model's own uncertainty and the error of integrating it, but "
    "not a failure region of which the evaluated points give no hint."
)


class ActiveKriging(Estimator):
    """Refines a Kriging model where the sign of the margin is in doubt, and integrates it.

    A subclass says which density to integrate with. The same draws are the candidates.
    """

    needs_values = True
    max_dim = 20
    #: The most draws for one integral, and the method to try if they are too few.
    most_draws: ClassVar[int]
    alternative: ClassVar[str]

    def __init__(
        self,
        tolerance: float,
        target_cov: float,
        batch_size: int,
        stopping: Stopping,
        max_points: int,
    ) -> None:
        super().__init__()
        self.tolerance = options.positive("tolerance", tolerance)
        self.target_cov = options.positive("target_cov", target_cov)
        self.batch_size = options.count("batch_size", batch_size)
        self.stopping = options.one_of("stopping", stopping, _ALLOWANCES)
        self.max_points = options.count("max_points", max_points, _FEWEST_POINTS)

    def density(self, run: Run, surrogate: MarginSurrogate, last: Density | None) -> Density:
        """The density for this surrogate, given the one for the last."""
        raise NotImplementedError

    def forward(self, run: Run) -> Iterator[Estimate]:
        size = min(max(_POINTS_A_DIMENSION * run.dim, _FEWEST_POINTS), self.max_points)
        design = Points.at(_first_design(run, size), run.evaluate)
        surrogate, density, streak = MarginSurrogate(), None, 0
        bounded = _bounded_inputs(run)
        while True:
            surrogate = copy.deepcopy(surrogate).fit(design.u, design.g, bounded)
            density = self.density(run, surrogate, density)
            draw = partial(Pool.draw, surrogate, density, generator=run.generator)
            pool = draw(_FIRST_DRAW).grown(draw, _ROUGH_COV, self.most_draws // 8)
            spent = min(run.remaining, self.max_points - len(design)) < 1
            pool = pool.grown(draw, self._precision(pool, streak, spent), self.most_draws)
            streak = streak + 1 if self._settled(pool, self.stopping) else 0
            # That nothing seems to fail means little until the inputs have been explored.
            explored = pool.probability().value > 0 or len(design) >= _EXPLORED * run.dim
            settled = streak >= 2 and explored
            wanted = min(self.batch_size, self.max_points - len(design))
            u = _next_points(pool, design.u, min(wanted, run.affordable(wanted)), run.generator)
            estimate = _estimate(run, pool, surrogate)
            if settled or not len(u):
                warnings = self._warnings(pool, len(design), settled)
                yield replace(estimate, converged=not warnings, warnings=warnings)
                return
            yield estimate
            design = Points.cat([design, Points.at(u, run.evaluate)])

    def _precision(self, pool: Pool, streak: int, spent: bool) -> float:
        """The CoV to integrate to. Draws take time, so it is small only when the end is near."""
        if not pool.probability().value:
            return math.inf
        if not self._settled(pool, "fast"):
            return self.target_cov if spent else math.inf
        if self.stopping == "conservative":
            return min(self.target_cov, self.tolerance / 8)
        return self.target_cov * (1 if streak or spent else 2)

    def _settled(self, pool: Pool, rule: str) -> bool:
        """Whether the bounds at one standard deviation are close (Eq. 18 to 20)."""
        low, pf, high = (pool.probability(shift) for shift in (-1, 0, 1))
        if not pf.value:
            return not pool.probability(MARGIN_WIDTH).value
        gap = high.value - low.value + _ALLOWANCES[rule] * (high.error + low.error)
        # Those bounds ignore a large region that is safe by only a little more.
        doubtful = pool.integral(ndtr(-pool.scores.abs())).value
        return max(gap, doubtful) < self.tolerance * pf.value

    def _warnings(self, pool: Pool, size: int, settled: bool) -> tuple[str, ...]:
        """The doubts about a run that ends with this pool and ``size`` points."""
        pf = pool.probability()
        if not settled:
            return (
                f"The Kriging model is still unsure after {size:,} points: the limit state may be "
                "rough. Raise max_points or tolerance, or use auto.",
            )
        if not pf.value:
            return (
                f"None of {pool.size:,} draws fails on the Kriging model, which does not show that "
                f"pf is 0. Check the sign of the limit state, or use {self.alternative}.",
            )
        if pf.cov > self.target_cov:
            return (
                f"{pool.size:,} draws integrate the Kriging model only to a CoV of {pf.cov:.2g}. "
                f"Raise target_cov, or use {self.alternative}.",
            )
        return ()


def _estimate(run: Run, pool: Pool, surrogate: MarginSurrogate) -> Estimate:
    """The surrogate's probability, with its 95% bounds widened by the error of integration."""
    low, pf, high = (pool.probability(shift) for shift in (-_Z, 0, _Z))
    run.log(draws=pool.size, integration_cov=pf.cov, lower_bound=low.value, upper_bound=high.value)
    details = {"bounds": [low.value, high.value], "integration_cov": pf.cov, "note": _NOTE}
    if not pf.value:
        return Estimate(0.0, model=surrogate, details=details)
    bounds = Spread.from_bounds(pf.value, low.value, high.value)
    spread = Spread(math.hypot(bounds.below, pf.cov), math.hypot(bounds.above, pf.cov))
    cov = math.hypot((high.value - low.value) / (2 * _Z * pf.value), pf.cov)
    failed = (pool.scores <= 0).nonzero()[:_SAMPLES, 0]
    failures = Failures(pool.u[failed], pool.weights[failed].log())
    return Estimate(pf.value, cov, spread, failures=failures, model=surrogate, details=details)


def _first_design(run: Run, size: int) -> Tensor:
    """Of some Latin hypercubes in a box, the one whose closest points are furthest apart (3.1)."""
    strata = draws.uniform(run.generator, _HYPERCUBES, size, run.dim).argsort(1)
    cubes = (strata + draws.uniform(run.generator, *strata.shape)) / size
    best = torch.stack([torch.pdist(cube).min() for cube in cubes]).argmax()
    return _BOX * (2 * cubes[best] - 1)


def _bounded_inputs(run: Run) -> Tensor:
    """Which inputs all but stop changing in both tails."""
    axes = torch.eye(run.dim, dtype=torch.float64, device=run.device)
    least, low, high, most = (run.problem.to_physical(u * axes).diagonal() for u in (-6, -3, 3, 6))
    return most - least < 1.2 * (high - low)


def _next_points(pool: Pool, design: Tensor, size: int, generator: Generator) -> Tensor:
    """The candidate of least U, and one from each weighted k-means cluster of the rest (3.4)."""
    reach = chi_isf(design.new_tensor(_NEGLIGIBLE), design.shape[1])
    near = pool.u.norm(dim=1) < reach
    u, sureness = pool.u[near], pool.scores[near].abs()
    if not len(u) or not size:
        return u[:0]
    chosen = sureness.argmin()[None]
    if size > 1:
        # A model that is sure of every candidate may be wrong: spread the batch as if it were not.
        misclassified = log_ndtr(-(sureness / sureness.min().clamp(min=1)).clamp(max=1e3))
        # The root of the importance weight favours what counts for pf, and still explores.
        doubt = (misclassified + pool.weights[near].log() / 2).softmax(0)
        drawn = draws.resample(generator, doubt, _CLUSTERED)
        centres = group_means(u[drawn], k_means(u[drawn], size - 1, generator))
        chosen = torch.cat([chosen, drawn[nearest(centres, u[drawn])]]).unique()
    return u[chosen][torch.cdist(u[chosen], design).amin(1) > _CLOSEST]
