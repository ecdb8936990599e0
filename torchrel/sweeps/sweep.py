"""A sweep: a grid of studies, each run stored as it ends, so that a restart skips what is done."""

import copy
import time
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from torchrel.analysis.provenance import Provenance, today, versions
from torchrel.analysis.sweep_table import SweepTable, row_name
from torchrel.analysis.tensorboard import folder_name
from torchrel.errors import InputError
from torchrel.runtime.callbacks import showing
from torchrel.runtime.results.summary import figures
from torchrel.runtime.route import may_be_timed
from torchrel.study.config import Config, checked
from torchrel.study.executor import check_executor
from torchrel.study.questions import build_target
from torchrel.study.study import Study
from torchrel.sweeps import grid, records, scoring
from torchrel.sweeps.board import SweepBoard, remove_aborted
from torchrel.sweeps.grid import Case, SweepSettings
from torchrel.sweeps.jobs import outcomes
from torchrel.sweeps.records import Record


@dataclass(frozen=True)
class _Job:
    """One run. ``path`` is its record, and ``saved`` the folder for its whole result, if any.

    ``route`` is the one that an earlier run of its case took, if any.
    """

    case: Case
    config: Config
    path: Path
    saved: Path | None
    board: SweepBoard | None
    reference: float | None
    route: str | None = None

    def __call__(self, study: Study | None = None) -> Record:
        study = study or Study.from_config(self.case.study, self.case.folder)
        if self.route is not None:
            study = replace(study, problem=copy.copy(study.problem))
            study.problem.expensive = self.route == "expensive"
        callbacks = [] if self.board is None else [self.board]
        cpu = time.process_time()
        wall = time.perf_counter()
        journal = self.path.with_suffix(".journal") if self.case.journal else None
        result = study.run(
            seed=self.config["seed"], journal=journal, callbacks=callbacks, progress=False
        )
        cpu = time.process_time() - cpu
        wall = time.perf_counter() - wall
        if "interrupted" in result.details:
            raise KeyboardInterrupt
        if self.saved is not None:
            records.save_whole(result, study, self.config, str(self.case), self.saved)
        return {
            "config": self.config,
            "versions": versions(),
            "reference": study.reference,
            "cpu_seconds": cpu,
            "wall_seconds": wall,
            "route": result.details.get("route"),
            "result": figures(result),
        }

    def stored(self) -> Record | None:
        whole = self.saved is None or (self.saved / "result.json").exists()
        return records.load(self.path) if whole else None


class Sweep:
    """A checked sweep, whose runs are kept in ``out``. Making one calls no model."""

    def __init__(
        self, config: Config, file: Path, out: Path, tensorboard: Path | None = None
    ) -> None:
        self._tensorboard = tensorboard
        self.out = out
        self._config = config
        self._runs = out.resolve() / "runs"
        self._settings = checked(SweepSettings, config, "the sweep")
        check_executor(self._settings.workers, self._settings.scheduler)
        self._name = self._settings.name or file.stem
        self._target = build_target(self._settings.target)
        self._seeds = grid.seeds(self._settings)
        self._jobs: list[list[_Job]] = []
        self._done: dict[Path, Record] = {}
        self._errors: dict[Path, str] = {}
        self._studies: dict[Path, Study] = {}
        cases = grid.cases(self._settings, file)
        labels = dict.fromkeys(key for case in cases for key in case.labels)
        self._differing = [
            key for key in labels if len({case.labels.get(key) for case in cases}) > 1
        ]
        for case in cases:
            try:
                self._plan(case)
            except InputError as error:
                raise InputError(f"{error} (In {file}, the case {case}.)") from None

    def _plan(self, case: Case) -> None:
        study = Study.from_config(case.study, case.folder)
        if study.question is not None:
            raise InputError(
                f"A sweep estimates pf. Run a {study.question.name} with `torchrel run`."
            )
        self._target = self._target or study.target
        resolved = records.resolved(study)
        jobs = []
        for seed in self._seeds:
            config = resolved | {"seed": seed}
            path = records.path_of(self._runs, study, config)
            saved = path.with_suffix("") if self._settings.save_results else None
            board = self._board(case, seed, path)
            jobs.append(_Job(case, config, path, saved, board, study.reference))
        self._jobs.append(jobs)
        self._done |= {job.path: record for job in jobs if (record := job.stored())}
        self._studies |= {job.path: study for job in jobs}

    def _board(self, case: Case, seed: int, record: Path) -> SweepBoard | None:
        if self._tensorboard is None:
            return None
        # TensorBoard cuts a long name short, so what differs goes first.
        first = {key: case.labels.get(key) for key in self._differing}
        folder = self._tensorboard.resolve() / folder_name(row_name(first | case.labels))
        # A picture can take longer than a run, so each case gets one.
        return SweepBoard(folder, record, hparams=case.labels, plots=seed == self._seeds[0])

    def run(self) -> SweepTable:
        """Run what is not yet stored, and write the table."""
        self.out.mkdir(parents=True, exist_ok=True)
        # Seed by seed, so that a sweep cut short has some of every case.
        every = {job.path: job for jobs in zip(*self._jobs, strict=True) for job in jobs}
        waiting = [job for job in every.values() if job.path not in self._done]
        for directory in {job.board.directory for job in waiting if job.board}:
            remove_aborted(directory, self._runs, {job.path for job in waiting})
        with (
            showing(lambda: f"{self._name}: {len(self._done)} of {len(every)} runs done"),
            closing(self._on_one_route(waiting)) as finished,
        ):
            for job, outcome in finished:
                if isinstance(outcome, BaseException):
                    self._errors[job.path] = f"{type(outcome).__name__}: {outcome}"
                else:
                    records.save(outcome, job.path)
                    self._done[job.path] = outcome
        table = self._table()
        table.save(self.out)
        return table

    def _on_one_route(self, waiting: Sequence[_Job]) -> Generator[tuple[_Job, Any]]:
        """Where a clock may choose a case's route, one run goes first and the rest follow it."""
        timed = [jobs for jobs in self._jobs if may_be_timed(self._studies[jobs[0].path].problem)]
        undecided = (jobs for jobs in timed if not any(job.path in self._done for job in jobs))
        first = {jobs[0].path: jobs[0] for jobs in undecided}
        yield from self._outcomes(list(first.values()))
        routes: dict[Path, str | None] = {}
        for jobs in timed:
            taken = (self._done.get(job.path, {}).get("route") for job in jobs)
            routes |= dict.fromkeys((job.path for job in jobs), next(filter(None, taken), None))
        rest = [job for job in waiting if job.path not in first]
        yield from self._outcomes([replace(job, route=routes.get(job.path)) for job in rest])

    def _outcomes(self, jobs: Sequence[_Job]) -> Generator[tuple[_Job, Any]]:
        workers = self._settings.workers
        scheduler = self._settings.scheduler
        if scheduler is not None or workers not in (None, 1):
            yield from outcomes(jobs, workers, scheduler)
            return
        for job in jobs:
            try:
                yield job, job(self._studies[job.path])
            except Exception as error:
                yield job, error

    def _table(self) -> SweepTable:
        labels = list(dict.fromkeys(key for jobs in self._jobs for key in jobs[0].case.labels))
        rows = []
        errors: list[str] = []
        warnings: list[str] = []
        for jobs in self._jobs:
            case = jobs[0].case
            done = [self._done[job.path] for job in jobs if job.path in self._done]
            failed = [self._errors[job.path] for job in jobs if job.path in self._errors]
            warned = [text for record in done for text in record["result"]["warnings"][:1]]
            head = dict.fromkeys(labels) | case.labels
            rows.append(scoring.row(head, done, len(failed), jobs[0].reference))
            for notes, texts in ((errors, failed), (warnings, warned)):
                notes += [f"{case} ({len(texts)} of {len(jobs)} runs): {t}" for t in texts[:1]]
        # A budget that was set problem by problem does not make another method.
        budgets = {"max_calls", "max_seconds"} - self._settings.grid.keys()
        swept = [key for key in labels if key not in budgets]
        config = records.as_json(self._config)
        pooled = scoring.pooled(rows, swept)
        used = {
            name: ", ".join(sorted({record["versions"][name] for record in self._done.values()}))
            for name in versions()
        }
        if self._target:
            for row in rows:
                row["verdict"] = scoring.verdict(row, self._target)
        first = self._studies[self._jobs[0][0].path].problem
        problem = None if "problem" in self._differing else asdict(Provenance.of(first))
        return SweepTable(
            self._name,
            config,
            used,
            labels,
            rows,
            pooled,
            errors,
            warnings,
            self._target,
            today(),
            problem,
        )
