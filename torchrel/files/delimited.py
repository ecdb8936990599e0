"""Reads and writes CSV, and text with other delimiters."""

import csv
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TextIO

from torchrel import limits
from torchrel.errors import InputError
from torchrel.files.sheets import Cell, Sheet
from torchrel.files.text import readings, tidy

DELIMITERS = ";,|\t"
_CONTROLS = re.compile(r"[\x01-\x08\x0e-\x19]")
# Where a spreadsheet may see a formula begin, whichever delimiter it splits a line on.
_FORMULA = r"""(?=[\s"']*[=+\-@])"""
_UNGUARDED = re.compile(rf"(^|[;\t\r\n|]){_FORMULA}")
_GUARDED = re.compile(rf"(^|[;\t\r\n|])'{_FORMULA}")


def read_delimited(data: bytes, path: Path, encoding: str | None) -> list[Sheet]:
    """The text as each of the delimiters that it may have would split it."""
    from charset_normalizer import from_bytes

    # With one byte to judge the prose by, the library takes the first encoding that fits them all.
    # Its ranking of more garbles short tables of symbols.
    tried = ["utf_8", "utf_16", "utf_32", encoding or "cp1252"]
    found = from_bytes(data, steps=1, chunk_size=1, threshold=math.inf, cp_isolation=tried).best()
    if found is None or _CONTROLS.search(str(found)):
        raise InputError(f"{path} is not plain text. Save it as UTF-8, or give its encoding.")
    guessed = not encoding and found.encoding == "cp1252"
    text = re.sub(r"\r\n?|\x1a", "\n", str(found).replace("\0", ""))
    declared = re.match(r'"?sep=(.)', text, re.IGNORECASE)
    # A tab leaves a single column whole, with any decimal commas in it.
    delimiters = declared[1] if declared else [d for d in DELIMITERS if d in text + "\t"]
    lines = re.findall(r".*\n|.+", text)
    splits = [(lines, delimiter) for delimiter in delimiters]
    if re.search(r"(?m)[^\s,;|] +[-+.]?\d|^ *[\d.]+ +\w", text):
        # A comment's mark joins the word after it, and a unit in brackets the word before.
        lines = [re.sub(r"^([#%])\s+| (?=[(\[])", r"\1", line.strip()) for line in lines]
        # Where columns are aligned, a heading may hold single spaces.
        aligned = (re.sub(r"(?<=\S) (?=\S)", "\xa0", line) for line in lines)
        splits += [([line.expandtabs() for line in own], " ") for own in (lines, aligned)]
    return [_sheet(*split, path, guessed) for split in splits]


def _sheet(lines: list[str], delimiter: str, path: Path, guessed: bool) -> Sheet:
    csv.field_size_limit(limits.TABLE_BYTES)  # the wrong delimiter makes one field of a line
    records = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    # Such a cell may be a remark with line breaks, but then no number stands in it by itself.
    open_quotes = (
        Cell(i, j, field)
        for i, record in enumerate(records)
        for j, field in enumerate(record)
        if "\n" in field and any(map(readings, re.split(r"[\n\t;,|]", field)[1:]))
    )
    if _has_row_names(lines, records):
        records[0].insert(0, "")
    widths = [*map(len, records)]
    limits.check(f"The number of cells in {path}", sum(widths), limits.TABLE_CELLS, "Trim it.")
    rows = (
        {j: Cell(i, j, text) for j, text in enumerate(map(_content, record)) if text}
        for i, record in enumerate(records)
    )
    return Sheet(
        str(path), [*filter(None, rows)], delimiter, guessed, widths, next(open_quotes, None)
    )


def _has_row_names(lines: list[str], records: list[list[str]]) -> bool:
    """R writes a name in quotes before each row, and no heading above those."""
    header, *rows = [*filter(None, records)] or [[]]
    quoted = all(line.startswith('"') for line in lines if line.strip())
    return quoted and {len(row) for row in rows if row[-1]} == {len(header) + 1}


def _content(field: str) -> str:
    """Without what tells a spreadsheet to keep a text as it is: ``="0.10"`` or ``'=a``."""
    if field.startswith('="'):
        field = field[2:].removesuffix('"')
    return tidy(_GUARDED.sub(r"\1", field) if "'" in field else field)


def write_table(stream: TextIO, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """CSV with every digit, a blank for NaN, and no text that a spreadsheet would run."""
    for row in (header, *rows):
        stream.write((",".join(map(_written, row)) or '""') + "\n")


def _written(value: object) -> str:
    if not isinstance(value, str):
        text = "" if str(value) in ("None", "nan") else str(value)
    else:
        text = _UNGUARDED.sub(r"\1'", value)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;\t\r\n|"]', text) else text
