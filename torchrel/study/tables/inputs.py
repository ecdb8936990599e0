"""A problem's inputs, from a table with a row for each."""

from dataclasses import replace
from decimal import Decimal
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from torchrel import options
from torchrel.errors import InputError
from torchrel.study.distributions import BadParameter, build_input, check_percentages
from torchrel.study.tables.finder import (
    COLUMNS,
    check_alignment,
    column_key,
    find_table,
    input_header,
    is_data,
)
from torchrel.study.tables.sheets import Cell, Row, Sheet
from torchrel.study.text import fold


def read_inputs(
    path: str | PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
) -> dict[str, Any]:
    """A problem's ``inputs``, from a table with a row for each.

    Its columns are name, dist, and the marginals' keywords, under any of their usual names.

    Args:
        sheet: The workbook's sheet, if several hold such a table.
        encoding: The code page of a CSV file that is not Unicode.
        decimal: The decimal mark, if the table's numbers leave it open.
    """
    needs = "a header with the columns name, dist, mean and std"
    table, start = find_table(Path(path), sheet, encoding, input_header, needs)
    header, *rows = table.rows[start:]
    if rows and _is_units(rows[0], header):
        units = rows.pop(0)
        percent = [j for j in header if j in units and "%" in units[j].text]
        header = header | {j: replace(header[j], text=f"{header[j].text} (%)") for j in percent}
    rows = [row for row in rows if is_data(row, table.rows[start])]
    columns = _columns(table, header, rows)
    named = columns.pop("name")
    specs = [
        {k: row[j] for k, j in columns.items() if j in row and not row[j].blank} for row in rows
    ]
    numeric = (cell for spec in specs for key, cell in spec.items() if key != "dist")
    numbers = table.numbers(numeric, decimal)
    inputs = {}
    for row, spec in zip(rows, specs, strict=True):
        if named not in row:
            raise table.error(Cell(row[min(row)].row, named, ""), "the input needs a name.")
        if (name := table.name(row[named])) in inputs:
            raise table.error(row[named], f"{name} is listed twice. Keep one.")
        try:
            inputs[name] = build_input(_values(spec, numbers, header))
        except InputError as error:
            cell = spec.get(getattr(error, "key", ""), row[named])
            raise table.error(cell, f"Input {name}: {error}") from None
    if not inputs:
        raise InputError(f"{table.source} has a header, but no input below it.")
    return inputs


def _is_units(row: Row, header: Row) -> bool:
    """Whether a row holds units: it has no number, and nothing bare under name or dist."""
    worded = [j for j, cell in header.items() if column_key(cell) in ("name", "symbol", "dist")]
    named = any(j in row and not row[j].blank and row[j].text[0] not in "[(" for j in worded)
    return not named and not any(cell.readings for cell in row.values())


def _columns(table: Sheet, header: Row, rows: list[Row]) -> dict[str, int]:
    """The column of each key. One that is not understood may hold words, but not numbers."""
    columns: dict[str, int] = {}
    likeliest = {spelling: rank for rank, spelling in enumerate(COLUMNS)}
    for cell in sorted(header.values(), key=lambda cell: likeliest.get(fold(cell.text), 0)):
        key = "note" if cell.text.startswith("#") else column_key(cell)
        if key is None and any(row[cell.column].readings for row in rows if cell.column in row):
            if fold(cell.text) == "unnamed0":  # the row numbers that pandas writes
                continue
            unknown = options.unknown("column", cell.text, dict.fromkeys(COLUMNS.values()))
            raise table.error(cell, f"{unknown} To have it ignored, start its heading with #.")
        if key in columns and key not in ("name", "dist", "note"):
            raise table.error(cell, f"two columns hold {key}. Keep one.")
        columns.setdefault(key or "note", cell.column)
    check_alignment(table, header, rows)
    columns.pop("note", None)
    if "symbol" in columns:
        columns["name"] = columns.pop("symbol")
    if "name" not in columns:  # as a table's first column often has no heading
        columns["name"] = first = min((min(row) for row in rows), default=0)
        if first in header and column_key(header[first]) is not None:
            raise table.error(header[first], "the table needs a column of names, headed name.")
    return columns


def _values(spec: dict[str, Cell], numbers: dict[Cell, float], header: Row) -> dict[str, Any]:
    values: dict[str, Any] = {key: numbers.get(cell, cell.text) for key, cell in spec.items()}
    percent = {key for key, cell in spec.items() if "%" in cell.text + header[cell.column].text}
    for key in percent - {"dist"}:
        if "%" not in spec[key].text:
            values[key] = float(Decimal(repr(values[key])).scaleb(-2))
            if key == "cov" and 0 < values[key] < 0.005:
                message = f"Under a heading in %, {spec[key].text} is ambiguous. Add a % sign."
                raise BadParameter(message, key)
    check_percentages(percent)
    return values
