"""The one door to the model: counting, the budget, the error policy and the record."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Protocol

import torch
from scipy import special
from torch import Tensor

from torchrel.errors import ModelError
from torchrel.numerics.clusters import group_by_direction, group_families
from torchrel.problem.problem import Problem
from torchrel.problem.response import Response
from torchrel.runtime.archive import NO_RESULT, Archive
from torchrel.runtime.calls import Caller
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.journal.store import Journal
from torchrel.runtime.results.record import Samples, Status, Step
from torchrel.runtime.results.result import Result
from torchrel.runtime.results.summary import plain
from torchrel.runtime.workers.dispatch import Workers

_TOLERATED_ERROR_SHARE = 0.01
_NEVER_SAFE = (
    "The model failed at every point. If that is a surprise, check the sign of the limit state and "
    "its threshold. As a label, True means failure; 0 and 1 are read as values."
)


class BudgetExhausted(Exception):
    """The next batch would exceed ``max_calls``. The run ends with its last estimate."""


class LabelsOnly(Exception):
    """The model gave labels to a method that needs values."""


class Watcher(Protocol):
    """The hooks of a ``Callback`` that a run calls itself."""

    def on_evaluate(self, run: "Run") -> None: ...

    def on_step(self, run: "Run", step: Step) -> None: ...


class Run:
    """One analysis in progress. A method takes its model calls and its randomness from here."""

    def __init__(
        self,
        problem: Problem,
        method: str,
        *,
        seed: int,
        device: torch.device,
        max_calls: int | None = None,
        callbacks: Sequence[Watcher] = (),
        needs_values: bool = False,
        workers: Workers | None = None,
        journal: Journal | None = None,
    ) -> None:
        self.problem, self.method, self.seed, self.max_calls = problem, method, seed, max_calls
        self.dim, self.device = problem.dim, device
        self.generator = torch.Generator(device).manual_seed(seed)
        self.n_calls = self.n_errors = self.n_rounds = 0
        self.labelled = False
        self.history: list[Step] = []
        self._callbacks, self._needs_values = callbacks, needs_values
        self._caller, self._journal = Caller(problem, self._charge, workers, journal), journal
        self._system = False
        self._archive = Archive(self.dim, device)
        self._estimate = Estimate(0.0)
        self._metrics: dict[str, float] = {}
        self._first_error: str | None = None

    @property
    def remaining(self) -> float:
        """The calls left in the budget, which may be infinite."""
        return math.inf if self.max_calls is None else self.max_calls - self.n_calls

    def affordable(self, n: int) -> int:
        """``n``, or what is left of the budget, but at least 1: a spent budget ends the run."""
        return int(max(1, min(n, self.remaining)))

    def evaluate(self, u: Tensor) -> Tensor:
        """The margins ``(n,)`` at standard normal points ``(n, dim)``, in one round.

        Failure is ``g <= 0``. A margin may be infinite, but is never NaN. The run keeps both
        tensors, so change neither in place.
        """
        return self.respond(u).g

    def respond(self, u: Tensor) -> Response:
        """Like ``evaluate``, with the states or components that the model named."""
        if u.shape[0] == 0:
            return Response(u.new_empty(0))
        u, first = u.detach(), self.n_calls
        response = self._caller.respond(u)
        if response.g.requires_grad:
            response = replace(response, g=response.g.detach())
        try:
            response = self._settle(u, response)
        except ModelError:
            if self._journal is not None:
                self._journal.forget_errors(first)
            raise
        self._system |= response.system
        self.labelled |= response.labelled
        if self.labelled and self._needs_values:
            raise LabelsOnly(self.method)
        self._archive.add(u, response)
        for callback in self._callbacks:
            callback.on_evaluate(self)
        return response

    def gradient(self, u: Tensor) -> Tensor | None:
        """The margin's gradients ``(n, dim)`` by autograd, or None if it cannot trace the model.

        It runs the model, and so costs a call a point. Autograd does not see a part of the model
        that was detached: check the answer against a finite difference before trusting it.
        """
        return self._caller.gradient(u) if self.problem.call == "torch" else None

    def log(self, **metrics: float) -> None:
        """Add diagnostics to the next entry of the history."""
        self._metrics |= {k: float(v) for k, v in metrics.items() if math.isfinite(v)}

    def report(self, estimate: Estimate) -> None:
        """Take a new estimate as the answer so far."""
        self._estimate = estimate
        low, high = estimate.uncertainty.interval(estimate.pf, 0.95)
        step = Step(
            self.n_calls, self.n_rounds, estimate.pf, estimate.cov, low, high, self._metrics
        )
        self._metrics = {}
        self.history.append(step)
        for callback in self._callbacks:
            callback.on_step(self, step)

    def result(self, status: Status | None = None, *warnings: str) -> Result:
        """The answer so far. Its status is the last estimate's, unless one is given."""
        estimate, evaluations = self._estimate, self._archive.evaluations()
        samples = self._samples(estimate)
        shares = self._archive.shares(samples.u, samples.weights)
        doubts = [*warnings, *estimate.warnings, *self._error_warnings(shares.get(NO_RESULT, 0.0))]
        if status is None:
            status, doubt = _verdict(estimate, failure_seen=bool((evaluations.g <= 0).any()))
            doubts = doubts or doubt
        largest_first = sorted(shares.items(), key=lambda item: (-item[1], item[0]))
        components = {tag: share for tag, share in largest_first if tag != NO_RESULT}
        by_state = self.labelled and not self._system
        if not ((evaluations.g > 0) & evaluations.g.isfinite()).any():
            if by_state and components:
                doubts.append(self._never_safe_warning(components))
            elif estimate.pf > 0.99 and not self.n_errors:
                doubts.append(_NEVER_SAFE)
        states = {tag: estimate.pf * share for tag, share in shares.items() if share > 0}
        return Result(
            pf=estimate.pf,
            cov=estimate.cov,
            status=status,
            n_calls=self.n_calls,
            n_errors=self.n_errors,
            n_rounds=self.n_rounds,
            warnings=doubts,
            method=self.method,
            seed=self.seed,
            names=list(self.problem.inputs.names),
            dependent=self.problem.inputs.dependent,
            states={"safe": 1 - estimate.pf, **states} if by_state and components else {},
            components={} if by_state else components,
            details=plain(estimate.details),
            history=list(self.history),
            samples=samples,
            evaluations=evaluations,
            model=estimate.model,
            _error_bar=estimate.uncertainty,
        )

    def interrupted(self, cause: str) -> Result:
        """The answer so far, when the run is stopped from outside."""
        self.n_calls -= self._caller.unanswered
        self._caller.unanswered = 0
        mend = (
            "With a journal, a run can resume."
            if self._journal is None
            else "Run it again to resume."
        )
        result = self.result(
            Status.NOT_CONVERGED, f"The run was interrupted by {cause} {how_early(self)}. {mend}"
        )
        return replace(result, details=result.details | {"interrupted": cause})

    def _charge(self, n: int) -> int:
        """Count a round of calls, and return the number of the first."""
        if n > self.remaining:
            raise BudgetExhausted
        self.n_calls += n
        self.n_rounds += 1
        return self.n_calls - n

    def _settle(self, u: Tensor, response: Response) -> Response:
        """Apply the error policy to the points with no result."""
        missing = response.g.isnan()
        if not missing.any():
            return response
        if self._first_error is None:
            point = zip(
                self.problem.inputs.names, self.problem.to_physical(u[missing])[0], strict=True
            )
            where = ", ".join([f"{name} = {value:.6g}" for name, value in point][:8])
            self._first_error = f"{response.error or 'it returned NaN or None'}, at {where}"
        policy = self.problem.on_error
        if policy == "raise":
            raise ModelError(f"The model gave no result: {self._first_error}.")
        if policy == "report" and self._archive.empty and missing.all():
            call = self.problem.call
            suits = "" if call == "scalar" else f', and that call="{call}" suits it'
            raise ModelError(
                f"The model gave no result in its first {len(u)} points: {self._first_error}. "
                f"Check the model{suits}."
            )
        self.n_errors += int(missing.sum())
        g = response.g.masked_fill(missing, math.inf if policy == "safe" else -math.inf)
        return replace(response, g=g, tags=response.tags | {NO_RESULT: missing})

    def _error_warnings(self, share: float) -> list[str]:
        if self.problem.on_error != "report" or share <= _TOLERATED_ERROR_SHARE:
            return []
        return [
            f"{share:.0%} of pf rests on points where the model gave no result, which count as "
            f"failures. The first: {self._first_error}. Mend the model, or say what such points "
            'mean with on_error="fail" or "safe".'
        ]

    def _never_safe_warning(self, states: Iterable[str]) -> str:
        safe = ", ".join(sorted(self.problem.safe_states))
        return (
            f"The model never gave a safe state, only {', '.join([*states][:8])}, so every point "
            f"counts as a failure. The safe ones are {safe}: "
            "name your own with safe_states."
        )

    def _samples(self, estimate: Estimate) -> Samples:
        none = torch.empty(0, self.dim, dtype=torch.float64, device=self.device)
        u, log_weights, modes, ancestors = estimate.failures or Failures(none)
        weights = (u.new_zeros(len(u)) if log_weights is None else log_weights).softmax(0)
        if ancestors is None:
            group = partial(group_by_direction, u, weights)
        else:
            # The mean of a mode that is about flat lies beyond the reliability index.
            beta = max(0.0, -float(special.ndtri(estimate.pf)))
            group = partial(group_families, u, weights, ancestors, beta)
        return Samples(u, self.problem.to_physical(u), weights, group if modes is None else modes)


def how_early(run: Run) -> str:
    """When a run was cut short, and what is left of its answer, to end a sentence."""
    last = run.history[-1] if run.history else None
    if last and last.pf > 0:
        return "before the method converged"
    if last and last.high < 1:
        return "with no failure counted, so the interval gives only an upper bound on pf"
    return "before any estimate, so pf means nothing"


def _verdict(estimate: Estimate, *, failure_seen: bool) -> tuple[Status, list[str]]:
    """The status, and the warning that goes with it if the method gave none."""
    if estimate.pf > 0 and estimate.converged:
        return Status.CONVERGED, []
    if estimate.pf > 0:
        return Status.NOT_CONVERGED, [
            "The method has not met its stopping rule. Allow it more samples, or try another."
        ]
    if failure_seen:
        return Status.NOT_CONVERGED, [
            "The model failed at some points, but the estimate holds none of them, so pf is not 0. "
            "Allow more calls, or try another method."
        ]
    return Status.NO_FAILURE_FOUND, [
        "No failure was found, which does not show that there is none. Check the sign of the "
        "limit state and its threshold, or try a method that searches further."
    ]
