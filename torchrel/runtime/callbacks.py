"""Hooks into a run, and the progress display that uses them."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from torchrel.errors import InputError
from torchrel.runtime.results.record import Step
from torchrel.runtime.results.result import Result
from torchrel.runtime.results.summary import figure
from torchrel.runtime.run import Run

# The seconds between the lines of a log double from the first to the longest.
_FIRST_PAUSE = 10.0
_LONGEST_PAUSE = 300.0


class Callback:
    """Watches a run. Override any of its methods, or pass a plain function of a ``Step``.

    Example::

        class Cost(tr.Callback):
            def on_end(self, run, result):
                print(result.n_calls)


        tr.estimate(problem, "subset", callbacks=[Cost()])
    """

    def on_start(self, run: Run) -> None:
        """Runs before the first model call."""

    def on_evaluate(self, run: Run) -> None:
        """Runs after each batch of model calls."""

    def on_step(self, run: Run, step: Step) -> None:
        """Runs after each new estimate. ``run.result()`` gives it in full."""

    def on_end(self, run: Run, result: Result) -> None:
        """Runs once the result is final."""

    def close(self) -> None:
        """Runs last of all, even after an error."""


class _EachStep(Callback):
    def __init__(self, function: Callable[[Step], object]) -> None:
        self._function = function

    def on_step(self, run: Run, step: Step) -> None:
        self._function(step)


def as_callback(callback: Callback | Callable[[Step], object]) -> Callback:
    if isinstance(callback, Callback):
        return callback
    if isinstance(callback, type) or not callable(callback):
        raise InputError(f"{callback!r} is neither a Callback object nor a function of a step.")
    return _EachStep(callback)


@contextmanager
def showing(state: Callable[[], str]) -> Iterator[None]:
    """Show a state on standard error: live on a terminal, or else in lines.

    It has a thread of its own, since one round of calls may take hours.
    """
    start = time.monotonic()

    def line() -> str:
        return f"{state()} ({timedelta(seconds=round(time.monotonic() - start))})"

    if sys.stderr is not None and sys.stderr.isatty():
        from rich import console, live, text

        with live.Live(
            console=console.Console(stderr=True),
            get_renderable=lambda: text.Text(line()),
            transient=True,
            redirect_stdout=False,
        ):
            yield
        return
    finished = threading.Event()

    def log() -> None:
        pause = _FIRST_PAUSE
        while not finished.wait(pause) and sys.stderr is not None:
            print(f"torchrel {line()}", file=sys.stderr, flush=True)
            pause = min(2 * pause, _LONGEST_PAUSE)

    threading.Thread(target=log, daemon=True).start()
    try:
        yield
    finally:
        finished.set()


def progress_of(run: Run) -> str:
    """The calls and the estimate so far, in one line."""
    text = f"{run.method}: {run.n_calls:,} calls"
    step = run.history[-1] if run.history else None
    if step and step.pf > 0:
        text += f", pf {step.pf:.3e}"
        text += "" if step.cov is None else f", CoV {figure(step.cov)}"
    return text
