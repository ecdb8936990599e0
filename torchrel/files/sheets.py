"""Reads a CSV or xlsx file into cells that know their place."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from torchrel import limits, options
from torchrel.errors import InputError
from torchrel.files.text import decode, read_bytes, readings, tidy

_DELIMITERS = "\t;,|"
_BLANKS = {"", "-", "--", "n/a", "na", "n.a.", "nan", "null", "none", "\\n"}
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_MOST_UNPACKED = 10 * limits.TABLE_BYTES


@dataclass(frozen=True)
class Cell:
    """``value`` is the number that a workbook stores in it, if any."""

    row: int
    column: int
    text: str
    value: float | None = None

    @property
    def blank(self) -> bool:
        return self.text.lower() in _BLANKS

    @cached_property
    def readings(self) -> dict[str, float]:
        return readings(self.text) if self.value is None else dict.fromkeys(".,", self.value)

    def __str__(self) -> str:
        letters, column = "", self.column + 1
        while column:
            column, letter = divmod(column - 1, 26)
            letters = chr(ord("A") + letter) + letters
        return f"{letters}{self.row + 1}"


#: The cells of a row that hold something, by column.
Row = dict[int, Cell]


@dataclass(frozen=True)
class Sheet:
    """One way to read a file: a workbook's sheet, or a text with one delimiter.

    Attributes:
        rows: Those that hold something.
        guessed: Whether the text's encoding is a guess.
    """

    source: str
    rows: list[Row]
    delimiter: str | None = None
    guessed: bool = False

    def error(self, cell: Cell, message: str) -> InputError:
        return InputError(f"{self.source}, cell {cell}: {message}")

    def name(self, cell: Cell) -> str:
        """A variable's name. In an unknown code page, only a Latin word is safe to read."""
        foreign = [letter for letter in cell.text if not letter.isascii() and letter != "µ"]
        if self.guessed and (2 * len(foreign) > len(cell.text) or "\ufffd" in foreign):
            mend = "Save the file as UTF-8, or give its encoding, such as cp1251."
            raise self.error(cell, f"the name {cell.text!r} is in an unknown code page. {mend}")
        return cell.text

    def numbers(self, cells: Iterable[Cell], decimal: str | None) -> dict[Cell, float]:
        """The cells' numbers. Those with one reading show the decimal mark for those with two."""
        cells = list(cells)
        marks = {mark for cell in cells if len(cell.readings) == 1 for mark in cell.readings}
        if decimal is not None:
            marks = {options.one_of("decimal", decimal, ".,")}
        return {cell: self._number(cell, marks, strict=decimal is not None) for cell in cells}

    def _number(self, cell: Cell, marks: set[str], *, strict: bool) -> float:
        found = {m: value for m, value in cell.readings.items() if m in marks or not strict}
        if not found and cell.text.endswith("(not calculated)"):
            mend = "Open the workbook in a spreadsheet and save it, or write the number."
            raise self.error(cell, f"{cell.text!r} is not a number. {mend}")
        if not found:
            raise self.error(cell, f"{cell.text!r} is not a number. Write one, with no unit.")
        if not marks and self.delimiter == "," and "." in cell.text:
            marks = {"."}
        if len(set(found.values())) == 1:
            return found.popitem()[1]
        if len(marks) == 1:
            return found[min(marks)]
        raise self.error(
            cell,
            f"{cell.text} may be {found['.']:g} or {found[',']:g}. Write it with no thousands "
            'separator and other than three decimals, or give decimal as "." or ",".',
        )


def read_sheets(path: Path, sheet: str | None, encoding: str | None) -> list[Sheet]:
    data = read_bytes(path, limits.TABLE_BYTES)
    if data.startswith(_OLD_EXCEL):
        raise InputError(f"{path} is an old or a protected workbook. Save it as plain xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data, path, sheet)
    if sheet is not None:
        raise InputError(f"{path} is not a workbook, so it has no sheet {sheet!r}.")
    text, guessed = decode(data, str(path), encoding)
    declared = re.match(r'"?sep=(.)', text, re.IGNORECASE)
    delimiters = declared[1] if declared else [d for d in _DELIMITERS if d in text] or ["\t"]
    # A single column may hold decimal commas.
    delimiters = [*delimiters, ";"] if delimiters == [","] else delimiters
    return [Sheet(str(path), _rows(_records(text, d), path), d, guessed) for d in delimiters]


def _records(text: str, delimiter: str) -> Iterator[list[tuple[str, None]]]:
    try:
        for record in csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True):
            # ="0.10" is how a spreadsheet is told to keep a text as it is.
            yield [(re.sub(r'^="(.*)"$', r"\1", field), None) for field in record]
    except csv.Error as error:
        raise InputError(f"The file is not a table ({error}). Check its quotes.") from None


def _rows(records: Iterable[Iterable[tuple[str, float | None]]], path: Path) -> list[Row]:
    rows, seen = [], 0
    for i, record in enumerate(records):
        cells = list(record)
        seen += len(cells) or 1
        limits.check(f"The number of cells in {path}", seen, limits.TABLE_CELLS, "Trim it.")
        filled = {j: Cell(i, j, tidy(text), value) for j, (text, value) in enumerate(cells) if text}
        row = {j: cell for j, cell in filled.items() if cell.text}
        if row:
            rows.append(row)
    return rows


def _workbook(data: bytes, path: Path, wanted: str | None) -> list[Sheet]:
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        unpacked = sum(item.file_size for item in archive.infolist())
        limits.check(f"The unpacked size of {path}", unpacked, _MOST_UNPACKED, "Trim it.")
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
            rows = (_rows(_stored(values[n], formulas[n], calculated), path) for n in names)
            return [
                Sheet(f"{path}, sheet {name}", _unmerged(own, text))
                for name, own, text in zip(names, rows, texts, strict=True)
            ]
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error class for a damaged file
        raise InputError(f"{path} is not a sound xlsx file ({error!r}). Save it again.") from None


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

    by_number = {row[min(row)].row: row for row in rows}
    for extent in re.findall(rb'mergeCell [^>]*?ref="([A-Z]+\d+:[A-Z]+\d+)"', sheet):
        column, first, _, last = (edge - 1 for edge in range_boundaries(extent.decode()))
        top = by_number.get(first, {})
        if column in top and any(cell.readings for cell in top.values()):
            for number in (n for n in range(first + 1, last + 1) if n in by_number):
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
