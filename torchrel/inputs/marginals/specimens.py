"""Test results, from a list, SciPy's ``CensoredData`` or a table."""

import math
import re
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from torchrel.errors import InputError
from torchrel.files.columns import Columns
from torchrel.files.sheets import Cell, Sheet
from torchrel.files.text import readings, tidy

_BOUND = re.compile(r"(?P<sign>[<>]=?|[≤≥⩽⩾＜＞]) ?(?P<number>.*\d.*)")
_ABOVE = ">≥⩾＞"
# What a table may say beside a number that is only a bound.
_FLAG = re.compile(r"(?i)[<>≤≥]|run[- ]?out|(right[- ]|left[- ])?censored|suspended|durchläufer")


@dataclass(frozen=True)
class Specimens:
    """Each result lies between its ``low`` and its ``high``, which are equal where it is known.

    Attributes:
        places: In a table, each one's cell.
        left_out: Why each of a table's other rows was not used, by its number.
    """

    low: Any
    high: Any
    places: list[str] = field(default_factory=list)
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


def specimens_of(data: Any, column: str | None, **reading: str | None) -> Specimens:
    """``reading`` has a table's ``sheet``, ``encoding`` and ``decimal``."""
    if isinstance(data, str | PathLike):
        if column is None:
            raise InputError(f"Name the column of {data} that holds the results, with column.")
        return _from_table(Path(data), column, **reading)
    for key in (key for key, value in reading.items() if value is not None):
        raise InputError(f"{key} is for a table's path. Leave it out.")
    if type(data).__name__ == "CensoredData":
        return _from_scipy(data)
    try:
        listed = data if column is None or isinstance(data, list) else data[column]
        values = np.array(listed.tolist() if hasattr(listed, "tolist") else listed, object)
        bounds = np.array([_bounds(value) for value in values], float).reshape(-1, 2)
    except (TypeError, ValueError, KeyError, IndexError) as error:
        raise InputError(f"fit takes a list of numbers, or a table's path ({error}).") from None
    if not np.isfinite(bounds).any(1).all() or np.isnan(bounds).any():
        raise InputError("fit takes one list of finite numbers. Leave out the missing ones.")
    return Specimens(*bounds.T)


def _bounds(value: Any) -> tuple[float, float]:
    if not isinstance(value, str):
        return (math.nan,) * 2 if value is None else (float(value),) * 2
    bound = _BOUND.fullmatch(tidy(value))
    found = readings(bound["number"] if bound else value)
    if not found or ("," in value and len(set(found.values())) > 1):
        raise ValueError(f"write {value!r} as 1234.5, or as a bound such as '>750'")
    return _around(found.get(".", found.get(",", 0.0)), bound)


def _around(number: float, bound: re.Match[str] | None) -> tuple[float, float]:
    if bound is None:
        return number, number
    return (number, math.inf) if bound["sign"][0] in _ABOVE else (-math.inf, number)


def _from_scipy(data: Any) -> Specimens:
    """It has no public way to its values."""
    exact, left, right, between = data._uncensored, data._left, data._right, data._interval
    low = np.concatenate([exact, np.full(len(left), -math.inf), right, between[:, 0]])
    high = np.concatenate([exact, left, np.full(len(right), math.inf), between[:, 1]])
    return Specimens(low, high)


def _from_table(
    path: Path,
    column: str,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Specimens:
    found = Columns(path, [column], words=_BOUND, sample=True, sheet=sheet, encoding=encoding)
    table, (own, *_) = found.table, found.cells.values()
    bounds: dict[Cell, re.Match[str] | None] = {}
    for row, cell in zip(found.rows, own, strict=True):
        if bound := _BOUND.fullmatch(cell.text):
            cell = replace(cell, text=bound["number"])
        _check_cell(table.sheet, cell, [] if bound else [*row.values()])
        bounds[cell] = bound
    numbers = table.sheet.numbers(bounds, decimal)
    for cell in (cell for cell in bounds if math.isinf(numbers[cell])):
        raise table.sheet.error(cell, f"{cell.text} is not finite. Write a bound, such as >750.")
    low, high = np.array([_around(numbers[c], bounds[c]) for c in bounds]).reshape(-1, 2).T
    places = [f"{table.sheet.source}, cell {cell}" for cell in bounds]
    return Specimens(low, high, places, dict(sorted(table.left_out.items())), (*table.doubts,))


def _check_cell(sheet: Sheet, cell: Cell, row: list[Cell]) -> None:
    if not cell.readings and not cell.text.endswith("(not calculated)"):
        raise sheet.error(
            cell,
            f"{cell.text!r} is not a number. Write one with no unit, or a bound such as >750 for a "
            "run-out, or leave it blank. A unit goes in brackets, and a note starts with #.",
        )
    for flag in (other for other in row if _FLAG.fullmatch(other.text)):
        raise sheet.error(
            cell,
            f"{flag.text!r} beside it says that {cell.text} is only a bound. Write >{cell.text} or "
            f"<{cell.text}.",
        )
