"""Spot checks for a solver that loses jobs, or that now and then gives a random number.

An honest solver may be rough, so the look of a call only makes it a suspect. More calls decide, and
they travel with the method's next round. The calls are looked over each time that their number has
doubled.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchrel.problem.outputs import Solved
from torchrel.problem.problem import Problem
from torchrel.runtime.calls import Caller, Inputs
from torchrel.runtime.no_result import ErrorPolicy, Unreliable
from torchrel.runtime.outliers import few_columns, scatter, wildness
from torchrel.runtime.recent import Recent, Sample

#: As a share of an output's scatter. Noise under it moves pf by less than pf's own error.
HARMLESS_NOISE = 0.01
_FIRST_LOOK = 10
_MOST_WILD_CALLS, _MOST_FRUITLESS_PROBES = 5, 2
# Of so many repeats, most agree within this share of the wild gap, unless the model is noisy.
_REPEATS, _AGREEMENT = 5, 1 / 300
# A point with no result is isolated if there are safe results this far from it on both sides.
_PROBE_STEP, _ISOLATED_TO_STOP = 0.01, 2
# Near the limit state a solver may fail to converge here and there, since the structure is failing.
_CLEARLY_SAFE = 0.1

_SCATTERED = (
    "The run was stopped, and pf means nothing: points with no result lie scattered among safe "
    "ones, so they look like lost jobs, and not like failures of the structure. The first: {}. Try "
    'such points again with {}, or leave them out with on_error="skip". Mark a true failure with '
    'Collapse, or count them all with on_error="fail".'
)
_GARBLED = (
    "The run was stopped, and pf means nothing: a value that was wildly off its neighbours did not "
    "repeat. At {}, the model gave {:.6g} and then {:.6g}. It seems to give a random number at "
    "times, as when a job dies and a stale or half-written file is read. Make such a call give no "
    'result, use retries or on_error="skip", and start a new journal if you keep one.'
)
RANDOM = (
    "The model gave two answers at one point, {:.0%} of their scatter apart. So pf includes that "
    "randomness, and methods that reuse a point's value may be biased. Make its source an input, "
    "or fix its seed."
)


class Check(NamedTuple):
    """Physical points to call afresh, and what makes sense of their answers."""

    problem: Problem
    x: Tensor
    conclude: Callable[[Solved], None]


class Screen:
    """Proposes checks, and raises ``Unreliable`` if one shows that the run cannot be trusted.

    Attributes:
        random: The warning, once the model is known to be random at every point.
    """

    def __init__(self, recent: Recent, caller: Caller, errors: ErrorPolicy) -> None:
        self._recent, self._caller, self._errors = recent, caller, errors
        self._checks: list[Check] = []
        self.random: str | None = None
        self._looked_at = self._isolated = self._fruitless = self._wild_calls = 0
        self._checked: list[Tensor] = []
        self._usual_margin: float | None = None

    @property
    def waiting(self) -> int:
        """The calls that the next round will carry."""
        return sum(len(check.x) for check in self._checks)

    def carry(self, check: Check) -> None:
        self._checks.append(check)

    def look(self, pf: float, *, labelled: bool, last: bool = False) -> None:
        """Look for suspects, if it is time to. ``pf`` is the estimate so far."""
        n = self._recent.n_seen
        if self._checks or n < max(
            _FIRST_LOOK, self._looked_at + 1 if last else 2 * self._looked_at
        ):
            return
        self._looked_at = n
        losses = self._errors.could_mislead(pf * n) and self._fruitless < _MOST_FRUITLESS_PROBES
        values = not (labelled or self.random) and self._wild_calls < _MOST_WILD_CALLS
        if not (losses or values) or (sample := self._recent.sample()) is None:
            return
        fresh = torch.ones_like(sample.missing)
        for x in self._checked:
            fresh &= (sample.x != x).any(1)
        if losses:
            self._probe_losses(sample, fresh)
        if values:
            self._repeat_wildest(sample, fresh)

    def solve(self, inputs: list[Inputs], budget: float) -> Solved:
        """A round that carries the waiting checks too, if the budget has room for them."""
        if self._checks:
            n = sum(len(self._caller.table.of(batch)) for batch in inputs)
            if (solved := self._with_checks(inputs, n, budget)) is not None:
                return solved
        return self._caller.solve(inputs)

    def settle(self, budget: float) -> bool:
        """Give the waiting checks a round of their own. False if there was none."""
        return self._with_checks([], 0, budget) is not None

    def _with_checks(self, inputs: list[Inputs], n: int, budget: float) -> Solved | None:
        extra, checks, self._checks = self.waiting, self._checks, []
        if not 0 < extra <= budget - n:
            return None
        repeated = [check.problem.expensive_inputs(check.x) for check in checks]
        solved, start = self._caller.solve(inputs + repeated, repeats=extra, singly=not n), n
        for check in checks:
            check.conclude(solved[start : (start := start + len(check.x))])
        return solved[:n]

    def _probe_losses(self, sample: Sample, fresh: Tensor) -> None:
        """Ask on both sides of two lone points with no result, and repeat one that had a result."""
        u, safe = sample.u[:, self._caller.expensive], (sample.g > 0) & ~sample.missing
        # A formula may be 0 / 0 where an input is just at its median.
        rows = (sample.missing & fresh & (u != 0).all(1)).nonzero()[:, 0]
        if safe.sum() < 3 or not len(rows):
            return
        self._usual_margin = self._usual_margin or float(sample.g[safe].median())
        distances = torch.cdist(u[rows], u)
        neighbours = distances.masked_fill(distances < 1e-6, torch.inf).topk(3, largest=False)
        margins = sample.g[neighbours.indices].amin(1)
        rows = rows[margins.argsort(descending=True, stable=True)]
        rows = rows[: min(2, int((margins >= _CLEARLY_SAFE * self._usual_margin).sum()))]
        if len(rows) + self._isolated < _ISOLATED_TO_STOP:
            return
        self._fruitless += 1
        step = torch.arange(1, sample.u.shape[1] + 1, device=u.device).to(u).sin()
        step *= _PROBE_STEP / step.norm()
        for row in rows.tolist():
            self._checked.append(sample.x[row])
            problem = sample.problems[row]
            x = problem.to_physical(sample.u[row] + torch.stack([step, -step]))
            self._checks.append(Check(problem, x, self._either_side(problem, x)))
        row = int(safe.nonzero()[-1])
        self._checks.append(Check(sample.problems[row], sample.x[row][None], self._answers_again))

    def _either_side(self, problem: Problem, x: Tensor) -> Callable[[Solved], None]:
        def conclude(solved: Solved) -> None:
            if (safe := problem.judge(lambda: x, solved).g > 0).any():
                self._looked_at = 0  # so look again at once
            if safe.all():
                self._found_isolated(1)

        return conclude

    def _answers_again(self, solved: Solved) -> None:
        if solved.unanswered.any():  # as when a licence server is down
            self._found_isolated(_ISOLATED_TO_STOP)

    def _found_isolated(self, weight: int) -> None:
        self._isolated, self._fruitless = self._isolated + weight, 0
        if self._isolated >= _ISOLATED_TO_STOP:
            retries = self._errors.problem.retries
            advice = f"more retries than {retries}" if retries else "retries=2"
            raise Unreliable(_SCATTERED.format(self._errors.first, advice), lost_jobs=True)

    def _repeat_wildest(self, sample: Sample, fresh: Tensor) -> None:
        rows = sample.values.isfinite().all(1).nonzero()[:, 0]
        if len(rows) < _FIRST_LOOK:
            return
        values = few_columns(sample.values[rows])
        score, expected = wildness(self._table(sample)[rows], values)
        score = score * fresh[rows, None]
        place, column = divmod(int(score.argmax()), score.shape[1])
        if score[place, column] <= 1:
            return
        row, was = int(rows[place]), float(values[place, column])
        problem, x = sample.problems[row], sample.x[row][None]
        off = abs(was - float(expected[place, column]))
        self._wild_calls += 1
        self._checked.append(x[0])

        def conclude(solved: Solved) -> None:
            now = float(few_columns(solved.values)[0, column])
            if abs(now - was) > _AGREEMENT * off:
                self._checks.append(Check(problem, x.expand(_REPEATS, -1), garbled_or_noisy))

        def garbled_or_noisy(solved: Solved) -> None:
            repeats = few_columns(solved.values)[:, column]
            gap = abs(was - (usual := float(repeats.nanmedian())))
            if gap > off / 4 and ((repeats - usual).abs() < _AGREEMENT * gap).sum() > _REPEATS // 2:
                raise Unreliable(_GARBLED.format(problem.describe(x[0]), was, usual))
            if (share := gap / float(scatter(values)[column])) > HARMLESS_NOISE:
                self.random = RANDOM.format(share)

        self._checks.append(Check(problem, x, conclude))

    def _table(self, sample: Sample) -> Tensor:
        """The solver's own inputs, among which are the constants that a question varies."""
        table, start = [], 0
        for end in range(1, len(sample.x) + 1):
            if end == len(sample.x) or sample.problems[end] is not sample.problems[start]:
                inputs = sample.problems[start].expensive_inputs(sample.x[start:end])
                table.append(self._caller.table.of(inputs))
                start = end
        return torch.cat(table)
