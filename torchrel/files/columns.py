"""Tables with a named column for each quantity and a row for each case."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from torchrel import options
from torchrel.errors import InputError
from torchrel.files.delimited import write_table as write_table
from torchrel.files.sheets import Cell, Row, Sheet, first, texts
from torchrel.files.summaries import named_by, without_summaries
from torchrel.files.tables import Table, find_table, read_sheets, scores
from torchrel.files.text import fold, readings, tidy

# A unit after a name. Brackets that hold only digits are a vector's index.
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*[^\d\[\], ][^\[\]]*\])$")
_INDEX = re.compile(r"\[[\d, ]+\]$")
_SYMBOL = (
    r"(?:[GMkhcmµμun]?(?:Pa|N|Nm|m|g|s|Hz|J|W|V|A|l|L|t)|[kp]si|ps[fc]|pcf|ksf|kips?|lbf?s?|ft|in"
    r"|bar|rad|deg|°[CF]?|K|%|‰|h|min|d|a|yrs?|ppm|1|(?i:[mgk]pa|cycles|days|years?|hours|units?))"
    r"(?:\^?-?\d|[⁻²³¹⁴]+)?"
)
_UNITS = re.compile(rf"\[.*\]|\(.*\)|(?:in |per )?{_SYMBOL}(?:[ /·*.-]{_SYMBOL}){{0,3}}|[-=_:]+")
_NOTE = re.compile(
    r"(?i)(notes?|sources?|remarks?|quelle|generated|exported|page)\b|\*+ ?\w|\(\d+ rows|```"
)
_WORDS_IN_A_SENTENCE = 5


class Columns:
    """Those of some named columns that a table has, with a cell for each case.

    A vector's name finds all of its columns, ``load[0]`` and so on.

    Args:
        words: What may stand in a cell in place of a number.
        sample: Whether the cases are random draws, such as test results.
    """

    def __init__(
        self,
        path: Path,
        names: Collection[str],
        *,
        words: re.Pattern[str] | None = None,
        sample: bool = False,
        sheet: str | None = None,
        encoding: str | None = None,
    ) -> None:
        self.table = table = _find(path, names, sheet, encoding)
        self._headers, self._words, self._sample = _headers(table.header, names), words, sample
        if len(set(self._headers.values())) < len(self._headers):
            raise InputError(f"{table.sheet.source} has two columns of one name. Keep one.")
        rows = self._cases(table.body())
        self.rows = without_summaries(table, rows, self._headers, self._is_value, sample=sample)
        self.headings = {name: table.header[j] for j, name in self._headers.items()}
        self.cells = {
            name: [row.get(j, Cell(first(row).row, j, "")) for row in self.rows]
            for j, name in self._headers.items()
        }
        self._check_one_table()

    def _is_value(self, cell: Cell) -> bool:
        return bool(cell.readings or (self._words and self._words.fullmatch(cell.text)))

    def _cases(self, rows: list[Row]) -> list[Row]:
        """Without the units, the notes and the blanks. Any other text stays, and is refused."""
        full = [row for row in rows if any(map(self._is_value, self._own(row)))]
        if not full:
            full = rows[-1:]
        alone = all(len(row) > 1 for row in full)  # whether a lone cell stands out
        cases = []
        for index, row in enumerate(rows):
            own, place = self._own(row), first(row).row
            if any(map(self._is_value, own)):
                cases.append(row)
            elif not own:
                self.table.leave_out(row, "a note" if _is_words(row) else "blank")
            elif place <= first(full[0]).row and not cases and _holds_units(row, own):
                continue
            elif len(row) == 1 and self._is_note(first(row), alone, place > first(full[-1]).row):
                self.table.leave_out(row, "a note")
            elif cases and len(row) > 1 and _starts_a_table(rows, index):
                raise self.table.second_table(first(row))
            else:
                cases.append(row)
        return cases

    def _own(self, row: Row) -> list[Cell]:
        return [row[j] for j in self._headers if j in row and not row[j].blank]

    def _is_note(self, cell: Cell, alone: bool, last: bool) -> bool:
        if re.match(r"[-+=.<>≤≥#]", cell.text) and not _UNITS.fullmatch(cell.text):
            return False
        # In a sample, a word or two such as "no failure" may be a result.
        brief = self._sample and len(cell.text.split()) < 3
        if alone and cell.column <= min(self.table.header) and cell.text[0].isalpha() and not brief:
            return True
        long = len(cell.text.split()) >= _WORDS_IN_A_SENTENCE and not cell.text[0].isdigit()
        summary = named_by(cell.text) and re.search(r"[:=] ?\d", cell.text)
        return bool(_NOTE.match(cell.text) or summary or (long and last))

    def _check_one_table(self) -> None:
        """Past a gap, a subheading or the header again, the cases' names must not start anew."""
        table, inside = self.table, ("a note", "the header again")
        column = min(table.header.keys() - self._headers.keys(), default=-1)
        names = [row[column].text if column in row else "" for row in self.rows]
        for i, (above, below) in enumerate(pairwise(self.rows), 1):
            between = range(first(above).row + 2, first(below).row + 1)
            breaks = [place for place in between if table.left_out.get(place) in inside]
            gap = len(between) > 0 and not any(place in table.left_out for place in between)
            cell = Cell(breaks[0] - 1, min(table.header), "") if breaks else first(below)
            if (breaks or gap) and names[i] == names[0] and len(set(names[:i])) == i > 1:
                raise table.second_table(cell)
            if breaks:
                table.doubt(
                    cell,
                    "the rows above and below this one are read as one table. If they are one, "
                    "delete this row. If not, give each its own sheet or file.",
                )


def read_columns(
    path: Path,
    names: Collection[str],
    *,
    words: Mapping[str, float] | None = None,
    labels: Mapping[str, Sequence[str]] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> dict[str, list[float]]:
    """The numbers of ``Columns``, with NaN for a blank.

    Args:
        words: What some words, in lower case, stand for in place of a number.
        labels: For each column of names, those that it may hold. A name is read as its index.
    """
    words, labels = words or {}, labels or {}
    known = [*words, *(tidy(label) for own in labels.values() for label in own)]
    pattern = re.compile("|".join(map(re.escape, known)), re.IGNORECASE) if known else None
    found = Columns(path, names, words=pattern, sheet=sheet, encoding=encoding)
    cells = [cell for own in found.cells.values() for cell in own if not cell.blank]
    values = {cell: words[cell.text.lower()] for cell in cells if cell.text.lower() in words}
    for name in labels.keys() & found.cells.keys():
        values |= _indices(found.table.sheet, found.cells[name], labels[name])
    values |= found.table.sheet.numbers([cell for cell in cells if cell not in values], decimal)
    return {name: [values.get(c, math.nan) for c in own] for name, own in found.cells.items()}


def _indices(sheet: Sheet, cells: list[Cell], labels: Sequence[str]) -> dict[Cell, float]:
    """A spreadsheet may have changed a name's case, or turned 007 into 7."""
    exact, found = {tidy(label): float(i) for i, label in enumerate(labels)}, {}
    for cell in cells:
        alike = (
            [cell.text]
            if cell.text in exact
            else [
                label
                for label in exact
                if label.casefold() == cell.text.casefold()
                or readings(label).items() & cell.readings.items()
            ]
        )
        if len(alike) == 1:
            found[cell] = exact[alike[0]]
        elif not cell.blank:
            raise sheet.error(cell, str(options.unknown("item", cell.text, labels)))
    return found


class Curve(NamedTuple):
    """Two columns: the name that ``y`` was found by, and the heading of ``x``."""

    name: str
    against: str
    x: list[float]
    y: list[float]


def read_curve(
    path: Path,
    names: Collection[str],
    against: str | None,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Curve:
    """The one of ``names`` that a table has, against another column.

    ``against`` may be None where there is only one other column of numbers. A heading in % makes
    percentages of the named column.
    """
    table = _find(path, names, sheet, encoding)
    (column, name), *more = _headers(table.header, names).items()
    if more:
        raise table.sheet.error(table.header[more[0][0]], f"{name} is here too. Name one of them.")
    if against is None:
        below = table.sheet.rows[table.start + 1 :]
        numeric = {j for row in below for j in row if row[j].readings} - {column}
        others = [cell.text for j, cell in table.header.items() if j in numeric]
        if len(others) != 1:
            mend = f"Name it with column: {', '.join(others)}" if others else "Add it"
            raise InputError(f"{table.sheet.source} needs one column that {name} is of. {mend}.")
        against = others[0]
    found = Columns(path, [against, name], sheet=sheet, encoding=encoding)
    if against not in found.cells or against == name:
        raise options.unknown(f"column in {path}:", against, texts(table.header))
    if name not in found.cells:
        raise InputError(f"{path} must have {against} and {name} side by side.")
    x, y, own = found.cells[against], found.cells[name], found.table.sheet
    numbers = own.numbers([*x, *y], decimal)
    for cell in (cell for cell, number in numbers.items() if math.isinf(number)):
        raise own.error(cell, f"{cell.text} is not finite. Write a number, or delete the row.")
    heads = (row[column].text for row in own.rows[table.start :][:2] if column in row)
    percent = any("%" in text and not readings(text) for text in heads)
    shares = [numbers[cell] / (100 if percent and "%" not in cell.text else 1) for cell in y]
    return Curve(name, found.headings[against].text, [numbers[cell] for cell in x], shares)


def _find(path: Path, names: Collection[str], sheet: str | None, encoding: str | None) -> Table:
    def likeness(rows: list[Row], index: int) -> int:
        return len(_headers(rows[index], names))

    if not (sheets := [one for one in read_sheets(path, sheet, encoding) if one.rows]):
        raise InputError(f"{path} is empty.")
    # A sheet with only some of the columns is no rival to one with more.
    best = [max(scores(one, likeness)) for one in sheets]
    fullest = [one for one, score in zip(sheets, best, strict=True) if score == max(best)]
    if (table := find_table(fullest, likeness)) is None:
        top = max((row for one in sheets for row in one.rows[:5]), key=len)
        raise options.unknown(f"column in {path}:", next(iter(names)), texts(top))
    return table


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


def _is_words(row: Row) -> bool:
    return len(row) == 1 and not first(row).blank and not first(row).readings


def _holds_units(row: Row, own: list[Cell]) -> bool:
    if all(_UNITS.fullmatch(cell.text) for cell in own):
        return True
    worded = all(re.match(r"[^\W\d]", cell.text) for cell in own)
    return len(own) > 1 and worded and not any(cell.readings for cell in row.values())


def _starts_a_table(rows: list[Row], index: int) -> bool:
    """Whether a row of words has a gap or a title above it."""
    row, previous = rows[index], rows[index - 1]
    apart = first(row).row > first(previous).row + 1 or len(previous) == 1
    return apart and not any(cell.readings for cell in row.values())
