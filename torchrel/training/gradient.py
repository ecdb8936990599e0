"""The gradient of log pf by any tensors that a problem uses, with its standard error."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from scipy import special
from torch import Tensor

from torchrel.estimators.events import Event, view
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
    """That of a tracker's latest estimate of an event, which must have found failures.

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
        self._free = torch.ones(event.dim, dtype=torch.bool, device=run.device)
        self._free[: run.dim] = run.problem.inputs.continuous
        size = _PATHS / target_cov**2 * (_MORE_AFTER_SEARCH if tracker.searched(event) else 1)
        evidence = [replace(event, part=None, evidence_alone=True)] if event.problem.given else []
        for own in (event, *evidence):
            estimate = tracker.latest(own)
            assert estimate.failures is not None
            beta = -float(special.ndtri(estimate.pf))
            components = len(getattr(estimate.model, "weights", ()))
            paths = round(min(max(size, _PATHS_A_COMPONENT * components), _MOST_PATHS))
            surface = sample_surface(view(run, own), estimate.failures, beta, self._free, paths)
            if len(surface.u):
                self._surfaces[own] = surface
        #: Whether no path has left the failure region, as when everything fails.
        self.flat = event not in self._surfaces

    def test(self) -> None:
        """Raise ``NoGradient`` if finite differences contradict the model's derivatives."""
        for event, surface in self._surfaces.items():
            trace = partial(self._trace, event)
            checks.check_derivatives(trace, surface, self._free, self._run.generator)

    def graph(self) -> Tensor:
        """A tensor whose value is 0, and whose gradient is that of log pf."""
        total = torch.zeros((), dtype=torch.float64, device=self._run.device)
        for event, surface in self._surfaces.items():
            margins = self._trace(event, surface.u)
            change = surface.weights @ (margins - margins.detach())
            total = total - change if event.evidence_alone else total + change
        return total

    def errors(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The standard error of each entry of the gradient by these tensors."""
        variances = [torch.zeros_like(tensor) for tensor in tensors]
        for event, surface in self._surfaces.items():
            groups = [self._of_group(event, surface, group, tensors) for group in range(GROUPS)]
            for variance, slopes in zip(variances, zip(*groups, strict=True), strict=True):
                stacked = torch.stack(slopes, -1)
                total = stacked.sum(-1)
                residuals = stacked - surface.shares.to(stacked) * total[..., None]
                variance += residuals.square().sum(-1) * GROUPS / (GROUPS - 1)
                variance += (PRECISION * total).square()
        return [variance.sqrt() for variance in variances]

    def _of_group(
        self, event: Event, surface: Surface, group: int, tensors: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        rows = surface.groups == group
        margins = self._trace(event, surface.u[rows]) if rows.any() else surface.weights[rows]
        return checks.gradients(surface.weights[rows] @ margins, tensors)

    def _trace(self, event: Event, u: Tensor) -> Tensor:
        return event.margin_of(u, self._run.trace(u[:, : self._run.dim], self._traced()))
