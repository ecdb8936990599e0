"""Hooks into a run, and the progress display that uses them."""

from collections.abc import Callable

from torchrel.errors import InputError
from torchrel.runtime.results.record import Step
from torchrel.runtime.results.result import Result
from torchrel.runtime.results.summary import figure
from torchrel.runtime.run import Run


class Callback:
    """Override any of these. A plain function of a ``Step`` also serves as a callback."""

    def on_start(self, run: Run) -> None:
        """Before the first model call."""

    def on_evaluate(self, run: Run) -> None:
        """After each batch of model calls."""

    def on_step(self, run: Run, step: Step) -> None:
        """After each new estimate. ``run.result()`` gives it in full."""

    def on_end(self, run: Run, result: Result) -> None:
        """Once the result is final."""

    def close(self) -> None:
        """Last of all, even after an error."""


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


class Progress(Callback):
    """One live line on standard error, which is gone when the run ends."""

    def __init__(self) -> None:
        from rich import console, progress

        self._display = progress.Progress(
            progress.SpinnerColumn(),
            progress.TextColumn("{task.description}", markup=False),
            progress.TimeElapsedColumn(),
            console=console.Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )
        self._task = self._display.add_task("starting", total=None)

    def on_start(self, run: Run) -> None:
        self._display.start()

    def on_evaluate(self, run: Run) -> None:
        text = f"{run.method}: {run.n_calls:,} calls"
        if run.history and (step := run.history[-1]).pf > 0:
            text += f", pf {step.pf:.3e}" + (
                "" if step.cov is None else f", CoV {figure(step.cov)}"
            )
        self._display.update(self._task, description=text)

    def close(self) -> None:
        self._display.stop()
