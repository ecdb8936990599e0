"""Tables of one quantity against another."""

from collections.abc import Collection
from typing import NamedTuple

from torchrel import options
from torchrel.errors import InputError
from torchrel.files.columns import Columns, headers
from torchrel.files.sheets import cells_in, texts
from torchrel.files.tables import Table


class Curve(NamedTuple):
    """Two columns: the name that ``y`` was found by, and the heading of ``x``."""

    name: str
    against: str
    x: list[float]
    y: list[float]


def curve_in(table: Table, names: Collection[str], against: str | None) -> Curve:
    """The one of ``names`` that a table has, against another column.

    ``against`` may be None where there is only one other column of numbers. The named column may be
    in percent.
    """
    sheet = table.sheet
    (column, name), *more = headers(table.header, names).items()
    if more:
        raise sheet.error(table.header[more[0][0]], f"{name} is here too. Name one of them.")
    if against is None:
        below = sheet.rows[table.start + 1 :]
        others = [
            heading.text
            for j, heading in table.header.items()
            if j != column and any(cell.readings for cell in cells_in(below, j))
        ]
        if len(others) != 1:
            mend = f"Name it with column: {', '.join(others)}" if others else "Add it"
            raise InputError(f"{sheet.source} needs one column that {name} is of. {mend}.")
        against = others[0]
    found = Columns(table, [against, name])
    if len(found.cells) != 2 or not found.rows:
        raise options.unknown(f"column of numbers in {sheet.source}:", against, texts(table.header))
    x = found.cells[against]
    y = found.cells[name]
    numbers = found.numbers([*x, *y], shares={*y})
    return Curve(
        name, found.headings[x[0].column], [numbers[c] for c in x], [numbers[c] for c in y]
    )
