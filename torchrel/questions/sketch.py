"""What the surrogate alone says of an event. It costs no call, and only chooses where to look."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from scipy import special
from torch import Tensor

from torchrel.estimators.surrogate.calls import Event
from torchrel.estimators.surrogate.correction import Round
from torchrel.estimators.surrogate.estimate import estimate_of
from torchrel.estimators.surrogate.fit import Fit
from torchrel.estimators.surrogate.loop import Loop
from torchrel.numerics import draws
from torchrel.numerics.special import hazard
from torchrel.questions.beta import SAFEST, index_of
from torchrel.questions.parameters import Point
from torchrel.runtime.estimate import Estimate

# A surrogate is worth checking once a CoV of 5% would take fewer calls than this.
_FEW_CALLS = 40
_SHARP_COV = 0.012
# An error is no surprise if it is under this much of a standard deviation, or share of the margin.
_SMALL_ERROR = 0.25
_SURVEY_RADIUS = 5.0


class SurrogateSketch:
    """The loop's first plan for an event. A ``sharp`` one has a larger pool of free draws.

    Attributes:
        telling: Whether failure is neither out of sight nor all but certain.
    """

    def __init__(
        self, loop: Loop, event: Event, event_at: Callable[[Point, str | None], Event], sharp: bool
    ) -> None:
        state = loop.sketch(event)
        if sharp and state.plan and state.pool:
            pool = state.plan.grown(state.pool, (_SHARP_COV * state.pool.pf) ** 2)
            state = replace(state, pool=pool)
        self.loop = loop
        self.state = state
        self.sharp = sharp
        self.event_at = event_at
        self.event = event
        self.fit = state.fit
        self.pf = state.pool.above(0.5) if state.pool else 0.0
        self.telling: bool = special.ndtr(-SAFEST) < self.pf < 0.9

    @property
    def estimate(self) -> Estimate:
        return estimate_of(self.state, final=False)

    @property
    def doubtful(self) -> bool:
        """A sharp one aims a whole estimate, which costs far more than a few calls to learn."""
        pool = self.state.pool
        if pool is None or not self.telling:
            return False
        blurred = self.sharp and float(pool.doubts.mean()) > 2 * _SHARP_COV * pool.pf
        return blurred or self.state.variance > _FEW_CALLS * 0.05**2

    @property
    def beta(self) -> float:
        if self.telling:
            return index_of(self.pf)
        cornell = self._cornell(self.fit)
        return min(cornell, -1.3) if self.pf > 0.5 else max(cornell, SAFEST)

    def rise(self, point: Point) -> float:
        fit = self.loop.fit(self.event_at(point, self.event.part))
        pool = self.state.pool
        if not (pool and self.fit and fit and self.telling):
            return self._cornell(fit) - self._cornell(self.fit)
        u, weights = (column[:6000] for column in (pool.u, pool.weights))
        margins = self.fit.margin(u)
        # A soft step, narrow beside the depth of the failures.
        width = (-margins[margins <= 0]).median().clamp(min=1e-9) / 6
        before, after = (weights @ (-m / width).sigmoid() for m in (margins, fit.margin(u)))
        return float((before / after).log().nan_to_num(0.0, 0.0, 0.0)) / float(hazard(self.beta))

    def picks(self, count: int) -> Tensor:
        """Where a call would teach the most."""
        pool = self.state.pool
        assert pool is not None
        rates = self.loop.correction(pool)
        return Round.picked(pool, rates, count, 0, self.event.run.generator).points.u

    def survey_points(self, count: int) -> Tensor:
        """Some near the limit state if that is within reach, and the rest far out in any way."""
        dim = self.event.dim
        near = (count + 1) // 3 * (self.telling and self.beta < _SURVEY_RADIUS + 1)
        wide = _SURVEY_RADIUS * draws.directions(self.event.run.generator, count - near, dim)
        wide = wide if dim < _SURVEY_RADIUS**2 else wide * dim**0.5 / _SURVEY_RADIUS * 1.5
        return torch.cat([self.picks(near), wide]) if near else wide

    def surprise(self, u: Tensor, g: Tensor) -> float:
        """Its worst error at some new calls, as a multiple of what would be harmless."""
        if self.fit is None:
            return math.inf
        guess = self.fit.margin(u)
        spread = self._usual_margins(self.fit).std()
        harmless = (2 * guess.abs().minimum(g.abs())).maximum(spread) * _SMALL_ERROR
        errors = ((g - guess).abs() / harmless).where(g.isfinite(), 2.0 * (g * guess < 0))
        return float(errors.nan_to_num(0.0).max())

    def _usual_margins(self, fit: Fit) -> Tensor:
        generator = torch.Generator(self.event.run.device).manual_seed(0)
        return fit.margin(draws.normal(generator, 256, self.event.dim))

    def _cornell(self, fit: Fit | None) -> float:
        """The margin's mean over its spread, which has a slope where the probability has none."""
        if fit is None:
            return 0.0
        margins = self._usual_margins(fit)
        return float((margins.mean() / margins.std()).nan_to_num(0.0).clamp(-1e3, 1e3))
