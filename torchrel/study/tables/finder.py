"""What tables of inputs and of correlations share: their headings, and which rows hold data."""

import re
from pathlib import Path

from torchrel.errors import InputError
from torchrel.files.sheets import Cell, Row
from torchrel.files.tables import Likeness, Table, find_table, read_sheets
from torchrel.files.text import SHARE, fold
from torchrel.study.distributions import NOTES, TABLE_PARAMETERS, spellings

COLUMNS = TABLE_PARAMETERS | spellings(
    {
        "symbol": "notation",
        "name": "variablename varname parametername inputname variable variables randomvariable "
        "basicvariable var rv input parameter param quantity nom nombre",
        "note": "notes comment comments remark remarks source reference "
        "no nr number id index row item nominal nominalvalue date",
    }
)


def table_in(path: Path, likeness: Likeness, needs: str, **reading: str | None) -> Table:
    if (table := find_table(read_sheets(path, **reading), likeness)) is None:
        raise InputError(f"{path} holds no table that can be read. It needs {needs}.")
    return table


def column_key(heading: Cell) -> str | None:
    """What a column holds. Its heading may carry a unit or a symbol: ``Mean μ [MPa]``."""
    bare = re.sub(r"\(.*?\)|\[.*?\]|\s[x×*] ?10[-^⁻]\S+", "", SHARE.sub("", heading.text))
    if re.search(r"[(\[] *(ln|log)\b", heading.text, re.IGNORECASE):
        bare = heading.text
    return COLUMNS.get(fold(bare)) or COLUMNS.get(fold(re.sub(r"[μµσδ]", "", bare)))


def input_header(rows: list[Row], index: int) -> int:
    """How many of the row's cells are headings, or 0 if it cannot head a table of inputs."""
    keys = {column_key(cell) for cell in rows[index].values()} - {None, "note", *NOTES}
    return len(keys) if len(keys) > 1 and keys & {"dist", "mean"} else 0


def is_data(row: Row) -> bool:
    """Not a subheading, or a row of units."""
    texts = [cell.text for cell in row.values() if not cell.blank]
    return len(texts) > 1 and not all(re.fullmatch(r"\[.*\]|\(.*\)", text) for text in texts)


def check_alignment(table: Table, header: Row, rows: list[Row]) -> None:
    for row in rows:
        for column, cell in row.items():
            if column > min(header) and column not in header and cell.readings:
                raise table.no_heading(cell)
