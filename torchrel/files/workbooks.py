"""Reads the sheets of an xlsx file."""

import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from torchrel import limits, options
from torchrel.errors import InputError
from torchrel.files.sheets import Cell, Row, Sheet, has_number
from torchrel.files.text import tidy


def read_workbook(data: bytes, path: Path, wanted: str | None) -> list[Sheet]:
    """The sheet that is wanted, or else all that are visible."""
    from openpyxl import load_workbook

    stream = io.BytesIO(data)
    try:
        size = sum(item.file_size for item in zipfile.ZipFile(stream).infolist())
        limits.check(f"The unpacked size of {path}", size, limits.UNPACKED_TABLE_BYTES, "Trim it.")
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it skips
            book = load_workbook(stream, rich_text=True)
            # Only _cells is sparse. The public rows fill every gap up to the furthest stray cell.
            cells = (cell for sheet in book for cell in sheet._cells.values())
            if formulas := [cell for cell in cells if cell.data_type == "f"]:
                _put_results(formulas, load_workbook(stream, data_only=True))
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error class for a damaged file
        raise InputError(f"{path} is not a sound xlsx file ({error!r}). Save it again.") from None
    names = [sheet.title for sheet in book if sheet.sheet_state == "visible"]
    if wanted is not None:
        names = [options.one_of(f"sheet in {path}:", str(wanted), book.sheetnames)]
    return [Sheet(f"{path}, sheet {name}", _rows(book[name], path)) for name in names]


def _put_results(formulas: list[Any], book: Any) -> None:
    """A program that writes formulas cannot work them out, and stores nothing or 0 for each."""
    results = [book[cell.parent.title][cell.coordinate] for cell in formulas]
    calculated = any(result.value for result in results)
    for cell, result in zip(formulas, results, strict=True):
        cell.value = (
            result.value if calculated else "=(not calculated: open the workbook and save it)"
        )


def _rows(sheet: Any, path: Path) -> list[Row]:
    limits.check(
        f"The number of cells in {path}", len(sheet._cells), limits.TABLE_CELLS, "Trim it."
    )
    rows: dict[int, Row] = {}
    for (i, j), cell in sorted(sheet._cells.items()):
        text, value = _content(cell)
        if text:
            rows.setdefault(i, {})[j - 1] = Cell(i - 1, j - 1, text, value)
    # A cell that is merged down a column belongs to each row, unless it is a heading.
    for merged in sheet.merged_cells:
        top = rows.get(merged.min_row, {})
        j = merged.min_col - 1
        if j in top and has_number(top):
            for i in filter(rows.__contains__, range(merged.min_row, merged.max_row + 1)):
                rows[i][j] = Cell(i - 1, j, top[j].text, top[j].value)
    return [dict(sorted(row.items())) for row in rows.values()]


def _content(cell: Any) -> tuple[str, float | None]:
    """A cell's text as it is shown, and the number that it stores, if any."""
    value = cell.value
    if type(value) in (int, float):
        percent = "%" in re.sub(r'".*?"|\\.', "", cell.number_format)
        return f"{100 * value:g}%" if percent else str(value), float(value)
    text = ""
    # Rich text is a list of runs. Without a caret, a 10 with a raised 6 would be 106.
    for run in value if isinstance(value, list) else [value]:
        if hasattr(run, "font") and run.font.vertAlign == "superscript":
            text = re.sub(r"(\d) ?$", r"\1^", text)
        text += "" if run is None else str(run)
    return tidy(text), None
