"""Finds the point at which a function of the parameters and their reliability indices is least.

It steps on linearised indices, and whole estimates then correct those.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from torchrel.questions.descent import PENALTY, Descent
from torchrel.questions.family import COARSE, Reading, Steps
from torchrel.questions.parameters import Point, describe, distinct

# Lengths are shares of each parameter's range.
_FIRST_REACH = 0.25
_CORRECTION_REACH = 0.1
_MOST_CORRECTIONS = 6
_MOST_STARTS = 8
# A sketch's own error does not explain a rise of this much in the objective.
_WORSE = 0.1
# In beta.
_SKETCH_ERROR = 0.05
_FIRST_POLL = 1 / 8
_LAST_POLL = 1 / 64
_MOST_POLLS = 7
_TOO_NEAR = "{} is too near the target to tell, and may meet it. Lower target_cov."


@dataclass
class Optimum(Descent):
    """A descent's answer, borne out by the true readings that it has ``taken``."""

    taken: list[Reading] = field(default_factory=list)

    def merit(self, reading: Reading) -> float:
        short = 0 if reading.estimates and self.aim.met(reading) else -self.aim.excess(reading)
        return self.objective(reading) + PENALTY * max(short, 0)

    def scan(self, points: Sequence[Point], target_cov: float = COARSE) -> Steps[list[Reading]]:
        """Estimates at those points and wherever a survey was surprised, unless they have one."""
        known = [reading.point for reading in self.taken]
        points = [p for p in distinct([*points, *self.family.surprises]) if p not in known]
        yield from self._read(points, target_cov)
        return self.taken

    def find(self, scan: Sequence[Reading]) -> Steps[Reading]:
        """From the best of a scan, for each of the best sets of listed values."""
        starts: dict[object, Reading] = {}
        for reading in sorted(scan, key=self.merit):
            listed = [reading.point[name] for name, own in self.space.ranges.items() if own.listed]
            starts.setdefault(tuple(listed), reading)
        ends = []
        for start in [*starts.values()][:_MOST_STARTS]:
            end = yield from self.descend(start, _FIRST_REACH)
            # A sketch's slope may lead into a worse valley. A true estimate then tries the start.
            # An end that only misses a target is left to the corrections.
            astray = not self.aim.targets and self.merit(end) > self.merit(start) + _WORSE
            ends.append(start if astray else end)
        expected = min(ends, key=self.merit)
        for _ in range(_MOST_CORRECTIONS):
            (found,) = yield from self._read([expected.point])
            if self._bears_out(expected, found):
                break
            expected = yield from self.descend(found, _CORRECTION_REACH)
            # It may be held by its bounds.
            if np.allclose(self.space.place(expected.point), self.space.place(found.point)):
                break
        if not (self.aim.targets or self.family.smooth):
            yield from self._poll()
        while True:
            best = min(self.taken, key=self._rank)
            if self.aim.precise(best):
                return best
            yield from self._read([best.point])

    def among_listed(self) -> Steps[tuple[Reading, str]]:
        """The best of all combinations, and any doubt. Estimates decide on it and on its rival."""
        aim = self.aim
        points = self.space.combinations()
        if self.family.smooth:
            self.taken += [self.family.sketched(point, self.parts) for point in points]
        else:
            yield from self._read(points, COARSE)
        while True:
            best, *others = sorted(self.taken, key=self._rank)
            cheaper = [other for other in others if self.objective(other) < self.objective(best)]
            rivals = sorted(cheaper, key=self.objective)[-1:]
            if self.weighed:
                rivals += others[:1]
            due = [] if aim.precise(best) else [best.point]
            due += [rival.point for rival in rivals if self._hopeful(rival)]
            sketched = [reading.point for reading in self.taken if not reading.estimates]
            unsure = [r for r in (best, *cheaper) if aim.precise(r) and aim.undecided(r)]
            if due:
                yield from self._read(distinct(due))
            elif sketched and not aim.met(best):  # none is given up on a sketch's word
                yield from self._read(sketched, COARSE)
            elif not (unsure and aim.tighten()):
                return best, _TOO_NEAR.format(describe(unsure[-1].point)) if unsure else ""

    def _read(self, points: Sequence[Point], target_cov: float = 0) -> Steps[list[Reading]]:
        target_cov = max(target_cov, self.aim.target_cov)
        readings = yield from self.family.read(points, self.parts, target_cov)
        self.taken[:] = [*(old for old in self.taken if old.point not in points), *readings]
        for reading in readings:
            self.aim.note(reading)
        return readings

    def _hopeful(self, reading: Reading) -> bool:
        """A coarse estimate has the benefit of its doubt, until a precise one is made."""
        return not (self.aim.precise(reading) or (reading.estimates and self.aim.missed(reading)))

    def _rank(self, reading: Reading) -> tuple[float, float]:
        """Those that may pass come first, by their objective, and then the nearest misses."""
        excess = self.aim.excess(reading)
        passes = excess > -_SKETCH_ERROR
        if reading.estimates:
            passes = self.aim.met(reading) or self._hopeful(reading)
        return 0 if passes else 1 - excess, self.objective(reading)

    def _bears_out(self, expected: Reading, found: Reading) -> bool:
        aim = self.aim
        binding = [part for part in aim.targets if expected.betas[part] < aim.wanted(part) + 0.02]
        if not aim.met(found) or any(aim.wasteful(found, part) for part in binding):
            return False
        return not self.weighed or abs(found.beta - expected.beta) < _SKETCH_ERROR

    def _poll(self) -> Steps[None]:
        """Where sketches cannot be trusted, only true estimates nearby show a point to be best."""
        step = _FIRST_POLL
        for _ in range(_MOST_POLLS):
            best = min(self.taken, key=self.merit)
            moves = step * np.eye(len(self.space.free))
            points = [self.space.moved(best.point, move) for move in (*moves, *-moves)]
            points = [p for p in points if p != best.point and self.space.allows(p)]
            yield from self.scan(points, COARSE / 2)
            if min(self.taken, key=self.merit) is best:
                around = [r.beta for r in self.taken if r.point in points]
                flat = all(abs(beta - best.beta) < 3 * best.error(None) for beta in around)
                step /= 2
                if flat or len(points) <= len(moves) or step < _LAST_POLL:
                    return
