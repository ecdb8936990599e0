"""The one door to the model: counting, the budget, the error policy and the record."""

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.errors import ModelError
from torchrel.inputs.on_off import usual_states
from torchrel.numerics import draws
from torchrel.numerics.regression import typical_size
from torchrel.numerics.tensors import zeros_on
from torchrel.numerics.threads import users_threads
from torchrel.problem.model import is_pointwise
from torchrel.problem.outputs import COLLAPSE, Solved
from torchrel.problem.problem import Problem
from torchrel.problem.response import Response
from torchrel.runtime.archive import Archive
from torchrel.runtime.budget import Budget
from torchrel.runtime.budget import BudgetExhausted as BudgetExhausted
from torchrel.runtime.calls import Batch, Caller
from torchrel.runtime.data import Runs
from torchrel.runtime.earlier import Earlier
from torchrel.runtime.estimate import Estimate, problem_of, samples_of
from torchrel.runtime.guide import Guide
from torchrel.runtime.indicators import Indicators
from torchrel.runtime.journal.confirmation import confirm_solver
from torchrel.runtime.journal.store import Journal
from torchrel.runtime.no_result import NO_RESULT, ErrorPolicy
from torchrel.runtime.recent import Calls, Recent
from torchrel.runtime.results.cumulative import Entry, entries
from torchrel.runtime.results.record import Status, Step
from torchrel.runtime.results.result import Result
from torchrel.runtime.results.summary import plain
from torchrel.runtime.retries import tried_again
from torchrel.runtime.route import SAMPLER_BUDGET, Route
from torchrel.runtime.spot_checks import MixesRows, SpotChecks, check_limit_state
from torchrel.runtime.tracing import Margin, Tracer, traced
from torchrel.runtime.verdict import NEVER_SAFE, never_safe_states, verdict
from torchrel.runtime.workers.dispatch import Workers

# Components whose margins differ in size by less than this are left in their own units.
_LIKE_SIZES = 4.0
# The share of what is left of the budget that a round leaves for trying its lost jobs again.
_RESERVE = 0.3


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
        max_seconds: float | None = None,
        batch: int | None = None,
        after_round: Sequence[Callable[["Run"], None]] = (),
        workers: Workers | None = None,
        journal: Journal | None = None,
        data: Runs | None = None,
    ) -> None:
        self.problem = problem
        self.method = method
        self.seed = seed
        self.max_calls = max_calls
        self.dim = problem.dim
        self.device = device
        #: How many solves run side by side, so that a round of that many takes no longer than one.
        self.batch = batch or 1
        self.generator = torch.Generator(device).manual_seed(_all_bits(seed))
        self.budget = Budget(max_calls, max_seconds)
        self.labelled = False
        self.history: list[Step] = []
        self._after_round = after_round
        self.caller = Caller(problem, self.budget, workers, journal)
        self.caller.reuse_answers(problem.expensive is not False)
        # The stored calls that are repeated are counted apart, and are not stored again.
        self._repeater = Caller(problem, Budget(), workers)
        self._tracer = Tracer(problem, self.caller)
        #: The coordinates that the solver depends on. A move in the others costs no call.
        self.expensive = self.caller.expensive.to(device)
        #: What each component's margin is divided by, if they are too unlike to be compared.
        self.scales: Tensor | None = None
        self._scales_are_set = False
        self._journal = journal
        self._data = data
        self._system = False
        self._earlier = Earlier(problem, self.caller, device)
        self._inherited: tuple[Tensor, Tensor] | None = None
        self._cheap_rows_tested = problem.solver is None or is_pointwise(problem.limit_state)
        self._archive = Archive(self.dim, device)
        #: The answer so far.
        self.estimate = Estimate(0.0)
        self._metrics: dict[str, float] = {}
        # The outputs at the inputs' medians, for each set of changes to those inputs.
        self._at_medians: dict[object, dict[str, float]] = {}
        self._errors = ErrorPolicy(problem)
        self._indicators = Indicators(problem)
        self._recent = Recent()
        self._checks = SpotChecks(problem, self.caller, self._recent, side_by_side=self.batch > 1)
        self.caller.before_calling = self.confirm_solver
        #: The problem's cheap model, if it has one.
        self.guide = None if problem.guide is None else Guide(problem.guiding(), device, workers)
        self._timing_generator = torch.Generator(device).manual_seed(0)
        #: A question sets this, if the model may be called only at other parameters.
        self.timed_problem = problem
        self.route = Route(problem, self._time_batch)
        self.route.note_sign("it has a journal", journal is not None)
        self.route.note_sign("it has data", data is not None)
        self.route.note_sign("batch is set", batch is not None)
        self.route.note_sign(
            f"max_calls is under {SAMPLER_BUDGET:,}", self.remaining < SAMPLER_BUDGET
        )

    @property
    def cheap(self) -> bool:
        """Whether the model may be called a million times. The first reading may time it."""
        if self.route.cheap:
            self.caller.reuse_answers(False)  # A look-up would take longer than a call.
        return self.route.cheap

    @property
    def origin(self: Any) -> Tensor:
        """The origin of standard normal space, which is the inputs' medians, as one point."""
        return zeros_on(self.device, 1, self.dim)

    @property
    def n_calls(self) -> int:
        return self.budget.n_calls

    @property
    def n_rounds(self) -> int:
        return self.budget.n_rounds

    @property
    def n_errors(self) -> int:
        """The calls that gave no result, other than collapses."""
        return self.caller.n_errors + self._errors.n_undefined

    @property
    def remaining(self) -> float:
        """The calls left in the budget, which may be infinite."""
        return self.budget.remaining

    @property
    def steps(self) -> int:
        """The times or places that the model has given ``any_of``, or 0."""
        return self._archive.logic.steps

    def until(self, step: int) -> "Run":
        """A run of failure by an earlier step, on this one's budget but with its own record."""
        branch = copy.copy(self)
        branch.problem = self.problem.until(step)
        branch.history = []
        branch._after_round = ()
        branch._metrics = {}
        branch._archive = Archive(self.dim, self.device)
        return branch

    def affordable(self, n: int) -> int:
        """``n``, or what is left of the budget, but at least 1: a spent budget ends the run."""
        reserve = _RESERVE if self.problem.expects_losses else 0
        return int(max(1, min(n, (1 - reserve) * self.remaining)))

    def vacancies(self, n: int) -> int:
        """The places that a round of ``n`` points would leave idle in its last ``batch``."""
        return -(n if self._checks.waiting is None else n + 1) % self.batch

    def evaluate(self, u: Tensor) -> Tensor:
        """The margins ``(n,)`` at standard normal points ``(n, dim)``, in one round.

        Failure is ``g <= 0``. A margin may be infinite, but is never NaN. The run keeps both
        tensors, so change neither in place.
        """
        return self.respond(u).g

    def respond(self, u: Tensor) -> Response:
        """Like ``evaluate``, with each component's margin and the solver's outputs.

        Under ``on_error="skip"``, a call just beside a lost job stands in for it, so that a method
        which knows nothing of losses has no bias. Only if several are lost too is the point marked
        as ``lost``, with a guess for its outputs and margins.
        """
        return self._round([(self.problem, u)], stand_ins=True)[0]

    def respond_to(self, batches: Sequence[Batch]) -> list[Response]:
        """One round, for points of problems that differ from the run's only in parameters.

        No call stands in for a point that is ``lost``, so leave it out: its numbers are a guess.
        """
        return self._round(batches, stand_ins=not self._recent.n_seen)

    def confirm_solver(self) -> None:
        """Repeat some of the journal's calls, unless it has no doubt of the solver."""
        if self._journal and self._journal.repeats and not self.caller.by_hand:
            confirm_solver(self._journal, self._repeater, self.device)

    def finish(self) -> None:
        """Make the spot checks that no further round will carry."""
        self.budget.deadline = math.inf
        self._indicators.finish(self.estimate.pf)
        self._checks.finish(labelled=self.labelled)
        with suppress(BudgetExhausted):
            self._round(self._errors.untested, stand_ins=True)

    def try_medians(self, problem: Problem) -> None:
        """Learn the outputs at a problem's medians for its report, if the budget has room."""
        if problem.inputs.changes not in self._at_medians and self.remaining >= 1:
            self.respond_to([(problem, self.origin)])

    def judge(self, u: Tensor, outputs: Tensor, problem: Problem | None = None) -> Response:
        """What some ``Response.outputs``, true or guessed, mean at these points. It is free."""
        problem = problem or self.problem
        solved = Solved(outputs, self.caller.logic)
        return replace(problem.judge(partial(problem.to_physical, u), solved), scales=self.scales)

    def earlier(self) -> tuple[Tensor, Tensor]:
        """The points and outputs of ``data``, and of the journal as it was when this run began.

        There are at most 2,000, and one with NaN for outputs is a failure. They are no random draws
        of this run: learn from them, but do not count them. A few calls go to checking ``data``.
        """
        if self._inherited is None:
            stored = self._journal.earlier() if self._journal else []
            self._inherited = self._earlier.gather(stored, self._data, self.remaining / 4)
        return self._inherited

    def gradient(self, u: Tensor, column: int | None = None) -> Tensor | None:
        """The margin's gradients ``(n, dim)`` by autograd, or None if it cannot trace the model.

        It runs the model, and so costs a call a point. Autograd does not see a part of the model
        that was detached: check the answer against a finite difference before trusting it.
        With ``column``, they are those of one component's margin.
        """
        return self._tracer.gradient(self.problem, u.detach(), column, self.scales)

    def linearise(
        self, u: Tensor, problem: Problem | None = None, margin: Margin | None = None
    ) -> tuple[Response, Tensor] | None:
        """``respond`` and ``gradient`` from one pass, at one call a point.

        It gives None if autograd cannot trace the model, so try one point first. The gradient at a
        point with no result is NaN.

        Args:
            u: Columns past ``dim`` do not reach the model, and are there for ``margin``.
            problem: One that differs from the run's only in parameters.
            margin: What to differentiate in place of ``response.g``, given ``u`` and the response.
        """
        problem = problem or self.problem
        found = self._tracer.linearise(problem, u.detach(), margin, self.scales)
        if found is None:
            return None
        solved, gradients = found
        self._scales_are_set = True  # The gradients are in the units that hold now.
        (response,) = self._take_in([(problem, u.detach()[:, : self.dim])], solved, stand_ins=False)
        if not solved.complete:
            gradients[solved.values.isnan().any(1)] = math.nan
        return response, gradients

    def trace(self, u: Tensor, problem: Problem | None = None) -> Response:
        """A counted pass in this process, with its graph to ``u`` and to every parameter.

        Nothing is stored, and the model's errors are raised as they are.
        """
        self.budget.charge(len(u))
        with torch.enable_grad(), users_threads():
            return traced(problem or self.problem, u, self.scales)[1]

    def log(self, **metrics: float) -> None:
        """Add diagnostics to the next entry of the history."""
        self._metrics |= {k: float(v) for k, v in metrics.items() if math.isfinite(v)}

    def report(self, estimate: Estimate) -> None:
        """Take a new estimate as the answer so far."""
        self.estimate = estimate
        low, high = estimate.interval()
        step = Step(
            self.n_calls, self.n_rounds, estimate.pf, estimate.cov, low, high, self._metrics
        )
        self._metrics = {}
        self.history.append(step)

    def result(self, status: Status | None = None, *warnings: str) -> Result:
        """The answer so far. Its status is the last estimate's, unless one is given."""
        estimate = self.estimate
        evaluations = self._archive.evaluations()
        problem = problem_of(estimate, self.problem)
        samples = samples_of(estimate, problem, self.device)
        margins = None if estimate.failures is None else estimate.failures.margins
        tags, by_step = self._archive.tagged(problem, samples.u, samples.weights, margins)
        shares = {tag: float(samples.weights[mask].sum()) for tag, mask in tags.items()}
        shares |= {tag: share for tag, share in estimate._shares.items() if tag in tags}
        errors = self._errors.warnings(shares, self.n_calls, self.caller.n_recovered)
        doubts = [*warnings, *estimate.warnings, *errors]
        if status is None:
            status, doubt = verdict(
                estimate, failure_seen=bool((evaluations.g <= 0).any()) and not problem.given
            )
            doubts = doubts or doubt
        pf = estimate.pf
        doubts += problem.inputs.doubts(samples.x, samples.weights, pf)
        doubts += self._checks.warnings
        doubts += self._earlier.warnings + (self._journal.warnings if self._journal else [])
        largest_first = sorted(shares.items(), key=lambda item: (-item[1], item[0]))
        components = {
            tag: share for tag, share in largest_first if tag not in (NO_RESULT, COLLAPSE)
        }
        by_state = self.labelled and not self._system
        if not ((evaluations.g > 0) & evaluations.g.isfinite()).any():
            if by_state and components:
                doubts.append(never_safe_states(components, self.problem.safe_states))
            elif pf > 0.99 and not (self.n_errors or self.caller.n_collapses):
                doubts.append(NEVER_SAFE)
        states = {tag: pf * share for tag, share in shares.items() if share > 0}
        masks = [tags[name] for name in (states if by_state else components)]
        whole = Entry(pf, *estimate.interval())
        over_time = entries(whole, by_step, estimate._early)
        notes: dict[str, object] = {
            "cumulative_intervals": [(entry.low, entry.high) for entry in over_time],
            "repeated_calls": self._repeater.budget.n_calls,
            "data": self._earlier.note,
            "on_off": usual_states(problem.inputs),
            **self.route.details,
        }
        notes |= {} if self.guide is None else self.guide.details
        return Result(
            pf=pf,
            cov=estimate.cov,
            status=status,
            n_calls=self.n_calls,
            n_errors=self.n_errors,
            n_lost=self.n_errors if self.problem.on_error == "skip" else self.caller.n_recovered,
            n_collapses=self.caller.n_collapses,
            n_rounds=self.n_rounds,
            warnings=doubts,
            method=self.method,
            seed=self.seed,
            names=list(self.problem.inputs.names),
            dependent=self.problem.inputs.dependent,
            states={"safe": 1 - pf, **states} if by_state and components else {},
            components={} if by_state else components,
            details=plain(estimate.details | {key: note for key, note in notes.items() if note}),
            history=list(self.history),
            samples=replace(samples, _failed=torch.stack(masks, 1) if components else None),
            evaluations=evaluations
            if problem is self.problem
            else self._archive.evaluations(problem),
            model=estimate.model,
            _error_bar=estimate.uncertainty,
            cumulative=[entry.pf for entry in over_time],
            _no_result=shares.get(NO_RESULT, 0.0),
            _items=problem.inputs.items,
            _at_medians=self._at_medians.get(problem.inputs.changes, {}),
        )

    def _time_batch(self, n: int) -> float | None:
        """Only the count of calls shows a timing batch, so a seed gives the same result."""
        u = draws.normal(self._timing_generator, n, self.dim)
        return self.caller.timed(self.timed_problem, u)

    def _round(self, batches: Sequence[Batch], stand_ins: bool) -> list[Response]:
        if not any(len(u) for _, u in batches):
            return [self.problem.response(Solved(u[:, :1])) for _, u in batches]
        batches = [(problem, u.detach()) for problem, u in batches]
        first = self.n_calls
        try:
            solved = self._checks.solve(batches)
            solved = tried_again(self.caller, batches, solved, stand_ins=stand_ins)
            solved = self._checks.mended(batches, solved, self.estimate.pf)
            return self._take_in(batches, solved, stand_ins=stand_ins)
        except ModelError as error:
            if self._journal is not None:
                mixed = isinstance(error, MixesRows)
                self._journal.forget(0 if mixed else first, errors_only=not mixed)
            raise

    def _take_in(
        self, batches: Sequence[Batch], solved: Solved, *, stand_ins: bool
    ) -> list[Response]:
        if self.guide is not None:
            self.guide.true_logic = self.caller.logic
        responses = []
        start = 0
        for problem, u in batches:
            own = solved if len(batches) == 1 else solved[start : start + len(u)]
            start += len(u)
            response = self._response(problem, u, own)
            if problem.on_error == "skip" and len(u):
                self._errors.note_skipped(problem, u, response.lost, stand_ins=stand_ins)
                response = self._with_guesses(problem, u, own, response)
            responses.append(response)
        self._checks.look(labelled=solved.logic.labelled)
        for hook in self._after_round:
            hook(self)
        return responses

    def _response(self, problem: Problem, u: Tensor, solved: Solved) -> Response:
        """What a batch's numbers mean, once the run has noted it."""
        x = partial(problem.to_physical, u)
        response = problem.judge(x, solved if problem.solver else problem.with_evidence(x, solved))
        if not self._cheap_rows_tested and len(u) > 2 and not solved.blank:
            self._cheap_rows_tested = True
            check_limit_state(problem, u, solved, response.margins)
        self._indicators.add(problem, response)
        if not self._scales_are_set and response.margins.isfinite().any():
            self._scales_are_set = True
            self.scales = _scales(response)
        if self.scales is not None:
            response = replace(response, scales=self.scales)
        response = self._errors.settle(problem, u, response, solved, first=self._archive.empty)
        self._system |= (solved.system and problem.solver is None) or bool(response.logic.parts)
        self.labelled |= response.labelled
        self._archive.add(problem, u, response)
        self._recent.add(Calls(problem, u, solved.values, response.g))
        if len(u) and not u[0].any() and not response.lost[0]:
            values = zip(solved.logic.names[:50], solved.values[0].tolist(), strict=False)
            outputs = {} if response.labelled else dict(values)
            self._at_medians.setdefault(problem.inputs.changes, outputs)
        return response

    def _with_guesses(
        self, problem: Problem, u: Tensor, solved: Solved, response: Response
    ) -> Response:
        """With a guess from the neighbours for each point that is lost."""
        lost = response.lost
        if not lost.any():
            return response
        guessed = self._recent.guessed(u, replace(solved, values=response.outputs), lost)
        guess = problem.judge(partial(problem.to_physical, u), guessed)
        margins = guess.margins.nan_to_num(math.inf, math.inf, -math.inf)
        margins = margins.where(lost[:, None], response.margins)
        return replace(response, margins=margins, outputs=guess.outputs, observed=guess.observed)


def random_points(run: Run, n: int) -> Tensor:
    """Points ``(n, dim)`` of standard normal space, drawn from the inputs' own distribution."""
    return draws.normal(run.generator, n, run.dim)


def _all_bits(seed: int) -> int:
    """torch reads only a seed's low 32 bits, so the high ones are mixed into those."""
    return seed if seed < 2**32 else int(np.random.SeedSequence(seed).generate_state(1)[0])


def _scales(response: Response) -> Tensor | None:
    """Each component's usual size as a multiple of the smallest, if they are far apart."""
    if len(leaves := response.logic.leaves()) < 2 or response.labelled:
        return None
    if len(response.margins) < 4:  # a point or two show no usual size
        return None
    sizes = [typical_size(response.margins[:, leaf.columns]).expand(leaf.width) for leaf in leaves]
    scales = torch.cat(sizes) / torch.cat(sizes).min()
    return scales if scales.max() > _LIKE_SIZES else None
