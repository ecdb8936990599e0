"""A sweep's outcome as a table: on screen, as CSV, and stored for plots and reports."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from torchrel.errors import InputError
from torchrel.files.delimited import write_table
from torchrel.runtime.results.documents import Json, read_document, write_document
from torchrel.runtime.results.folders import replacing
from torchrel.runtime.results.summary import plain

FILE = "sweep.json"
_KIND = "sweep"
_VERSION = 2

_LONGEST_LABEL = 40

Row = dict[str, Any]

# The main columns, each with its heading and its format.
_MAIN = {
    "cases": ("cases", ","),
    "runs": ("runs", ","),
    "failed": ("failed", ","),
    "mean_pf": ("pf", ".3e"),
    "low": ("low", ".2e"),
    "high": ("high", ".2e"),
    "beta": ("beta", ".3f"),
    "verdict": ("target", ""),
    "reference": ("reference", ".3e"),
    "nrmse": ("NRMSE", ".3f"),
    "median_error": ("median error", ".3f"),
    "mean_calls": ("calls", ",.0f"),
    "mean_rounds": ("rounds", ",.0f"),
    "work": ("work", ",.2f"),
    "coverage": ("coverage", ".0%"),
    "median_width": ("width", ".2g"),
    "silent_misses": ("silent misses", ","),
    "warned": ("warned", ".0%"),
    "cpu_seconds": ("CPU s", ".2f"),
}


@dataclass(frozen=True)
class Layout:
    """A table as people read it. The first ``n_labels`` columns name a row."""

    headings: list[str]
    cells: list[list[str]]
    n_labels: int

    def __str__(self) -> str:
        lines = [self.headings, *self.cells]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join(
            "  ".join(
                cell.ljust(width) if i < self.n_labels else cell.rjust(width)
                for i, (cell, width) in enumerate(zip(line, widths, strict=True))
            )
            for line in lines
        )


@dataclass(frozen=True)
class SweepTable:
    """The figures of a sweep.

    Attributes:
        labels: The columns that name a row: ``problem``, ``method`` and each swept key.
        rows: One for each case, over its seeds.
        pooled: One for each method and its settings, over the problems that have a reference.
        errors: What went wrong in the runs that failed.
        warnings: Each case's first warning, with how many of its runs have one.
    """

    name: str
    config: Json
    versions: dict[str, str]
    labels: list[str]
    rows: list[Row]
    pooled: list[Row]
    errors: list[str]
    warnings: list[str]
    #: Version 1 has none of these. ``problem`` is the first case's ``Provenance``, if all share it.
    target: float | None = None
    date: str = ""
    problem: Json | None = None

    def layout(self, rows: Sequence[Row]) -> Layout:
        """The main columns of ``rows`` or of ``pooled``."""
        present = {key for row in rows for key, value in row.items() if value is not None}
        if not any(row["failed"] for row in rows):
            present.discard("failed")
        if all(row.get("reference") for row in rows):
            present -= {"low", "high", "beta", "median_error"}
        if "coverage" not in present:
            present.discard("median_width")
        labels = [label for label in self.labels if label in present]
        shown = {label: (label, "") for label in labels}
        shown |= {key: column for key, column in _MAIN.items() if key in present}
        cells = [
            ["-" if row.get(key) is None else _cell(row[key], shown[key][1]) for key in shown]
            for row in rows
        ]
        return Layout([heading for heading, _ in shown.values()], cells, len(labels))

    def __str__(self) -> str:
        short = self._short_labels()

        def table(rows: Sequence[Row]) -> Layout:
            return self.layout([{key: short.get(v, v) for key, v in row.items()} for row in rows])

        parts = [str(table(self.rows))]
        if any(row["cases"] > 1 for row in self.pooled):
            parts.append(f"Pooled (work is the geometric mean)\n{table(self.pooled)}")
        if short:
            parts.append("\n".join(f"[{i}] {label}" for i, label in enumerate(short, 1)))
        if self.errors:
            parts.append("\n".join(["Failed, and tried again on a restart", *self.errors]))
        return "\n\n".join(parts)

    def _short_labels(self) -> dict[str, str]:
        """For each label that would make the table too wide, its first word and a footnote."""
        cells = dict.fromkeys(row.get(label) for row in self.rows for label in self.labels)
        long = [cell for cell in cells if isinstance(cell, str) and len(cell) > _LONGEST_LABEL]
        return {cell: f"{cell.partition(' ')[0][:20]} [{i}]" for i, cell in enumerate(long, 1)}

    def save(self, directory: Path) -> None:
        with replacing(directory) as new:
            write_document(new / FILE, _KIND, _VERSION, plain(asdict(self)))
            _write_csv(new / "table.csv", self.rows)
            if self.pooled:
                _write_csv(new / "pooled.csv", self.pooled)

    @staticmethod
    def load(directory: Path) -> "SweepTable":
        try:
            return SweepTable(**read_document(directory / FILE, _KIND, _VERSION))
        except InputError:
            raise
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"{directory} holds no finished sweep ({error}). Run `torchrel sweep` with "
                "this folder as --out: it skips the runs that are done."
            ) from error


def _cell(value: Any, form: str) -> str:
    """A wild run's error would otherwise be a long row of digits."""
    return format(value, ".2g" if form.endswith("f") and abs(value) >= 1e9 else form)


def row_name(labels: Row) -> str:
    """A row in words, such as ``meatball, nis, method.target_cov=0.1``."""
    given = {key: value for key, value in labels.items() if value is not None}
    return ", ".join(str(v) if k in ("problem", "method") else f"{k}={v}" for k, v in given.items())


def _write_csv(path: Path, rows: Sequence[Row]) -> None:
    columns = list(dict.fromkeys(key for row in sorted(rows, key=len, reverse=True) for key in row))
    with path.open("w", newline="", encoding="utf-8") as file:
        write_table(file, columns, ([row.get(column) for column in columns] for row in rows))
