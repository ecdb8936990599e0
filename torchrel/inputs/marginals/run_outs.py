"""The columns beside test results that mark run-outs, or that say how many a row stands for."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from torchrel import limits, options
from torchrel.errors import InputError
from torchrel.files.text import fold, readings

#: Each heading, with the text of its cell in each row of results.
Beside = Mapping[str, list[str]]

# Headings, as they are folded.
_RUN_OUT = re.compile(
    r"(is|right)?(censored|runouts?|suspended|suspension|survived|stopped|durchlaufer)"
)
_FAILED = re.compile(
    r"(is|has|did)?(fail(ed|ure)?|event|observed|broken?|fractured?|ruptured?|dead|died|death"
    r"|bruch|ausfall)(flag|indicator|observed|occurred)?"
)
_UNCLEAR = re.compile(
    r"(left|right)?cens(?!us).*|.*(status|censored|runout).*|outcome|fs|delta|nondetects?"
)
_STATE = re.compile(r".*(state|category|type|result|code)|statefors")
# Under these, survival data write 1 for a failure, and others write it for a run-out.
_EITHER_WAY = re.compile(r".*(status|state|outcome|result)|cens(or)?|delta|e")
_COUNT = re.compile(
    r"counts?|quantity|qty|anzahl|(number|num|no)(instate|of(units|specimens|items))"
)
_MAY_COUNT = re.compile(
    r"n|num|number|freq|frequency|weights|weights?count|(number|no)of.*"
    r"|n?(units|specimens|items|failures|failed|suspensions|survivors|runouts)"
)
# Cells, in lower case.
_YES = {"1", "1.0", "true", "yes", "y", "x", "ja", "wahr"}
_NO = {"0", "0.0", "false", "no", "n", "", "-", "nein", "falsch"}
_EXACT = {"f", "fail", "failed", "failure", "=", "", "-"}
_ABOVE = re.compile(
    r"[>≥]=?|run[- ]?out|(right[- ])?censored|suspen(ded|sion)|survived|no failure|durchläufer"
)
_BELOW = re.compile(r"[<≤]=?|left[- ]censored")
# Beside other words, these say that some specimens did not fail.
_HINT = re.compile(
    r"run.?out|censored|suspended|survived|unbroken|not? (fail|fract|break)|^(failed|failure|dnf)$"
)
# Ties that rounding would give less often than this are taken for unmarked run-outs.
_RARE_TIES = 2e-3
_MEND = (
    "Name the column that marks run-outs and their mark, as in censored={'status': 0} (in a study, "
    "censored: {status: 0}), or give false if there are none. Likewise, count= names a column that "
    "says how many each row stands for."
)


def sides(beside: Beside, values: Any, *, named: bool) -> Any:
    """For each row, 1 if the result lies above its value, -1 if below it, and else 0.

    Args:
        named: Whether the user has said that these columns mark run-outs.
    """
    found = np.zeros(len(values))
    upper_half = values >= np.median(values)
    for heading, texts in beside.items():
        marks = _marks(_key(heading), [text.lower() for text in texts], values, named)
        # Chemists call a reading censored where it lies below a limit of detection.
        if marks is None or (not named and (marks > 0).any() and (marks[upper_half] < 1).all()):
            raise _unclear(heading, texts)
        found = np.where(found == 0, marks, found)
    return found


def _unclear(heading: str, texts: list[str]) -> InputError:
    words = ", ".join(sorted({*texts})[:5])
    return InputError(f"It is not plain what the column {heading!r} says by {words}. {_MEND}")


def check_unmarked(beside: Beside, values: Any) -> None:
    """In any language, one of two marks may set apart the tests that were stopped together."""
    largest = values == values.max()
    for heading, texts in beside.items():
        same = np.array(texts) == texts[values.argmax()]
        if len({*texts}) == 2 and largest.sum() > 1 and (same == largest).all():
            raise _unclear(heading, texts)


def with_mark(texts: list[str], mark: str) -> list[bool]:
    """Whether each row has a mark, in any letter case. A mark of 0 may be written 0.0."""
    number = readings(mark).items()
    found = [t.lower() == mark.lower() or bool(readings(t).items() & number) for t in texts]
    if not any(found):
        raise options.unknown("mark of a run-out", mark, sorted({*texts}))
    return found


def _key(heading: str) -> str:
    return fold(re.split(r"[(\[]", heading)[0])


def _marks(heading: str, texts: list[str], values: Any, named: bool) -> Any:
    """The sides that one column gives, or None if it may mark run-outs but does not say plainly."""
    words = {*texts}
    marks = np.array([bool(_ABOVE.fullmatch(t)) - bool(_BELOW.fullmatch(t)) for t in texts])
    if words <= _EXACT:
        return marks
    largest = values == values.max()
    if words <= _YES | _NO:
        yes = np.isin(texts, [*_YES])
        if _RUN_OUT.fullmatch(heading):
            return yes
        if _FAILED.fullmatch(heading):
            return ~yes if len(words) <= 2 else None  # a blank beside both marks is neither
        if _EITHER_WAY.fullmatch(heading) and (named or len(words) > 1):
            return yes if named and (yes == largest).all() else None
        if named:
            return None if (yes != largest).all() else yes
    telling = named or bool(_RUN_OUT.fullmatch(heading) or _UNCLEAR.fullmatch(heading))
    if words <= _EXACT | {"s", "c"} and (named or len(words) > 1):
        return np.isin(texts, ["s", "c"]) if telling or _STATE.fullmatch(heading) else None
    if marks.any():
        return marks if named or {*np.array(texts)[marks == 0]} <= _EXACT else None
    telling |= len(words) == 2 and bool(_FAILED.fullmatch(heading))
    telling |= any(map(_HINT.search, words))
    return None if telling and (named or len(words) > 1) else marks


def counts(beside: Beside, *, named: bool) -> Any:
    """How many results each row stands for, or None if no column says."""
    # Beside a year's maximum, a count is that of its readings.
    yearly = "year" in map(_key, beside)
    for heading, texts in beside.items():
        plain = named or _COUNT.fullmatch(_key(heading))
        if not (plain or _MAY_COUNT.fullmatch(_key(heading))):
            continue
        found = np.array([*map(_whole_number, texts)])
        whole = found.min() >= 0
        numbers_rows = (np.diff(found) > 0).all() and np.ptp(found) < 2 * len(found)
        if plain and whole and (named or not (numbers_rows or yearly)):
            limits.check("The number of results", found.sum(), limits.TABLE_CELLS, "Check count.")
            return found.astype(int)
        # A column of 0 and 1 holds marks, and one that is constant says nothing.
        varies = whole and found.max() > max(found.min(), 1) and not numbers_rows
        if named or varies or (plain and any(map(readings, texts))):
            raise InputError(
                f"The column {heading!r} may say how many results each row stands for. If so, name "
                "it with count= (in a study, count:), and give each row a whole number such as "
                "1200. If not, give false."
            )
    return None


def _whole_number(text: str) -> float:
    """-1 if the text is none, or may be either of two, as 1.000 may."""
    found = {value for value in readings(text).values() if value.is_integer()}
    return found.pop() if len(found) == 1 else -1


def check_ties(values: Any) -> None:
    """Refuse results of which far more tie at the largest value than rounding explains."""
    distinct, ties = np.unique(values, return_counts=True)
    if len(distinct) < 2 or ties[-1] < 2:
        return
    # A pair is a run-out only where a test would be stopped, at a round number.
    if ties[-1] == 2 and float(f"{distinct[-1]:.2g}") != distinct[-1]:
        return
    digits = 10.0 ** (9 - np.ceil(np.log10(np.abs(distinct).max())))
    step = np.gcd.reduce(np.rint(distinct * digits).astype(int)) / digits
    # How many more are to be expected there: by the step of rounding, or by the ties elsewhere.
    expected = max(ties[:-1].sum() * step / np.ptp(distinct), ties[:-1].max() - 1)
    if special.gammainc(ties[-1] - 1, expected) < _RARE_TIES:
        raise InputError(
            f"{ties[-1]} results tie at the largest value, {distinct[-1]:g}, as run-outs do. If "
            f"they are, write >{distinct[-1]:g}. {_MEND}"
        )
