"""A problem's correlations, from a matrix with names or from rows of pairs."""

import math
import re
from collections.abc import Iterator
from os import PathLike
from pathlib import Path

from torchrel.errors import InputError
from torchrel.files.columns import headers
from torchrel.files.sheets import Cell, Row, cells_in, first, has_number
from torchrel.files.summaries import named_by
from torchrel.files.tables import Table
from torchrel.files.text import DecimalMark, fold, scaled
from torchrel.inputs.nataf import Spearman
from torchrel.study.tables.finder import (
    check_alignment,
    column_key,
    input_header,
    is_data,
    table_in,
)

_COEFFICIENT = re.compile(r"rho|ρ|r$|corr|coeff|value|pearson|spearman|rank")
_RANKS = re.compile(r"spearman|\brank", re.IGNORECASE)

# Papers print these below a matrix.
_MOMENTS = ("mean", "spread")

#: Two names, and the cell that holds their correlation.
_Entry = tuple[str, str, Cell]


def read_correlation(
    path: str | PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: DecimalMark = None,
) -> dict[tuple[str, str], float] | Spearman:
    """A problem's ``correlation``, from a matrix with names or from rows of ``a, b, rho``.

    One triangle of a matrix is enough. If the title or the header says "Spearman" or "rank", the
    pairs come wrapped in ``Spearman``. The options are those of ``read_inputs``.
    """
    needs = "a matrix with the names above and beside it, or rows of name, name, correlation"
    found = table_in(
        Path(path), _correlation_header, needs, sheet=sheet, encoding=encoding, decimal=decimal
    )
    table = found.sheet
    side = _matrix_side(table.rows, found.start)
    entries = [*(_pair_entries(found) if side is None else _matrix_entries(found, side))]
    if not entries:
        raise InputError(f"{table.source} has a header, but no correlation below it.")
    numbers = table.numbers(cell for *_, cell in entries if decimal or not cell.readings)
    pairs: dict[tuple[str, str], float] = {}
    for a, b, cell in entries:
        # No correlation reaches a thousand, so a lone mark is a decimal mark.
        rho = numbers.get(cell, min(cell.readings.values(), key=abs))
        if side is None and "%" not in cell.text:
            rho = scaled(rho, found.header[cell.column].text, share=True)
        earlier = pairs.get((a, b), pairs.get((b, a)))
        if a == b and not math.isclose(rho, 1):
            raise table.error(cell, f"{a} with itself must be 1, not {cell.text}.")
        if a != b and not abs(rho) < 1:
            raise table.error(cell, f"{cell.text} does not lie strictly between -1 and 1.")
        if earlier is not None and not math.isclose(earlier, rho, abs_tol=1e-9):
            raise table.error(
                cell, f"{a} and {b} have {rho:g} here and {earlier:g} before. Keep one."
            )
        if a != b and earlier is None:
            pairs[a, b] = rho
    names = {name for a, b, _ in entries for name in (a, b)}
    headings = [c.text for row in table.rows[: found.start + 1] for c in row.values()]
    ranks = any(_RANKS.search(text) for text in headings if text not in names)
    pairs = {pair: rho for pair, rho in pairs.items() if rho}
    return Spearman(pairs) if ranks else pairs


def _matrix_side(rows: list[Row], index: int) -> int | None:
    """The column of names, if this row heads a matrix: it has some of the same, over numbers."""
    header = rows[index]
    if len(header) < 2 or has_number(header):
        return None
    near = rows[index + 1 : index + 5]
    below = [row for row in near if is_data(row) and not first(row).text.startswith("#")]
    words = [cell.column for row in below[:1] for cell in row.values() if not cell.readings]
    for side in words[:1] + words[-1:]:
        labels = {cell.text.casefold() for cell in cells_in(rows[index + 1 :], side)}
        named = [j for j, cell in header.items() if j != side and cell.text.casefold() in labels]
        if any(cell.readings for j in named for cell in cells_in(below, j)):
            return side
    return None


def _is_pair(row: Row) -> bool:
    words = [not cell.readings for cell in row.values()]
    return words[:3] == [True, True, False] or words[:4] == [False, True, True, False]


def _correlation_header(rows: list[Row], index: int) -> bool:
    if _matrix_side(rows, index) is not None:
        return True
    row = rows[index]
    if len(row) == 3 and _is_pair(row):  # pairs with no header
        if first(row).text.startswith("#"):
            return False
        return not any(input_header(rows, i) for i in range(index))
    return (
        _coefficient_column(row) is not None
        and not (index and _coefficient_column(rows[index - 1]) == max(row))
        and not has_number(row)
        and not input_header(rows, index)
    )


def _coefficient_column(header: Row) -> int | None:
    found = [j for j, cell in header.items() if _COEFFICIENT.match(fold(cell.text))]
    return found[-1] if found and len(header) >= 3 else None


def _matrix_entries(found: Table, side: int) -> Iterator[_Entry]:
    table = found.sheet
    header = found.header
    rows = [*filter(is_data, found.body())]
    check_alignment(found, {side: Cell(0, side, "")} | header, rows)
    labelled = headers(
        header, {cell.text for cell in cells_in(table.rows[found.start + 1 :], side)}
    )
    names = {
        j: labelled.get(j, table.name(cell))
        for j, cell in header.items()
        if j != side and (j in labelled or column_key(cell) != "note")
    }
    for row in rows:
        if side not in row:
            raise table.error(Cell(first(row).row, side, ""), "the row needs a name.")
        moments = named_by(row[side].text) in _MOMENTS
        if row[side].text not in names.values() and moments and row is not rows[0]:
            continue
        for column, cell in row.items():
            if column in names and fold(cell.text) not in ("", "sym", "symm", "symmetric"):
                yield table.name(row[side]), names[column], cell


def _pair_entries(found: Table) -> Iterator[_Entry]:
    table = found.sheet
    header = found.header
    headed = not _is_pair(header)
    rows = [*filter(is_data, found.body())]
    if not headed:
        rows.insert(0, header)
    check_alignment(found, header, rows)
    value = _coefficient_column(header) if headed else max(header)
    sides = [
        j
        for j, cell in header.items()
        if j != value and not (headed and column_key(cell) == "note")
    ]
    for row in rows:
        for column in (*sides[:2], value):
            if column not in row or len(sides) < 2:
                raise table.error(first(row), "the row needs two names and a correlation.")
        yield table.name(row[sides[0]]), table.name(row[sides[1]]), row[value or 0]
