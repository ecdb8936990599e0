"""Tables with a named column for each quantity and a row for each case."""

import csv
import math
import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import TextIO

from torchrel import options
from torchrel.errors import InputError
from torchrel.files.sheets import Cell, Row, Sheet, read_sheets
from torchrel.files.text import fold

# A unit after a name. Brackets that hold only digits are a vector's index.
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*[^\d\[\], ][^\[\]]*\])$")
_INDEX = re.compile(r"\[[\d, ]+\]$")
# A number with words beside it, or a spreadsheet's error. A unit such as N/mm2 is neither.
_SPOILT = re.compile(r"^#|(?<![\w^])\d")
# A first cell such as #DIV/0! is a spreadsheet's error, and no comment.
_COMMENT = re.compile(r"#(?!N/A|NV$|#+$|\S+[!?]$)")
_ROWS_ABOVE_A_HEADER = 50


def read_columns(
    path: Path,
    names: Collection[str],
    *,
    words: dict[str, float] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> dict[str, list[float]]:
    """Those of the named columns that a table has, with NaN for a blank.

    A vector's name finds all of its columns, ``load[0]`` and so on.

    Args:
        words: What some words, in lower case, stand for in place of a number.
    """
    sheets = read_sheets(path, sheet, encoding)
    rows = [(s, i) for s in sheets for i in range(min(len(s.rows), _ROWS_ABOVE_A_HEADER))]
    if not rows:
        raise InputError(f"{path} is empty.")

    def merit(place: tuple[Sheet, int]) -> tuple[int, int]:
        table, index = place
        # The right delimiter leaves no row longer than the header.
        ragged = sum(max(row) > max(table.rows[index]) for row in table.rows[index:])
        return len(_headers(table.rows[index], names)), -ragged

    table, index = max(rows, key=merit)
    if not (headers := _headers(table.rows[index], names)):
        found = [cell.text for cell in max(table.rows[:5], key=len).values()]
        raise options.unknown(f"column in {path}:", next(iter(names)), found)
    if len(set(headers.values())) < len(headers):
        raise InputError(f"{table.source} has two columns of one name. Keep one.")
    body = [row for row in table.rows[index + 1 :] if _holds_a_case(row, headers, words or {})]
    cells = [row[j] for row in body for j in headers if j in row and not row[j].blank]
    words = words or {}
    values = {cell: words[cell.text.lower()] for cell in cells if cell.text.lower() in words}
    values |= table.numbers([cell for cell in cells if cell not in values], decimal)
    return {
        name: [values.get(row.get(j, Cell(0, 0, "")), math.nan) for row in body]
        for j, name in headers.items()
    }


def _headers(row: Row, names: Collection[str]) -> dict[int, str]:
    """The columns that a row names. Letter case counts only where it tells names apart."""
    folded = [fold(name) for name in names]
    loose = {key: name for key, name in zip(folded, names, strict=True) if folded.count(key) == 1}
    found = {}
    for column, cell in row.items():
        for text in (cell.text.removeprefix("'"), _UNIT.sub("", cell.text)):
            stem = _INDEX.sub("", text)
            if name := text if text in names else stem if stem in names else loose.get(fold(stem)):
                found[column] = text if text in names else name + text[len(stem) :]
                break
    return found


def _holds_a_case(row: Row, headers: dict[int, str], words: Collection[str]) -> bool:
    """False for a row of units, a repeated header, a comment or a row of blanks."""
    cells = [row[j] for j in headers if j in row and not row[j].blank]
    if _COMMENT.match(row[min(row)].text):
        return False
    if any(cell.readings or cell.text.lower() in words for cell in cells):
        return True
    if len(row) > 1 and any(_SPOILT.search(cell.text) for cell in cells):
        return True
    return any(re.search(r"^[-+=.]?\d|^=", cell.text) for cell in cells)


def write_table(stream: TextIO, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """CSV with every digit, a blank for NaN, and no text that a spreadsheet would run."""
    writer = csv.writer(stream, lineterminator="\n")
    for row in (header, *rows):
        writer.writerow([_written(value) for value in row])


def _written(value: object) -> object:
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return "" if isinstance(value, float) and math.isnan(value) else value
