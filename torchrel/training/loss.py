"""The failure probability as a loss."""

import copy
import math
import sys
import warnings
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor, nn

from torchrel import options
from torchrel.errors import InputError
from torchrel.estimators.events import Event
from torchrel.inputs.followed import leaves
from torchrel.numerics import draws
from torchrel.numerics.threads import one_thread
from torchrel.problem.problem import Problem
from torchrel.runtime.execution import Execution
from torchrel.runtime.results.result import Result
from torchrel.runtime.run import Run
from torchrel.training import checks
from torchrel.training.gradient import Gradient, require_autograd
from torchrel.training.surface import NoGradient
from torchrel.training.tracker import Tracker, sampler_for

_STALE_FACTOR = 10.0
_SPREAD = 3.0
_TOO_SMALL = "pf is too small to estimate, so the loss is at its floor and its gradient is 0."
_FLAT = "No way out of the failure region was found, so the gradient is 0. Start somewhere safer."


class FailureLoss(nn.Module):
    """Calling it gives log pf, as a tensor with a graph to every parameter that the problem uses.

    Each call starts from the last one's proposal, and calls the model at some 20,000 points.

    Example::

        size = torch.nn.Parameter(torch.tensor(3.0))
        loss = tr.FailureLoss(tr.Problem(lambda x: size - x[:, 0], 1), seed=0)
        loss().backward()

    Args:
        seed: The same seed gives the same sequence of results.
        target_cov: The coefficient of variation of pf to aim for. It is the loss's standard error.
        search_every: It searches for new modes once in so many calls, and also whenever pf has
            changed by a factor of 10.
        device: Where the samples live. The CPU if None.

    Attributes:
        problem: It may be replaced between calls, by one with the same random inputs.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        seed: int | None = None,
        target_cov: float = 0.05,
        search_every: int = 30,
        device: str | torch.device | None = None,
    ) -> None:
        super().__init__()
        self.problem = problem
        self.target_cov = options.positive("target_cov", target_cov)
        self._device = device
        seed = None if seed is None else options.count("seed", seed, 0)
        self._seeds = np.random.default_rng(seed)
        self._tracker = Tracker(options.count("search_every", search_every), _STALE_FACTOR)
        self._gradient: Gradient | None = None
        self._doubts: list[str] = []
        self._earlier_calls = 0
        self._run = self._new_run()

        def margins(u: Tensor) -> Tensor:
            return self._run.trace(u, problem).g

        sources = checks.sources(margins, self._run.origin.repeat(2, 1))
        # A branch that only the tails take may have parameters of its own. If the model raises
        # there, the search will deal with that as ``on_error`` says.
        with suppress(Exception):
            wide = _SPREAD * draws.normal(self._run.generator, checks.POINTS, problem.dim)
            sources += checks.sources(margins, wide)
        # Unlike a ParameterList, this takes plain tensors as they are.
        self._parameters.update({str(i): leaf for i, leaf in enumerate(leaves(sources))})  # type: ignore[misc]

    @property
    def result(self) -> Result | None:
        """The latest estimate, or None before the first call."""
        return self._run.result(None, *self._doubts) if self._run.history else None

    @property
    def n_calls(self) -> int:
        """The model calls of all the steps so far."""
        return self._earlier_calls + self._run.n_calls

    def forward(self) -> Tensor:
        run = self._new_run()
        self._earlier_calls = self.n_calls
        self._run = run
        self._gradient = None
        event = Event(run.problem)
        with one_thread():
            *_, estimate = self._tracker.estimates(run, event, self.target_cov, quick=True)
            run.report(estimate)
            log_pf = math.log(max(estimate.pf, sys.float_info.min))
            loss = torch.tensor(log_pf, dtype=torch.float64, device=run.device)
            self._doubts = [] if estimate.pf else [_TOO_SMALL]
            if estimate.pf and torch.is_grad_enabled():
                loss = loss + self._graph(event)
            run.finish()
        for doubt in self._doubts:
            warnings.warn(doubt, RuntimeWarning, stacklevel=4)
        if self._doubts:  # so that backward still runs
            loss = loss + sum(0 * parameter.sum().to(loss) for parameter in self.parameters())
        return loss

    def gradient_error(self, *tensors: Tensor) -> list[Tensor]:
        """The standard errors of the latest gradient, by these tensors or by ``parameters()``.

        It calls the model again, so ask before the optimiser's step.
        """
        if self._gradient is None:
            raise InputError("The latest call of the loss gave no gradient, so it has no error.")
        with torch.enable_grad():
            return self._gradient.errors(tensors or [*self.parameters()])

    def _graph(self, event: Event) -> Tensor:
        """A tensor whose value is 0, and whose gradient is that of log pf."""
        problem = self.problem
        self._gradient = Gradient(self._run, event, self._tracker, self.target_cov, lambda: problem)
        graph = self._gradient.graph()
        if self._gradient.flat:
            self._doubts = [_FLAT]
        elif not graph.requires_grad:
            raise NoGradient("The margin depends on no tensor that requires a gradient.")
        return graph

    def _new_run(self) -> Run:
        problem = copy.copy(self.problem)
        if isinstance(problem, Problem):
            require_autograd(problem)
            if problem.expensive:
                raise InputError("FailureLoss samples the model itself. Leave expensive=True out.")
            problem.expensive = False
        seed = int(self._seeds.integers(2**32))
        sampler = sampler_for(self.target_cov)
        return Execution(problem, sampler, seed=seed, device=self._device, progress=False).run
