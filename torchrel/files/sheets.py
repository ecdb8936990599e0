"""The cells of a CSV or xlsx file, which know their place and what number they hold."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from torchrel import limits, options
from torchrel.errors import InputError
from torchrel.files.text import readings, tidy

_BLANKS = {"", "-", "--", "n/a", "na", "n.a.", "nan", "null", "none", "\\n"}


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


def first(row: Row) -> Cell:
    return row[min(row)]


def texts(row: Row) -> list[str]:
    return [cell.text for cell in row.values()]


@dataclass(frozen=True)
class Sheet:
    """One way to read a file: a workbook's sheet, or a text with one delimiter.

    Attributes:
        rows: Those that hold something.
        guessed: Whether the text's encoding is a guess.
        widths: In a text, each row's number of fields, the empty ones too.
        open_quote: The first cell whose quote takes in the rows below it.
    """

    source: str
    rows: list[Row]
    delimiter: str | None = None
    guessed: bool = False
    widths: Mapping[int, int] = field(default_factory=dict)
    open_quote: Cell | None = None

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


def rows_of(records: Iterable[Iterable[tuple[str, float | None]]], path: Path) -> list[Row]:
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
