"""Finds the first place on a line of problems at which an aim is just met."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from itertools import pairwise

from torchrel.questions.aim import Aim
from torchrel.questions.beta import SAFEST
from torchrel.questions.family import COARSE, Family, Part, Reading, Steps
from torchrel.questions.parameters import Point

_MOST_LEARNING_ROUNDS = 8
_MOST_SKETCHES = 10
_MOST_ESTIMATES = 16
_MOST_ZOOMS = 3
# Tolerances in beta: for a surrogate that is still being learnt, for a good one, and for sampling.
_ROUGHLY = 0.1
_CLOSELY = 0.005
_NOISE = 0.01
# A sketch that an estimate finds this far out, in beta, is no guide to the rest of the line.
_MISLED = 0.3


@dataclass
class Line:
    """Readings along a line, and where to look next.

    Attributes:
        slope: That of the excess, for as long as no two readings give a better one.
    """

    aim: Aim
    bounds: tuple[float, float]
    slope: float
    _: KW_ONLY
    taken: dict[float, Reading] = field(default_factory=dict)
    zooms: int = 0

    def excess(self, place: float) -> float:
        return self.aim.excess(self.taken[place])

    @property
    def bracket(self) -> tuple[float, float] | None:
        """The first two neighbours that have the aim between them."""
        pairs = pairwise(sorted(self.taken))
        return next(((a, b) for a, b in pairs if self.excess(a) * self.excess(b) <= 0), None)

    @property
    def nearest(self) -> float:
        """Of the bracket's ends, or else of all."""
        return min(self.bracket or reversed(self.taken), key=lambda place: abs(self.excess(place)))

    def add(self, place: float, reading: Reading) -> None:
        self.taken.pop(place, None)
        self.taken[place] = reading
        near = self.nearest
        excess = self.excess
        # Two readings that lie close give a slope that is mostly their noise.
        apart = [p for p in self.taken if abs(excess(p) - excess(near)) > 0.15 and self._tells(p)]
        if apart and self._tells(near):
            other = min(apart, key=lambda place: abs(place - near))
            self.slope = (excess(other) - excess(near)) / (other - near)

    def next_places(self) -> list[float]:
        """None, if there is nowhere left to look."""
        bracket = self.bracket
        near = self.nearest
        for place in sorted(self.taken):
            if (bracket is None or place <= bracket[1]) and self._unclear(place):
                return [place]
        guess = near - self.excess(near) / self.slope
        if bracket:
            return self._within(*bracket, guess)
        if math.isfinite(self.bounds[0]) and {*self.bounds} <= self.taken.keys():
            return self._zoomed() if self.excess(near) < 0 else []
        places = [*self.taken]
        if not self._tells(near):  # it gives no distance, so go on from the last, ever further
            guess = places[-1] + (guess - near) * 2 ** (len(places) - 1)
        reach = 2 * max(max(places) - min(places), abs(1 / self.slope))
        guess = min(max(guess, min(places) - reach), max(places) + reach)
        guess = min(max(guess, self.bounds[0]), self.bounds[1])
        return [guess] * (guess not in self.taken)

    def _within(self, low: float, high: float, guess: float) -> list[float]:
        rise = self.excess(high) - self.excess(low)
        scale = self.bounds[1] - self.bounds[0]
        if high - low < 1e-3 * scale < math.inf and abs(rise) > 0.1:
            return []
        # Steps that creep up on the aim from one side are replaced by halving the bracket.
        before, last = map(self.excess, [*self.taken][-2:])
        if before and 0.4 < last / before < 2.5 and [*self.taken][-1] in (low, high):
            return [(low + high) / 2]
        chord = low - self.excess(low) / (rise or 1) * (high - low)
        return [place for place in (guess, chord) if low < place < high][:1]

    def _zoomed(self) -> list[float]:
        """Where all fall short, a narrow window may yet lie beside one of the best."""
        self.zooms += 1
        places = sorted(self.taken)
        sides = {p: places[max(i - 1, 0) : i + 2] for i, p in enumerate(places)}
        peaks = [p for p in places if self.excess(p) >= max(map(self.excess, sides[p]))]
        # A peak can hide no more than it has risen by, several times over.
        peaks = [p for p in peaks if 5 * self.excess(p) > 4 * min(map(self.excess, sides[p]))]
        peaks = sorted(peaks, key=self.excess)[-2:] if self.zooms <= _MOST_ZOOMS else []
        return sorted({(p + side) / 2 for p in peaks for side in sides[p] if side != p})

    def _tells(self, place: float) -> bool:
        reading = self.taken[place]
        return abs(reading.betas[self.aim.binding(reading)]) < SAFEST

    def _unclear(self, place: float) -> bool:
        """Whether a coarse estimate might be on either side of the aim."""
        reading = self.taken[place]
        error = reading.error(self.aim.binding(reading))
        return not self.aim.precise(reading) and abs(self.excess(place)) < 2 * error


@dataclass
class Root(Line):
    """A search along a line, first by sketches and then by whole estimates, which it keeps.

    Attributes:
        point: The parameters at a place on the line.
        scan: Places over the whole line, if it has ends.
    """

    family: Family
    point: Callable[[float], Point]
    place: float
    scan: Sequence[float] = ()
    _scanned: bool = False
    _around: Sequence[float] = ()

    def sketch(self) -> Steps[None]:
        """Move to the sketches' root. A surrogate learns there until it is good enough to check."""
        family = self.family
        if not family.sketchable:
            if family.smooth:
                self._by_sketches(_NOISE, self.scan)
            return
        for rounds in range(_MOST_LEARNING_ROUNDS):
            part = self._by_sketches(_ROUGHLY, self.scan if rounds < 2 else ())
            sketch = family.sketch(self.point(self.place), part)
            if sketch.telling:
                yield family.preview(self.point(self.place), part, sketch.estimate)
            if family.learn([sketch]) or (rounds > 2 and not family.smooth):
                break
        part = self._by_sketches(_ROUGHLY if sketch.doubtful else _CLOSELY)
        step = 1e-3 / abs(self.slope)
        step = step if self.place + step < self.bounds[1] else -step
        sketch = family.sketch(self.point(self.place), part, sharp=True)
        rise = sketch.rise(self.point(self.place + step))
        if sketch.telling and rise:
            self.slope = rise / step

    def find(self) -> Steps[Reading]:
        """The reading that hits the aim, or else the one that is safe by least, or the nearest."""
        places = [self.place]
        taken = self.taken
        for tries in range(_MOST_ESTIMATES):
            misled = tries > 0 and (not places or abs(self.excess(self.place)) > _MISLED)
            if self.scan and not self._scanned and (misled or tries > 2 or not self.family.smooth):
                self._scanned = True
                yield from self.read(sorted({*self.scan, self.place} - taken.keys()), COARSE)
            elif places:
                far = not (self.family.sketchable or self.family.smooth)
                if taken:
                    far = abs(self.excess(self.nearest)) > 0.5
                coarse = (far or len(places) > 1) and places[0] not in taken
                yield from self.read(places, COARSE if coarse else 0)
                self.place = places[0]
                if self.aim.hit(taken[self.place]):
                    return taken[self.place]
            else:
                break
            places = self.next_places()
        while True:
            safe = [p for p in taken if self.excess(p) >= 0 or self.aim.met(taken[p])]
            safe = [p for p in safe if p in (self.bracket or ())] or safe
            self.place = min(safe, key=self.excess) if safe else max(taken, key=self.excess)
            best = taken[self.place]
            if self.aim.precise(best):
                return best
            yield from self.read([self.place], 0)

    def read(self, places: Sequence[float], target_cov: float) -> Steps[None]:
        readings = yield from self.family.read(
            [*map(self.point, places)], self.aim.targets, max(target_cov, self.aim.target_cov)
        )
        for place, reading in zip(places, readings, strict=True):
            self.aim.note(reading)
            self.add(place, reading)

    def _by_sketches(self, tolerance: float, scan: Sequence[float] = ()) -> Part:
        """Move to the sketches' root, and return the part that binds there."""
        line = Line(self.aim, self.bounds, self.slope)
        places = scan or [*dict.fromkeys([*self._around, self.place])]
        for _ in range(_MOST_SKETCHES):
            for place in places:
                point = self.point(place)
                sharp = tolerance < _ROUGHLY
                line.add(place, self.family.sketched(point, line.aim.targets, sharp=sharp))
            if abs(line.excess(line.nearest)) < tolerance:
                break
            places = line.next_places()
            if not places:
                break
        self.place = line.nearest
        self.slope = line.slope
        # A line with ends may have other roots, to which a fresh start could slip.
        self._around = (line.bracket or ()) if self.scan else ()
        return self.aim.binding(line.taken[self.place])
