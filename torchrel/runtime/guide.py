"""The door to a problem's cheap model. Its calls are counted apart, and none is stored."""

from functools import cached_property

import torch
from torch import Generator, Tensor

from torchrel.errors import ModelError
from torchrel.numerics import draws
from torchrel.problem.logic import SINGLE
from torchrel.problem.outputs import Solved
from torchrel.problem.problem import Problem
from torchrel.runtime.budget import Budget
from torchrel.runtime.calls import Caller
from torchrel.runtime.tracing import Tracer
from torchrel.runtime.workers.dispatch import Workers

_TRIED = 5
# As a share of the largest output: what rounding in single precision can explain.
_SAME = 1e-4


class Guide:
    """Attributes:
    problem: The one in which the guide takes the solver's place.
    n_calls: Only the calls of separate runs on ``problem``. ``details`` has the total.
    workers: They serve only a guide that takes one point at a time.
    true_logic: What the true model's columns are, once it has answered.
    """

    def __init__(self, problem: Problem, device: torch.device, workers: Workers | None) -> None:
        self.problem = problem
        self.workers = workers
        self._device = device
        self.n_calls = 0
        self._verdict = "It was not used."
        self.true_logic = SINGLE
        self._caller = Caller(problem, Budget())
        self._tracer = Tracer(problem, self._caller)

    @cached_property
    def tried(self) -> Solved:
        """Its answers at a few fixed points, which show whether it can serve."""
        u = draws.normal(Generator(self._device).manual_seed(0), _TRIED, self.problem.dim)
        try:
            solved = self._caller.solve([(self.problem, u)])
            again = self._caller.solve([(self.problem, u[1:3])]).values
        except ModelError as error:
            raise ModelError(f"The guide cannot serve. {error}") from error
        if solved.blank:
            cause = f" It raised {solved.error}" if solved.error else ""
            raise ModelError(f"The guide gave no result at any of {_TRIED} usual points.{cause}")
        size = float(solved.values.nan_to_num(0.0, 0.0, 0.0).abs().max())
        if not again.allclose(solved.values[1:3], 0, _SAME * size, equal_nan=True):
            raise ModelError(
                "The guide gave another answer when it was asked again. It must treat each point "
                "alone, and take any random numbers from a Seed."
            )
        return solved

    @property
    def identity(self) -> list[str]:
        """By what it answers, to six digits, since the last ones vary between processors."""
        return [f"{value:.6g}" for value in self.tried.values.nansum(1).tolist()]

    def check_against(self, outputs: Tensor) -> None:
        """Some true outputs ``(n, m)``."""
        own = self.tried.values.shape[1]
        true = outputs.shape[1]
        if own != true and not outputs.isnan().all():
            raise ModelError(
                f"The guide gives {own:,} numbers for a point, and the model {true:,}. Give the "
                "same outputs, in the same order."
            )
        ours = [*self.tried.logic.named()]
        theirs = [*self.true_logic.named()]
        if ours != theirs and sorted(ours) == sorted(theirs):
            raise ModelError(
                f"The guide gives {', '.join(ours)}, and the model {', '.join(theirs)}. Give them "
                "in the same order."
            )

    def outputs(self, problem: Problem, u: Tensor) -> Tensor:
        """``(n, m)``, for a problem that differs from the run's only in parameters."""
        width = self.tried.values.shape[1]
        if not len(u):
            return u.new_empty(0, width)
        return self._caller.solve([(problem.guiding(), u.detach())]).values

    def gradient(self, u: Tensor) -> Tensor | None:
        """Of its margin, if autograd can trace it."""
        return self._tracer.gradient(self.problem, u.detach(), None, None)

    def compare(self, guessed: Tensor, true: Tensor) -> float:
        """Note how its margins stand to the true ones, and give their correlation."""
        both = torch.stack([guessed, true])
        finite = both[:, both.isfinite().all(0)]
        correlation = finite.corrcoef()[0, 1].nan_to_num(0.0) if finite.shape[1] > 1 else 0.0
        self._verdict = (
            f"Over {len(true):,} true calls, its margin had a correlation of {correlation:.3f} "
            f"with the true one. It foresaw {int((both <= 0).all(0).sum()):,} of their "
            f"{int((true <= 0).sum()):,} failures, and {int(((guessed <= 0) & (true > 0)).sum()):,}"
            " that did not happen."
        )
        return float(correlation)

    @property
    def details(self) -> dict[str, object]:
        n_calls = self.n_calls + self._caller.budget.n_calls
        n_lost = self._caller.n_errors
        lost = f", of which {n_lost:,} gave no result" if n_lost else ""
        return {"guide_calls": n_calls, "guide": f"{n_calls:,} calls{lost}. {self._verdict}"}
