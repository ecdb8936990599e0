"""Test results, from a list, SciPy's ``CensoredData`` or a table."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from torchrel import options
from torchrel.errors import InputError
from torchrel.files.columns import Columns, headers, table_with
from torchrel.files.sheets import Cell, Sheet, texts
from torchrel.files.tables import bare_table, read_sheets
from torchrel.files.text import readings, tidy
from torchrel.inputs.marginals import run_outs

_BOUND = re.compile(r"(?:(?P<above>>=?|[≥⩾＞])|<=?|[≤⩽＜]) ?(?P<number>.*\d.*)")


@dataclass(frozen=True)
class Specimens:
    """Each result lies between its ``low`` and its ``high``, which are equal where it is known.

    Attributes:
        rows: The index of each one's row in the data.
        cells: In a table, where each row's value stands.
        left_out: Why each of a table's other rows was not used, by its number.
    """

    low: Any
    high: Any
    rows: Any
    cells: Sequence[str] = ()
    left_out: dict[int, str] = field(default_factory=dict)
    doubts: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.low)

    @property
    def exact(self) -> Any:
        return self.low == self.high

    @property
    def censored(self) -> int:
        return int((~self.exact).sum())

    def place(self, index: int) -> str:
        return self.cells[self.rows[index]] if self.cells else f"result {self.rows[index] + 1}"


def specimens_of(
    data: Any, column: str | None, censored: Any, count: Any, **reading: str | None
) -> Specimens:
    """The arguments are those of ``fit``."""
    if isinstance(data, str | PathLike):
        return _from_table(Path(data), column, censored, count, **reading)
    from_scipy = type(data).__name__ == "CensoredData"
    unused = reading | {"censored": censored, "count": count} if from_scipy else reading
    for key, value in unused.items():
        if value is not None:
            raise InputError(f"{key} does not apply to such data. Leave it out.")
    if from_scipy:
        return _from_scipy(data)
    if column is None and (isinstance(data, Mapping) or hasattr(data, "columns")):
        if len([*data]) != 1:
            raise InputError("Name the column that holds the results, with column.")
        (column,) = data
    framed = column is not None and not isinstance(data, list)
    try:
        values, sides = np.reshape([*map(_result, data[column] if framed else data)], (-1, 2)).T
        beside = {str(k): [*map(str, data[k])] for k in data if k != column} if framed else {}
    except (TypeError, ValueError, KeyError, IndexError) as error:
        raise InputError(f"fit takes a list of numbers, or a table's path ({error}).") from None
    if not np.isfinite(values).all():
        raise InputError("fit takes one list of finite numbers. Leave out the missing ones.")
    return Specimens(*_marked(values, sides, beside, censored, count))


def _result(value: Any) -> tuple[float, int]:
    """A number, and the side of it on which the result lies."""
    if not isinstance(value, str):
        return float(math.nan if value is None else value), 0
    text, side = _split(tidy(value))
    found = readings(text)
    if not found or ("," in value and len(set(found.values())) > 1):
        raise ValueError(f"write {value!r} as 1234.5, or as a bound such as '>750'")
    return next(iter(found.values())), side


def _split(text: str) -> tuple[str, int]:
    if bound := _BOUND.fullmatch(text):
        return bound["number"], 1 if bound["above"] else -1
    return text, 0


def _marked(
    values: Any, sides: Any, beside: run_outs.Beside, censored: Any, count: Any
) -> tuple[Any, Any, Any]:
    """Each result's bounds and its row, with what the columns beside the values say of them."""

    def chosen(key: str, given: Any) -> run_outs.Beside:
        if given is None or given is False:
            return beside if given is None else {}
        if isinstance(given, str):
            row = {j: Cell(0, j, heading) for j, heading in enumerate(beside)}
            for j in headers(row, [given]):
                return {row[j].text: beside[row[j].text]}
            raise options.unknown(f"column for {key}:", given, beside)
        if key == "censored" and isinstance(given, Mapping) and len(given) == 1:
            ((heading, mark),) = given.items()
            (texts,) = chosen(key, str(heading)).values()
            given = run_outs.with_mark(texts, str(mark))
        if np.shape(given) != values.shape:
            raise InputError(f"{key} takes a column's heading, an entry for each result, or false.")
        return {key: [*map(str, np.asarray(given))]}

    if not len(values):
        raise InputError("fit needs results, and the data hold none.")
    marks = run_outs.sides(chosen("censored", censored), values, named=censored is not None)
    counts = run_outs.counts(chosen("count", count), named=count is not None)
    rows = np.arange(len(values)).repeat(1 if counts is None else counts)
    sides = np.where(sides == 0, marks, sides)
    if censored is None and sides.max() < 1:
        run_outs.check_unmarked(beside, values)
        run_outs.check_ties(values[rows])
    low = np.where(sides < 0, -math.inf, values)
    high = np.where(sides > 0, math.inf, values)
    return low[rows], high[rows], rows


def _from_scipy(data: Any) -> Specimens:
    """It has no public way to its values."""
    exact = data._uncensored
    left = data._left
    right = data._right
    between = data._interval
    low = np.concatenate([exact, np.full(len(left), -math.inf), right, between[:, 0]])
    high = np.concatenate([exact, left, np.full(len(right), math.inf), between[:, 1]])
    return Specimens(low, high, range(len(low)))


def _from_table(
    path: Path, column: str | None, censored: Any, count: Any, **reading: str | None
) -> Specimens:
    sheets = read_sheets(path, **reading)
    column = column or _pandas_heading(sheets)
    table = bare_table(sheets, 1) if column is None else table_with(sheets, [column])
    if table is None:
        raise InputError(
            f"Name the column of {path} that holds the results, with column. If it has no header, "
            "or one column with decimal commas, add a header first."
        )
    found = Columns(table, [column] if column else texts(table.header), words=_BOUND, sample=True)
    own, *_ = found.cells.values()
    cells = [Cell(cell.row, cell.column, _split(cell.text)[0], cell.value) for cell in own]
    for cell in cells:
        if not any(map(math.isfinite, cell.readings.values())):
            raise table.sheet.error(
                cell,
                f"{cell.text!r} is not a number. Write one with no unit, or a bound such as >750 "
                "for a run-out, or leave it blank. Put a unit in brackets, and # before a note.",
            )
    values = np.array([*found.numbers(cells).values()])
    others = set(table.header).union(*found.rows) - {cell.column for cell in own}
    beside = {
        found.headings.get(j, f"column {j + 1}"): [cell.text for cell in found.column(j)]
        for j in others
    }
    sides = np.array([_split(cell.text)[1] for cell in own])
    return Specimens(
        *_marked(values, sides, beside, censored, count),
        [f"{table.sheet.source}, cell {cell}" for cell in own],
        dict(sorted(table.left_out.items())),
        (*found.doubts,),
    )


def _pandas_heading(sheets: list[Sheet]) -> str | None:
    """pandas heads a Series that has no name with 0. That is plain only beside its row labels."""
    tops = [sheet.rows[:2] for sheet in sheets if sheet.rows and texts(sheet.rows[0]) == ["0"]]
    if any(0 not in rows[0] and 0 in rows[-1] for rows in tops):
        return "0"
    if tops:
        raise InputError(
            f"{sheets[0].source} starts with 0, which may be a result or the heading that pandas "
            'writes. Add a heading above a result, or give column="0" if it is the heading.'
        )
    return None
