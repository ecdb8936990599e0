"""The gradient of log pf by any tensors that a problem uses, with its standard error."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchrel.estimators.events import Event, view
from torchrel.numerics.special import beta_of
from torchrel.numerics.tensors import zeros_on
from torchrel.numerics.weights import sums_by
from torchrel.problem.problem import Problem
from torchrel.runtime.run import Run
from torchrel.training import checks
from torchrel.training.surface import GROUPS, PRECISION, NoGradient, Surface, sample_surface
from torchrel.training.tracker import Tracker

# The paths of a quick estimate, times its squared CoV. One with a search can afford more.
_PATHS = 2.5
_MORE_AFTER_SEARCH = 4
# Each mode may have parameters of its own.
_PATHS_A_COMPONENT = 20
_MOST_PATHS = 20_000


def require_autograd(problem: Problem) -> None:
    """Refuse, before any call, a problem that can have no gradient."""
    if problem.call != "torch":
        raise NoGradient(
            'The gradient of pf needs a model of batched tensors, with call="torch". A '
            "torch.autograd.Function can bring in a solver's own derivatives."
        )
    problem.inputs.check_differentiable()
    if not problem.inputs.continuous.any():
        raise NoGradient("The gradient of pf needs an input that is continuous.")


class Gradient:
    """The gradient of log pf at a tracker's latest estimate, which must have found failures.

    The first one after each search raises ``NoGradient`` if finite differences contradict autograd.

    Args:
        traced: Gives the event's problem with the tensors in it.
    """

    def __init__(
        self,
        run: Run,
        event: Event,
        tracker: Tracker,
        target_cov: float,
        traced: Callable[[], Problem],
    ) -> None:
        self._run = run
        self._traced = traced
        self._surfaces: dict[Event, Surface] = {}
        free = torch.ones(event.dim, dtype=torch.bool, device=run.device)
        free[: run.dim] = run.problem.inputs.continuous
        evidence = [replace(event, part=None, evidence_alone=True)] if event.problem.given else []
        for own in (event, *evidence):
            region = tracker.region(own)
            estimate = region.latest
            assert estimate.failures is not None
            beta = beta_of(estimate.pf)
            size = _PATHS / target_cov**2 * (1 if region.tested else _MORE_AFTER_SEARCH)
            components = len(getattr(estimate.model, "weights", ()))
            paths = round(min(max(size, _PATHS_A_COMPONENT * components), _MOST_PATHS))
            surface = sample_surface(view(run, own), estimate.failures, beta, free, paths)
            if not len(surface.u):
                continue
            self._surfaces[own] = surface
            if not region.tested:
                checks.check_derivatives(partial(self._trace, own), surface, free, run.generator)
                region.tested = True
        #: Whether no path has left the failure region, as when everything fails.
        self.flat = event not in self._surfaces

    def graph(self) -> Tensor:
        """A tensor whose value is 0, and whose gradient is that of log pf."""
        total = zeros_on(self._run.device)
        for event, surface in self._surfaces.items():
            margins = self._trace(event, surface.u)
            change = surface.weights @ (margins - margins.detach())
            total = total - change if event.evidence_alone else total + change
        return total

    def by(self, tensor: Tensor) -> Tensor:
        return checks.gradients(self.graph(), [tensor])[0]

    def errors(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The standard error of each entry of the gradient, from the spread between the groups."""
        variances = [torch.zeros_like(tensor) for tensor in tensors]
        for event, surface in self._surfaces.items():
            terms = surface.weights * self._trace(event, surface.u)
            whole = terms.sum()
            residuals = sums_by(surface.groups, terms, GROUPS) - surface.shares * whole
            for error in (*residuals * (GROUPS / (GROUPS - 1)) ** 0.5, PRECISION * whole):
                for variance, slope in zip(
                    variances, checks.gradients(error, tensors), strict=True
                ):
                    variance += slope.square()
        return [variance.sqrt() for variance in variances]

    def _trace(self, event: Event, u: Tensor) -> Tensor:
        return event.margin_of(u, self._run.trace(u[:, : self._run.dim], self._traced()))
