"""Text as people save and type it: names, numbers and the scales in headings."""

import re
import unicodedata
from decimal import Decimal
from pathlib import Path
from typing import Literal

from torchrel import limits
from torchrel.errors import InputError

#: Minus signs and dashes that stand for one, and the spaces that cannot be seen.
TYPOGRAPHY = dict.fromkeys(map(ord, "−–—‐‑‒"), "-") | dict.fromkeys(
    map(ord, "\u200b\u200c\u200d\u2060\ufeff\u00ad"), ""
)

# Three decimals are left out, since the point may then separate thousands.
_PLAIN = re.compile(r"-?[0-9]+(\.(?:[0-9]{1,2}|[0-9]{4,}))?(?:[eE][-+]?[0-9]{1,3})?")
_WORD = re.compile("(?i)(?!inf)[a-z]")
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴-⁹]+")
# 10^3 or 2 x 10^3. Only a sign shows an exponent that was raised before it was pasted: 2 x 10-3.
_POWER_OF_TEN = re.compile(
    r"(?:(?P<factor>.*\d) ?[x×*·⋅] ?|(?P<sign>[-+]?))"
    r"10(?:\^|\*\*|(?<=[x×·⋅]10)(?=-)|(?<=[x×·⋅] 10)(?=-))[({]?(?P<power>[-+]?\d+)[)}]?"
)
#: A heading's words for hundredths and for thousandths. Those in "5% damping" are none.
SHARE = re.compile(
    r"(?i)(?:\bin *)?(?:(?<!\d)(?<!\d )(%|per ?cent(?:age)?\b|pro[zc]ent|po?u?r ?ci?ento?\b"
    r"|(?<![a-z])pct)|‰|p(?:er|ro) ?mill?e?\b|(?:per |\b1/)(?:1,?000|thousand)(?=[)\]]|$))"
)
# (x10-3), [1e6] or (thousands), but not the index in load[1000]. Before a unit, as in
# "strength (10^7 cycles)", a power of ten needs an x to be a scale.
_SCALE = re.compile(
    r"(?i)(?:(?!(?<=\w).\d+[)\]])[(\[]|(?<=[^\W\d]) (?=[x×*]))(?:in )?(?P<times>[x×*] ?)?"
    r"(?P<factor>10(?:\^-?\d+|-\d\b|[⁻²³⁴-⁹]+)|1e[-+]?\d+|e-\d+|1(?:,?000)+|thousand|million"
    r"|(?(times)(?:10+|0[.,]0*1)|(?!)))s?"
    r"(?(times)(?!\w)|(?= ?(?:[)\]/]|per |of |\w+\^?[-⁻])))"
)
_FACTORS = {"thousand": "1e3", "million": "1e6"}

#: A table's decimal mark, or None if its numbers are to show it.
DecimalMark = Literal[".", ","] | None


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
    if _WORD.match(text):
        return {}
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


def scaled(value: float, heading: str, *, share: bool) -> float:
    """A value times the scale that its heading states.

    Args:
        share: Whether it is a probability or a ratio. Of anything else, percent is the unit.
    """
    factor = 1.0
    if found := _SCALE.search(heading):
        text = _FACTORS.get(found["factor"].lower(), found["factor"])
        # With a point before a comma, so that 1,000 is a thousand.
        factor = next(iter(readings(re.sub("(?i)^(10|e)-", "1e-", text)).values()))
    elif share and (found := SHARE.search(heading)):
        factor = 0.01 if found[1] else 0.001
    # In decimals, so that 7 percent is the same number as 0.07.
    return float(Decimal(repr(value)) * Decimal(repr(factor))) if found else value
