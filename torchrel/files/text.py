"""Text as people save and type it: encodings, names and numbers."""

import codecs
import re
import unicodedata
from decimal import Decimal
from pathlib import Path

from torchrel import limits
from torchrel.errors import InputError

#: Minus signs and dashes that stand for one, and the spaces that cannot be seen.
TYPOGRAPHY = dict.fromkeys(map(ord, "−–—‐‑‒"), "-") | dict.fromkeys(
    map(ord, "\u200b\u200c\u200d\u2060\ufeff\u00ad"), ""
)

# UTF-32's little-endian mark begins with UTF-16's, so it goes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Byte by byte, so that one stray byte does not spoil a text that is otherwise UTF-8.
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
# Three decimals are left out, since the point may then separate thousands.
_PLAIN = re.compile(r"-?[0-9]+(\.(?:[0-9]{1,2}|[0-9]{4,}))?(?:[eE][-+]?[0-9]{1,3})?")
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴-⁹]+")
# 10^3 or 2 x 10^3. Only a sign shows an exponent that was raised before it was pasted: 2 x 10-3.
_POWER_OF_TEN = re.compile(
    r"(?:(?P<factor>.*\d) ?[x×*·⋅] ?|(?P<sign>[-+]?))"
    r"10(?:\^|\*\*|(?<=[x×·⋅]10)(?=-)|(?<=[x×·⋅] 10)(?=-))[({]?(?P<power>[-+]?\d+)[)}]?"
)


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    limits.check(
        f"The size of {path} in bytes", len(data), limit, "Check that it is the right file."
    )
    return data


def decode(data: bytes, source: str, encoding: str | None = None) -> tuple[str, bool]:
    """The text, and whether its encoding is a guess: Windows-1252, for what is not Unicode."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding)
    if encoding is None and 4 * data[:200].count(0) > len(data[:200]):
        encoding = "utf-16-le" if data.find(0) % 2 else "utf-16-be"
    try:
        text, guessed = data.decode(encoding or "utf-8"), False
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise InputError(
                f"{source} is not {encoding} text ({error}). Save it as UTF-8."
            ) from None
        text, guessed = data.decode("utf-8", "surrogateescape").translate(_WINDOWS_1252), True
    # Old editors end a file with Ctrl-Z.
    return re.sub(r"\r\n?", "\n", text).replace("\ufeff", "").rstrip("\x1a\0"), guessed


def tidy(text: str) -> str:
    """Without invisible characters, with plain hyphens, and with single spaces inside only."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(TYPOGRAPHY)
    return " ".join(text.split())


def fold(name: object) -> str:
    """A name's letters and digits alone, so that ``Std. Dev.`` and ``std_dev`` are one."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", str(name)).casefold()))


def readings(text: str) -> dict[str, float]:
    """What a text is worth with each decimal mark, "." or ",", that makes a number of it."""
    if plain := _PLAIN.fullmatch(text):  # as programs write, and so as long tables are
        return {".": float(text)} if plain[1] else dict.fromkeys(".,", float(text))
    text = _SUPERSCRIPT.sub(r"^\g<0>", tidy(text))
    if any(unicodedata.category(sign) == "No" for sign in _SUPERSCRIPT.sub("", text)):
        return {}  # a subscript, a fraction or a circled digit, which would pass for a digit
    text = unicodedata.normalize("NFKC", text).translate(TYPOGRAPHY).replace("’", "'")
    text = text.removeprefix("'").replace("∞", "inf")
    if re.fullmatch(r"[-+]?\.?inf(inity)?", text, re.IGNORECASE):
        return dict.fromkeys(".,", float(text.replace(".", "")))
    digits = text.removesuffix("%").rstrip()
    if power := _POWER_OF_TEN.fullmatch(digits):
        digits = f"{power['factor'] or power['sign'] + '1'}e{power['power']}"
    found = {}
    for mark, group in (".,", ",."):
        whole = rf"[1-9]\d{{0,2}}(?:[{group} '_]\d{{3}})+|\d*"
        pattern = rf"([-+]?) ?(?=[{mark}]?\d)({whole})(?:[{mark}](\d*))?(?:[eEdD]([-+]?\d{{1,4}}))?"
        if match := re.fullmatch(pattern, digits):
            sign, before, after, exponent = match.groups("")
            before = "".join(filter(str.isdigit, before))
            value = Decimal(f"{sign}0{before}.{after}e{exponent or 0}")
            found[mark] = float(value.scaleb(-2) if text.endswith("%") else value)
    return found
