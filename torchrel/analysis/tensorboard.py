"""Live curves of a run, as TensorBoard event files."""

import math
import re
import time
from collections.abc import Mapping
from contextlib import suppress
from itertools import count
from os import PathLike
from pathlib import Path
from typing import Any

from scipy.special import ndtri

from torchrel import options
from torchrel.analysis.sweep_table import row_name
from torchrel.questions.answers import answer_in
from torchrel.runtime.callbacks import Callback
from torchrel.runtime.results.record import Step
from torchrel.runtime.results.result import Result
from torchrel.runtime.run import Run

_SECONDS_BETWEEN_PLOTS = 30.0
_SECONDS_BETWEEN_COSTS = 1.0
# The chart needs three series with the same steps, and not every step has an interval.
_INTERVAL = ["interval/pf", "interval/low", "interval/high"]


class TensorBoard(Callback):
    """Writes each step of a run for TensorBoard, against model calls.

    Each run gets a new folder in ``directory``, named by ``name``, its method and its seed.

    Example::

        tr.estimate(problem, "subset", callbacks=[tr.TensorBoard("runs/board", plots=False)])

    Args:
        hparams: Settings to list in the HParams view. Runs that share them are averaged there.
        plots: Whether to draw the failure samples, at the end and now and then before it.
    """

    def __init__(
        self,
        directory: str | PathLike[str],
        *,
        hparams: Mapping[str, Any] | None = None,
        plots: bool = True,
        name: str = "",
    ) -> None:
        self._directory = Path(directory)
        self._hparams = dict(hparams or {})
        self._name = name
        self._plots = options.flag("plots", plots)
        self._writer: Any = None
        self._plotted = self._costed = -math.inf

    def on_start(self, run: Run) -> None:
        from tensorboard.plugins.hparams.summary_v2 import hparams_pb
        from torch.utils.tensorboard import SummaryWriter

        folder = self._new_folder(folder_name(f"{self._name} {run.method} seed {run.seed}"))
        self._writer = SummaryWriter(str(folder))
        self._writer.add_custom_scalars({"estimate": {"pf, 95% interval": ["Margin", _INTERVAL]}})
        hparams = {
            str(key): value if isinstance(value, int | float) else str(value)
            for key, value in ({"method": run.method} | self._hparams).items()
            if value is not None
        }
        self._writer.file_writer.add_summary(hparams_pb(hparams, trial_id=row_name(hparams)))
        self._plotted = time.monotonic()

    def on_evaluate(self, run: Run) -> None:
        # A search can go on for long before its first estimate. This shows that it is alive.
        if time.monotonic() > self._costed + _SECONDS_BETWEEN_COSTS:
            self._write(run, {})

    def on_step(self, run: Run, step: Step) -> None:
        scalars: dict[str, float | None] = {}
        pf = step.pf
        if pf > 0:  # a pf of 0 only says that there is no estimate yet
            # TensorBoard's tables round a small pf to 0, but not its logarithm.
            log_pf = math.log10(pf)
            estimate = {"pf": pf, "log10_pf": log_pf, "cov": step.cov, "beta": -ndtri(pf)}
            scalars = {f"estimate/{name}": value for name, value in estimate.items()}
        if pf > 0 and (step.low, step.high) != (0, 1):
            scalars |= dict(zip(_INTERVAL, (pf, step.low, step.high), strict=True))
        # A name such as "mode_weight/2" has a group of its own.
        metrics = {k if "/" in k else f"method/{k}": v for k, v in step.metrics.items()}
        self._write(run, scalars | metrics)
        if self._plots and time.monotonic() > self._plotted + _SECONDS_BETWEEN_PLOTS:
            self._plot(run.result())

    def on_end(self, run: Run, result: Result) -> None:
        self._write(run, {})
        # Indented, so that Markdown shows it as it is.
        self._writer.add_text(
            "result", re.sub("(?m)^", "    ", str(answer_in(result) or result)), result.n_calls
        )
        if self._plots:
            self._plot(result)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()
            self._writer = None

    def _new_folder(self, name: str) -> Path:
        """Two runs in one folder would be drawn as one curve."""
        for attempt in count(1):
            folder = self._directory / (name if attempt == 1 else f"{name}_run_{attempt}")
            with suppress(FileExistsError):
                folder.mkdir(parents=True)
                break
        return folder

    def _write(self, run: Run, scalars: Mapping[str, float | None]) -> None:
        cost = {
            "estimate/model_calls": run.n_calls,
            "run/rounds": run.n_rounds,
            "run/errors": run.n_errors,
        }
        for tag, value in {**scalars, **cost}.items():
            if value is not None and math.isfinite(value):
                self._writer.add_scalar(tag, value, run.n_calls)
        self._writer.flush()
        self._costed = time.monotonic()

    def _plot(self, result: Result) -> None:
        from torchrel.analysis.plots import modes

        if len(result.samples):
            self._writer.add_figure("modes", modes(result), result.n_calls, close=False)
        self._plotted = time.monotonic()


def folder_name(text: str) -> str:
    """``text`` as a name that any file system takes."""
    return re.sub(r"[^\w.=+-]+", "_", text).strip("._")[:120] or "run"
