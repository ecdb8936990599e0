"""The ``torchrel`` command. Each command imports what it needs, so that ``--help`` is quick."""

import atexit
import io
import json
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import torchrel
from torchrel.errors import InputError, ModelError
from torchrel.problem.platforms import system
from torchrel.runtime.interruption import dismiss_sigterm
from torchrel.runtime.results.folders import RUN_FILES, SWEEP_FILES, check_folder, write_file

if TYPE_CHECKING:
    from torchrel.study.study import Study

_MODEL_FAILED = 1
_BAD_INPUT = 2
_NOT_CONVERGED = 3
_POINTS_WANTED = 4
_INTERRUPTED = 130
_LINES_LISTED = 20

app = typer.Typer(
    help="Rare-event reliability analysis.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Overrides = Annotated[
    list[str] | None, typer.Argument(help="Changes to the file, such as method.target_cov=0.1.")
]
StudyFile = Annotated[Path, typer.Argument(help="A YAML study.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]
Out = Annotated[Path | None, typer.Option(help="A folder to save the result in.")]
Batch = Annotated[int | None, typer.Option(help="How many solves run side by side.")]
Board = Annotated[
    Path | None, typer.Option("--tensorboard", metavar="DIR", help="Log for TensorBoard here.")
]


@app.callback(invoke_without_command=True)
def _options(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    if version:
        typer.echo(f"torchrel {torchrel.__version__}")
        raise typer.Exit


@app.command()
def init(folder: Annotated[Path, typer.Argument(help="Where to write it.")]) -> None:
    """Write a study that runs as it is, to point at your own solver. It overwrites nothing."""
    from torchrel.study.starter import write_starter

    with _plain_errors():
        files = write_starter(folder)
    typer.echo(f"Wrote {', '.join(map(str, files))}.")
    typer.echo(f"Next: {system.join(['torchrel', 'run', str(files[0])])}")


@app.command()
def run(
    study: StudyFile,
    overrides: Overrides = None,
    as_json: AsJson = False,
    out: Out = None,
    tensorboard: Board = None,
    batch: Batch = None,
) -> None:
    """Estimate a study's failure probability, or answer its question.

    Exit status: 0 converged, 1 the model failed, 2 bad input, 3 finished but not converged.
    """
    with _plain_errors():
        with _stdout_to_stderr():
            checked = _read(study, overrides, batch)
            finish = _finisher(checked, study, out)
            changes = (override.partition("=")[::2] for override in overrides or ())
            hparams = {"study": study.stem} | {k: v for k, v in changes if k != "seed"}
            name = str(checked.settings.name or study.stem)
            boards = []
            if tensorboard:
                boards.append(torchrel.TensorBoard(tensorboard, hparams=hparams, name=name))
            result = checked.run(callbacks=boards)
        finish(result, as_json)


def _read(study: Path, overrides: list[str] | None, batch: int | None = None) -> "Study":
    from torchrel.study import config
    from torchrel.study.study import Study

    changes = [*(overrides or ()), *([] if batch is None else [f"batch={batch}"])]
    return Study.from_config(config.read(study, changes), study.parent)


def _finisher(
    study: "Study", file: Path, out: Path | None
) -> "Callable[[torchrel.Result, bool], None]":
    """What saves and prints a result. A folder that cannot serve shows now, before any call."""
    from torchrel.questions.answers import Bounds, Slope, answer_in
    from torchrel.runtime.results import summary, target
    from torchrel.sweeps import records

    resolved = records.resolved(study)
    name = str(study.settings.name or file.stem)
    if out is not None:
        check_folder(out, RUN_FILES)

    def finish(result: "torchrel.Result", as_json: bool) -> None:
        try:
            if out is not None:
                records.save_whole(result, study, resolved | {"seed": result.seed}, name, out)
        finally:
            typer.echo(
                json.dumps(summary.scalars(result)) if as_json else answer_in(result) or result
            )
        # The other answers give their own verdicts, or are of no structure to be judged.
        if study.target and not as_json and isinstance(answer_in(result), Bounds | Slope | None):
            verdict = (
                f"{target.in_words(study.target)}. {target.judgement(result, study.target)[1]}"
            )
            typer.echo(summary.as_text([("target", verdict)]))
        if result.status != "converged":
            raise typer.Exit(_NOT_CONVERGED)

    return finish


@app.command()
def check(study: StudyFile, overrides: Overrides = None) -> None:
    """Make one call at the medians, and show its inputs, its deck, its outputs and its margins."""
    from torchrel.study.check import check as lines

    with _plain_errors():
        for line in lines(_read(study, overrides).problem):
            typer.echo(line)


@app.command()
def ask(
    study: StudyFile,
    overrides: Overrides = None,
    points: Annotated[Path, typer.Option(help="The CSV file to write.")] = Path("points.csv"),
    as_json: AsJson = False,
    out: Out = None,
    batch: Batch = None,
) -> None:
    """Write the points that a study needs next, for jobs that you submit by hand.

    Once it needs none, it prints the result as run does. Exit status: 4 while points are wanted.
    """
    from torchrel.runtime.calls import Unanswered
    from torchrel.runtime.journal.by_hand import write_points

    with _plain_errors():
        checked = _read(study, overrides, batch)
        finish = _finisher(checked, study, out)
        try:
            finish(checked.by_hand(), as_json)
        except Unanswered as wanted:
            again = write_points(wanted, checked.problem, checked.needed_journal(), points)
            count = len(set(wanted.ids))
            typer.echo(f"Wrote {count} points to {points}. Fill in their outputs, and tell.")
            if again:
                calls = ", ".join(map(str, again))
                typer.echo(f"Run these calls anew, since they were lost or are checked: {calls}.")
            raise typer.Exit(_POINTS_WANTED) from None


@app.command()
def tell(
    study: StudyFile,
    results: Annotated[
        Path, typer.Argument(help="A table of outputs, with their calls or inputs.")
    ],
    overrides: Overrides = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="Correct values that were told before.")
    ] = False,
) -> None:
    """Read results back into a study's journal: all that were asked or some, in any order.

    Exit status: 2 if a row differs from what was told before, and is not to replace it.
    """
    from torchrel.runtime.journal import by_hand

    with _plain_errors():
        checked = _read(study, overrides)
        told = by_hand.tell(checked.needed_journal(), checked.problem, results, replace=replace)
    typer.echo(
        f"{told.answered} answered a point, {told.known} were known, and {told.kept} matched none "
        f"and are kept as data. {told.waiting} points are still wanted."
    )
    if told.wild:
        heading = "Warning: these are wildly off their predictions. Check their units and digits"
        typer.echo(_listed(f"{heading}, and correct any with --replace.", told.wild), err=True)
    if told.differing and replace:
        heading = f"{len(told.differing)} were replaced, and the journal keeps what they were."
        typer.echo(_listed(heading, told.differing))
    elif told.differing:
        heading = f"Error: {len(told.differing)} differ from what was told before, which stays."
        typer.echo(_listed(f"{heading} To correct it, add --replace.", told.differing), err=True)
        raise typer.Exit(_BAD_INPUT)


def _listed(heading: str, lines: list[str]) -> str:
    more = [f"and {len(lines) - _LINES_LISTED} more"] if len(lines) > _LINES_LISTED else []
    return "\n  ".join([heading, *lines[:_LINES_LISTED], *more])


@app.command()
def export(
    journal: Annotated[Path, typer.Argument(help="A journal.")],
    out: Annotated[
        Path | None, typer.Option(help="The CSV file. By default it is printed.")
    ] = None,
) -> None:
    """Write a journal's calls as a table of inputs and outputs, which data can read."""
    from torchrel.runtime.journal.export import export as write_calls

    with _plain_errors():
        table = io.StringIO()
        start = write_calls(journal, table)
        if out is None:
            typer.echo(table.getvalue(), nl=False)
        else:
            write_file(out, table.getvalue(), start)


@app.command()
def sweep(
    arguments: Annotated[
        list[str],
        typer.Argument(
            metavar="FILES... [OVERRIDES]...",
            help="YAML sweeps, and changes to them such as seeds=5 or workers=4.",
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(help="Where runs are kept: runs/NAME, or OUT/NAME for several files."),
    ] = None,
    tensorboard: Board = None,
) -> None:
    """Run a grid of problems, methods, settings and seeds. Running it again resumes it.

    Exit status: 0 every run ended in a result, 1 some failed, 2 bad input, 130 interrupted.
    """
    from torchrel.study import config
    from torchrel.sweeps.sweep import Sweep

    overrides = [word for word in arguments if "=" in word and not os.path.isfile(word)]
    files = [Path(word) for word in arguments if word not in overrides]
    failed = False
    with _plain_errors():
        folders = _sweep_folders(files, out)
        with _stdout_to_stderr():
            sweeps = [
                Sweep(config.read(f, overrides), f, folder, tensorboard)
                for f, folder in folders.items()
            ]
        for checked in sweeps:
            check_folder(checked.out, SWEEP_FILES)
            try:
                with _stdout_to_stderr():
                    table = checked.run()
            except KeyboardInterrupt:
                typer.echo("Interrupted. The same command resumes the sweep.", err=True)
                raise typer.Exit(_INTERRUPTED) from None
            typer.echo(f"{table}\n\nEvery column is in {checked.out / 'table.csv'}\n")
            failed |= bool(table.errors)
    if failed:
        raise typer.Exit(_MODEL_FAILED)


def _sweep_folders(files: list[Path], out: Path | None) -> dict[Path, Path]:
    if not files:
        raise InputError("Name a sweep's file, as in `torchrel sweep loads.yaml`.")
    if len({file.stem for file in files}) < len(files):
        raise InputError("Two sweeps have one name, and would share a folder. Run them apart.")
    if out is not None and len(files) == 1:
        return {files[0]: out}
    return {file: (out or Path("runs")) / file.stem for file in files}


@app.command()
def report(
    folder: Annotated[Path, typer.Argument(help="The --out folder of a run or a sweep.")],
    out: Annotated[Path | None, typer.Option(help="The file to write: FOLDER/report.html.")] = None,
) -> None:
    """Write one HTML page about a run or a sweep, and print its path."""
    with _plain_errors():
        typer.echo(torchrel.report(folder, out))


@app.command("list")
def list_names() -> None:
    """List the methods, distributions and benchmarks."""
    from torchrel.inputs.marginals.adapters import MARGINALS
    from torchrel.registry import methods
    from torchrel.study.processes import KINDS

    typer.echo("Methods")
    for name, method in methods().items():
        typer.echo(f"  {name:8}{(method.__doc__ or name).splitlines()[0]}")
    typer.echo(f"\nDistributions\n  {', '.join(MARGINALS)}")
    typer.echo(f"\nOther inputs\n  mixture, tabulated, {', '.join(KINDS)}\n\nBenchmarks")
    for benchmark in map(torchrel.benchmarks.get, torchrel.benchmarks.names()):
        size = benchmark.problem.dim
        pf = benchmark.reference
        typer.echo(f"  {benchmark.name:24}dim {size:<6}pf {pf:.3e}  {benchmark.source}")


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Turn the errors that a user can mend into a message and an exit status."""
    try:
        yield
    except (InputError, ModelError, OSError) as error:
        typer.echo(f"Error: {error}", err=True)
        raise typer.Exit(
            _BAD_INPUT if isinstance(error, InputError | OSError) else _MODEL_FAILED
        ) from None
    finally:
        dismiss_sigterm()


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Keep what a model prints, even from compiled code, out of the result."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)


def _close_stdout() -> None:
    """C and Fortran hold back what a model printed until the process ends."""
    with suppress(OSError, ValueError):
        sys.stdout.flush()
        os.dup2(2, 1)


def main() -> None:
    atexit.register(_close_stdout)
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    # A name that the terminal's code page lacks must not cost the result.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    app(prog_name="torchrel")
