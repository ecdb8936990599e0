"""What a method reports as it goes."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchrel.numerics.clusters import group_modes
from torchrel.numerics.special import beta_of
from torchrel.numerics.tensors import zeros_on
from torchrel.problem.problem import Problem
from torchrel.runtime.results.cumulative import Entry
from torchrel.runtime.results.error_bars import UNKNOWN, ErrorBar, Spread
from torchrel.runtime.results.record import Samples


class Failures(NamedTuple):
    """Failure points ``(n, dim)`` in standard normal space.

    The weights may have any scale, and are equal if None. Mode labels are found from the points'
    directions if None, and then points of Markov chains need ``ancestors``: a label that relatives
    share. A surrogate's points bring their own ``margins``, a column for each component.
    """

    u: Tensor
    log_weights: Tensor | None = None
    modes: Tensor | None = None
    ancestors: Tensor | None = None
    margins: Tensor | None = None

    @property
    def logs(self) -> Tensor:
        """``log_weights``, or zeros if the weights are equal."""
        return self.u.new_zeros(len(self.u)) if self.log_weights is None else self.log_weights


@dataclass(frozen=True)
class Estimate:
    """A method's answer so far. The last one that it yields becomes the result.

    Attributes:
        error_bar: The source of intervals. If None, they follow from ``cov``.
        converged: Whether the method's own stopping rule is met.
        warnings: Doubts about this estimate: what looks wrong, and what to try.
        details: What is particular to the method, as plain JSON values.
    """

    pf: float
    cov: float | None = None
    error_bar: ErrorBar | None = None
    converged: bool = False
    failures: Failures | None = None
    model: nn.Module | None = None
    warnings: tuple[str, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)
    #: Components' shares of pf, where they are known better than the failures show.
    _shares: dict[str, float] = field(default_factory=dict, kw_only=True)
    #: The first entries of ``cumulative``, where they were estimated on their own.
    _early: tuple[Entry, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "pf", min(float(self.pf), 1.0))
        if self.cov is not None and (self.pf == 0 or not math.isfinite(self.cov)):
            object.__setattr__(self, "cov", None)

    @property
    def uncertainty(self) -> ErrorBar:
        if self.error_bar is not None and (self.pf > 0 or not isinstance(self.error_bar, Spread)):
            return self.error_bar
        return UNKNOWN if self.cov is None else Spread.from_cov(self.cov)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        return self.uncertainty.interval(self.pf, level)

    def warned(self, *doubts: str, converged: bool = True) -> "Estimate":
        """With more warnings. An empty text is none."""
        warnings = (*self.warnings, *filter(None, doubts))
        return replace(self, converged=converged and self.converged, warnings=warnings)

    def with_details(self, **details: Any) -> "Estimate":
        """With more details, or other values of some."""
        return replace(self, details=self.details | details)


def problem_of(estimate: Estimate, problem: Problem) -> Problem:
    """A question's estimate is of the run's problem at other parameters."""
    varies = "answer" in estimate.details and "at" in estimate.details
    return problem.varied(estimate.details["at"]) if varies else problem


def samples_of(estimate: Estimate, problem: Problem, device: torch.device) -> Samples:
    """An estimate's failures as a result shows them."""
    failures = estimate.failures or Failures(zeros_on(device, 0, problem.dim))
    u, _, modes, ancestors, _ = failures
    weights = failures.logs.softmax(0)
    # The mean of a mode that is about flat lies beyond the reliability index.
    beta = max(0.0, beta_of(estimate.pf))
    unordered = [*problem.inputs.choices, *problem.inputs.seeds]
    placed = u * problem.inputs.ordered.to(u) if unordered else u
    labels = partial(group_modes, placed, weights, ancestors, beta) if modes is None else modes
    return Samples(u, problem.to_physical(u), weights, labels, _unordered=unordered)
