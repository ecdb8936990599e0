"""The loop that AK-MCS and eAK-MCS share (Razaaly and Congedo, section 3)."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, ClassVar, Literal

import torch
from torch import nn

from torchrel.estimators.kriging.design import Design, Surrogate
from torchrel.estimators.kriging.enrichment import doubtful_points, first_design, probes
from torchrel.estimators.kriging.pool import MARGIN_WIDTH, Pool
from torchrel.models.configured import Positive, Whole, at_least
from torchrel.models.densities.base import Density
from torchrel.numerics.special import ndtr
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.results.error_bars import Spread
from torchrel.runtime.run import Run

# The standard errors of integration that each rule adds to the gap between the bounds.
_ALLOWANCES = {"fast": -2.0, "basic": 0.0, "conservative": 2.0}
_POINTS_A_DIMENSION = 5
_FEWEST_POINTS = 10
_EXPLORED = 20  # points for each dimension, before concluding that nothing fails
# The stopping rule must survive this many more points: a few near the limit state, then probes.
_CHECKS = 8
_NEAR_CHECKS = 2
_FIRST_DRAW = 8192
_ROUGH_COV = 0.1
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

    needs_order = True

    tolerance: Positive = 0.05
    target_cov: Positive = 0.05
    batch_size: Whole = 8
    stopping: Literal["fast", "basic", "conservative"] = "basic"
    max_points: Annotated[int, at_least(_FEWEST_POINTS)] = 600

    def density(self, run: Run, surrogate: Surrogate, last: Density | None) -> Density:
        """The density for this surrogate, given the one for the last."""
        raise NotImplementedError

    def forward(self, run: Run) -> Iterator[Estimate]:
        learnt = int(run.expensive.sum()) or run.dim
        size = min(max(_POINTS_A_DIMENSION * learnt, _FEWEST_POINTS), self.max_points)
        design = Design(run, min(4 * size, self.max_points // 2))
        density = None
        if len(design) < size:
            design.add(first_design(size, run.dim, run.generator))
        checked = 0  # points since the stopping rule last failed
        while True:
            surrogate = design.fitted()
            density = self.density(run, surrogate, density)
            pool = Pool(surrogate, density, _FIRST_DRAW, run.generator)
            pool.grow(_ROUGH_COV, self.most_draws // 8)
            room = min(self.batch_size, self.max_points - len(design))
            last = checked >= _CHECKS or min(room, run.remaining) < 1
            pool.grow(self._precision(pool, last), self.most_draws)
            estimate = _estimate(run, pool, surrogate)
            met = self._met(pool, self.stopping)
            # That nothing seems to fail means little until the inputs have been explored.
            met &= estimate.pf > 0 or len(design) >= _EXPLORED * learnt
            settled = met and checked >= _CHECKS
            size = 0 if settled else min(room, run.affordable(room))
            near = min(size, max(_NEAR_CHECKS - checked, 0)) if met else size
            u = doubtful_points(pool, design.u, near, run.generator)
            if met:
                far = probes(surrogate, estimate.pf, design.u, size - len(u), run.generator)
                u = torch.cat([u, far])
            if not len(u):
                warnings = self._warnings(pool, len(design), settled)
                yield replace(estimate, converged=not warnings, warnings=warnings)
                return
            yield estimate
            design.add(u)
            checked = checked + len(u) if met else 0

    def _precision(self, pool: Pool, last: bool) -> float:
        """The CoV to integrate to. Draws take time, so it is small only when the end is near."""
        if not pool.probability().value:
            return math.inf
        if not self._met(pool, "fast"):
            return self.target_cov if last else math.inf
        if self.stopping == "conservative":
            return min(self.target_cov, self.tolerance / 8)
        return self.target_cov * (1 if last else 2)

    def _met(self, pool: Pool, rule: str) -> bool:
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


def _estimate(run: Run, pool: Pool, surrogate: nn.Module) -> Estimate:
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
