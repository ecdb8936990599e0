"""Tables with a named column for each quantity and a row for each case."""

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path

from torchrel import options
from torchrel.errors import InputError
from torchrel.files.sheets import Cell, Row, Sheet, first, has_number, texts
from torchrel.files.summaries import without_summaries
from torchrel.files.tables import Table, find_table, read_sheets
from torchrel.files.text import SHARE, fold, readings, scaled, tidy

# A unit or a scale after a name. Brackets that hold only digits are a vector's index.
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*[^\d\[\], ][^\[\]]*\]|\s[x×*] ?10[-^⁻]\S+)$")
_INDEX = re.compile(r"\[[\d, ]+\]$")
_SYMBOL = (
    r"(?:[GMkhcmµμun]?(?:Pa|N|Nm|m|g|s|Hz|J|W|V|A|l|L|t)|[kp]si|ps[fc]|pcf|ksf|kips?|lbf?s?|ft|in"
    r"|bar|rad|deg|°[CF]?|K|%|‰|h|min|d|a|yrs?|ppm|1|(?i:[mgk]pa|cycles|days|years?|hours|units?))"
    r"(?:\^?-?\d|[⁻²³¹⁴]+)?"
)
_UNITS = re.compile(rf"\[.*\]|\(.*\)|(?:in |per )?{_SYMBOL}(?:[ /·*.-]{_SYMBOL}){{0,3}}|[-=_:]+")
# By its first word, as a statistic with its value, or as a sentence of five words or more.
_NOTE = re.compile(
    r"(?i)(notes?|sources?|remarks?|quelle|generated|exported|page)\b|\*+ ?\w|\(\d+ rows|```"
    r"|(mean|average|std?|sd|total|sum|n|min|max|cov)\b[^:=]*[:=] ?\d|[^\W\d]\S*( \S+){4}"
)


class Columns:
    """Those of some named columns that a table has, with a cell for each case.

    A vector's name finds all of its columns, ``load[0]`` and so on.

    Args:
        words: What may stand in a cell in place of a number.
        sample: Whether the cells are random draws, such as test results.
    """

    def __init__(
        self,
        table: Table,
        names: Collection[str],
        *,
        words: re.Pattern[str] | None = None,
        sample: bool = False,
    ) -> None:
        self.table = table
        self._headers = headers(table.header, names)
        self._words = words
        self.doubts: list[str] = []
        if len(set(self._headers.values())) < len(self._headers):
            raise InputError(f"{table.sheet.source} has two columns of one name. Keep one.")
        #: Each column's heading, with what a row of units adds to it.
        self.headings = {j: cell.text for j, cell in table.header.items()}
        rows = self._cases(table.body(in_parts=not sample))
        self.rows = without_summaries(table, rows, self._headers, sample=sample)
        self.cells = {name: self.column(j) for j, name in self._headers.items()}
        if sample:
            self._check_one_sample()

    def column(self, index: int) -> list[Cell]:
        return [row.get(index) or Cell(first(row).row, index, "") for row in self.rows]

    def numbers(self, cells: Iterable[Cell], shares: Collection[Cell] = ()) -> dict[Cell, float]:
        """The cells' numbers, in their headings' scales. ``shares`` may be in percent."""
        return {
            cell: scaled(
                number, self.headings[cell.column], share=cell in shares and "%" not in cell.text
            )
            for cell, number in self.table.sheet.numbers(cells).items()
        }

    def _is_value(self, cell: Cell) -> bool:
        return bool(cell.readings or (self._words and self._words.fullmatch(cell.text)))

    def _cases(self, rows: list[Row]) -> list[Row]:
        """Without the units, the notes and the blanks. Any other text stays, and is refused."""
        cases = []
        for row in rows:
            own = [row[j] for j in self._headers if j in row and not row[j].blank]
            if any(map(self._is_value, own)):
                cases.append(row)
            elif not own or (len(row) == 1 and self._is_note(first(row))):
                worded = len(row) == 1 and not first(row).blank and not has_number(row)
                self.table.leave_out(row, "a note" if worded else "blank")
            elif not cases and _holds_units(row, own):
                for j in self.headings.keys() & row:
                    self.headings[j] += f" ({row[j].text})"
            else:
                cases.append(row)
        return cases

    def _is_note(self, cell: Cell) -> bool:
        """Among test results, a word or two such as "no failure" may be one of them."""
        return bool(_NOTE.match(cell.text) or (len(self._headers) > 1 and cell.text[0].isalpha()))

    def _check_one_sample(self) -> None:
        """Past a gap or a subheading, the results may be those of another series."""
        table = self.table
        side = min(table.header.keys() - self._headers.keys(), default=-1)
        names = [cell.text for cell in self.column(side)]
        for i in range(1, len(names)):
            cell = first(self.rows[i])
            gap = cell.row > first(self.rows[i - 1]).row + 1
            if gap and names[i] == names[0] != names[1] and len({*names[:i]}) == i:
                raise table.second_table(cell)
            if table.left_out.get(cell.row) == "a note":
                message = (
                    "the rows from here on are read as one sample with those above the subheading. "
                    "If they are one, delete it. If not, give each its own sheet or file."
                )
                self.doubts.append(str(table.sheet.error(cell, message)))


def read_columns(
    path: Path,
    names: Collection[str],
    *,
    words: Mapping[str, float] = {},
    labels: Mapping[str, Sequence[str]] = {},
) -> dict[str, list[float]]:
    """The numbers of ``Columns``, with NaN for a blank.

    Args:
        words: What some words, in lower case, stand for in place of a number.
        labels: For each column of names, those that it may hold. A name is read as its index.
    """
    known = [*words, *(tidy(label) for own in labels.values() for label in own)]
    pattern = re.compile("|".join(map(re.escape, known)), re.IGNORECASE) if known else None
    found = Columns(table_with(read_sheets(path), names), names, words=pattern)
    cells = [cell for own in found.cells.values() for cell in own if not cell.blank]
    values = {cell: words[cell.text.lower()] for cell in cells if cell.text.lower() in words}
    for name in labels.keys() & found.cells.keys():
        values |= _indices(found.table.sheet, found.cells[name], labels[name])
    values |= found.numbers([cell for cell in cells if cell not in values])
    return {name: [values.get(c, math.nan) for c in own] for name, own in found.cells.items()}


def _indices(sheet: Sheet, cells: list[Cell], labels: Sequence[str]) -> dict[Cell, float]:
    """A spreadsheet may have changed a name's case, or turned 007 into 7."""
    exact = {tidy(label): float(i) for i, label in enumerate(labels)}
    found = {}
    for cell in cells:
        alike = {cell.text} & exact.keys() or {
            label
            for label in exact
            if label.casefold() == cell.text.casefold()
            or readings(label).items() & cell.readings.items()
        }
        if len(alike) == 1:
            found[cell] = exact[alike.pop()]
        elif not cell.blank:
            raise sheet.error(cell, str(options.unknown("item", cell.text, labels)))
    return found


def table_with(sheets: list[Sheet], names: Collection[str]) -> Table:
    """The table that has the most of some columns."""
    if table := find_table(sheets, lambda rows, index: len(headers(rows[index], names))):
        return table
    top = max((row for one in sheets for row in one.rows[:5]), key=len)
    raise options.unknown(f"column in {sheets[0].source}:", next(iter(names)), texts(top))


def headers(row: Row, names: Collection[str]) -> dict[int, str]:
    """The columns that a row names. Letter case counts only where it tells names apart."""
    folded = [fold(name) for name in names]
    loose = {key: name for key, name in zip(folded, names, strict=True) if folded.count(key) == 1}
    found = {}
    for column, cell in row.items():
        for text in (
            cell.text.removeprefix("'"),
            _UNIT.sub("", cell.text),
            SHARE.sub("", cell.text),
        ):
            stem = _INDEX.sub("", text)
            if name := text if text in names else stem if stem in names else loose.get(fold(stem)):
                found[column] = text if text in names else name + text[len(stem) :]
                break
    return found


def _holds_units(row: Row, own: list[Cell]) -> bool:
    if all(_UNITS.fullmatch(cell.text) for cell in own):
        return True
    worded = all(re.match(r"[^\W\d]", cell.text) for cell in own)
    return len(own) > 1 and worded and not has_number(row)
