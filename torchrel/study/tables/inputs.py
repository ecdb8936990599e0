"""A problem's inputs, from a table with a row for each."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from torchrel import limits, options
from torchrel.errors import InputError
from torchrel.files.sheets import Cell, Row, Sheet, cells_in, first, has_number
from torchrel.files.summaries import named_by, rounds_to
from torchrel.files.tables import Table
from torchrel.files.text import SHARE, DecimalMark, fold, scaled
from torchrel.study.distributions import (
    NOTES,
    BadParameter,
    Spec,
    build_input,
    check_covs,
    check_percentages,
    scipy_keys,
)
from torchrel.study.tables.finder import (
    COLUMNS,
    check_alignment,
    column_key,
    input_header,
    is_data,
    table_in,
)

_WORDS = ("dist", "data", "column", "sheet")
_TOTALS = ("total", "subtotal", "sum", "summe", "gesamt", "mean", "average")
# Under a heading in percent, a smaller cov is more likely a fraction.
_LEAST_PERCENTAGE = 0.5
# People put remarks under these headings too.
_OR_REMARKS = ("mode", "df", "p", "weight", "data", "column", "sheet", "median")


def read_inputs(
    path: str | PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: DecimalMark = None,
) -> dict[str, Any]:
    """A problem's ``inputs``, from a table with a row for each.

    Its columns are name, dist, and the marginals' keywords, under any of their usual names.

    Args:
        sheet: The workbook's sheet, if several hold such a table.
        encoding: The code page of a CSV file that is not Unicode.
        decimal: The decimal mark, if the table's numbers leave it open.
    """
    return read_specs(Path(path), sheet=sheet, encoding=encoding, decimal=decimal)[1]


def read_specs(path: Path, **reading: str | None) -> tuple[dict[str, Spec], dict[str, Any]]:
    """Each input's keys, and the input that they make."""
    needs = "a header with the columns name, dist, mean and std"
    found = table_in(path, input_header, needs, **reading)
    table = found.sheet
    header = found.header
    limits.check_dimension(sum(map(has_number, table.rows[found.start :])))
    rows = found.body(in_parts=True)
    _check_one_table(found)
    if rows and _is_units(rows[0], header):
        units = rows.pop(0)
        header = header | {
            j: replace(header[j], text=f"{header[j].text} ({units[j].text})")
            for j in header.keys() & units
            if scaled(1.0, f"({units[j].text})", share=True) != 1
        }
    rows = [*filter(is_data, rows)]
    columns = _columns(table, header, rows)
    check_alignment(found, header, rows)
    rows = _without_totals(found, rows, columns)
    named = columns.pop("name")
    unread = {
        j
        for j, heading in header.items()
        if j not in (named, *columns.values()) and not heading.text.startswith("#")
    }
    cells = [
        {k: row[j] for k, j in columns.items() if j in row and not row[j].blank} for row in rows
    ]
    numeric = (cell for spec in cells for key, cell in spec.items() if key not in (*_WORDS, *NOTES))
    numbers = table.numbers(numeric)
    if "cov" in columns and scaled(1.0, header[columns["cov"]].text, share=True) == 1:
        covs = {
            s["cov"]: (s["cov"].text, str(s.get("dist", s["cov"]).text))
            for s in cells
            if "cov" in s
        }
        check_covs(covs, table.error)
    # One cell for each decimal mark that the table shows is enough to read the notes by.
    marks = [*{tuple(cell.readings): cell for cell in numbers if len(cell.readings) == 1}.values()]
    specs: dict[str, Spec] = {}
    places: dict[str, dict[str, Cell]] = {}
    for row, own in zip(rows, cells, strict=True):
        if named not in row:
            raise table.error(Cell(first(row).row, named, ""), "the input needs a name.")
        name = table.name(row[named])
        place = own | {"": row[named]}
        places.setdefault(name, place)
        with _blamed(table, name, place):
            notes = _notes(table, own, marks, header)
            spec = _values({k: c for k, c in own.items() if k not in NOTES}, numbers, header)
        worded = (c for j, c in row.items() if j in unread and not (c.blank or c.readings))
        if remarks := {header[cell.column].text: cell.text for cell in worded}:
            notes["remarks"] = remarks
        if "data" in spec:
            spec["data"] = path.parent / spec["data"].replace("\\", "/")
        else:
            spec.pop("sheet", None)
        if name in specs and not ("weight" in spec and "parts" in specs[name]):
            mend = "Keep one, or give each row a weight to make a mixture."
            raise table.error(row[named], f"{name} is listed twice. {mend}")
        if "weight" in spec:
            specs.setdefault(name, {"dist": "mixture", "parts": [], **notes})["parts"].append(spec)
        else:
            specs[name] = spec | notes
    if not specs:
        raise InputError(f"{table.source} has a header, but no input below it.")
    inputs = {}
    for name, spec in specs.items():
        with _blamed(table, name, places[name]):
            inputs[name] = build_input(spec)
    return specs, inputs


def _check_one_table(found: Table) -> None:
    """A table with other headings may stand above the one that was found, or below it."""
    rows = found.sheet.rows
    own = [column_key(cell) for cell in found.header.values()]
    for i, row in enumerate(rows):
        if (
            not has_number(row)
            and input_header(rows, i) > 2
            and [*map(column_key, row.values())] != own
        ):
            raise found.second_table(first(rows[max(i, found.start)]))


def _without_totals(found: Table, rows: list[Row], columns: dict[str, int]) -> list[Row]:
    """A row with no distribution would pass for a constant."""
    inputs: list[Row] = []
    kind = columns.get("dist")
    mean = columns.get("mean", columns.get("mu"))
    # The sums of the means so far, and of those since the last total.
    total = part = 0.0
    for row in rows:
        value = next(iter(row[mean].readings.values()), 0.0) if mean in row else 0.0
        if value and (kind not in row or row[kind].blank):
            name = row.get(columns["name"])
            label = name or first(row)
            adds_up = len(inputs) > 1 and (rounds_to(total, value) or rounds_to(part, value))
            if adds_up and (name is None or named_by(label.text) == "sum"):
                part = 0.0
                continue
            closes = adds_up and row is rows[-1] and all(kind in other for other in inputs)
            if closes or fold(label.text) in _TOTALS:
                raise found.sheet.error(
                    label,
                    "this row may be a total. If so, delete it. If it is an input, write constant "
                    "under dist.",
                )
        inputs.append(row)
        total += value
        part += value
    return inputs


@contextmanager
def _blamed(table: Sheet, name: str, cells: dict[str, Cell]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        cell = cells.get(getattr(error, "key", ""), cells[""])
        raise table.error(cell, f"Input {name}: {error}") from None


def _notes(table: Sheet, cells: dict[str, Cell], others: list[Cell], header: Row) -> Spec:
    """They change no probability, so a characteristic value that is no number is passed over."""
    notes: Spec = {key: cells[key].text for key in ("unit", "description") if key in cells}
    for key in ("characteristic", "fractile"):
        with suppress(KeyError, InputError):
            value = table.numbers([cell := cells[key], *others])[cell]
            heading = header[cell.column].text
            value = scaled(value, heading, share="%" not in cell.text)
            if key == "characteristic" and not ("%" in cell.text or SHARE.search(heading)):
                notes[key] = value
            elif key == "fractile" or 0 < value < 1:
                notes["fractile"] = value
    return notes


def _is_units(row: Row, header: Row) -> bool:
    """Whether a row holds units: it has no number, and nothing bare under name or dist."""
    worded = [j for j, cell in header.items() if column_key(cell) in ("name", "symbol", "dist")]
    named = any(j in row and not row[j].blank and row[j].text[0] not in "[(" for j in worded)
    return not named and not has_number(row)


def _columns(table: Sheet, header: Row, rows: list[Row]) -> dict[str, int]:
    """The column of each key. One that is not understood may hold words, but not numbers."""
    columns: dict[str, int] = {}
    kinds = [j for j, cell in header.items() if column_key(cell) == "dist"]
    dists = {cell.text for j in kinds for cell in cells_in(rows, j)}
    shapes = {key for dist in dists for key in scipy_keys(dist)}
    likeliest = {spelling: rank for rank, spelling in enumerate(COLUMNS)}
    for cell in sorted(header.values(), key=lambda cell: likeliest.get(fold(cell.text), 0)):
        key = "note" if cell.text.startswith("#") else column_key(cell)
        key = cell.text if key is None and cell.text in shapes else key
        if key in _OR_REMARKS and not _in_use(key, cell, header, rows):
            key = None
        if key is None and any(own.readings for own in cells_in(rows, cell.column)):
            if fold(cell.text) == "unnamed0":  # the row numbers that pandas writes
                continue
            unknown = options.unknown("column", cell.text, dict.fromkeys(COLUMNS.values()))
            raise table.error(cell, f"{unknown} To have it ignored, start its heading with #.")
        if key in columns and key not in ("name", "dist", "note", *NOTES):
            raise table.error(cell, f"two columns hold {key}. Keep one.")
        columns.setdefault(key or "note", cell.column)
    columns.pop("note", None)
    if "symbol" in columns:
        columns["name"] = columns.pop("symbol")
    if "name" not in columns:  # as a table's first column often has no heading
        columns["name"] = side = min(map(min, rows), default=0)
        if side in header and column_key(header[side]):
            raise table.error(header[side], "the table needs a column of names, headed name.")
    return columns


def _in_use(key: str, heading: Cell, header: Row, rows: list[Row]) -> bool:
    """Whether a column holds what its heading suggests."""
    if key in ("column", "sheet"):
        return any(
            column_key(c) == "data" and _in_use("data", c, header, rows) for c in header.values()
        )
    cells = cells_in(rows, heading.column)
    return any(
        c.text.lower().endswith((".csv", ".xlsx")) if key == "data" else c.readings for c in cells
    )


def _values(spec: dict[str, Cell], numbers: dict[Cell, float], header: Row) -> Spec:
    values: Spec = {key: cell.text for key, cell in spec.items()}
    percent = []
    for key, cell in spec.items():
        if cell not in numbers:
            continue
        heading = header[cell.column].text
        bare = "%" not in cell.text
        values[key] = scaled(numbers[cell], heading, share=bare)
        if not bare or SHARE.search(heading):
            percent.append(key)
        if key == "cov" and bare and key in percent and 0 < numbers[cell] < _LEAST_PERCENTAGE:
            raise BadParameter(
                f"Under a heading in %, {cell.text} is ambiguous. Add a % sign.", key
            )
    check_percentages(percent)
    return values
