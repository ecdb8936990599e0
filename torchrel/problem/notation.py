"""Rewrites a formula as people type or paste it into Python's syntax."""

import re
import unicodedata
from collections.abc import Iterable

from torchrel.errors import InputError
from torchrel.files.text import TYPOGRAPHY

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_LOWERED = str.maketrans(f"{_RAISED}⁺⁻", "0123456789+-")
_LETTER = rf"[^\W{_RAISED}]"
_SIGNS = str.maketrans(
    dict.fromkeys("×·⋅∙∗", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | {"^": "**", "≤": "<=", "≥": ">=", "≠": "!=", "∞": "inf"}
)
_REWRITES = [
    (r"(?<![\w.])(\d+\.?\d*|\.\d+) ?%(?! *[\w(.])", r"(\1 / 100)"),
    (r"√ *(?=\()", "sqrt"),
    (r"√ *([\w.]+)", r"sqrt(\1)"),
    (r"\b(?:np|numpy|math|torch)\.(?=\w)", ""),
    (r"\bIF *\(", "where("),
    # As words, since Python's & and | bind more tightly than a comparison.
    (r"&&?|\bAND\b", " and "),
    (r"\|\|?|\bOR\b", " or "),
    (r"<>", "!="),
]
_OPERAND = r"[\w.']+(?:\[[^]]*\])?"
_READ_OTHERWISE = {
    rf"\^ *[-+]?{_OPERAND} *\^": "a^b^c is (a^b)^c in a spreadsheet, a^(b^c) here. Add brackets.",
    rf"(?:^|[-+*/^,<>=]) *- *{_OPERAND} *\^": (
        "-a^2 is (-a)^2 in a spreadsheet, and -(a^2) here. Add brackets."
    ),
    r"(?:[^\W\d]\w*|\])(?<![\d.][eE]) *%": (
        "a% is a / 100 in a spreadsheet, and % is a remainder here. Write a / 100."
    ),
}


def as_python(text: str, names: Iterable[str]) -> tuple[str, dict[str, str]]:
    """The formula with an alias for each input, and the input that each alias stands for.

    Aliases let an input be called ``lambda``, ``f'c`` or ``dead load``.
    """
    if "#" in text:
        raise InputError("A formula cannot hold a # comment. Put it on a line above the formula.")
    text = " ".join(_composed(text).translate(TYPOGRAPHY).split())
    if (number := re.search(r"(?<![\w.])\d+,\d+", text)) and (", " in text or ",00" in number[0]):
        raise InputError(
            f"{number[0]} in the formula is ambiguous. Write a number with a decimal point and no "
            "separators, and put a space after a comma between arguments."
        )
    _check_spreadsheet_meaning(text)
    # A spreadsheet's "=", or a left-hand side such as "g(R, S) =".
    text = re.sub(r"^(?:[gGZM](?: ?\([^()]*\))? ?)?=(?!=) ?", "", text)
    aliases = {f"input_{i}_": name for i, name in enumerate(names) if re.match(r"[^\W\d]", name)}
    spelt = {_composed(name): alias for alias, name in aliases.items()}
    if present := sorted((name for name in spelt if name in text), key=len, reverse=True):
        choice = "|".join(map(re.escape, present))
        pattern = rf"(?<!{_LETTER})(?<!\.)(?:{choice})(?!{_LETTER}| ?\()"
        text = re.sub(pattern, lambda name: spelt[name[0]], text)
    text = re.sub(rf"[⁺⁻]?[{_RAISED}]+", lambda power: "^" + power[0].translate(_LOWERED), text)
    # As in spreadsheets, ^ is a power, and binds as tightly as one.
    text = text.translate(_SIGNS)
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)
    return text.strip(), aliases


def _check_spreadsheet_meaning(text: str) -> None:
    """Refuse what a spreadsheet reads otherwise, if the formula looks pasted from one."""
    if re.search(r"\bATAN2\b", text) or (text.startswith("=") and "atan2" in text.lower()):
        raise InputError(
            "ATAN2 takes x first in a spreadsheet, and y first here. Write atan2(y, x) in lower "
            "case, with no = before the formula."
        )
    if not text.startswith("="):
        return
    # Each pass checks the innermost brackets, and then stands a letter in for them.
    while True:
        inner = re.search(r"[\w.]*\(([^()]*)\)", text)
        for pattern, message in _READ_OTHERWISE.items():
            if re.search(pattern, inner[1] if inner else text[1:]):
                raise InputError(f"In a formula that starts with =, {message}")
        if inner is None:
            return
        if re.match(r"(?i)log\(", inner[0]):
            raise InputError("LOG is to base 10 in a spreadsheet, and not here. Write ln or log10.")
        text = f"{text[: inner.start()]}x{text[inner.end() :]}"


def _composed(text: str) -> str:
    """One spelling for letters that look alike: accents, and the micro sign for mu."""
    return unicodedata.normalize("NFC", text).replace("\u00b5", "\u03bc")
