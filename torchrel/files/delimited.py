"""Reads and writes CSV, and text with other delimiters."""

import csv
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TextIO

from torchrel.errors import InputError
from torchrel.files.sheets import Cell, Sheet, rows_of
from torchrel.files.text import decode, readings

DELIMITERS = "\t;,|"
# Where a spreadsheet may see a formula begin, whichever delimiter it splits a line on.
_FORMULA = r"""(?=[\s"']*[=+\-@])"""
_UNGUARDED = re.compile(rf"(^|[;\t\r\n|]){_FORMULA}")
_GUARDED = re.compile(rf"(^|[;\t\r\n|])'{_FORMULA}")


def read_delimited(data: bytes, path: Path, encoding: str | None) -> list[Sheet]:
    """The text as each of the delimiters that it may have would split it."""
    text, guessed = decode(data, str(path), encoding)
    declared = re.match(r'"?sep=(.)', text, re.IGNORECASE)
    delimiters = declared[1] if declared else [d for d in DELIMITERS if d in text] or ["\t"]
    # A single column may hold decimal commas.
    delimiters = [*delimiters, ";"] if delimiters == [","] else delimiters
    lines = re.findall(r".*\n|.+", text)
    return [_sheet(lines, delimiter, path, guessed) for delimiter in delimiters]


def _sheet(lines: list[str], delimiter: str, path: Path, guessed: bool) -> Sheet:
    records: list[list[str]] = []
    reader, start = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    open_quote = None
    try:
        for record in reader:
            if open_quote is None and any("\n" in field for field in record):
                open_quote = _open_quote(lines[start : reader.line_num], delimiter, record, records)
            records.append(record)
            start = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{path} is not a table from line {start + 1} on ({error}). Check its quotes."
        ) from None
    if _has_row_names(lines, records):
        records[0].insert(0, "")
    fields = ([(_unguarded(field), None) for field in record] for record in records)
    widths = dict(enumerate(map(len, records)))
    return Sheet(str(path), rows_of(fields, path), delimiter, guessed, widths, open_quote)


def _open_quote(
    lines: list[str], delimiter: str, record: list[str], above: list[list[str]]
) -> Cell | None:
    """The cell of a record of several lines, unless it is a remark with line breaks in it."""
    column = next(j for j, field in enumerate(record) if "\n" in field)
    cell = Cell(len(above), column, record[column].partition("\n")[0])
    try:
        next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return cell
    # Two stray quotes, such as ditto marks, close each other.
    inner = (line.split(delimiter) for line in lines[1:])
    rows = (parts for parts in inner if len(parts) >= len(record))
    return cell if any(readings(part) for parts in rows for part in parts[: column + 1]) else None


def _has_row_names(lines: list[str], records: list[list[str]]) -> bool:
    """R writes a name in quotes before each row, and no heading above those."""
    widths = {len(record) for record in records[1:] if record}
    quoted = all(line.startswith('"') for line in lines if line.strip())
    names = [record[0] for record in records[1:] if record]
    return (
        quoted
        and len(set(names)) == len(names) > 0
        and widths == {len(records[0]) + 1}
        and all(record[-1] for record in records if record)
        and not readings(records[0][0] if records[0] else "0")
    )


def _unguarded(field: str) -> str:
    """Without what tells a spreadsheet to keep a text as it is: ``="0.10"`` or ``'=a``."""
    if "'" not in field and '"' not in field:
        return field
    return _GUARDED.sub(r"\1", re.sub(r'^="(.*)"$', r"\1", field))


def write_table(stream: TextIO, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """CSV with every digit, a blank for NaN, and no text that a spreadsheet would run."""
    for row in (header, *rows):
        stream.write((",".join(map(_written, row)) or '""') + "\n")


def _written(value: object) -> str:
    if not isinstance(value, str):
        blank = value is None or (isinstance(value, float) and math.isnan(value))
        text = "" if blank else str(value)
    else:
        text = _UNGUARDED.sub(r"\1'", value)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;\t\r\n|"]', text) else text
