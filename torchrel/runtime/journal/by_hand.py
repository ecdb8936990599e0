"""Jobs that are submitted by hand: the points that are wanted, and the results that come back."""

import io
import math
from collections import defaultdict
from contextlib import closing
from dataclasses import dataclass, field
from decimal import Decimal
from os import PathLike
from pathlib import Path

from torch import Tensor

from torchrel.errors import InputError
from torchrel.files.delimited import write_table
from torchrel.problem.problem import Problem
from torchrel.runtime.calls import Unanswered
from torchrel.runtime.data import COLLAPSED, ID, output_columns, read_told
from torchrel.runtime.journal.database import Row
from torchrel.runtime.journal.rows import as_bytes, columns_of, from_bytes, is_result, outputs_of
from torchrel.runtime.journal.store import Journal
from torchrel.runtime.outliers import wildness
from torchrel.runtime.results.folders import set_aside
from torchrel.runtime.table import Table, as_written

# A deck or a spreadsheet may keep only five digits of a number, and it is still that number. One
# that shows a number in three also saves it so.
_DIGITS_LOST = 6e-5
_DIGITS_SHOWN = 6e-3
_WILD_ENOUGH_TO_SAY = 2.0
_MOST_COLUMNS = 100
_MOST_COMPARED = 1000


@dataclass
class Told:
    """What became of a table's rows.

    Attributes:
        answered, known, kept: How many answered a point, were known already, or are kept as data.
        waiting: The points that are still wanted.
        differing: A sentence for each row that is at odds with what was told before.
        wild: A sentence for each new value that is far off its prediction.
    """

    answered: int = 0
    known: int = 0
    kept: int = 0
    waiting: int = 0
    differing: list[str] = field(default_factory=list)
    wild: list[str] = field(default_factory=list)


def write_points(wanted: Unanswered, problem: Problem, journal: Path, path: Path) -> list[int]:
    """With a blank column for each output. Results that were never told are not written over.

    Returns the calls that have been told before, and are wanted again.
    """
    outputs = output_columns(problem)
    points = dict(zip(wanted.ids, wanted.table.tolist(), strict=True))
    with closing(Journal(journal, problem, None, 0)) as opened:
        desk = _Desk(opened, problem)
        if path.is_file() and desk.holds_untold(path):
            raise InputError(
                f"{path} holds results that were never told, or is no table of points. Tell them, "
                "or move the file."
            )
        again = [own for own in points if desk.stored(desk.asked[own])]
    table = Table(problem)
    columns = table.columns
    blanks = [""] * len(outputs)
    rows = (
        [own, *as_written(point, columns, table.labels), *blanks] for own, point in points.items()
    )
    stream = io.StringIO()
    write_table(stream, [ID, *columns, *outputs], rows)
    data = stream.getvalue().encode()
    # The journal has its results, but not any column that the user has added.
    if path.is_file() and path.read_bytes().splitlines()[:1] != data.splitlines()[:1]:
        set_aside(path.parent, [path.name])
    path.write_bytes(data)
    return again


def tell(
    path: str | PathLike[str], problem: Problem, results: Path, *, replace: bool = False
) -> Told:
    """Store a table of results. A row that answers no point that was asked is kept as data.

    A row that differs from what was told before is left out, or with ``replace``, takes its place.
    """
    with closing(Journal(path, problem, None, 0)) as journal:
        desk = _Desk(journal, problem)
        with journal.database.transaction():
            return desk.take(desk.read(results), replace)


class _Desk:
    """Holds a journal's questions, by id, and takes in their answers."""

    def __init__(self, journal: Journal, problem: Problem) -> None:
        self._journal = journal
        self._database = journal.database
        self._problem = problem
        asked = self._database.query("SELECT id, seed, number, point, run FROM asked ORDER BY id")
        self.asked = {
            own: Row(seed, number, "value", point, run=run)
            for own, seed, number, point, run in asked
        }
        self._points = from_bytes([row.point for row in self.asked.values()]) if asked else None
        self._wanted = defaultdict[bytes, list[Row]](list)
        for own, number, kind in self._database.get("wanted", []):
            self._wanted[self.asked[own].point].append(
                self.asked[own]._replace(number=number, kind=kind)
            )

    def stored(self, row: Row, *kinds: str) -> list[Row]:
        """The calls at a row's point, and any rows of these other kinds."""
        return self._database.rows_at([row.point], "value", *kinds)

    def read(self, results: Path) -> list[tuple[str, Row]]:
        """Each row that is filled in, with what a message calls it."""
        runs, ids = read_told(self._problem, results)
        assert runs.solved is not None
        rows = []
        for i, (notes, outputs) in enumerate(columns_of(runs.solved)):
            if runs.empty[i]:
                continue
            point = runs.table[i]
            if (own := self._match(point, ids[i])) is not None:
                name = f"call {own}"
                row = self.asked[own]
            elif point.isfinite().all():
                name = f"run {i + 1}"
                row = Row("", 0, "value", as_bytes(point[None])[0])
            else:
                raise InputError(
                    f"Run {i + 1} of {results} cannot be placed: it lacks an input, and has no "
                    f"{ID} that fits a point that was asked. Copy that number from the points."
                )
            rows.append((name, row._replace(notes=notes, outputs=outputs)))
        return rows

    def holds_untold(self, path: Path) -> bool:
        try:
            rows = self.read(path)
        except InputError:
            return True
        return not all(_is_among(row, self.stored(row, "repeat", "replaced")) for _, row in rows)

    def take(self, rows: list[tuple[str, Row]], replace: bool) -> Told:
        told = Told()
        new: dict[bytes, str] = {}
        for name, row in rows:
            before = self.stored(row)
            calls = self._open_calls(row)
            results = [*filter(is_result, before)]
            repeated = any(c.kind != "value" for c in calls)
            if is_result(row):
                differs = bool(results) and not _is_among(row, results)
            else:  # a job may be lost when it is repeated, or before it succeeds
                lost = any(not is_result(old) for old in self.stored(row, "repeat"))
                differs = bool(results) and not (repeated or lost)
            if differs:
                told.differing.append(f"{name}: {_difference(results[-1], row)}")
                if replace:
                    self._replace(results, row)
                    new[row.point] = name
            elif calls or not before or (is_result(row) and not results):
                self._add(row, calls, before)
                new |= {} if results else {row.point: name}
                told.answered += row.run is not None
                told.kept += row.run is None
            else:
                told.known += 1
        told.waiting = sum(bool(self._open_calls(calls[0])) for calls in self._wanted.values())
        told.wild = self._wild(new)
        return told

    def _open_calls(self, row: Row) -> list[Row]:
        """Those that are wanted at a row's point, and have no answer yet."""
        stored = self.stored(row, "repeat")
        solved = any(is_result(old) and old.kind == "value" for old in stored)
        made = {(old.seed, old.number, old.kind) for old in stored}
        return [
            call
            for call in self._wanted.get(row.point, [])
            if (call.seed, call.number, call.kind) not in made
            and not (solved and call.kind == "value")
        ]

    def _add(self, row: Row, calls: list[Row], before: list[Row]) -> None:
        if before and not calls:  # a result at last, for a job that was told as lost
            calls = before[-1:]
            self._journal.note_correction(calls[0].run)
        self._database.add(c._replace(notes=row.notes, outputs=row.outputs) for c in calls or [row])

    def _replace(self, results: list[Row], row: Row) -> None:
        for old in results:
            self._database.add([old._replace(kind="replaced")])
            self._database.rewrite(old, row)
            self._journal.note_correction(old.run)
        for old in self._database.rows_at([row.point], "repeat"):
            self._database.rewrite(old, row)
        self._wanted.pop(row.point, None)

    def _match(self, row: Tensor, given_id: float) -> int | None:
        """The id of the point that a row answers: its own if its inputs allow, or else by those."""
        if given_id in self.asked:
            point = from_bytes([self.asked[int(given_id)].point])[0]
            if all(map(_is_rounded, row.tolist(), point.tolist())):
                return int(given_id)
        if self._points is None or not row.isfinite().all():
            return None
        gaps = ((self._points - row).abs() / self._points.abs().clamp(min=1e-300)).amax(1)
        # The latest of equals, since an earlier run may have asked for the same point.
        place = len(gaps) - 1 - int(gaps.flip(0).argmin())
        return list(self.asked)[place] if gaps[place] < _DIGITS_LOST else None

    def _wild(self, new: dict[bytes, str]) -> list[str]:
        """Judged among all the values, and among the earlier ones, in case a whole file is off."""
        rows = [*filter(_is_finite, self._database.rows_at([*new], "value"))][:_MOST_COMPARED]
        if not rows:
            return []
        names = [*outputs_of(rows[0])]
        old = self._database.latest(_MOST_COMPARED, f"length(outputs) = {8 * len(names)}")
        old = [row for row in old if row.point not in new and _is_finite(row)]
        x = from_bytes([row.point for row in old + rows])
        y = from_bytes([row.outputs for row in old + rows])
        step = math.ceil(len(names) / _MOST_COLUMNS)
        views = [wildness(x, y[:, ::step], known) for known in (None, len(old))]
        sentences = []
        for i, row in enumerate(rows, len(old)):
            score, expected = max(views, key=lambda view: float(view.score[i].max()))
            j = int(score[i].argmax())
            if score[i, j] > _WILD_ENOUGH_TO_SAY:
                sentences.append(
                    f"{new[row.point]}: {names[step * j]} is {y[i, step * j]:.6g}, where about "
                    f"{expected[i, j]:.3g} was expected"
                )
        return sentences


def _is_rounded(shown: float, exact: float) -> bool:
    """Whether a cell is blank, or could be that number to the digits that it shows."""
    if math.isnan(shown):
        return True
    last_digit = 10.0 ** min(0, int(Decimal(repr(shown)).normalize().as_tuple().exponent))
    return abs(shown - exact) <= max(_DIGITS_SHOWN * abs(exact), 0.51 * last_digit)


def _is_finite(row: Row) -> bool:
    return bool(row.outputs) and all(map(math.isfinite, outputs_of(row).values()))


def _difference(old: Row, new: Row) -> str:
    """How two answers at a point differ in the outputs that both have, or "" if they do not."""
    if old.outputs is None or new.outputs is None:
        return "" if _said(old) == _said(new) else f"it had {_said(old)}, and now has {_said(new)}"
    before = outputs_of(old)
    for name, now in outputs_of(new).items():
        was = before.get(name, now)
        if not (math.isclose(now, was, rel_tol=_DIGITS_LOST) or repr(now) == repr(was)):
            return f"{name} was {was:.9g}, and is now {now:.9g}"
    return ""


def _said(row: Row) -> str:
    for name, value in outputs_of(row).items():
        return f"{name} = {value:.9g}"
    return f"a {COLLAPSED}" if is_result(row) else "no result"


def _is_among(row: Row, stored: list[Row]) -> bool:
    return not all(_difference(old, row) for old in stored)
