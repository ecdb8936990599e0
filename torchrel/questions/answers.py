"""What the questions give back. Each answer is a view of a result, and is stored as that result."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from typing import Any, NamedTuple, Self

from scipy import special

from torchrel.driver import Result
from torchrel.errors import InputError
from torchrel.questions.fragility import Fragility, lognormal_through
from torchrel.questions.parameters import describe
from torchrel.runtime.results.documents import Json
from torchrel.runtime.results.record import Status
from torchrel.runtime.results.summary import LabelledRows, as_html, as_text, run_rows
from torchrel.runtime.results.target import in_words, judged, labelled

#: The version of an answer as a result stores it. Earlier versions only lack some keys.
VERSION = 3
_UNKNOWN = "not yet estimated"
_NO_FAILURE = "no failure was found"
# A printed design shows this many alternatives on either side of itself.
_NEIGHBOURS_SHOWN = 3


class Check(NamedTuple):
    """An estimate beside its target, with the verdict and the reason for it."""

    name: str
    target: float | None
    pf: float
    interval: tuple[float, float]
    met: bool | None
    reason: str

    @property
    def verdict(self) -> str:
        return self.reason.partition(":")[0].lower()

    def __str__(self) -> str:
        reached = _pf_in_words(self.pf, self.interval)
        return f"{self.verdict}: {reached}" if self.target else reached


@dataclass(frozen=True)
class Alternative:
    """A design that was tried. Its ``pf`` and 95% ``interval`` are those of ``component``.

    Attributes:
        met: Whether it meets every target. It is None if that is undecided, or there is no target.
        component: The component that governs the verdict, or ``"system"``.
    """

    values: dict[str, float]
    pf: float
    interval: tuple[float, float]
    met: bool | None
    component: str
    cost: float | None


@dataclass(frozen=True, eq=False, repr=False)
class Answer:
    """``result`` is the last estimate that was made, and counts the whole question's calls."""

    result: Result

    @property
    def n_calls(self) -> int:
        return self.result.n_calls

    @property
    def n_rounds(self) -> int:
        return self.result.n_rounds

    @property
    def status(self) -> Status:
        return self.result.status

    @property
    def warnings(self) -> list[str]:
        return self.result.warnings

    def save(self, directory: str | PathLike[str]) -> None:
        self.result.save(directory)

    @classmethod
    def load(cls, directory: str | PathLike[str], classes: Iterable[Any] = ()) -> Self:
        """Open a saved answer. ``classes`` are your own in its model, as for ``Result.load``."""
        answer = answer_in(Result.load(directory, classes))
        if type(answer) is not cls:
            raise InputError(
                f"{directory} holds no {cls.__name__.lower()}. Open it with Result.load."
            )
        return answer

    @property
    def _found(self) -> Json:
        """The stored answer, with the keys that an earlier version or a finished answer lacks."""
        lacking = {"finished": True, "doubts": self.warnings, "label": "", "alternatives": []}
        return lacking | dict(self.result.details["answer"])

    def _pf(self, pf: float | None, interval: Any) -> float:
        """In an unfinished answer, a 0 with no interval stands for an estimate not yet begun."""
        begun = pf or _is_interval(interval) or self._found["finished"]
        return _number(pf) if begun else math.nan

    def _checks(self, entry: Json | None = None) -> list[Check]:
        """The verdict on each target, for the answer itself or for one of its alternatives."""
        found = self._found
        # An estimate's doubts are its own. The run's, as about lost jobs, bear on every part.
        of_run = {*self.warnings} - {*found["doubts"]}
        sound = found["finished"] and not of_run
        checks = []
        for check in (entry or found).get("checks", ()):
            low, high = interval = check.get("interval") or (0.0, 1.0)
            pf = self._pf(check.get("pf"), interval)
            target = check["target"] and labelled(check["target"], check.get("label", ""))
            verdict: tuple[bool | None, str] = None, f"Undecided: {_pf_in_words(pf, None)}."
            if target and (pf > 0 or _is_interval(interval)):
                clean = sound and check.get("clean", self.status == Status.CONVERGED)
                verdict = judged(pf, interval, target, clean=clean)
            checks.append(Check(check["part"] or "system", target, pf, (low, high), *verdict))
        return checks

    def rows(self) -> LabelledRows:
        """The answer itself, as labels and texts. By default these are its verdicts."""
        return [(c.name, f"{c}; target {in_words(c.target)}") for c in self._checks() if c.target]

    def _printed(self) -> LabelledRows:
        return self.rows() + run_rows(self.result)

    def __str__(self) -> str:
        return as_text(self._printed())

    def _repr_html_(self) -> str:
        return as_html(self.result, self._printed())

    def __repr__(self) -> str:
        return f"{type(self).__name__}({': '.join(self.rows()[0])}, status='{self.status}')"


class Quantile(Answer):
    """What ``quantile`` returns: the ``value`` that has a given pf, and its ``interval()``."""

    @property
    def value(self) -> float:
        return _number(self._found["value"])

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval for ``value``. It is unbounded where nothing can be said."""
        found = self._found
        bounds = self.result.interval(level)
        if found.get("bracket"):
            return tuple(found["bracket"])
        if not found.get("slope") or bounds[0] == 0:
            return -math.inf, math.inf
        shifts = (special.ndtri(bounds) - special.ndtri(self.result.pf)) / found["slope"]
        return self.value + float(shifts.min()), self.value + float(shifts.max())

    def rows(self) -> LabelledRows:
        low, high = self.interval()
        of = self._found.get("of")
        target = labelled(self._found["target"], self._found["label"])
        meaning = f"exceeded with {in_words(target)}" if of else f"for {in_words(target)}"
        return [
            (of or "threshold", f"{_shown(self.value)}  {meaning}"),
            ("95% interval", f"{low:.6g} to {high:.6g}" if math.isfinite(low) else "none"),
        ]


class Curve(Answer):
    """What ``curve`` returns: ``pf`` at some ``values``, in a 95% band from ``low`` to ``high``."""

    @property
    def parameter(self) -> str:
        return str(self._found["parameter"])

    @property
    def values(self) -> list[float]:
        return self._column("values")

    @property
    def pf(self) -> list[float]:
        columns = zip(self._found["pf"], self.low, self.high, strict=True)
        return [self._pf(pf, band) for pf, *band in columns]

    @property
    def low(self) -> list[float]:
        return self._column("low")

    @property
    def high(self) -> list[float]:
        return self._column("high")

    @property
    def checked(self) -> list[bool]:
        """Which values have a finished estimate of their own. An early version did not say."""
        return list(self._found.get("checked", [False] * len(self.values)))

    def fragility(self) -> Fragility:
        """The lognormal that best fits the curve's body. It warns if that strays from the curve."""
        fit, doubt = lognormal_through(self._found)
        if fit is None:
            raise InputError(doubt)
        if doubt:
            warnings.warn(doubt, stacklevel=2)
        return fit

    def _column(self, name: str) -> list[float]:
        return [_number(value) for value in self._found[name]]

    def rows(self) -> LabelledRows:
        bands = [*zip(self.low, self.high, strict=True)]
        checked = self._found.get("checked") or [True] * len(self.values)
        banded = ", with a 95% band" * any(map(_is_interval, bands))
        rows = [("curve", f"pf against {self.parameter}{banded}")]
        for value, pf, band, own in zip(self.values, self.pf, bands, checked, strict=True):
            within = "({:.3e} to {:.3e})  ".format(*band) * _is_interval(band)
            text = f"{pf:.3e}  {within}beta {-special.ndtri(pf):.3f}"
            if not own:
                text += "  (not checked)"
            rows.append((f"{value:.6g}", text if pf > 0 else _pf_in_words(pf, band)))
        fit = self._found.get("fragility") and lognormal_through(self._found)[0]
        if fit:
            rows.append(("fragility", "median {:.5g}, dispersion {:.4g}".format(*fit)))
        return rows


class Design(Answer):
    """What ``design`` returns: the ``values`` that meet the targets, and the ``result`` there."""

    @property
    def values(self) -> dict[str, float]:
        return {name: _number(value) for name, value in self._found["values"].items()}

    @property
    def cost(self) -> float | None:
        return self._found.get("cost")

    @property
    def expected_cost(self) -> float | None:
        """``cost + failure_cost * pf``, if there was a cost of failure."""
        return self._found.get("expected_cost")

    @property
    def alternatives(self) -> list[Alternative]:
        """Each design that had an estimate of its own, this one included, the cheapest first."""
        return [
            Alternative(entry["values"], c.pf, c.interval, c.met, c.name, entry["cost"])
            for entry, c in self._tried()
        ]

    def _tried(self) -> list[tuple[Json, Check]]:
        """The stored alternatives, each with the check that governs its verdict."""

        def severity(check: Check) -> tuple[int, float]:
            return (True, None, False).index(check.met), check.pf / (check.target or 1)

        entries = self._found["alternatives"]
        entries = sorted(entries, key=lambda entry: (entry["cost"] or 0, *entry["values"].values()))
        return [(entry, max(self._checks(entry), key=severity)) for entry in entries]

    def rows(self) -> LabelledRows:
        values = ", ".join(f"{name} = {_shown(value)}" for name, value in self.values.items())
        rows = [("design" if self._found["finished"] else "best so far", values)]
        if self.cost is not None:
            rows.append(("cost", f"{self.cost:.6g}"))
        if self.expected_cost is not None:
            reached = in_words(self.result.pf)
            rows.append(("expected cost", f"{self.expected_cost:.6g}  at {reached}"))
        return rows + super().rows()

    def _printed(self) -> LabelledRows:
        tried = self._tried()
        own = next((i for i, (e, _) in enumerate(tried) if e["values"] == self.values), 0)
        near = tried[max(own - _NEIGHBOURS_SHOWN, 0) : own + _NEIGHBOURS_SHOWN + 1]
        others = [
            ("also tried", f"{describe(entry['values'])}, {check.name} {check}")
            for entry, check in near
            if entry["values"] != self.values
        ]
        return self.rows() + others + run_rows(self.result)


class Verification(Answer):
    """What ``verify`` returns: whether each target is ``met``. ``result`` is the system's."""

    @property
    def met(self) -> dict[str, bool | None]:
        """By component. It is None where the interval holds the target, or there are doubts."""
        return {check.name: check.met for check in self._checks()}

    @property
    def pf(self) -> dict[str, float]:
        return {check.name: check.pf for check in self._checks()}


class Bounds(Answer):
    """What ``bounds`` returns: pf from ``low`` to ``high``. ``result`` is that of the greatest."""

    @property
    def low(self) -> float:
        return _number(self._end("low")["pf"])

    @property
    def high(self) -> float:
        return _number(self._end("high")["pf"])

    @property
    def low_at(self) -> dict[str, float]:
        return dict(self._end("low")["at"])

    @property
    def high_at(self) -> dict[str, float]:
        return dict(self._end("high")["at"])

    def intervals(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """Those of ``low`` and of ``high``, which hold together with 95%."""
        return tuple(self._end("low")["interval"]), tuple(self._end("high")["interval"])

    def _end(self, end: str) -> Json:
        return self._found[end] or {"pf": None, "at": {}, "interval": (0.0, 1.0)}

    def rows(self) -> LabelledRows:
        ends = {"greatest": self._found["high"], "least": self._found["low"]}
        return [
            (label, f"{_pf_in_words(e['pf'], e['interval'])}, at {describe(e['at'])}")
            if e
            else (label, _UNKNOWN)
            for label, e in ends.items()
        ]


class Slope(Answer):
    """What ``slope`` returns: the derivative's ``value``, and its standard ``error``."""

    @property
    def value(self) -> float:
        return _number(self._found["value"])

    @property
    def error(self) -> float:
        return _number(self._found["error"])

    def rows(self) -> LabelledRows:
        error = "" if math.isnan(self.error) else f", with a standard error of {self.error:.2g}"
        return [(f"d pf / d {self._found['parameter']}", _shown(self.value) + error)]


def answer_in(result: Result) -> Answer | None:
    """The answer that a result holds, if a question made it."""
    found = result.details.get("answer")
    if not isinstance(found, dict):
        return None
    if found.get("version", 1) > VERSION:
        raise InputError("This answer was saved by a newer torchrel. Upgrade to open it.")
    # A stored answer names its class, so these names are part of the format.
    kinds = {kind.__name__.lower(): kind for kind in Answer.__subclasses__()}
    return kinds[found["kind"]](result) if found.get("kind") in kinds else None


def _is_interval(interval: Any) -> bool:
    return interval is not None and tuple(interval) != (0, 1)


def _pf_in_words(pf: float, interval: Any) -> str:
    if not _is_interval(interval):
        return in_words(pf) if pf > 0 else _NO_FAILURE if pf == 0 else _UNKNOWN
    return "{}, within {:.2e} to {:.2e}".format(in_words(pf), *interval)


def _shown(value: float) -> str:
    return _UNKNOWN if math.isnan(value) else f"{value:.6g}"


def _number(value: float | None) -> float:
    return math.nan if value is None else value
