"""The cells of a CSV or xlsx file, which know their place and what number they hold."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from torchrel.errors import InputError
from torchrel.files.text import readings

_BLANKS = {"", "-", "--", "n/a", "na", "n.a.", "nan", "null", "none", "\\n"}


@dataclass(eq=False)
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
        letters = ""
        column = self.column + 1
        while column:
            column, letter = divmod(column - 1, 26)
            letters = chr(ord("A") + letter) + letters
        return f"{letters}{self.row + 1}"


#: The cells of a row that hold something, by column.
Row = dict[int, Cell]


def first(row: Row) -> Cell:
    return next(iter(row.values()))


def texts(row: Row) -> list[str]:
    return [cell.text for cell in row.values()]


def cells_in(rows: Iterable[Row], column: int) -> list[Cell]:
    return [row[column] for row in rows if column in row]


def has_number(row: Row) -> bool:
    return any(cell.readings for cell in row.values())


@dataclass(frozen=True)
class Sheet:
    """One way to read a file: a workbook's sheet, or a text with one delimiter.

    Attributes:
        rows: Those that hold something.
        delimiter: A space stands for any run of them.
        guessed: Whether the text is no Unicode, and was taken for Windows-1252.
        widths: In a text, each row's number of fields, the empty ones too.
        open_quote: The first cell whose quote takes in the rows below it.
        decimal: The decimal mark, if the user has given it.
    """

    source: str
    rows: list[Row]
    delimiter: str | None = None
    guessed: bool = False
    widths: Sequence[int] = ()
    open_quote: Cell | None = None
    decimal: str | None = None

    def error(self, cell: Cell, message: str) -> InputError:
        return InputError(f"{self.source}, cell {cell}: {message}")

    def name(self, cell: Cell) -> str:
        """A variable's name, which another code page would have spelt otherwise."""
        if self.guessed and not cell.text.isascii():
            message = (
                f"the name is read as {cell.text!r}, in Windows-1252. If that is wrong, save the "
                "file as UTF-8, or give its encoding, such as cp1250."
            )
            warnings.warn(str(self.error(cell, message)), stacklevel=2)
        return cell.text

    def numbers(self, cells: Iterable[Cell]) -> dict[Cell, float]:
        """The cells' numbers. Those with one reading show the decimal mark for those with two."""
        cells = list(cells)
        marks = {mark for cell in cells if len(cell.readings) == 1 for mark in cell.readings}
        return {cell: self._number(cell, marks) for cell in cells}

    def _number(self, cell: Cell, marks: set[str]) -> float:
        found = {m: value for m, value in cell.readings.items() if self.decimal in (None, m)}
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
