"""Finds the value of one parameter at which a problem has a wanted reliability index."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from itertools import pairwise

from torchrel.numerics.special import hazard
from torchrel.questions.family import SAFEST, Family, Point, Sketch, index_of
from torchrel.runtime.estimate import Estimate

_MOST_LEARNING_ROUNDS, _MOST_SKETCHES, _MOST_ESTIMATES = 8, 9, 14
# In beta. The first is for a surrogate that is still being learnt.
_ROUGHLY, _CLOSELY = 0.15, 0.01
# The CoV of an estimate that only has to point the way.
_ROUGH_COV = 0.25


@dataclass
class Readings:
    """Indices at some places on a line, and where to look next for the ``wanted`` one.

    Attributes:
        slope: The index's slope, for as long as no two readings give a better one.
    """

    wanted: float
    bounds: tuple[float, float]
    slope: float
    taken: list[tuple[float, float]] = field(default_factory=list)

    @property
    def bracket(self) -> list[tuple[float, float]]:
        """The first two neighbours that have the wanted index between them, if any do."""
        pairs = pairwise(sorted(self.taken))
        return next(
            ([a, b] for a, b in pairs if (a[1] - self.wanted) * (b[1] - self.wanted) <= 0), []
        )

    @property
    def nearest(self) -> tuple[float, float]:
        return min(reversed(self.taken), key=lambda reading: abs(reading[1] - self.wanted))

    def add(self, place: float, beta: float) -> None:
        self.taken = [*(old for old in self.taken if old[0] != place), (place, beta)]
        near = self.nearest
        # Two readings that lie close give a slope that is mostly their noise.
        apart = [r for r in self.taken if abs(r[1] - near[1]) > 0.15 and abs(r[1]) < SAFEST]
        if apart and abs(near[1]) < SAFEST:
            other = min(apart, key=lambda reading: abs(reading[0] - near[0]))
            self.slope = (other[1] - near[1]) / (other[0] - near[0])

    def next_place(self) -> float:
        place, beta = self.nearest
        guess = place + (self.wanted - beta) / self.slope
        if bracket := self.bracket:
            (low, _), (high, _) = bracket
            # A step that has twice failed to halve the error is replaced by halving the bracket.
            errors = [abs(beta - self.wanted) for _, beta in self.taken[-3:]]
            slow = len(errors) == 3 and min(errors[1:]) > errors[0] / 2
            return guess if low < guess < high and not slow else (low + high) / 2
        places = [place for place, _ in self.taken]
        if abs(beta) >= SAFEST:  # it gives no distance, so go on from the last, ever further
            guess = places[-1] + (guess - place) * 2 ** (len(places) - 1)
        reach = 2 * max(max(places) - min(places), abs(1 / self.slope))
        guess = min(max(guess, min(places) - reach), max(places) + reach)
        return min(max(guess, self.bounds[0]), self.bounds[1])


@dataclass
class Root:
    """A search along a line of problems, first on the surrogate and then by true estimates.

    Attributes:
        point: The parameters at a place on the line.
        place: The best so far.
        readings: The latest, whose ``slope`` is that at ``place``.
    """

    family: Family
    point: Callable[[float], Point]
    part: str | None
    readings: Readings
    place: float

    def sketched(self) -> Generator[Estimate, None, None]:
        """Move to the surrogate's root, and learn there, until it is good enough to check."""
        for _ in range(_MOST_LEARNING_ROUNDS if self.family.sketchable else 0):
            sketch = self._on_surrogate(_ROUGHLY)
            if sketch.telling:
                yield sketch.estimate
            if self.family.learn(sketch):
                break
        if self.family.sketchable and (sketch := self._on_surrogate(_CLOSELY)).telling:
            step = 1e-3 / self.readings.slope
            rise = sketch.rise(self.family.sketch(self.point(self.place + step), self.part).target)
            self.readings.slope = rise / step if rise > 1e-5 else self.readings.slope

    def checked(
        self, target_cov: float, slack: float
    ) -> Generator[Estimate, None, tuple[Estimate, bool]]:
        """The last estimate, and whether its pf is as wanted, within its error or a ``slack``."""
        readings = self.readings
        readings.taken, cov = [], target_cov if self.family.sketchable else _ROUGH_COV
        for tries in range(1, _MOST_ESTIMATES + 1):
            estimate = yield from self.family.estimates(self.point(self.place), self.part, cov)
            readings.add(self.place, index_of(estimate))
            miss = abs(index_of(estimate) - readings.wanted) * float(hazard(readings.wanted))
            onwards = readings.next_place()
            stuck = onwards == self.place or tries >= _MOST_ESTIMATES - 1
            if cov <= target_cov and (
                (near := miss <= max(slack, 1.5 * (estimate.cov or 0))) or stuck
            ):
                return estimate, near
            cov = target_cov if stuck or miss < 1.5 else max(_ROUGH_COV, target_cov)
            self.place = onwards
        raise AssertionError("the last try returns")

    def _on_surrogate(self, tolerance: float) -> Sketch:
        readings, readings.taken = self.readings, []
        for tries in range(1, _MOST_SKETCHES + 1):
            sketch = self.family.sketch(
                self.point(self.place), self.part, sharp=tolerance < _ROUGHLY
            )
            readings.add(self.place, sketch.beta)
            onwards = readings.next_place()
            met = abs(sketch.beta - readings.wanted) < tolerance
            if met or tries == _MOST_SKETCHES or math.isclose(onwards, self.place):
                break
            self.place = onwards
        return sketch
