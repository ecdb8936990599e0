"""The ``torchrel`` command. Each command imports what it needs, so that ``--help`` is quick."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from torchrel.errors import InputError, ModelError

_MODEL_FAILED, _BAD_INPUT, _NOT_CONVERGED, _INTERRUPTED = 1, 2, 3, 130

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
Board = Annotated[
    Path | None, typer.Option("--tensorboard", metavar="DIR", help="Log for TensorBoard here.")
]


@app.command()
def run(
    study: Annotated[Path, typer.Argument(help="A YAML study.")],
    overrides: Overrides = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    out: Annotated[Path | None, typer.Option(help="A folder to save the result in.")] = None,
    tensorboard: Board = None,
) -> None:
    """Estimate a study's failure probability.

    Exit status: 0 converged, 1 the model failed, 2 bad input, 3 finished but not converged.
    """
    from torchrel.analysis.tensorboard import TensorBoard
    from torchrel.runtime.results.record import Status
    from torchrel.runtime.results.summary import scalars
    from torchrel.study import config
    from torchrel.study.study import Study
    from torchrel.sweeps import records

    with _plain_errors():
        with _stdout_to_stderr():
            checked = Study.from_config(config.read(study, overrides or ()), study.parent)
            resolved = records.resolved(checked)
            if out is not None:
                out.mkdir(parents=True, exist_ok=True)
            changes = (override.partition("=")[::2] for override in overrides or ())
            hparams = {"study": study.stem} | {k: v for k, v in changes if k != "seed"}
            boards = [] if tensorboard is None else [TensorBoard(tensorboard, hparams=hparams)]
            result = checked.run(callbacks=boards)
        typer.echo(json.dumps(scalars(result)) if as_json else result)
        if out is not None:
            name = str(checked.settings.name or study.stem)
            records.save_whole(result, checked, resolved | {"seed": result.seed}, name, out)
    if result.status != Status.CONVERGED:
        raise typer.Exit(_NOT_CONVERGED)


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
    import torchrel

    with _plain_errors():
        typer.echo(torchrel.report(folder, out))


@app.command("list")
def list_names() -> None:
    """List the methods, distributions and benchmarks."""
    from torchrel import benchmarks
    from torchrel.inputs.marginals.adapters import MARGINALS
    from torchrel.registry import methods

    typer.echo("Methods")
    for name, method in methods().items():
        typer.echo(f"  {name:8}{(method.__doc__ or name).splitlines()[0]}")
    typer.echo(f"\nDistributions\n  {', '.join(MARGINALS)}\n\nBenchmarks")
    for benchmark in map(benchmarks.get, benchmarks.names()):
        size, pf = benchmark.problem.dim, benchmark.reference
        typer.echo(f"  {benchmark.name:24}dim {size:<6}pf {pf:.3e}  {benchmark.source}")


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Turn the errors that a user can mend into a message and an exit status."""
    try:
        yield
    except (InputError, ModelError, OSError) as error:
        typer.echo(f"Error: {error}", err=True)
        raise typer.Exit(_MODEL_FAILED if isinstance(error, ModelError) else _BAD_INPUT) from None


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
        os.dup2(saved, 1)
        os.close(saved)


def main() -> None:
    app(prog_name="torchrel")
