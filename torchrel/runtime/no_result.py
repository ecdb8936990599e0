"""What a point counts as when the model gives it no result."""

import math
from dataclasses import dataclass, field, replace

from scipy import special
from torch import Tensor

from torchrel.errors import ModelError
from torchrel.problem.outputs import COLLAPSE, Solved
from torchrel.problem.problem import Problem
from torchrel.problem.response import Response

NO_RESULT = "no result"
#: The share of pf that may rest on points with no result before the user must hear of it.
TOLERATED_SHARE = 0.01

_MOST_LOST_IN_A_ROW = 100
_MOST_UNTESTED = 32
# A point and its stand-ins count as so many independent tries, since a deck may round some alike.
_INDEPENDENT_TRIES = 3
_BY_CHANCE = 0.01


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
        untested: Some skipped points for which no stand-in was asked, each with its problem.
    """

    problem: Problem
    n_missing: int = 0
    n_undefined: int = 0
    first: str | None = None
    untested: list[tuple[Problem, Tensor]] = field(default_factory=list)
    _lost_in_a_row: int = 0
    _lost_with_stand_ins: int = 0
    _in_region: str = ""
    _unknown_evidence: bool = False

    def settle(
        self, problem: Problem, u: Tensor, response: Response, solved: Solved, *, first: bool
    ) -> Response:
        """With an infinite margin for each point that has none. ``first`` marks a first batch."""
        if solved.complete and problem.solver is None:
            return response
        none = response.margins[:, 0].isnan()
        if not none.any():
            return response
        policy = problem.on_error
        collapsed = solved.collapsed
        missing = none & ~collapsed
        if missing.any():
            self._note(problem, u, missing, solved, first=first)
        failed = collapsed if policy in ("safe", "skip") else none
        self._unknown_evidence |= bool(response.observed[collapsed].isnan().any())
        margins = response.margins.masked_fill(none[:, None], math.inf)
        margins = margins.masked_fill(failed[:, None], -math.inf)
        states = response.states | ({COLLAPSE: collapsed} if collapsed.any() else {})
        if policy == "skip":
            return replace(response, margins=margins, states=states, _lost=missing)
        return replace(response, margins=margins, states=states | {NO_RESULT: missing})

    def note_skipped(self, problem: Problem, u: Tensor, lost: Tensor, *, stand_ins: bool) -> None:
        """Keep count under ``on_error="skip"``, so that a lost region or a dead solver shows."""
        self._lost_in_a_row = self._lost_in_a_row + len(u) if lost.all() else 0
        if self._lost_in_a_row >= _MOST_LOST_IN_A_ROW:
            raise Unreliable(
                f"The run was stopped, since {self._lost_in_a_row:,} jobs in a row were lost. The "
                f"first loss: {self.first}. Mend the solver, or if these points are failures of "
                "the structure, mark them with Collapse.",
                lost_jobs=True,
            )
        if not lost.any():
            return
        if stand_ins:
            self._lost_with_stand_ins += int(lost.sum())
            self._in_region = self._in_region or problem.describe(u[lost][0])
        else:
            self.untested += [(problem, point[None]) for point in u[lost][:_MOST_UNTESTED]]
            self.untested = self.untested[:: 1 + len(self.untested) // (2 * _MOST_UNTESTED)]

    def warnings(self, shares: dict[str, float], n_calls: int, n_recovered: int) -> list[str]:
        """``shares`` has those of pf that rest on collapses, and on other points with no result."""
        warnings = []
        if self._region_was_lost(n_calls, self.n_missing + n_recovered):
            warnings.append(
                f"A whole region was lost: around {self._in_region}, every job gives no result. "
                "Its points were skipped, but they may be collapses, and then pf is too low. Mend "
                'the solver, mark a true failure with Collapse, or use on_error="fail" or "safe".'
            )
        if self._unknown_evidence and shares.get(COLLAPSE, 0.0) > TOLERATED_SHARE:
            warnings.append(
                f"{shares[COLLAPSE]:.0%} of pf rests on collapses, where some evidence cannot be "
                "computed. They are taken to agree with it, so pf may be too high. Let the solver "
                "give its outputs there, with a margin that fails, in place of raising Collapse."
            )
        share = shares.get(NO_RESULT, 0.0)
        if self.problem.on_error == "report" and share > TOLERATED_SHARE:
            warnings.append(
                f"{share:.0%} of pf rests on points where the model gave no result, which count as "
                f"failures. The first: {self.first}. Mend the model, or say what such points mean "
                'with on_error="fail" or "safe". If they are lost jobs, use retries or '
                'on_error="skip".'
            )
        return warnings

    def _region_was_lost(self, n_calls: int, n_lost: int) -> bool:
        """Whether more points were lost with all their stand-ins than scattered losses explain."""
        if not self._lost_with_stand_ins:
            return False
        rate = min(1.0, n_lost / max(n_calls, 1))
        chance = special.bdtrc(self._lost_with_stand_ins - 1, n_calls, rate**_INDEPENDENT_TRIES)
        return not chance >= _BY_CHANCE

    def _note(
        self, problem: Problem, u: Tensor, missing: Tensor, solved: Solved, *, first: bool
    ) -> None:
        if self.first is None:
            where = problem.describe(u[missing][0])
            self.first = f"{solved.error or 'it returned NaN or None'}, at {where}"
        policy = problem.on_error
        call = problem.call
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
