"""Runs a method on a problem."""

import secrets
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import Any

import torch

from torchrel.errors import InputError
from torchrel.estimators.base import Estimator
from torchrel.estimators.registry import as_estimator, methods
from torchrel.options import count
from torchrel.problem.problem import Problem
from torchrel.runtime.callbacks import Callback, Progress, as_callback
from torchrel.runtime.result import Result, Status, Step
from torchrel.runtime.run import BudgetExhausted, LabelsOnly, Run

Callbacks = Iterable[Callback | Callable[[Step], object]]


def estimate(
    problem: Problem,
    method: str | Estimator = "auto",
    *,
    seed: int | None = None,
    max_calls: int | None = None,
    device: str | torch.device | None = None,
    callbacks: Callbacks = (),
    progress: bool | None = None,
    **options: Any,
) -> Result:
    """Estimate a problem's failure probability.

    Args:
        method: A name, or an estimator object.
        seed: The same seed gives the same result. If None, one is drawn and kept in the result.
        max_calls: The most points that the model may evaluate.
        device: Where the tensors live. The CPU if None.
        callbacks: ``Callback`` objects, or functions of each ``Step``.
        progress: Whether to show a live line. If None, only on a terminal.
        options: For the named method's constructor.
    """
    analysis = _Analysis(
        problem,
        as_estimator(method, options),
        seed=seed,
        max_calls=max_calls,
        device=device,
        callbacks=callbacks,
        progress=progress,
    )
    for _ in analysis:
        pass
    return analysis.result


def steps(problem: Problem, method: str | Estimator = "auto", **options: Any) -> Iterator[Result]:
    """The result so far after each step of a method, for a loop that may stop when it likes.

    It takes the arguments of ``estimate``, and its last result is the one that ``estimate`` gives.
    """
    run_options = {key: options.pop(key) for key in estimate.__kwdefaults__ or () if key in options}
    run_options.setdefault("progress", False)
    analysis = _Analysis(problem, as_estimator(method, options), **run_options)

    def results() -> Iterator[Result]:
        for run in analysis:
            yield (latest := run.result())
        final = analysis.result
        if not final.history or (final.status, final.n_calls) != (latest.status, latest.n_calls):
            yield final

    return results()


class _Analysis:
    """A checked run. Iterating over it does the work, and leaves ``result``."""

    result: Result

    def __init__(
        self,
        problem: Problem,
        estimator: Estimator,
        *,
        seed: int | None = None,
        max_calls: int | None = None,
        device: str | torch.device | None = None,
        callbacks: Callbacks = (),
        progress: bool | None = None,
    ) -> None:
        _check_fit(problem, estimator)
        self._estimator = estimator
        self._callbacks = [as_callback(callback) for callback in callbacks]
        if progress or (progress is None and sys.stderr is not None and sys.stderr.isatty()):
            self._callbacks.append(Progress())
        self._run = Run(
            problem,
            estimator.name or type(estimator).__name__,
            seed=secrets.randbits(32) if seed is None else count("seed", seed, 0) % 2**64,
            device=_usable(device),
            max_calls=None if max_calls is None else count("max_calls", max_calls),
            callbacks=self._callbacks,
            needs_values=estimator.needs_values,
        )

    def __iter__(self) -> Iterator[Run]:
        run = self._run
        with ExitStack() as stack:
            for callback in self._callbacks:
                stack.callback(callback.close)
                callback.on_start(run)
            try:
                for latest in self._estimator(run):
                    run.report(latest)
                    yield run
                self.result = run.result()
            except BudgetExhausted:
                self.result = run.result(Status.BUDGET_EXHAUSTED, _budget_warning(run))
            except LabelsOnly:
                able = ", ".join(name for name, m in methods().items() if not m.needs_values)
                raise InputError(
                    f"{run.method} needs the model's values, but the model gives only labels. "
                    f"Return a margin, or use one of: {able}."
                ) from None
            for callback in self._callbacks:
                callback.on_end(run, self.result)


def _check_fit(problem: Problem, estimator: Estimator) -> None:
    if not isinstance(problem, Problem):
        hint = " Pass its .problem." if hasattr(problem, "problem") else ""
        raise InputError(f"estimate takes a Problem, not a {type(problem).__name__}.{hint}")
    if estimator.max_dim is not None and problem.dim > estimator.max_dim:
        raise InputError(
            f"{estimator.name} serves at most {estimator.max_dim} dimensions, and this problem has "
            f"{problem.dim}. Use auto, nis or subset."
        )


def _usable(device: str | torch.device | None) -> torch.device:
    try:
        return torch.empty(0, device="cpu" if device is None else device).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise InputError(f'The device {device!r} cannot be used ({error}). Try "cpu".') from None


def _budget_warning(run: Run) -> str:
    started = run.history and run.history[-1].pf > 0
    when = "before the method converged" if started else "before any estimate, so pf means nothing"
    return f"The budget of {run.max_calls:,} calls ran out {when}. Raise max_calls."
