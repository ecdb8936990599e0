"""Finds the table in a file. Every reader starts here, so that none misreads a row in silence."""

import re
import warnings
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path

from torchrel import limits
from torchrel.errors import InputError
from torchrel.files.delimited import DELIMITERS, read_delimited
from torchrel.files.sheets import Cell, Row, Sheet, first, texts
from torchrel.files.text import read_bytes, readings
from torchrel.files.workbooks import read_workbook

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_HEADER_WITHIN = 100
# A first cell such as #DIV/0! is a spreadsheet's error, and no comment.
_COMMENT = re.compile(r"#(?!N/A|NV$|#+$|\S+[!?]$)")
_NUMBERED = re.compile(r"# ?\w*\d[\w./-]*")

#: How like a header the row with some index is, or 0 if it cannot be one.
Likeness = Callable[[list[Row], int], int]


def read_sheets(path: Path, sheet: str | None, encoding: str | None) -> list[Sheet]:
    data = read_bytes(path, limits.TABLE_BYTES)
    if data.startswith(_OLD_EXCEL):
        raise InputError(f"{path} is an old or a protected workbook. Save it as plain xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, path, sheet)
    if sheet is not None:
        raise InputError(f"{path} is not a workbook, so it has no sheet {sheet!r}.")
    return read_delimited(data, path, encoding)


class Table:
    """A header and the rows below it.

    Attributes:
        start: The header's index in the sheet's rows.
        left_out: Why each row that holds something was not used, by its number from 1.
        doubts: Where that rests on a guess, or the table looks wrong.
    """

    def __init__(self, sheet: Sheet, start: int) -> None:
        self.sheet, self.start, self.header = sheet, start, sheet.rows[start]
        self.left_out: dict[int, str] = {}
        self.doubts: list[str] = []

    def leave_out(self, row: Row, why: str, *, sure: bool = True) -> None:
        self.left_out[first(row).row + 1] = why
        if not sure:
            self.doubt(first(row), f"this row is left out, as {why}. If that is right, delete it.")

    def doubt(self, cell: Cell, message: str) -> None:
        self.doubts.append(str(self.sheet.error(cell, message)))
        warnings.warn(self.doubts[-1], stacklevel=2)

    def body(self, *, in_parts: bool = False) -> list[Row]:
        """The rows that are no comments, each checked to lie under the header.

        Args:
            in_parts: Whether the header may come again after a gap or a subheading.
        """
        if (cell := self.sheet.open_quote) is not None:
            message = 'a quote opens here, and takes in the rows below. Close it, or remove the ".'
            raise self.sheet.error(cell, message)
        rows, previous = [], self.header
        for row in self._uncommented():
            if texts(row) != texts(self.header):
                self._check_split(row)
                rows.append(row)
            elif in_parts or self._goes_on(previous, row):
                self.leave_out(row, "the header again")
            else:
                raise self.second_table(first(row))
            previous = row
        return rows

    def second_table(self, cell: Cell) -> InputError:
        mend = "Join the two under one header, or give each its own sheet or file."
        return self.sheet.error(cell, f"a second table starts here. {mend}")

    def _goes_on(self, previous: Row, header: Row) -> bool:
        """Whether a repeated header is only that of a new page, or of a file that was appended."""
        return previous is self.header or (
            first(header).row == first(previous).row + 1 and _has_number(previous)
        )

    def _uncommented(self) -> Iterator[Row]:
        """``#1`` is a name where most rows have such a name, and otherwise a row put aside."""
        rows = self.sheet.rows[self.start + 1 :]
        full = [row for row in rows if any(cell.readings for cell in row.values())]
        named = sum(bool(_NUMBERED.fullmatch(first(row).text)) for row in full)
        all_marked = all(first(row).text.startswith("#") for row in full)
        for row in rows:
            numbered = bool(_NUMBERED.fullmatch(first(row).text)) and len(row) > 1
            is_name = (numbered and 2 * named > len(full)) or (all_marked and _has_number(row))
            if is_name or not _COMMENT.match(first(row).text):
                yield row
            else:
                self.leave_out(row, "a comment", sure=not numbered)

    def _check_split(self, row: Row) -> None:
        sheet, header = self.sheet, self.header
        if sheet.delimiter is None:
            return
        if len(row) == 1 < len(header):
            for other in DELIMITERS.replace(sheet.delimiter, "").strip():
                parts = first(row).text.split(other)
                if len(parts) == len(header) and readings(parts[-1]):
                    message = f"this row is split by {other!r}, and the header is not. Use one."
                    raise sheet.error(first(row), message)
        width = sheet.widths[first(header).row]
        if sheet.widths[first(row).row] <= width:
            return
        stray = [cell for j, cell in row.items() if j > min(header) and j not in header]
        split = sheet.delimiter == "," and any(
            re.fullmatch(r"[-+]?\d+,\d[\d.]*(e[-+]?\d+)?%?", f"{cell.text},{row[j + 1].text}", re.I)
            for j, cell in row.items()
            if j + 1 in row
        )
        if split and sheet.widths[first(row).row] > max(width, self._narrowest):
            raise self.no_heading(stray[-1] if stray else row[max(row)])
        for cell in stray:
            if cell.column >= width and (cell.readings or split):
                raise self.no_heading(cell)

    @cached_property
    def _narrowest(self) -> int:
        """The fewest fields in a row of numbers. Each row may end with a delimiter."""
        rows = filter(_has_number, self.sheet.rows[self.start + 1 :])
        return min((self.sheet.widths[first(row).row] for row in rows), default=0)

    def no_heading(self, cell: Cell) -> InputError:
        return self.sheet.error(
            cell,
            f"{cell.text} has no heading. If a decimal comma or a thousands separator has split a "
            "number in two, write it as 1234.5. If the rows start with names, head that column.",
        )


def find_table(sheets: list[Sheet], likeness: Likeness) -> Table | None:
    """The table under the row that is most like a header. Only one sheet may have such a row."""
    found = []
    for sheet in sheets:
        if any(own := scores(sheet, likeness)):
            start = _first_in_use(sheet, [i for i, score in enumerate(own) if score == max(own)])
            header = sheet.rows[start]
            # The right delimiter leaves no row longer than the header.
            ragged = sum(max(row) > max(header) for row in sheet.rows[start:])
            found.append(((max(own), len(header), -ragged), Table(sheet, start)))
    if len(found) > 1 and sheets[0].delimiter is None:
        sources = " and ".join(table.sheet.source for _, table in found)
        raise InputError(
            f"Both {sources} hold such a table. Choose one with sheet, or save it on its own."
        )
    return max(found, key=lambda pair: pair[0])[1] if found else None


def scores(sheet: Sheet, likeness: Likeness) -> list[int]:
    return [likeness(sheet.rows, i) for i in range(min(len(sheet.rows), _HEADER_WITHIN))]


def _first_in_use(sheet: Sheet, starts: list[int]) -> int:
    """Of rows that are equally like a header, the first with numbers below, and so no title."""
    for start, end in zip(starts, [*starts[1:], len(sheet.rows)], strict=True):
        if any(map(_has_number, sheet.rows[start : end + 1])):
            return start
    return starts[0]


def _has_number(row: Row) -> bool:
    return any(cell.readings for cell in row.values())
