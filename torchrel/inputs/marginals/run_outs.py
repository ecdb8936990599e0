"""The columns beside test results that mark run-outs, or that say how many a row stands for."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from torchrel import limits
from torchrel.errors import InputError
from torchrel.files.text import fold, readings

#: Each heading, with the text of its cell in each row of results.
Beside = Mapping[str, list[str]]

# Headings, as they are folded.
_RUN_OUT = re.compile(r"(is|right)?(censored|runouts?|suspended|suspension|survived|durchlaufer)")
_FAILED = re.compile(
    r"(is|has|did)?(fail(ed|ure)?|event|observed|broken?|fractured|dead|died)"
    r"(flag|indicator|observed|occurred)?"
)
_UNCLEAR = re.compile(r"(left|right)?cens(?!us).*|.*(status|censored|runout).*|outcome|fs|delta")
_STATE = re.compile(r".*(state|category|type|result|code)")
_COUNT = re.compile(
    r"counts?|quantity|qty|anzahl|(number|num|no)(instate|of(units|specimens|items))"
)
_MAY_COUNT = re.compile(r"n|num|number|freq|frequency|units|weights?count|(number|no)of.*")
# Cells, in lower case.
_YES = {"1", "1.0", "true", "yes", "y", "x", "ja", "wahr"}
_NO = {"0", "0.0", "false", "no", "n", "", "-", "nein", "falsch"}
_EXACT = {"f", "fail", "failed", "failure", "=", "", "-"}
_ABOVE = re.compile(
    r"[>≥]=?|run[- ]?out|(right[- ])?censored|suspen(ded|sion)|survived|no failure|durchläufer"
)
_BELOW = re.compile(r"[<≤]=?|left[- ]censored")
# Beside other words, these say that some specimens did not fail.
_HINT = re.compile(r"run.?out|censored|suspended|survived|unbroken|not? fail|^(failed|failure)$")
# Ties that rounding would give less often than this are taken for unmarked run-outs.
_RARE_TIES = 2e-3
_MEND = (
    "Name the column that marks run-outs with censored= (in a study, censored:), or give false if "
    "there are none. A run-out is 1, yes, S or C there, but 0 or no under the heading failed. "
    "Likewise, count= names a column that says how many each row stands for."
)


def sides(beside: Beside, values: Any, *, named: bool) -> Any:
    """For each row, 1 if the result lies above its value, -1 if below it, and else 0.

    Args:
        named: Whether the user has said that these columns mark run-outs.
    """
    found = np.zeros(len(values))
    for heading, texts in beside.items():
        marks = _marks(fold(heading.partition("(")[0]), [text.lower() for text in texts], named)
        # Chemists call a reading censored where it lies below a limit of detection.
        if marks is None or not (named or _are_late(values, marks)):
            words = ", ".join(sorted({*texts})[:5])
            raise InputError(
                f"It is not plain what the column {heading!r} says by {words}. {_MEND}"
            )
        found = np.where(found == 0, marks, found)
    return found


def _marks(heading: str, texts: list[str], named: bool) -> Any:
    """The sides that one column gives, or None if it may mark run-outs but does not say plainly."""
    words = {*texts}
    marks = np.array([bool(_ABOVE.fullmatch(t)) - bool(_BELOW.fullmatch(t)) for t in texts])
    if words <= _YES | _NO and _FAILED.fullmatch(heading) and words & _YES:
        return np.isin(texts, [*_NO])
    if words <= _YES | _NO and (named or _RUN_OUT.fullmatch(heading)):
        return np.isin(texts, [*_YES])
    telling = named or bool(_RUN_OUT.fullmatch(heading) or _UNCLEAR.fullmatch(heading))
    if words <= _EXACT | {"s", "c"} and (named or (words & {"s", "c"} and len(words) > 1)):
        return np.isin(texts, ["s", "c"]) if telling or _STATE.fullmatch(heading) else None
    if marks.any():
        return marks if named or {*np.array(texts)[marks == 0]} <= _EXACT else None
    telling |= any(map(_HINT.search, words))
    return None if telling and (named or len(words) > 1) and words - _EXACT else marks


def _are_late(values: Any, marks: Any) -> bool:
    return bool(not (marks > 0).any() or values[marks > 0].max() >= np.median(values))


def counts(beside: Beside, *, named: bool) -> Any:
    """How many results each row stands for, or None if no column says."""
    for heading, texts in beside.items():
        plain = named or _COUNT.fullmatch(fold(heading))
        if not (plain or _MAY_COUNT.fullmatch(fold(heading))):
            continue
        found = np.array([*map(_whole_number, texts)])
        whole = found.min() >= 0
        numbers_rows = not named and (found == np.arange(1, len(found) + 1)).all()
        if plain and whole and not numbers_rows:
            limits.check("The number of results", found.sum(), limits.TABLE_CELLS, "Check count.")
            return found.astype(int)
        # A column that only rises numbers the rows, and one that is constant says nothing.
        if plain or (whole and np.ptp(found) > 0 and np.diff(found).min() <= 0):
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
    digits = 10.0 ** (9 - np.ceil(np.log10(np.abs(distinct).max())))
    step = np.gcd.reduce(np.rint(distinct * digits).astype(int)) / digits
    # How many more are to be expected there: by the step of rounding, or by the ties elsewhere.
    expected = max(ties[:-1].sum() * step / np.ptp(distinct), ties[:-1].max() - 1)
    if special.gammainc(ties[-1] - 1, expected) < _RARE_TIES:
        raise InputError(
            f"{ties[-1]} results tie at the largest value, {distinct[-1]:g}, as run-outs do. If "
            f"they are, write >{distinct[-1]:g}. {_MEND}"
        )
