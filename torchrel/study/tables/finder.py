"""Finds a table in a CSV or xlsx file as people really save them, and reads its headings."""

import re
from collections.abc import Callable
from pathlib import Path

from torchrel.errors import InputError
from torchrel.files.sheets import Cell, Row, Sheet, read_sheets
from torchrel.files.text import fold
from torchrel.study.distributions import NOTES, PARAMETERS, spellings

COLUMNS = PARAMETERS | spellings(
    {
        "symbol": "notation",
        "name": "variablename varname parametername inputname variable variables randomvariable "
        "basicvariable var rv input parameter param quantity nom nombre",
        "note": "notes comment comments remark remarks source reference "
        "no nr number id index row item nominal nominalvalue date",
    }
)
_HEADER_WITHIN = 100


def find_table(
    path: Path,
    sheet: str | None,
    encoding: str | None,
    likeness: Callable[[list[Row], int], int],
    needs: str,
) -> tuple[Sheet, int]:
    """The sheet, or the delimiter, with a row that is like a header, and the likeliest row."""
    found = []
    for table in read_sheets(path, sheet, encoding):
        scores = [likeness(table.rows, i) for i in range(min(len(table.rows), _HEADER_WITHIN))]
        if any(scores):
            found.append((table, scores.index(max(scores))))
    if not found:
        raise InputError(f"{path} holds no table that can be read. It needs {needs}.")
    if len(found) > 1 and found[0][0].delimiter is None:
        sources = " and ".join(table.source for table, _ in found)
        raise InputError(f"Both {sources} hold such a table. Choose one with sheet.")
    return max(found, key=lambda candidate: len(candidate[0].rows[candidate[1]]))


def column_key(heading: Cell) -> str | None:
    """What a column holds. Its heading may carry a unit or a symbol: ``Mean μ [MPa]``."""
    bare = re.sub(r"\(.*?\)|\[.*?\]|\bin *%", "", heading.text)
    if re.search(r"[(\[] *(ln|log)\b", heading.text, re.IGNORECASE):
        bare = heading.text
    return COLUMNS.get(fold(bare)) or COLUMNS.get(fold(re.sub(r"[μµσδ]", "", bare)))


def input_header(rows: list[Row], index: int) -> int:
    """How many of the row's cells are headings, or 0 if it cannot head a table of inputs."""
    keys = {column_key(cell) for cell in rows[index].values()} - {None, "note", *NOTES}
    return len(keys) if len(keys) > 1 and keys & {"dist", "mean"} else 0


def is_data(row: Row, header: Row) -> bool:
    """Not a comment, a subheading, a row of units, or the header again."""
    texts = [cell.text for cell in row.values() if not cell.blank]
    if len(texts) < 2 or texts[0].startswith("#") or texts == [c.text for c in header.values()]:
        return False
    return not all(re.fullmatch(r"\[.*\]|\(.*\)", text) for text in texts)


def check_alignment(table: Sheet, header: Row, rows: list[Row]) -> None:
    for row in rows:
        for column, cell in row.items():
            if column > min(header) and column not in header and cell.readings:
                raise table.error(
                    cell,
                    f"{cell.text} has no heading. If a decimal comma has split a number in two, "
                    "write it with a point.",
                )
