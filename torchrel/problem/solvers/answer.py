"""Finds a solver's answer in the text that it wrote."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torchrel.errors import InputError

# Fortran writes 1.5D+03, and drops the letter from an exponent of three digits: 1.5-100.
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dD](?=[-+]?\d+$)|(?=[-+]\d{3}$))")
_WORD = re.compile(r"[^\s,;]+")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eEdD][-+]?\d+)?,?")


class SolverError(RuntimeError):
    """An external solver gave no answer at one point."""


@dataclass(frozen=True)
class Answer:
    """Where the answer is: a pattern's last match, a JSON key, or else the last line."""

    pattern: str | None
    key: str | Sequence[str] | None
    states: Sequence[str]
    #: For a vector, how many numbers it is: the last ones that are found.
    size: int | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.pattern is None:
            return
        if self.key is not None:
            raise InputError("Give a Command a pattern or a JSON key, and not both.")
        try:
            groups = re.compile(self.pattern).groups
        except (re.error, TypeError) as error:
            raise InputError(f"The pattern {self.pattern!r} cannot be read: {error}.") from None
        if groups != 1:
            raise InputError(
                f"The pattern {self.pattern!r} needs one group, around the answer, as in "
                r"'stress = (\S+)'. Write any other as (?:...)."
            )

    def find(self, text: str) -> Any:
        if self.key is not None:
            document = _json(text)
            if isinstance(self.key, str):
                return self._value(_at(document, self.key))
            return {key: self._value(_at(document, key)) for key in self.key}
        if self.pattern is None:
            found = text.strip().splitlines()
        else:
            found = re.findall(self.pattern, text, re.MULTILINE)
        if not found:
            raise SolverError("its output is empty" if not text.strip() else "no match for pattern")
        return self._value(found if self.size else found[-1])

    def _value(self, found: Any) -> Any:
        if self.size:
            rows = [*map(str, found if isinstance(found, list) else [found])]
            return [self._single(word) for word in self._last_vector(rows, self.size)]
        if isinstance(found, list) and found:
            return [self._single(entry) for entry in found]
        return self._single(found)

    def _last_vector(self, texts: list[str], size: int) -> list[str]:
        """The end of the last line or match, or else as many whole ones as make ``size`` words."""
        rows = [_WORD.findall(text) for text in texts]
        widths = [len(row) for row in rows]
        taken = 0
        total = 0
        while total < size and taken < len(rows):
            taken += 1
            total += widths[-taken]
        pieces = " ".join(texts[-max(taken, 2 if self.pattern else 1) :]).replace(";", " ").split()
        if len(pieces) > 1 and any(_DECIMAL_COMMA.fullmatch(piece) for piece in pieces):
            raise SolverError(
                "its answer seems to have decimal commas, which LC_ALL=C may mend: "
                f"{' '.join(pieces)[:80]!r}"
            )
        if total < size or (self.key and sum(widths) > size):
            raise SolverError(f"it gave {sum(widths)} numbers, and not {size}")
        if taken == 1:
            cut = self.pattern and max(widths[-2:]) > total
        else:  # a vector that is wrapped has its short line last
            wrapped = widths[-taken:] == sorted(widths[-taken:], reverse=True)
            cut = total > size or not widths[-1] or not (wrapped or taken == len(rows))
        if cut:
            raise SolverError(f"its last line seems to be cut off: {texts[-1][:80]!r}")
        return [word for row in rows[-taken:] for word in row][-size:]

    def _single(self, found: Any) -> Any:
        if isinstance(found, bool):
            return found
        text = str(found).strip()
        for state in self.states:
            if text.lower() == state.lower():
                return state
        try:
            number = float(_FORTRAN_EXPONENT.sub("e", text))
        except ValueError:
            raise SolverError(
                f"its answer is neither a number nor one of the Command's states: {text[:80]!r}"
            ) from None
        if math.isnan(number):
            raise SolverError("its answer is NaN")
        return number


def _json(text: str) -> Any:
    """The whole text as JSON, or else the last object that starts a line of a log."""
    try:
        return json.loads(text)
    except ValueError:
        for start in reversed(list(re.finditer(r"^\{", text, re.MULTILINE))):
            try:
                return json.JSONDecoder().raw_decode(text, start.start())[0]
            except ValueError:
                continue
    raise SolverError("its output holds no JSON")


def _at(document: Any, key: str) -> Any:
    if isinstance(document, dict) and key in document:
        return document[key]
    try:
        for step in key.split("."):
            document = document[int(step) if isinstance(document, list) else step]
    except (LookupError, TypeError, ValueError):
        raise SolverError(f"its JSON has no key {key}") from None
    return document
