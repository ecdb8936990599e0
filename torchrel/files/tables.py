"""Finds the table in a file. Every reader starts here, so that none misreads a row in silence."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from torchrel import limits, options
from torchrel.errors import InputError
from torchrel.files.delimited import DELIMITERS, read_delimited
from torchrel.files.sheets import Cell, Row, Sheet, first, has_number, texts
from torchrel.files.text import read_bytes, readings
from torchrel.files.workbooks import read_workbook

_HEADER_WITHIN = 100
# A first cell such as #DIV/0! is a spreadsheet's error, and no comment.
_COMMENT = re.compile(r"#(?!N/A|NV$|#+$|\S+[!?]$)")
_NUMBERED = re.compile(r"# ?\w*\d[\w./-]*")

_SPLIT_NUMBER = re.compile(r"(^|,)[-+]?\d+,\d[\d.]*([eE][-+]?\d+)?%?(,|$)")
# A result, even if it is a bound, is hedged, has a short unit or is a spreadsheet's error.
_VALUE = re.compile(
    r"(?i)(about|approx\.?|ca?\.)?[-+<>≤≥=~≈ ]*\d[\d.,]*( ?[^\W\d]{1,3})?|#\S+|\*+|run.?out"
)

#: How like a header the row with some index is, or 0 if it cannot be one.
Likeness = Callable[[list[Row], int], int]


def read_sheets(
    path: Path, sheet: str | None = None, encoding: str | None = None, decimal: str | None = None
) -> list[Sheet]:
    """Each way to read a file."""
    if decimal is not None:
        options.one_of("decimal", decimal, ".,")
    data = read_bytes(path, limits.TABLE_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or a protected workbook. Save it as plain xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        sheets = read_workbook(data, path, sheet)
    elif sheet is None:
        sheets = read_delimited(data, path, encoding)
    else:
        raise InputError(f"{path} is not a workbook, so it has no sheet {sheet!r}.")
    if not any(one.rows for one in sheets):
        raise InputError(f"{path} is empty, and so holds no table.")
    return [replace(one, decimal=decimal) for one in sheets]


class Table:
    """A header and the rows below it.

    Attributes:
        start: The header's index in the sheet's rows.
        left_out: Why each row that holds something was not used, by its number from 1.
    """

    def __init__(self, sheet: Sheet, start: int) -> None:
        self.sheet = sheet
        self.start = start
        self.header = sheet.rows[start]
        self.left_out: dict[int, str] = {}

    def leave_out(self, row: Row, why: str) -> None:
        self.left_out[first(row).row + 1] = why

    def body(self, *, in_parts: bool = False) -> list[Row]:
        """The rows that are no comments, each checked to lie under the header.

        Args:
            in_parts: Whether the header may come again.
        """
        if (cell := self.sheet.open_quote) is not None:
            raise self.sheet.error(
                cell, 'a quote opens here, and takes in the rows below. Close it, or remove the ".'
            )
        rows = []
        for row in self._uncommented():
            if texts(row) != texts(self.header):
                self._check_split(row)
                rows.append(row)
            elif rows and not in_parts:
                raise self.second_table(first(row))
        return rows

    def second_table(self, cell: Cell) -> InputError:
        mend = "Join the two under one header, or give each its own sheet or file."
        return self.sheet.error(cell, f"a second table starts here. {mend}")

    def _uncommented(self) -> Iterator[Row]:
        """``#1`` is a name where most rows have such a name, and otherwise a row put aside."""
        rows = self.sheet.rows[self.start + 1 :]
        names = [_NUMBERED.fullmatch(first(row).text) for row in rows if has_number(row)]
        named = 2 * names.count(None) < len(names)
        for row in rows:
            if _COMMENT.match(first(row).text) and not (
                named and _NUMBERED.fullmatch(first(row).text)
            ):
                self.leave_out(row, "a comment")
            else:
                yield row

    def _check_split(self, row: Row) -> None:
        sheet = self.sheet
        header = self.header
        if sheet.delimiter is None:
            return
        start = first(row)
        extra = sheet.widths[start.row] - sheet.widths[first(header).row]
        if sheet.delimiter == " " and extra and has_number(row):
            raise sheet.error(
                start,
                f"spaces split this row in {len(row)} and the header in {len(header)}. Write - for "
                "a blank, or set the columns apart with commas.",
            )
        for other in DELIMITERS if len(row) == 1 < len(header) else ():
            parts = start.text.split(other)
            if len(parts) == len(header) and readings(parts[-1]):
                raise sheet.error(
                    start, f"this row is split by {other!r}, and the header is not. Use one."
                )
        # A remark with a comma may run past the header, but a number may not.
        last = row[max(row)]
        split = sheet.delimiter == "," and _SPLIT_NUMBER.search(",".join(texts(row)))
        beyond = last.column not in header and (last.readings or split)
        if extra > 0 and (beyond or (split and self._ragged)):
            raise self.no_heading(last)

    @cached_property
    def _ragged(self) -> bool:
        """Whether the rows of numbers differ in length. All may end with a delimiter."""
        rows = filter(has_number, self.sheet.rows[self.start + 1 :])
        return len({self.sheet.widths[first(row).row] for row in rows}) > 1

    def no_heading(self, cell: Cell) -> InputError:
        return self.sheet.error(
            cell,
            f"{cell.text} has no heading. If a decimal comma or a thousands separator has split a "
            "number in two, write it as 1234.5. If the rows start with names, head that column.",
        )


def find_table(sheets: list[Sheet], likeness: Likeness) -> Table | None:
    """The table under the row that is most like a header, in the sheet where that is most so."""
    found = []
    for sheet in sheets:
        scores = [likeness(sheet.rows, i) for i in range(min(len(sheet.rows), _HEADER_WITHIN))]
        if best := max(scores, default=0):
            start = _first_in_use(sheet, [i for i, score in enumerate(scores) if score == best])
            header = sheet.rows[start]
            # The right delimiter makes the rows as long as the header. Spaces are the last resort.
            ragged = sum(max(row) != max(header) for row in sheet.rows[start:])
            width = 0 if sheet.delimiter == " " else len(header)
            found.append(((best, width, -ragged), Table(sheet, start)))
    found.sort(key=lambda pair: pair[0], reverse=True)
    rivals = {table.sheet.source: rank for rank, table in found if rank[0] == found[0][0][0]}
    if len(rivals) > 1:
        raise InputError(
            f"Both {' and '.join(rivals)} hold such a table. Choose one with sheet, or "
            "save it on its own."
        )
    return found[0][1] if found else None


def bare_table(sheets: list[Sheet], width: int) -> Table | None:
    """A table of so many columns with no header, or of one column with any heading."""
    found = []
    for sheet in sheets:
        rows = [row for row in sheet.rows if not _COMMENT.match(first(row).text)]
        start = next((i for i, row in enumerate(rows) if _is_numbers(row)), None)
        if start is None:
            continue
        top = rows[start]
        above = rows[start - 1] if start else {}
        if width == 1 and len(top) == 2 and [*above] == [1]:  # R and pandas number the rows
            found.append(replace(sheet, rows=rows[start - 1 :]))
        elif len(top) == width and (width == 1 or len(above) < 2):
            heading = " ".join(first(row).text for row in rows[:start]) if width == 1 else ""
            header = {j: Cell(top[j].row, j, f"column {j + 1} {heading}") for j in top}
            found.append(replace(sheet, rows=[header, *rows[start:]]))
        elif sheet.delimiter and len(top) > 1 and len(above) != 1:
            return None  # another delimiter would only join its columns
    return find_table(found, lambda _, index: index == 0)


def _is_numbers(row: Row) -> bool:
    return all(_VALUE.fullmatch(cell.text) or cell.readings for cell in row.values())


def _first_in_use(sheet: Sheet, starts: list[int]) -> int:
    """Of rows that are equally like a header, the first with numbers below, and so no title."""
    for start, end in zip(starts, [*starts[1:], len(sheet.rows)], strict=True):
        if any(map(has_number, sheet.rows[start : end + 1])):
            return start
    return starts[0]
