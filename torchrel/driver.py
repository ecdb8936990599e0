"""Runs a method on a problem."""

from collections.abc import Iterator
from contextlib import closing
from os import PathLike
from typing import Any

import torch

import torchrel.estimators.classifier_mixture  # noqa: F401  (so that Result.load can rebuild one)
from torchrel.errors import InputError
from torchrel.estimators.events import serving
from torchrel.methods.auto import Auto
from torchrel.methods.early_entries import with_early_entries
from torchrel.methods.nms import NichingMixtureSampling
from torchrel.problem.problem import Problem
from torchrel.registry import as_estimator, methods
from torchrel.runtime.callbacks import Callback
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.execution import RUN_ARGUMENTS, Callbacks, Execution
from torchrel.runtime.interruption import stoppable
from torchrel.runtime.results.record import Status
from torchrel.runtime.results.result import Result as Result


def estimate(
    problem: Problem,
    method: str | Estimator = "auto",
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
    **options: Any,
) -> Result:
    """Estimate a problem's failure probability.

    Ctrl-C or SIGTERM ends it with the result so far, whose ``details`` then hold ``"interrupted"``.

    Args:
        method: A name, or an estimator object.
        seed: The same seed gives the same result. If None, one is drawn and kept in the result.
        max_calls: The most points that the model may evaluate.
        max_seconds: The wall time after which no call starts. The result is the estimate so far.
        device: Where the tensors live. The CPU if None.
        executor: A ``concurrent.futures`` executor or a Dask client, to run the model on.
        journal: A file that keeps every evaluation. Running again with it resumes the run.
        callbacks: ``Callback`` objects, or functions of each ``Step``.
        progress: Whether to show progress on standard error. If None, it does.
        data: Earlier runs to learn from: a table's path, or a mapping of columns.
        batch: How many solves run side by side. A method may fill its rounds, and so take fewer.
        options: For the named method's constructor.
    """
    return _execution(
        problem,
        as_estimator(method, options),
        seed=seed,
        max_calls=max_calls,
        max_seconds=max_seconds,
        device=device,
        executor=executor,
        journal=journal,
        callbacks=callbacks,
        progress=progress,
        data=data,
        batch=batch,
    ).finish()


def steps(problem: Problem, method: str | Estimator = "auto", **options: Any) -> Iterator[Result]:
    """The result so far after each step of a method, for a loop that may stop when it likes.

    It takes the arguments of ``estimate``, and its last result is the one that ``estimate`` gives.
    """
    run_options = {key: options.pop(key) for key in RUN_ARGUMENTS if key in options}
    run_options.setdefault("progress", False)
    execution = _execution(problem, as_estimator(method, options), **run_options)

    def results() -> Iterator[Result]:
        latest = None
        runs = execution.work()
        with closing(runs):
            while True:
                with stoppable():  # not across the yield, where the caller's own code runs
                    if (run := next(runs, None)) is None:
                        break
                yield (latest := run.result())
        final = execution.result
        if latest is None or _outcome(final) != _outcome(latest):
            yield final

    return results()


def _execution(
    problem: Problem, method: Estimator, callbacks: Callbacks = (), **run_options: Any
) -> Execution:
    if isinstance(method, Auto | NichingMixtureSampling):
        run_options["afterwards"] = with_early_entries
    method = serving(problem, method)
    if method._underlying().needs_values:
        callbacks = [_RefusesLabels(), *callbacks]
    return Execution(problem, method, callbacks=callbacks, **run_options)


def _outcome(result: Result) -> tuple[Status, int, list[str]]:
    return result.status, result.n_calls, result.warnings


class _RefusesLabels(Callback):
    def on_evaluate(self, run: Any) -> None:
        if run.labelled:
            able = ", ".join(name for name, m in methods().items() if not m.needs_values)
            raise InputError(
                f"{run.method} needs the model's values, but the model gives only labels. "
                f"Return a margin, or use one of: {able}."
            )
