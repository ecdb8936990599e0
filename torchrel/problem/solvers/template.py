"""Text with ``{{name}}`` placeholders, for a solver's arguments and input files."""

import codecs
import re
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

from torchrel import options
from torchrel.errors import InputError

_PLACEHOLDER = re.compile(
    r"\{\{ *(?P<name>[^\W\d][^{}\[\]:\n]*?) *(?:\[ *(?P<index>-?\d+) *\])? *"
    r"(?::(?P<format>[^{}\n]*?) *)?\}\}"
)
# CalculiX reads this many characters of a number, and drops the rest, exponent and all.
_FIELD_WIDTH = 20
_UTF_16 = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}


class Template:
    """``{{E}}``, ``{{E:10.3e}}``, ``{{load[3]}}``, or ``{{load}}`` for all of a vector.

    ``{{load:file}}`` is the name of the file that holds it.
    """

    def __init__(self, text: str, source: str, encoding: str = "utf-8") -> None:
        self.text = text
        self.source = source
        self._encoding = encoding
        self.names = {match["name"] for match in _PLACEHOLDER.finditer(text)}
        #: The names of the vectors whose files it refers to.
        self.files = {m["name"] for m in _PLACEHOLDER.finditer(text) if m["format"] == "file"}

    @staticmethod
    def read(path: Path) -> "Template":
        """A file's template. All but the placeholders is written back byte for byte."""
        data = path.read_bytes()
        encoding = _UTF_16.get(data[:2], "utf-8")
        return Template(data.decode(encoding, "surrogateescape"), path.name, encoding)

    def check(self, names: Collection[str]) -> None:
        for match in _PLACEHOLDER.finditer(self.text):
            options.one_of(f"input in {self.source}:", match["name"], names)

    def check_formats(self, examples: Mapping[str, Sequence[Any]]) -> None:
        """``examples`` has each kind of value that an input takes."""
        for match in _PLACEHOLDER.finditer(self.text):
            try:
                for value in examples.get(match["name"], ()):
                    _written(match, {match["name"]: value})
            except (LookupError, TypeError, ValueError) as error:
                raise InputError(
                    f"{match[0]} in {self.source} cannot be filled ({error}). Only a vector takes "
                    "an index, which starts at 0, and a format looks like {{E:10.3e}}, or for a "
                    "name or a seed, {{record:10}}."
                ) from None

    def fill(self, values: Mapping[str, Any]) -> str:
        return _PLACEHOLDER.sub(lambda match: _written(match, values), self.text)

    def write(self, path: Path, values: Mapping[str, Any]) -> None:
        path.write_bytes(self.fill(values).encode(self._encoding, "surrogateescape"))


def _written(match: re.Match[str], values: Mapping[str, Any]) -> str:
    name = match["name"]
    value = values[name]
    if match["index"] is not None:
        value = value[int(match["index"])]
    style = match["format"]
    if style == "file":
        if (file := file_of(name, value)) is None:
            raise ValueError("only a vector with a plain name has a file")
        return file
    parts = value if isinstance(value, list) else [value]
    return " ".join(_formatted(p, style) if style else as_text(p) for p in parts)


def _formatted(value: Any, style: str) -> str:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    return format(value if is_number else str(value), style)


def file_of(name: str, value: Any) -> str | None:
    """Where a vector, such as a process's history, stands with a value on each line."""
    return f"{name}.txt" if isinstance(value, list) and re.fullmatch(r"\w+", name) else None


def as_text(value: Any) -> str:
    return _fitted(value) if isinstance(value, float) else str(value)


def _fitted(number: float) -> str:
    """The fewest digits that read back exactly, or as many as fit in a Fortran solver's field."""
    exact = repr(number)
    if "e" in exact and "." not in exact:  # with no point, Fortran's Fw.d divides it by 10^d
        exact = exact.replace("e", ".0e")
    texts = [exact, *(f"{number:.{digits}e}" for digits in (14, 13, 12))]
    return next(text for text in texts if len(text) <= _FIELD_WIDTH)
