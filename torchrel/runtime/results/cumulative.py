"""The probability of having failed by each time or place, from one estimate's failure samples."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

#: A method aims at the whole of pf, and may have missed most of a smaller share than this.
LEAST_SHARE = 0.05


class Entry(NamedTuple):
    """A probability, and its 95% interval."""

    pf: float
    low: float
    high: float


def entries(whole: Entry, shares: Sequence[float], early: Sequence[Entry] = ()) -> list[Entry]:
    """An entry for each share of the whole, but for the ``early`` ones, which are known better.

    A share ``s`` rests on that share of the samples, so its relative error is the whole's over
    ``sqrt(s)``. Since the entries rise, each also bounds those on either side of it.
    """
    own = [*early, *(_part(whole, share) for share in shares[len(early) :])]
    pfs = _least_from_here([entry.pf for entry in own])
    highs = _least_from_here([entry.high for entry in own])
    lows = accumulate((entry.low for entry in own), max)
    return [
        Entry(pf, min(low, pf), max(high, pf))
        for pf, low, high in zip(pfs, lows, highs, strict=True)
    ]


def _part(whole: Entry, share: float) -> Entry:
    if not share or not whole.pf:
        return Entry(0.0, 0.0, whole.high)
    pf = share * whole.pf
    power = 1 / math.sqrt(share)
    high = whole.high if share < LEAST_SHARE else pf * (whole.high / whole.pf) ** power
    return Entry(pf, pf * (whole.low / whole.pf) ** power, high)


def _least_from_here(values: list[float]) -> list[float]:
    return list(accumulate(reversed(values), min))[::-1]
