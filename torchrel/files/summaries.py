"""Rows such as ``Mean`` and ``Total``, known by their labels and by their values."""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from decimal import Decimal

import numpy as np

from torchrel.files.sheets import Cell, Row, first
from torchrel.files.tables import Table
from torchrel.files.text import fold

# The words that name each statistic. A fractile cannot be recomputed, and goes by its label alone.
_WORDS = {
    "mean": "mean average avg ave mittelwert mittel durchschnitt moyenne promedio gemiddelde",
    "standard deviation": "std sd stdev stddev stdv deviation dev standardabweichung stabw ecart "
    "ecarttype desviacion",
    "variance": "variance varianz",
    "coefficient of variation": "cov cv variation variationskoeffizient",
    "sum": "total totals subtotal sum summe gesamt somme totale suma totaal",
    "fractile": "fractile percentile quantile characteristic fraktil",
    "median": "median",
    "least": "min minimum lowest",
    "greatest": "max maximum highest",
    "range": "range",
    "count": "count n anzahl number",
}
_NAMED = {word: statistic for statistic, words in _WORDS.items() for word in words.split()}
# Anything may be called Max, and a true case often equals one of these.
_COMMON = ("median", "least", "greatest", "range", "count")
_LAST_ROWS, _LONGEST_LABEL = 12, 5
# How rarely true cases would match by chance, for rows to go by their values alone: where labels
# say nothing, and where they run on as the cases' do.
_UNLIKELY, _ALL_BUT_IMPOSSIBLE = 1e-3, 1e-6


def named_by(label: str) -> str | None:
    """The statistic that a label such as ``St. dev. (MPa)`` names."""
    words = [fold(word) for word in re.split(r"[\s:=(\[,/-]+|(?<=\w\w)\.", label) if word]
    if len(words) > _LONGEST_LABEL:
        return None
    found = [_NAMED[word] for word in words if word in _NAMED]
    plain = [name for name in found if name not in _COMMON]
    return plain[0] if plain else found[0] if found and words[0] in _NAMED else None


def matched_by(cell: Cell, above: Sequence[Cell]) -> dict[str, float]:
    """The statistics of the cells above that a cell equals, each with the chance of an accident."""
    found = {}
    for mark, value in cell.readings.items():
        x = np.array([other.readings[mark] for other in above if mark in other.readings])
        if len(x) < 2 or not np.isfinite([*x, value]).all():
            continue
        step, mean, std = _last_digit(cell, value), x.mean(), x.std(ddof=1)
        spreads, slack = np.array([std, x.std()]), 1e-12 * abs(value)
        statistics = {
            "mean": mean,
            "standard deviation": spreads,
            "variance": spreads**2,
            "coefficient of variation": np.outer(spreads, [1, 100]) / (abs(mean) or math.nan),
            "sum": x.sum(),
            "median": np.median(x),
            "least": x.min(),
            "greatest": x.max(),
            "range": np.ptp(x),
            "count": len(x),
        }
        # Nearly Student's density, which is that of a next case.
        grain = next(
            g
            for g in (1e3 * step, 100 * step, 10 * step, step)
            if g == step or _multiples([*x, value], g)
        )
        chance = 0.6 * len(statistics) * grain / std if std else 1.0
        chance *= (1 + ((value - mean) / std) ** 2 / len(x)) ** (-len(x) / 2) if std else 1.0
        if _multiples([*x], 10 * step) and not _multiples([value], 10 * step):
            chance /= 100  # it has more digits than any case
        for name, values in statistics.items():
            # What rounding has lost, or cutting short.
            lost = (np.asarray(values) - value) * math.copysign(1, value)
            if ((-0.501 * step - slack <= lost) & (lost <= 0.999 * step + slack)).any():
                found[name] = min(float(chance), 1.0)
    return found


def _multiples(values: list[float], step: float) -> bool:
    return np.allclose(values, np.round(np.divide(values, step)) * step, rtol=1e-12, atol=0)


def _last_digit(cell: Cell, value: float) -> float:
    if (
        cell.value is None
        and (zeros := re.search(r"[.,](\d*0)$", cell.text))
        and len(cell.readings) == 1
    ):
        return 10.0 ** -min(len(zeros[1]), 300)
    exponent = int(Decimal(repr(value)).normalize().as_tuple().exponent)
    return 10.0 ** max(exponent if re.search("[eEdD^]", cell.text) else min(exponent, 0), -300)


def without_summaries(
    table: Table,
    rows: list[Row],
    columns: Collection[int],
    is_value: Callable[[Cell], bool],
    *,
    sample: bool,
) -> list[Row]:
    """The rows that are cases.

    Args:
        columns: Those that hold the values.
        is_value: Whether a cell holds one, and so is no label.
        sample: Whether the rows are random draws. A designed point may well be the others' mean.
    """
    labels = [
        next((c for c in row.values() if not is_value(c) and named_by(c.text)), None)
        for row in rows
    ]
    sorter = _Sorter(table, rows, columns, labels, sample)
    for index in range(len(rows)):
        sorter.sort(index)
    if sample:
        sorter.doubt_unnumbered()
    return sorter.cases


class _Sorter:
    def __init__(
        self,
        table: Table,
        rows: list[Row],
        columns: Collection[int],
        labels: list[Cell | None],
        sample: bool,
    ) -> None:
        self._table, self._rows, self._columns, self._sample = table, rows, columns, sample
        self._label_column = min(table.header.keys() - columns, default=None)
        if (leftmost := min(map(min, rows), default=0)) < min(table.header):
            self._label_column = leftmost
        self._labels = labels
        self._uses = Counter(label.text for label in self._labels if label)
        self.cases: list[Row] = []
        # Where the cases since the last summary begin, and where that summary stands among them.
        self._group, self._summed = 0, 0

    def sort(self, index: int) -> None:
        row, after = self._rows[index], self._summed == len(self.cases) > 0
        if self._summed and not after:
            self._group = self._summed
        if self._by_label(index, after) or self._by_value(index, after):
            self._summed = len(self.cases)
        elif after and not self._like_the_cases(row) and any(j in row for j in self._columns):
            raise self._table.sheet.error(
                first(row),
                "this row follows a summary, and may be part of it. If so, delete it. If it is a "
                "case, delete the summary.",
            )
        else:
            self.cases.append(row)

    def doubt_unnumbered(self) -> None:
        """Among ``B1``, ``B2`` and so on, ``fck`` or ``Required`` is seldom a specimen."""
        names = [row[j] for row in self.cases if (j := self._label_column) in row]
        odd = [c for c in names if not c.blank and not re.search(r"\d(?![\d., ]*%)", c.text)]
        for cell in odd if 3 * len(odd) < len(names) else ():
            self._table.doubt(
                cell,
                f"{cell.text!r} is not numbered as the other rows are, yet is read as a result. If "
                "it is one, number it. If not, delete the row.",
            )

    def _by_label(self, index: int, after: bool) -> bool:
        row, label = self._rows[index], self._labels[index]
        if label is None or not (values := self._values(row)):
            return False
        beside = self._labels[max(index - 1, 0) : index] + self._labels[index + 1 : index + 2]
        if label.text in [other.text for other in beside if other] or (
            self._uses[label.text] > max(1, 0.4 * len(self._rows))
        ):
            return False  # a category, such as a kind of curing or of load case
        statistic = named_by(label.text)
        below = [r for r, own in zip(self._rows, self._labels, strict=True) if own is None]
        groups = (self.cases[self._group :], self.cases, below)
        follows = any(
            statistic in self._matches(cell, group) for group in groups for cell in values
        )
        leads = label is first(row) or label.column < values[0].column
        if statistic in _COMMON:
            found = (after and (leads or follows)) or (
                follows and leads and not self._like_the_cases(row)
            )
        else:
            last = all(self._labels[index:]) and len(self.cases) > 1
            found = follows or (leads and (after or last or self._sample))
        if found:
            self._table.leave_out(row, f"the summary {label.text!r}", sure=follows or after)
        return found

    def _by_value(self, index: int, after: bool) -> bool:
        row, rest = self._rows[index], self._rows[index : index + _LAST_ROWS + 1]
        if len(self.cases) < 3 or (len(rest) > _LAST_ROWS and not after):
            return False
        matches, like = self._row_matches(row), self._like_the_cases(row)
        telling = [name for name in matches if name not in _COMMON]
        if after:
            found = bool(matches) and (not like or max(matches.values()) < _ALL_BUT_IMPOSSIBLE)
        elif not telling or (like is False and matches[telling[0]] < 1):
            found = bool(telling)
        else:
            chances = [
                1.0 if label else min(self._row_matches(other).values(), default=math.inf)
                for other, label in zip(rest, self._labels[index:], strict=False)
            ]
            rare = _ALL_BUT_IMPOSSIBLE if like else _UNLIKELY
            found = self._sample and math.prod(chances) < rare
            found |= like is False and len(rest) > 1 and math.prod(chances) <= 1
        if found:
            statistic = (telling or [*matches])[0]
            self._table.leave_out(row, f"the {statistic} of the rows above", sure=after)
        return found

    def _values(self, row: Row) -> list[Cell]:
        return [cell for j, cell in row.items() if j in self._columns and cell.readings]

    def _matches(self, cell: Cell, rows: list[Row]) -> dict[str, float]:
        return matched_by(cell, [row[cell.column] for row in rows if cell.column in row])

    def _row_matches(self, row: Row) -> dict[str, float]:
        """The statistics that all of a row's values equal."""
        found: dict[str, float] | None = None
        for cell in self._values(row):
            own = self._matches(cell, self.cases)
            found = own if found is None else {k: found[k] * own[k] for k in found if k in own}
            if not found:
                break
        return found or {}

    def _like_the_cases(self, row: Row) -> bool | None:
        """Whether its label is of the same pattern as theirs, or None if they have no pattern."""
        latest = self.cases[-20:]
        patterns = {self._pattern(case) for case in latest}
        if self._label_column is None or not latest or len(patterns) > 2:
            unbroken = latest and first(latest[-1]).row - first(latest[0]).row < len(latest)
            return False if unbroken and first(row).row > first(latest[-1]).row + 1 else None
        if self._pattern(row) not in patterns:
            return False
        return None if re.fullmatch(r"\D*aa\D*", self._pattern(row)) else True

    def _pattern(self, row: Row) -> str:
        """``S12`` gives ``a0``, and a word gives ``aa``."""
        cell = row.get(-1 if self._label_column is None else self._label_column)
        text = re.sub(r"[^\W\d]", "a", "" if cell is None else cell.text)
        return re.sub(r"\d+([.,]\d+)?", "0", re.sub("aa+", "aa", text))
