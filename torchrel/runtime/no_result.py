"""What a point counts as when the model gives it no result."""

import math
from dataclasses import dataclass, field, replace

import torch
from scipy import special
from torch import Tensor

from torchrel.errors import ModelError
from torchrel.numerics.clusters import nearest
from torchrel.numerics.regression import rank_scores, slopes
from torchrel.problem.outputs import COLLAPSE, Solved
from torchrel.problem.problem import Problem
from torchrel.problem.response import Response
from torchrel.runtime.results.record import Evaluations

NO_RESULT = "no result"

_TOLERATED_SHARE = 0.01
_MOST_LOST_IN_A_ROW = 100
_POINTS_COMPARED, _BY_CHANCE = 400, 1e-3


class Unreliable(Exception):
    """The solver's answers cannot be trusted. The run ends, with this as its warning."""

    def __init__(self, warning: str, *, lost_jobs: bool = False) -> None:
        super().__init__(warning)
        self.lost_jobs = lost_jobs


@dataclass
class ErrorPolicy:
    """Applies a problem's ``on_error``.

    Attributes:
        n_missing: The points that were left with no result, other than collapses.
        n_undefined: Those of them where the solver had one, and the cheap limit state none.
        first: What went wrong first, and where.
    """

    problem: Problem
    n_missing: int = 0
    n_undefined: int = 0
    first: str | None = None
    _skipped: list[Tensor] = field(default_factory=list)
    _lost_in_a_row: int = 0

    def settle(
        self, u: Tensor, x: Tensor, response: Response, solved: Solved, *, first: bool
    ) -> Response:
        """With an infinite margin for each point that has none. ``first`` marks a first batch."""
        if not (none := response.margins[:, 0].isnan()).any():
            self._lost_in_a_row = 0
            return response
        policy, collapsed = self.problem.on_error, solved.collapsed
        if (missing := none & ~collapsed).any():
            self._note(x, missing, solved, first=first)
        failed = collapsed if policy in ("safe", "skip") else none
        margins = response.margins.masked_fill(none[:, None], math.inf)
        margins = margins.masked_fill(failed[:, None], -math.inf)
        states = response.states | ({COLLAPSE: collapsed} if collapsed.any() else {})
        if policy == "skip":
            self._skip(u, missing)
            return replace(response, margins=margins, states=states, _lost=missing)
        return replace(response, margins=margins, states=states | {NO_RESULT: missing})

    def could_mislead(self, expected_failures: float) -> bool:
        """Whether enough points count as failures, with no word from the user, to move pf."""
        unexplained = self.n_missing if self.problem.on_error == "report" else 0
        return unexplained > max(1, _TOLERATED_SHARE * expected_failures)

    def warnings(self, share: float, answered: Evaluations) -> list[str]:
        """``share`` is that of pf which rests on points with no result."""
        if self._skipped and _gather_near_failure(torch.cat(self._skipped), answered):
            return [
                f"The {self.n_missing:,} points that were skipped as lost jobs gather near the "
                "limit state, so they may be collapses, and pf may be too low. The first: "
                f"{self.first}. Mark a true failure with Collapse, or use retries with "
                'on_error="fail".'
            ]
        if self.problem.on_error != "report" or share <= _TOLERATED_SHARE:
            return []
        return [
            f"{share:.0%} of pf rests on points where the model gave no result, which count as "
            f"failures. The first: {self.first}. Mend the model, or say what such points mean with "
            'on_error="fail" or "safe". If they are lost jobs, use retries or on_error="skip".'
        ]

    def _note(self, x: Tensor, missing: Tensor, solved: Solved, *, first: bool) -> None:
        if self.first is None:
            where = self.problem.describe(x[missing][0])
            self.first = f"{solved.error or 'it returned NaN or None'}, at {where}"
        policy, call = self.problem.on_error, self.problem.call
        if policy == "raise":
            raise ModelError(f"The model gave no result: {self.first}.")
        if policy in ("report", "skip") and first and missing.all():
            suits = "" if call == "scalar" else f', and that call="{call}" suits it'
            lost = ' If jobs get lost, use retries or on_error="skip".' * (policy == "report")
            raise ModelError(
                f"The model gave no result in its first {len(missing)} points: {self.first}. "
                f"Check the model{suits}.{lost}"
            )
        self.n_missing += int(missing.sum())
        self.n_undefined += int((missing & ~solved.unanswered).sum())

    def _skip(self, u: Tensor, lost: Tensor) -> None:
        if lost.any():
            self._skipped.append(u[lost])
        self._lost_in_a_row = self._lost_in_a_row + len(u) if lost.all() else 0
        if self._lost_in_a_row >= _MOST_LOST_IN_A_ROW:
            raise Unreliable(
                f"The run was stopped, since {self._lost_in_a_row:,} jobs in a row were lost. The "
                f"first loss: {self.first}. Mend the solver, or if these points are failures of "
                "the structure, mark them with Collapse.",
                lost_jobs=True,
            )


def _gather_near_failure(lost: Tensor, answered: Evaluations) -> bool:
    """Whether the lost points are no random share of all, and lie on the side of failure.

    Either they are each other's neighbours, or they lie low on the trend of the margins. Distances
    show the first in a few dimensions, and the trend shows the second in any number.
    """
    stride = 1 + len(answered.g) // (4 * _POINTS_COMPARED)
    u, g = answered.u[::stride], answered.g[::stride]
    lost = lost[:: 1 + len(lost) // _POINTS_COMPARED]
    if (m := len(lost)) < 3 or (n := len(u)) < 3:
        return False
    if g[nearest(lost, u)].median() > g[u.norm(dim=1).argsort()[: 1 + n // 20]].median():
        return False
    both = torch.cat([lost, u])
    distances = torch.cdist(lost, both).fill_diagonal_(torch.inf)
    together = int((distances.argmin(1) < m).sum())
    # Halved, since two points are often each other's nearest.
    by_distance = special.bdtrc(-(-together // 2) - 1, -(-m // 2), (m - 1) / (m + n - 1))
    heights = rank_scores((both @ slopes(u, rank_scores(g)[:, None], 1.0))[:, 0])
    by_trend = special.ndtr(float(heights[:m].mean()) * math.sqrt(m * (m + n) / n))
    return bool(min(by_distance, by_trend) < _BY_CHANCE)
