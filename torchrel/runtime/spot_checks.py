"""Polices the model by asking again, alone, for an answer that looks suspect.

An honest solver may be rough, so the look of an answer proves nothing. Only the second answer does.

| the suspect | if it changes when it is asked again |
| --- | --- |
| a typical point of the first batch | the model mixes the rows of its batch, or is random |
| a value that is wildly off its neighbours | the solver garbles some answers, or is random |
| a point with no result | the solver loses jobs |
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchrel.errors import ModelError
from torchrel.numerics.special import plausible
from torchrel.numerics.tensors import norms, rows_where
from torchrel.problem.model import is_pointwise
from torchrel.problem.outputs import Solved
from torchrel.problem.problem import Problem
from torchrel.runtime.calls import Batch, Caller
from torchrel.runtime.no_result import TOLERATED_SHARE, Unreliable
from torchrel.runtime.outliers import few_columns, gaps, scatter, wildness
from torchrel.runtime.recent import Calls, Recent

# These are shares of an output's scatter. Noise under the first moves pf by less than its error.
_HARMLESS_NOISE = 0.01
_GARBLED_GAP = 0.1
# So many scatters from a typical answer, a solver is ill-conditioned, and rounding shows.
_FAR_OUT = 100
# Of so many repeats, most agree within this share of the suspect's gap unless the model is random.
_REPEATS = 5
_AGREEMENT = 1 / 300
_FIRST_LOOK = 10
_MOST_WILD_CALLS = 5
# A round this large implies a cheap model: no repeat is added to it, and checks become rarer.
_WIDE_ROUND = 500
# A point with no result is isolated if there are results this far from it on both sides.
_PROBE_STEP = 0.01
# Near the limit state a solver may fail to converge here and there, since the structure is failing.
_CLEARLY_SAFE = 0.1
_LOSSES_TO_STOP = 2
_MOST_COMPARED = 32

_MIXES_ROWS = (
    "The {} gives a point another answer when it is alone than in a batch, so it mixes the rows of "
    "its batch. Reduce along the last axis, as in load.amax(1) and not load.max(), or use "
    'call="scalar".'
)
_LOSES_JOBS = (
    "The run was stopped, and pf means nothing: points with no result look like lost jobs, and not "
    "like failures of the structure. The latest: {}. Try such points again with more retries than "
    '{}, or leave them out with on_error="skip". Mark a true failure with Collapse, or count them '
    'all with on_error="fail".'
)
_ISOLATED = (
    "A point with no result was taken as safe, since the points just beside it are: {}. If it is "
    'a failure, mark it with Collapse. If it is a lost job, use on_error="skip".'
)
_GARBLED = (
    "The run was stopped, and pf means nothing: a value that was wildly off its neighbours did not "
    "repeat. At {}, the model gave {:.6g} and then {:.6g}. It seems to give a random number at "
    "times, as when a job dies and a stale or half-written file is read. Make such a call give no "
    'result, use retries or on_error="skip", and start a new journal if you keep one.'
)
_RANDOM = (
    "The model gave two answers at one point, {:.0%} of their scatter apart. So pf includes that "
    "randomness, and methods that reuse a point's value may be biased. Make its source an input, "
    "or fix its seed."
)


class MixesRows(ModelError):
    """A batch's answers depend on each other, so none of them may be kept."""


class _Suspect(NamedTuple):
    """One call, the scatter of each of its outputs, and whether it is wild or typical."""

    call: Calls
    sizes: Tensor
    wild: bool


class SpotChecks:
    """Raises ``Unreliable`` or ``MixesRows`` if the model's answers cannot be trusted.

    Args:
        side_by_side: Whether solves run side by side, so that no check is worth a round of its own.

    Attributes:
        waiting: The suspect that the next round will carry.
    """

    def __init__(
        self, problem: Problem, caller: Caller, recent: Recent, *, side_by_side: bool
    ) -> None:
        self._problem = problem
        self._caller = caller
        self._budget = caller.budget
        self._recent = recent
        self._side_by_side = side_by_side
        self._trusted = is_pointwise(problem.paid_model)
        self._rows_tested = problem.call == "scalar"
        self._random = False
        self._wild_points: list[Tensor] = []
        self._witness: Calls | None = None
        self._looked_at = self._n_missing = self._n_losses = 0
        self._next_probe = 1
        self.waiting: _Suspect | None = None
        self.warnings: list[str] = []

    def solve(self, batches: Sequence[Batch]) -> Solved:
        """A round, with the waiting suspect if the budget has room for it."""
        suspect = self.waiting
        n = sum(len(u) for _, u in batches)
        wide = n >= _WIDE_ROUND and not self._side_by_side
        if suspect is None or wide or self._budget.remaining <= n:
            solved = self._caller.solve(batches)
            self._ask_now()
            return solved
        self.waiting = None
        solved = self._caller.solve([*batches, suspect.call[:2]], repeats=1)
        self._conclude(suspect, solved.values[n:])
        return solved[:n]

    def look(self, *, labelled: bool) -> None:
        """Choose a suspect after a round, if it is time to."""
        if self._trusted or self.waiting is not None:
            return
        latest = self._recent.latest
        if self._witness is None and latest.g.isfinite().any():
            self._witness = _typical(latest)
        if not self._rows_tested and len(latest.g) > 2 and latest.g.isfinite().any():
            self._rows_tested = True
            self.waiting = _Suspect(_typical(latest), scatter(latest.values), wild=False)
            if self._side_by_side:
                return
            self._ask_now()
        growth = 16 if self._looked_at >= _WIDE_ROUND and self._problem.call != "scalar" else 2
        if not labelled and self._recent.n_seen >= max(_FIRST_LOOK, growth * self._looked_at):
            self._find_wildest()

    def finish(self, *, labelled: bool) -> None:
        """Look over a short run's last calls, and ask for what no further round will carry."""
        self._ask_now()
        if not (labelled or self._trusted) and self._looked_at < self._recent.n_seen < _WIDE_ROUND:
            self._find_wildest()
        self._ask_now()

    def mended(self, batches: Sequence[Batch], solved: Solved, pf: float) -> Solved:
        """A round's answers, with a stray lost job made good. Any more of them stop the run.

        Only ``on_error="report"`` needs this, since it would take a lost job for a failure. A
        region with no result is probed ever more rarely.
        """
        if solved.complete or self._trusted or self._problem.on_error != "report":
            return solved
        rows = rows_where(solved.unanswered)
        self._n_missing += len(rows)
        tolerated = self._n_missing <= TOLERATED_SHARE * pf * self._budget.n_calls
        if tolerated or self._n_missing < self._next_probe or not len(rows):
            return solved
        points = torch.cat([u for _, u in batches])
        problems = [problem for problem, u in batches for _ in range(len(u))]
        suspects = _lone(points, solved.unanswered)
        if len(points) >= _WIDE_ROUND and pf > 0:
            # Far out a model may be singular, and then rounding decides whether it has a result.
            suspects = [row for row in suspects if plausible(points[row], pf)]
        if not suspects:
            self._next_probe = 2 * self._n_missing
        for row in suspects:
            if self._n_missing < self._next_probe or self._budget.remaining < 4:
                break
            answer = self._probe(problems[row], points[[row]], solved.error)
            if answer is not None:
                solved = self._caller.overlaid(solved, rows.new_tensor([row]), answer)
        return solved

    def _probe(self, problem: Problem, u: Tensor, error: str | None) -> Solved | None:
        """Call again at a point with no result, on each side of it, and at one that had one."""
        step = torch.arange(1, u.shape[1] + 1, device=u.device).to(u).sin()
        step *= _PROBE_STEP / step.norm()
        sides = torch.cat([u + step, u - step])
        batches = [(problem, u), (problem, sides)]
        least_margin = 0.0
        if self._witness is not None:
            batches.append(self._witness[:2])
            least_margin = _CLEARLY_SAFE * abs(float(self._witness.g))
        answers = self._ask_alone(batches)
        lost = answers.unanswered.tolist()
        margins = problem.judge(lambda: problem.to_physical(sides), answers[1:3]).g
        where = f"{error or 'it returned NaN or None'}, at {problem.describe(u[0])}"
        losses = sum(lost[3:])  # The witness is lost too when a licence server is down.
        answer = None
        if not lost[0]:
            answer = answers[:1]
            losses += 1
        elif (margins > least_margin).all():
            answer = replace(answers[1:2], values=answers.values[1:3].mean(0, keepdim=True))
            if u.all():  # A model may be 0 / 0 where an input is just at its median.
                losses += 1
                self.warnings.append(_ISOLATED.format(where))
        self._n_losses += losses
        if self._n_losses >= _LOSSES_TO_STOP:
            raise Unreliable(_LOSES_JOBS.format(where, problem.retries), lost_jobs=True)
        if answer is not None:
            self._caller.n_recovered += 1 + sum(lost)
        elif not losses:
            self._next_probe = 8 * self._n_missing if all(lost[1:3]) else 2 * self._next_probe
        return answer

    def _find_wildest(self) -> None:
        self._looked_at = self._recent.n_seen
        if self._random or len(self._wild_points) >= _MOST_WILD_CALLS:
            return
        sample = self._recent.sample()
        if sum(len(calls.g) for calls in sample) < _FIRST_LOOK:
            return
        # The solver's own inputs hold the constants that a question varies.
        table = torch.cat([self._caller.table.at(calls.u, calls.problem) for calls in sample])
        values = torch.cat([calls.values for calls in sample])
        scores = wildness(table, few_columns(values)).score.amax(1)
        for point in self._wild_points:
            scores[(table == point).all(1)] = 0
        if scores.max() <= 1:
            return
        row = int(scores.argmax())
        self._wild_points.append(table[row])
        calls, own_row = [(calls, i) for calls in sample for i in range(len(calls.g))][row]
        self.waiting = _Suspect(calls.rows([own_row]), scatter(values), wild=True)

    def _ask_now(self) -> None:
        """Give the waiting suspect, if there is one, a round of its own."""
        suspect = self.waiting
        self.waiting = None
        if suspect is None or self._budget.remaining < 1:
            return
        try:
            again = self._ask_alone([suspect.call[:2]])
        except ModelError:  # The model may not take a batch of one, which shows nothing.
            return
        self._conclude(suspect, again.values)

    def _ask_alone(self, batches: Sequence[Batch]) -> Solved:
        return self._caller.solve(batches, repeats=sum(len(u) for _, u in batches), singly=True)

    def _conclude(self, suspect: _Suspect, again: Tensor) -> None:
        """If the second answer differs from the first, more repeats show why."""
        (problem, u, was, _), sizes, wild = suspect
        gap = _disagreement(again, was, sizes)
        n = int(min(_REPEATS, self._budget.remaining))
        if not gap or not n:
            return
        answers = torch.cat([again, self._ask_alone([(problem, u.expand(n, -1))]).values])
        usual = answers.nanmedian(0, keepdim=True).values
        steady = gaps(answers, usual, sizes) < _AGREEMENT * gap
        if not wild and steady.all():
            raise MixesRows(_MIXES_ROWS.format("model"))
        if wild and self._witness and gaps(usual, self._witness.values, sizes) > _FAR_OUT:
            return
        if wild and steady.sum() > n // 2 and _disagreement(usual, was, sizes) > _GARBLED_GAP:
            column = ((usual - was)[0] / sizes).abs().nan_to_num(0.0).argmax()
            where = problem.describe(u[0])
            raise Unreliable(_GARBLED.format(where, was[0, column], usual[0, column]))
        self._random = True
        self.warnings.append(_RANDOM.format(gap))


def check_limit_state(problem: Problem, u: Tensor, solved: Solved, margins: Tensor) -> None:
    """Refuse a limit state after a solver that mixes the rows of its batch. It costs no call."""
    if margins[:, 0].isfinite().any():
        rows = [_typical_row(margins[:, 0])]
        alone = problem.judge(lambda: problem.to_physical(u[rows]), solved[rows]).margins
        if _disagreement(alone, margins[rows], scatter(margins)):
            raise ModelError(_MIXES_ROWS.format("limit state"))


def _typical_row(values: Tensor) -> int:
    """The row of the median, which is least likely to be one that a reduction over rows picks."""
    finite = values.isfinite()
    order = values.where(finite, torch.inf).argsort(stable=True)
    return int(order[int(finite.sum()) // 2])


def _disagreement(now: Tensor, was: Tensor, sizes: Tensor) -> float:
    """How far two answers at a point are apart, or 0 if that is harmless or one is missing."""
    gap = float(gaps(now, was, sizes))
    return gap if _HARMLESS_NOISE < gap < torch.inf else 0.0


def _lone(u: Tensor, missing: Tensor) -> list[int]:
    """The likeliest points with no result, but for those that lie together as in a region."""
    rows = rows_where(missing)
    rows = rows[norms(u[rows]).argsort(stable=True)][:_MOST_COMPARED]
    if len(u) >= _MOST_COMPARED and not missing.all():
        neighbours = torch.cdist(u[rows], u).topk(3, largest=False).indices
        rows = rows[missing[neighbours].sum(1) == 1]  # Each point is its own nearest.
    return rows.tolist()


def _typical(calls: Calls) -> Calls:
    row = _typical_row(calls.values[:, 0].where(calls.g.isfinite(), torch.nan))
    return calls.rows([row])
