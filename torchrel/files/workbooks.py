"""Reads the sheets of an xlsx file."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchrel import limits, options
from torchrel.errors import InputError
from torchrel.files.sheets import Row, Sheet, first, rows_of

# From a run of text that ends in a digit, to where the text of a raised one begins.
_RAISED = re.compile(
    rb"\d ?</(\w+:|)t>\s*</\1r>\s*<\1r>\s*<\1rPr>(?:(?!</\1rPr>).){0,999}?superscript"
    rb".{0,999}?<\1t(?: [^>]*)?>",
    re.DOTALL,
)


def read_workbook(data: bytes, path: Path, wanted: str | None) -> list[Sheet]:
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        unpacked = sum(item.file_size for item in archive.infolist())
        limits.check(
            f"The unpacked size of {path}", unpacked, limits.UNPACKED_TABLE_BYTES, "Trim it."
        )
        data = _with_carets(archive) or data
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it skips
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
                for data_only in (True, False)
            )
            names = [s.title for s in values.worksheets if s.sheet_state == "visible"]
            if wanted is not None:
                names = [options.one_of(f"sheet in {path}:", str(wanted), values.sheetnames)]
            texts = [archive.read(values[name]._worksheet_path) for name in names]
            # Every row up to a sheet's last is gone through, empty or not.
            last = (
                max(map(int, re.findall(rb'row [^>]*?\br="(\d+)"', x)), default=0) for x in texts
            )
            mend = "Delete the stray cells far below the table, or name the sheet."
            limits.check(f"The number of rows in {path}", sum(last), limits.TABLE_CELLS, mend)
            calculated = _was_calculated(archive, texts)
            rows = (rows_of(_stored(values[n], formulas[n], calculated), path) for n in names)
            return [
                Sheet(f"{path}, sheet {name}", _unmerged(own, text))
                for name, own, text in zip(names, rows, texts, strict=True)
            ]
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error class for a damaged file
        raise InputError(f"{path} is not a sound xlsx file ({error!r}). Save it again.") from None


def _with_carets(archive: zipfile.ZipFile) -> bytes | None:
    """The workbook with ``^`` between a digit and any raised text after it, if it has such text."""
    parts = {name: archive.read(name) for name in archive.namelist() if name.endswith(".xml")}
    marked = {
        name: _RAISED.sub(rb"\g<0>^", xml) for name, xml in parts.items() if b"superscript" in xml
    }
    if not marked:
        return None
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as copy:
        for name in archive.namelist():
            copy.writestr(name, marked.get(name) or archive.read(name))
    return stream.getvalue()


def _was_calculated(archive: zipfile.ZipFile, sheets: list[bytes]) -> bool:
    """A program that writes a formula cannot work it out, and may store 0 as its value."""
    if any(re.search(rb"</f><v>(?!0?</v>)", sheet) for sheet in sheets):
        return not re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    names = archive.namelist()
    writer = archive.read("docProps/app.xml") if "docProps/app.xml" in names else b""
    return "xl/calcChain.xml" in names or b"LibreOffice" in writer


def _unmerged(rows: list[Row], sheet: bytes) -> list[Row]:
    """With a cell that is merged down a column given to each row, unless it is a heading."""
    from openpyxl.utils import range_boundaries

    by_number = {first(row).row: row for row in rows}
    for extent in re.findall(rb'mergeCell [^>]*?ref="([A-Z]+\d+:[A-Z]+\d+)"', sheet):
        column, start, _, last = (edge - 1 for edge in range_boundaries(extent.decode()))
        top = by_number.get(start, {})
        if column in top and any(cell.readings for cell in top.values()):
            for number in (n for n in range(start + 1, last + 1) if n in by_number):
                by_number[number][column] = replace(top[column], row=number)
    return [dict(sorted(row.items())) for row in rows]


def _stored(
    values: Any, formulas: Any, calculated: bool
) -> Iterator[Iterator[tuple[str, float | None]]]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # which some programs write wrongly
    for row, written in zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True):
        yield (
            _content(cell, formula, calculated) for cell, formula in zip(row, written, strict=True)
        )


def _content(cell: Any, formula: Any, calculated: bool) -> tuple[str, float | None]:
    if cell.value is None:
        never_calculated = formula is not None and cell.data_type == "n"
        return f"{formula} (not calculated)" if never_calculated else "", None
    if cell.value == 0 and formula != 0 and not calculated:
        return f"{getattr(formula, 'text', formula)} (not calculated)", None
    if type(cell.value) not in (int, float):
        return str(cell.value), None
    percent = "%" in re.sub(r'".*?"|\\.', "", cell.number_format or "")
    return f"{100 * cell.value:g}%" if percent else str(cell.value), float(cell.value)
