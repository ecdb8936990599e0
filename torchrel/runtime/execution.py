"""Takes an estimator through a run, from the checks on its arguments to its result."""

import re
import secrets
from collections import deque
from collections.abc import Callable, Generator, Iterable
from contextlib import ExitStack
from itertools import chain
from os import PathLike
from typing import Any

import torch

from torchrel import limits
from torchrel.errors import InputError
from torchrel.inputs.unordered import Seed
from torchrel.numerics.threads import one_thread
from torchrel.options import count, positive
from torchrel.problem.problem import Problem, check_problem
from torchrel.runtime.budget import BudgetExhausted, OutOfTime
from torchrel.runtime.callbacks import Callback, as_callback, progress_of, showing
from torchrel.runtime.data import Runs, read_data
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.interruption import Terminated, is_nested, stoppable
from torchrel.runtime.journal.store import Journal
from torchrel.runtime.no_result import Unreliable
from torchrel.runtime.results.record import Status, Step
from torchrel.runtime.results.result import Result
from torchrel.runtime.run import Run
from torchrel.runtime.verdict import how_early
from torchrel.runtime.workers.dispatch import Workers

Callbacks = Iterable[Callback | Callable[[Step], object]]

_MOST_SIDE_BY_SIDE = 100_000


class Execution:
    """A checked run. Going through ``work()`` leaves ``result``.

    Args:
        afterwards: Gives further estimates once the estimator has ended.
    """

    result: Result

    def __init__(
        self,
        problem: Problem,
        estimator: Estimator,
        afterwards: Callable[[Run], Iterable[Estimate]] = lambda _: (),
        *,
        seed: int | None = None,
        max_calls: int | None = None,
        max_seconds: float | None = None,
        device: str | torch.device | None = None,
        executor: Any = None,
        journal: str | PathLike[str] | None = None,
        callbacks: Callbacks = (),
        progress: bool | None = None,
        data: Any = None,
        batch: int | None = None,
    ) -> None:
        method = estimator._underlying()
        _check_fit(problem, method)
        problem = problem.frozen()
        self._estimator = estimator
        self._afterwards = afterwards
        self._callbacks = [as_callback(callback) for callback in callbacks]
        self._shows_progress = progress or progress is None
        seed = None if seed is None else count("seed", seed, 0) % 2**64
        max_calls = None if max_calls is None else count("max_calls", max_calls)
        max_seconds = None if max_seconds is None else positive("max_seconds", max_seconds)
        batch = None if batch is None else count("batch", batch)
        most = min(_MOST_SIDE_BY_SIDE, limits.numbers_in_a_batch(problem.dim) // problem.dim)
        limits.check("batch", batch or 1, most, "It is how many solves run side by side. Lower it.")
        device = _usable(device)
        fresh = secrets.randbits(32)
        for part in method.modules():
            if check := getattr(part, "check_for", None):
                check(problem.dim, device)
        earlier = None if data is None else read_data(problem, data)
        self._workers = None if executor is None else Workers(executor)
        self._journal = None if journal is None else Journal(journal, problem, seed, fresh)
        self.run = Run(
            problem,
            estimator.name or type(estimator).__name__,
            seed=self._journal.seed if self._journal else fresh if seed is None else seed,
            device=device,
            max_calls=max_calls,
            max_seconds=max_seconds,
            batch=batch,
            after_round=[callback.on_evaluate for callback in self._callbacks],
            workers=self._workers,
            journal=self._journal,
            data=earlier,
        )
        # These change which points a method may choose, or learn from.
        self._budget: tuple[object, ...] = (max_calls, earlier and _sums(earlier))
        self._budget += (batch,) if self.run.batch > 1 else ()
        self._budget += ((problem.retries, problem.on_error),) if problem.expects_losses else ()

    def work(self) -> Generator[Run]:
        run = self.run
        with ExitStack() as stack:
            journal = self._journal
            for resource in (journal, self._workers):
                if resource is not None:
                    stack.callback(resource.close)
            if journal is not None:
                # A guide changes which points are chosen, but none of their answers.
                budget = self._budget if run.guide is None else (self._budget, run.guide.identity)
                journal.begin(re.sub(" at 0x\\w+", "", repr(self._estimator)), budget)
            for callback in self._callbacks:
                stack.callback(callback.close)
                callback.on_start(run)
            if self._shows_progress:
                stack.enter_context(showing(lambda: progress_of(run)))
            try:
                if journal and journal.doubts:
                    run.confirm_solver()
                estimates = chain(self._estimator(run), self._afterwards(run))
                while True:
                    with one_thread():
                        if (latest := next(estimates, None)) is None:
                            break
                    run.report(latest)
                    for callback in self._callbacks:
                        callback.on_step(run, run.history[-1])
                    yield run
                with one_thread():
                    run.finish()
                self.result = run.result()
            except Unreliable as stop:
                if stop.lost_jobs and journal is not None:
                    journal.forget(0, errors_only=True)
                self.result = run.result(Status.NOT_CONVERGED, str(stop))
            except BudgetExhausted as stop:
                self.result = run.result(Status.BUDGET_EXHAUSTED, _budget_warning(run, stop))
            except KeyboardInterrupt as stop:
                if is_nested():
                    raise
                self.result = self._interrupted("SIGTERM" if type(stop) is Terminated else "Ctrl-C")
            for callback in self._callbacks:
                callback.on_end(run, self.result)

    def finish(self) -> Result:
        """Work to the end, or until Ctrl-C or SIGTERM."""
        with stoppable():
            deque(self.work(), maxlen=0)
        return self.result

    def _interrupted(self, cause: str) -> Result:
        run = self.run
        mend = "Run it again to resume." if self._journal else "With a journal, a run can resume."
        warning = f"The run was interrupted by {cause} {how_early(run.history)}. {mend}"
        result = run.result(Status.NOT_CONVERGED, warning)
        result.details["interrupted"] = cause
        return result


#: The keywords that say how to run any method or question.
RUN_ARGUMENTS = tuple(Execution.__init__.__kwdefaults__ or ())


def _sums(data: Runs) -> list[str]:
    tensors = [data.table] if data.solved is None else [data.table, data.solved.values]
    return [f"{float(tensor.nan_to_num(0, 0, 0).sum()):.9g}" for tensor in tensors]


def _check_fit(problem: Problem, estimator: Estimator) -> None:
    check_problem(problem, "estimate")
    for name, own in problem.inputs.unordered.items():
        if estimator.needs_order or (isinstance(own, Seed) and not estimator.serves_seeds):
            raise InputError(
                f"{estimator.name or type(estimator).__name__} would treat {name} as a number, and "
                f"a {type(own).__name__} has no order. Use auto, subset, sis or mc."
            )
    if estimator.max_dim is not None and problem.dim > estimator.max_dim:
        raise InputError(
            f"{estimator.name} serves at most {estimator.max_dim} dimensions, and this problem has "
            f"{problem.dim}. Use auto, nis or subset."
        )
    for part in estimator.modules():
        for name, size in vars(part).items():
            if isinstance(size, int) and name.endswith(("size", "samples")):
                what = f"{name} times the dimension"
                limits.check(
                    what, size * problem.dim, limits.numbers_in_a_batch(problem.dim), "Lower it."
                )


def _usable(device: str | torch.device | None) -> torch.device:
    try:
        named = torch.device("cpu" if device is None else device)
        if named.type == "mps":
            raise TypeError("it has no float64, which probabilities this small need")
        return torch.empty(0, dtype=torch.float64, device=named).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise InputError(f'The device {device!r} cannot be used ({error}). Try "cpu".') from None


def _budget_warning(run: Run, stop: BudgetExhausted) -> str:
    when = how_early(run.history)
    if isinstance(stop, OutOfTime):
        return (
            f"The budget of {run.budget.max_seconds:g} seconds ran out {when}. Raise max_seconds."
        )
    return f"The budget of {run.max_calls:,} calls ran out {when}. Raise max_calls."
