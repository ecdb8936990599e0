"""Fits a proposal density to a surrogate's failure region with the sampler. It costs no call."""

import math
from collections import deque
from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from torchrel.estimators.surrogate.calibration import Calibration, cut_off
from torchrel.estimators.surrogate.calls import Event, axes_of
from torchrel.estimators.surrogate.fit import Fit, pieces
from torchrel.estimators.surrogate.members import distinct
from torchrel.estimators.surrogate.settings import SETTINGS
from torchrel.models.densities.low_rank import LowRankMixture
from torchrel.niching.chain_audit import ChainAudit
from torchrel.niching.mixture_fit import MixtureFit
from torchrel.niching.pilot import Pilot
from torchrel.niching.wide_search import Found, WideSearch
from torchrel.numerics import draws
from torchrel.numerics.special import log_ndtr, normal_log_prob
from torchrel.numerics.tensors import finite_or_zero
from torchrel.problem.problem import Problem
from torchrel.runtime.run import Run
from torchrel.sampling.differences import forward_differences
from torchrel.sampling.points import Points

_BISECTIONS = 6
_MOST_EM_STEPS = 4
_STEP = 0.05
# A ray that first fails this much further out than another does holds next to nothing.
_TOO_FAR = 1.5
# EM has caught up with the region once one draw has this relative variance.
_FAIR_VARIANCE = 10.0


class _SurrogateRun:
    """What the sampler's parts need of a ``Run``, for a margin that is free to evaluate.

    Its points lack the event's coordinates of noise, which the margin sees as 0.
    """

    cheap = True
    labelled = False
    remaining = math.inf

    def __init__(self, event: Event, margin: Callable[[Tensor], Tensor]) -> None:
        self._noise = event.calls.roles.noise
        self._margin = margin
        self.generator = event.run.generator
        self.device = event.run.device
        self.dim = int((~self._noise).sum())
        self.problem = Problem(abs, self.dim)

    def evaluate(self, v: Tensor) -> Tensor:
        if not len(v):
            return v[:, 0]
        parts = pieces(v, len(self._noise))
        return torch.cat([self._margin(widened(part, self._noise)) for part in parts])

    def affordable(self, n: int) -> int:
        return max(n, 1)

    def log(self, **metrics: float) -> None:
        """The history is of the true model alone."""


def widened(v: Tensor, noise: Tensor) -> Tensor:
    """A proposal's points, with zeros in the coordinates of ``noise``."""
    if not noise.any():
        return v
    u = v.new_zeros(len(v), len(noise))
    u[:, ~noise] = v
    return u


def searched(
    event: Event, fit: Fit, design_points: Tensor, failures: Tensor
) -> LowRankMixture | None:
    """A mixture on every mode of the surrogate, or None if it sees no failure.

    The modes come from rays along the surrogate's own directions, from the sampler's search, and
    from the ``design_points`` and ``failures`` that true calls have shown.
    """
    run = cast(Run, _SurrogateRun(event, fit.margin))
    kept = ~event.calls.roles.noise
    rays = torch.cat([fit.directions, -fit.directions, design_points])[:, kept]
    centres = _first_failures(run, rays)
    if len(centres) and run.dim > SETTINGS.most_refitted:
        return _on_design_points(centres)
    width = SETTINGS.search_width
    (found,) = deque(WideSearch(2 * width, width, descents=0)(run), maxlen=1)
    if len(found.failures) and run.dim <= SETTINGS.most_refitted:
        # Where the failures' mean is safe, any one input may be what makes the difference.
        common = found.failures.mean(0)
        if run.evaluate(common[None]) > 0:
            axes = axes_of(torch.ones_like(common).bool())
            centres = torch.cat([centres, _first_failures(run, torch.cat([axes, -axes]), common)])
    failures = failures[:: 1 + len(failures) // width, kept]
    failures = torch.cat([found.failures, failures[run.evaluate(failures) <= 0]])
    found = Found(failures, centres if len(centres) else None, found.estimate)
    fitting = MixtureFit(SETTINGS.pilot_size, audit=ChainAudit(2 * width))
    last = deque(fitting(run, found), maxlen=1)
    if not (last and len(last[0].log_weights)):
        return None
    mixture: LowRankMixture = last[0].refitted()
    if _is_crowded(mixture) and run.dim <= SETTINGS.most_refitted:
        centres = _along_gradients(run, centres, failures)
        if len(centres):
            return LowRankMixture.joined([_on_design_points(centres), mixture])
    return mixture


def _along_gradients(run: Run, centres: Tensor, failures: Tensor) -> Tensor:
    """The centres, and the first failures on rays along the gradients at them and at failures.

    A failure in many inputs is mostly noise, but its gradient is not. Such rays spread over a
    curved limit state, where unit normals on its design points alone would leave gaps.
    """
    points = Points.at(torch.cat([centres[: SETTINGS.search_width], failures]), run.evaluate)
    normals = distinct(finite_or_zero(forward_differences(run.evaluate, points, _STEP)))
    rays = torch.cat([normals, -normals])
    return torch.cat([centres, _first_failures(run, rays)])


def _on_design_points(centres: Tensor) -> LowRankMixture:
    """Unit normals, each weighted by its first-order probability."""
    mixture = LowRankMixture.at(centres)
    mixture.weights = log_ndtr(-centres.norm(dim=1)).softmax(0)
    return mixture


def _is_crowded(mixture: LowRankMixture) -> bool:
    """Whether its means hold too many numbers for EM to follow with a pilot's draws."""
    return mixture.dim > SETTINGS.most_refitted or mixture.means.numel() > SETTINGS.pilot_size


def followed(
    event: Event, fit: Fit, calibration: Calibration, mixture: LowRankMixture, pf: float
) -> LowRankMixture | None:
    """The mixture after EM towards ``sqrt(p)`` times the inputs' density, or None if it is lost.

    That density holds the failures, and also the safe side of the limit state as far as the
    surrogate is in doubt. ``pf`` is what true calls have shown, or 0.
    """
    kept = ~event.calls.roles.noise

    def random_margin(u: Tensor) -> Tensor:
        weights = (normal_log_prob(u[:, kept]) - mixture.log_prob(u[:, kept])).exp()
        chances = cut_off(calibration(fit.predict(u).score), weights, pf)
        return draws.uniform(event.run.generator, len(u)) - chances.sqrt()

    run = cast(Run, _SurrogateRun(event, random_margin))
    many = _is_crowded(mixture)
    size = SETTINGS.pilot_size
    if not many:
        size = min(max(size, 2 * mixture.means.numel()), 4 * size)
    for _ in range(_MOST_EM_STEPS):
        pilot = Pilot.drawn(run, mixture, size)
        if not len(pilot.log_weights):
            return None
        mixture = _rescaled(pilot) if many else pilot.refitted()
        if pilot.variance < _FAIR_VARIANCE:
            break
    return mixture


def _rescaled(pilot: Pilot) -> LowRankMixture:
    """One step of EM for a single number: a factor on all the means of some unit normals."""
    means = pilot.mixture.means
    factors = pilot.failures @ means.T / means.square().sum(1)
    # The root of the weights leaves enough draws in play.
    factor = (pilot.log_weights / 2).softmax(0) @ (pilot.responsibilities * factors).sum(1)
    mixture = LowRankMixture.at(factor * means)
    mixture.weights = pilot.mixture.weights
    return mixture


def _first_failures(run: Run, rays: Tensor, start: Tensor | float = 0.0) -> Tensor:
    """Where rays from a safe point first fail, by bisection, less those that matter little."""
    rays = torch.nn.functional.normalize(rays)
    low = torch.zeros_like(rays[:, :1])
    high = low + SETTINGS.last_horizon
    middle = high
    for _ in range(_BISECTIONS):
        if not len(rays):
            break
        failed = run.evaluate(start + middle * rays)[:, None] <= 0
        low = low.where(failed, middle)
        high = middle.where(failed, high)
        kept = low[:, 0] < min(float(high.min()) + _TOO_FAR, SETTINGS.last_horizon)
        rays, low, high = (part[kept] for part in (rays, low, high))
        middle = (low + high) / 2
    return start + high * rays
