"""Inputs and correlations from CSV or xlsx files, as people really save them."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from decimal import Decimal
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from torchrel import options
from torchrel.errors import InputError
from torchrel.problem.nataf import Spearman
from torchrel.study.distributions import (
    PARAMETERS,
    BadParameter,
    build_input,
    check_percentages,
    spellings,
)
from torchrel.study.sheets import Cell, Row, Sheet, read_sheets
from torchrel.study.text import fold

_COLUMNS = PARAMETERS | spellings(
    {
        "symbol": "notation",
        "name": "variablename varname parametername inputname variable variables randomvariable "
        "basicvariable var rv input parameter param quantity nom nombre",
        "note": "notes comment comments description remark remarks unit units source reference "
        "no nr number id index row item nominal nominalvalue characteristicvalue date",
    }
)
_HEADER_WITHIN = 100
_COEFFICIENT = re.compile(r"rho|ρ|r$|corr|coeff|value|pearson|spearman|rank")
_RANKS = re.compile(r"spearman|\brank", re.IGNORECASE)

#: Two names, and the cell that holds their correlation.
_Entry = tuple[str, str, Cell]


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
    table, start = _find(Path(path), sheet, encoding, _input_header, needs)
    header, *rows = table.rows[start:]
    if rows and _is_units(rows[0], header):
        units = rows.pop(0)
        percent = [j for j in header if j in units and "%" in units[j].text]
        header = header | {j: replace(header[j], text=f"{header[j].text} (%)") for j in percent}
    rows = [row for row in rows if _is_data(row, table.rows[start])]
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


def read_correlation(
    path: str | PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
) -> dict[tuple[str, str], float] | Spearman:
    """A problem's ``correlation``, from a matrix with names or from rows of ``a, b, rho``.

    One triangle of a matrix is enough. If the title or the header says "Spearman" or "rank", the
    pairs come wrapped in ``Spearman``. The options are those of ``read_inputs``.
    """
    needs = "a matrix with the names above and beside it, or rows of name, name, correlation"
    table, start = _find(Path(path), sheet, encoding, _correlation_header, needs)
    side = _matrix_side(table.rows, start)
    entries = [
        *(_pair_entries(table, start) if side is None else _matrix_entries(table, start, side))
    ]
    if not entries:
        raise InputError(f"{table.source} has a header, but no correlation below it.")
    # No correlation reaches a thousand, so a lone mark is a decimal mark.
    cells = [cell for *_, cell in entries]
    numbers = table.numbers(cells, decimal) if decimal else _below_a_thousand(table, cells)
    pairs: dict[tuple[str, str], float] = {}
    for a, b, cell in entries:
        rho, earlier = numbers[cell], pairs.get((a, b), pairs.get((b, a)))
        if a == b and not math.isclose(rho, 1):
            raise table.error(cell, f"{a} with itself must be 1, not {cell.text}.")
        if a != b and not abs(rho) < 1:
            raise table.error(cell, f"{cell.text} does not lie strictly between -1 and 1.")
        if earlier is not None and not math.isclose(earlier, rho, abs_tol=1e-9):
            message = f"{a} and {b} have {rho:g} here and {earlier:g} before. Keep one."
            raise table.error(cell, message)
        if a != b and earlier is None:
            pairs[a, b] = rho
    names = {name for a, b, _ in entries for name in (a, b)}
    headings = [c.text for row in table.rows[: start + 1] for c in row.values()]
    ranks = any(_RANKS.search(text) for text in headings if text not in names)
    pairs = {pair: rho for pair, rho in pairs.items() if rho}
    return Spearman(pairs) if ranks else pairs


def _find(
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


def _key(heading: Cell) -> str | None:
    """What a column holds. Its heading may carry a unit or a symbol: ``Mean μ [MPa]``."""
    bare = re.sub(r"\(.*?\)|\[.*?\]|\bin *%", "", heading.text)
    if re.search(r"[(\[] *(ln|log)\b", heading.text, re.IGNORECASE):
        bare = heading.text
    return _COLUMNS.get(fold(bare)) or _COLUMNS.get(fold(re.sub(r"[μµσδ]", "", bare)))


def _input_header(rows: list[Row], index: int) -> int:
    """How many of the row's cells are headings, or 0 if it cannot head a table of inputs."""
    keys = {_key(cell) for cell in rows[index].values()} - {None, "note"}
    return len(keys) if len(keys) > 1 and keys & {"dist", "mean"} else 0


def _is_units(row: Row, header: Row) -> bool:
    """Whether a row holds units: it has no number, and nothing bare under name or dist."""
    worded = [j for j, cell in header.items() if _key(cell) in ("name", "symbol", "dist")]
    named = any(j in row and not row[j].blank and row[j].text[0] not in "[(" for j in worded)
    return not named and not any(cell.readings for cell in row.values())


def _is_data(row: Row, header: Row) -> bool:
    """Not a comment, a subheading, a row of units, or the header again."""
    texts = [cell.text for cell in row.values() if not cell.blank]
    if len(texts) < 2 or texts[0].startswith("#") or texts == [c.text for c in header.values()]:
        return False
    return not all(re.fullmatch(r"\[.*\]|\(.*\)", text) for text in texts)


def _columns(table: Sheet, header: Row, rows: list[Row]) -> dict[str, int]:
    """The column of each key. One that is not understood may hold words, but not numbers."""
    columns: dict[str, int] = {}
    likeliest = {spelling: rank for rank, spelling in enumerate(_COLUMNS)}
    for cell in sorted(header.values(), key=lambda cell: likeliest.get(fold(cell.text), 0)):
        key = "note" if cell.text.startswith("#") else _key(cell)
        if key is None and any(row[cell.column].readings for row in rows if cell.column in row):
            if fold(cell.text) == "unnamed0":  # the row numbers that pandas writes
                continue
            unknown = options.unknown("column", cell.text, dict.fromkeys(_COLUMNS.values()))
            raise table.error(cell, f"{unknown} To have it ignored, start its heading with #.")
        if key in columns and key not in ("name", "dist", "note"):
            raise table.error(cell, f"two columns hold {key}. Keep one.")
        columns.setdefault(key or "note", cell.column)
    _check_alignment(table, header, rows)
    columns.pop("note", None)
    if "symbol" in columns:
        columns["name"] = columns.pop("symbol")
    if "name" not in columns:  # as a table's first column often has no heading
        columns["name"] = first = min((min(row) for row in rows), default=0)
        if first in header and _key(header[first]) is not None:
            raise table.error(header[first], "the table needs a column of names, headed name.")
    return columns


def _check_alignment(table: Sheet, header: Row, rows: list[Row]) -> None:
    for row in rows:
        for column, cell in row.items():
            if column > min(header) and column not in header and cell.readings:
                raise table.error(
                    cell,
                    f"{cell.text} has no heading. If a decimal comma has split a number in two, "
                    "write it with a point.",
                )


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


def _matrix_side(rows: list[Row], index: int) -> int | None:
    """The column of names, if this row heads a matrix: it has some of the same, over numbers."""
    header = rows[index]
    if len(header) < 2 or any(cell.readings for cell in header.values()):
        return None
    below = [row for row in rows[index + 1 : index + 5] if _is_data(row, header)]
    words = [cell.column for row in below[:1] for cell in row.values() if not cell.readings]
    for side in words[:1] + words[-1:]:
        labels = {row[side].text.casefold() for row in rows[index + 1 :] if side in row}
        named = [j for j, cell in header.items() if j != side and cell.text.casefold() in labels]
        if any(row[j].readings for row in below for j in named if j in row):
            return side
    return None


def _is_pair(row: Row) -> bool:
    words = [not cell.readings for cell in row.values()]
    return words[:3] == [True, True, False] or words[:4] == [False, True, True, False]


def _correlation_header(rows: list[Row], index: int) -> bool:
    if _matrix_side(rows, index) is not None:
        return True
    cells = list(rows[index].values())
    if len(cells) == 3 and _is_pair(rows[index]):  # pairs with no header
        return not any(_input_header(rows, i) for i in range(index))
    return (
        _coefficient_column(rows[index]) is not None
        and not any(cell.readings for cell in cells)
        and not _input_header(rows, index)
    )


def _coefficient_column(header: Row) -> int | None:
    found = [j for j, cell in header.items() if _COEFFICIENT.match(fold(cell.text))]
    return found[-1] if found and len(header) >= 3 else None


def _matrix_entries(table: Sheet, start: int, side: int) -> Iterator[_Entry]:
    header = table.rows[start]
    rows = [row for row in table.rows[start + 1 :] if _is_data(row, header)]
    _check_alignment(table, {side: Cell(0, side, "")} | header, rows)
    labels = [row[side].text for row in table.rows[start + 1 :] if side in row]
    names = {j: _as_labelled(table.name(cell), labels) for j, cell in header.items() if j != side}
    names = {j: name for j, name in names.items() if name in labels or _key(header[j]) != "note"}
    for row in rows:
        if side not in row:
            raise table.error(Cell(row[min(row)].row, side, ""), "the row needs a name.")
        for column, cell in row.items():
            if column in names and fold(cell.text) not in ("", "sym", "symm", "symmetric"):
                yield table.name(row[side]), names[column], cell


def _as_labelled(heading: str, labels: list[str]) -> str:
    """A column's name as the rows spell it. Letter case counts only where it tells two apart."""
    alike = [label for label in labels if label.casefold() == heading.casefold()]
    return alike[0] if len(alike) == 1 else heading


def _pair_entries(table: Sheet, start: int) -> Iterator[_Entry]:
    header, headed = table.rows[start], not _is_pair(table.rows[start])
    rows = [row for row in table.rows[start + headed :] if _is_data(row, header if headed else {})]
    _check_alignment(table, header, rows)
    value = _coefficient_column(header) if headed else max(header)
    sides = [
        j for j, cell in header.items() if j != value and not (headed and _key(cell) == "note")
    ]
    for row in rows:
        for column in (*sides[:2], value):
            if column not in row or len(sides) < 2:
                raise table.error(row[min(row)], "the row needs two names and a correlation.")
        yield table.name(row[sides[0]]), table.name(row[sides[1]]), row[value or 0]


def _below_a_thousand(table: Sheet, cells: list[Cell]) -> dict[Cell, float]:
    table.numbers((cell for cell in cells if not cell.readings), None)
    return {cell: min(cell.readings.values(), key=abs) for cell in cells}
