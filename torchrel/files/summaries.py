"""Rows such as ``Mean`` and ``Total``, known by their labels or by the rows above them."""

import math
import re
from collections import Counter
from collections.abc import Collection
from decimal import Decimal
from itertools import pairwise

from torchrel.files.sheets import Cell, Row, first, texts
from torchrel.files.tables import Table
from torchrel.files.text import fold

_WORDS = {
    "mean": "mean average avg ave mittelwert mittel durchschnitt moyenne promedio gemiddelde",
    "spread": "std sd stdev stddev stdv deviation dev standardabweichung stabw ecart ecarttype "
    "desviacion variance varianz cov cv variation variationskoeffizient",
    "sum": "total totals subtotal sum summe gesamt somme totale suma totaal",
    "fractile": "fractile percentile quantile characteristic fraktil",
}
_NAMED = {word: statistic for statistic, words in _WORDS.items() for word in words.split()}
# These may be names too, as Max is.
_COMMON = re.compile(
    r"(?i)(median|m(in|ax)(imum)?|lowest|highest|range|count|n|anzahl|number)\b\D*"
)
# A name such as B7, but not 5%.
_NUMBERED = re.compile(r"\d(?![\d., ]*%)")
# A block of summaries has at most so many rows, below at least so many cases.
_BLOCK = 12
_FEWEST_CASES = 3
_LONGEST_LABEL = 5


def named_by(label: str) -> str | None:
    """The kind of statistic that a label such as ``St. dev. (MPa)`` names."""
    words = [fold(word) for word in re.split(r"[\s:=(\[,/-]+|(?<=\w\w)\.", label) if word]
    if len(words) > _LONGEST_LABEL:
        return None
    common = "common" if _COMMON.fullmatch(label.partition("(")[0]) else None
    return next((_NAMED[word] for word in words if word in _NAMED), common)


def rounds_to(exact: float, written: float, decimals: int = 0) -> bool:
    """To so many decimals at least. A spreadsheet writes 31.0 as 31."""
    step = 10.0 ** -max(decimals, _decimals(written))
    return abs(exact - written) <= 0.501 * step + 1e-9 * abs(exact)


def _decimals(value: float) -> int:
    return len(f"{Decimal(repr(value)).normalize():f}".partition(".")[2])


def without_summaries(
    table: Table, rows: list[Row], columns: Collection[int], *, sample: bool
) -> list[Row]:
    """The rows that are cases. A row that may be either is refused.

    Args:
        columns: Those that hold the values.
        sample: Whether the rows are random draws. A designed point may well be the others' mean.
    """
    labels = _labels(rows)
    values = _values(rows, max(columns))
    side = min({j for row in rows for j in row} - {*columns}, default=-1)
    numbered = [bool(side in row and _NUMBERED.search(row[side].text)) for row in rows]
    in_series = 3 * sum(numbered) > 2 * labels.count(None)
    cases = []
    # The values since the last summary, their sum, and the most decimals that any has had.
    above: list[float] = []
    total = 0.0
    decimals = 0
    after_summary = False
    for i, (row, label, value) in enumerate(zip(rows, labels, values, strict=True)):
        last = i == len(rows) - 1
        unnumbered = in_series and not numbered[i]
        follows = len(above) >= _FEWEST_CASES and any(
            rounds_to(exact, value, decimals) for exact in (total / len(above), total)
        )
        if label:
            kind = named_by(label.text)
            closing = all(labels[i : i + _BLOCK])
            heads_row = label.column <= min(columns) and (unnumbered or kind in ("mean", "sum"))
            known = after_summary or follows or heads_row or (closing and not last)
            doubted = sample and (closing or kind != "common")
        else:
            # Only a standard deviation or the like, which is far smaller, may stand below a mean.
            closing = sample and follows and _are_small(values[i + 1 : i + _BLOCK], above)
            # A mean has more decimals than the results do, and a sum is far larger than any.
            no_draw = closing and (_decimals(value) > decimals or value > 3 * max(above) > 0)
            known = (follows and unnumbered) or no_draw
            if in_series and numbered[i]:
                doubted = (closing and not last) or (after_summary and last and not labels[i - 1])
            elif after_summary:
                known |= (unnumbered or not labels[i - 1]) and _are_small([value], above)
                doubted = True
            else:
                # Among B1, B2 and so on, a first or last row such as fck is seldom a specimen.
                stray = sample and unnumbered and side < min(columns) and (i == 0 or last)
                doubted = stray or (closing and value not in above)
        if known:
            table.leave_out(row, f"the summary {label.text!r}" if label else "a summary")
        elif doubted:
            raise table.sheet.error(
                label or first(row),
                "this row may be a summary, and no result. If so, delete it. If it is a result, "
                "move it up, or number every row in a first column. Leave out a word such as mean.",
            )
        else:
            cases.append(row)
            if after_summary:
                above = []
                total = 0.0
            if math.isfinite(value):
                above.append(value)
                total += value
                decimals = max(decimals, _decimals(value))
        after_summary = known and bool(cases)
    return cases


def _labels(rows: list[Row]) -> list[Cell | None]:
    """Each row's word for a statistic. One that keeps coming is a category, as std curing is."""
    labels = [
        next((cell for cell in row.values() if not cell.readings and named_by(cell.text)), None)
        for row in rows
    ]
    words = [label and label.text for label in labels]
    categories = {a for a, b in pairwise(words) if a == b}
    categories |= {word for word, n in Counter(words).items() if n > max(1, 0.4 * len(rows))}
    # Beside a Y for yes, an N is no count.
    categories |= {no for yes, no in ("YN", "yn", "JN") for row in rows if yes in texts(row)}
    return [
        None if word in categories else label for word, label in zip(words, labels, strict=True)
    ]


def _values(rows: list[Row], column: int) -> list[float]:
    found = [row[column].readings if column in row else {} for row in rows]
    mark = "," if any([*own] == [","] for own in found) else "."
    return [own.get(mark, math.nan) for own in found]


def _are_small(below: list[float], above: list[float]) -> bool:
    return all(2 * value < min(above[-_BLOCK:], default=0) for value in below)
