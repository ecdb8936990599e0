"""Finds the point at which a function of the parameters and their reliability indices is least.

It steps on linearised indices, and whole estimates then correct those.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import optimize

from torchrel.questions.aim import Aim
from torchrel.questions.descent import PENALTY, Descent
from torchrel.questions.family import COARSE, Family, Part, Reading, Steps
from torchrel.questions.parameters import Point, distinct
from torchrel.questions.sampled import SampledFamily

Slopes = dict[Part, Any]

# Lengths are shares of each parameter's range.
_FIRST_REACH = 0.25
_SETTLED = 1e-3
_STEP = 1e-4
_CORRECTION_REACH = 0.1
_MOST_STEPS = 30
_MOST_CORRECTIONS = 6
_MOST_STARTS = 8
_MOST_LESSONS = 10
# An index this far above its target does not bind, and is not worth calls.
_CLEAR = 1.0
# A sketch's own error does not explain a rise of this much in the objective.
_WORSE = 0.1
# With no surrogate, slopes come from coarse estimates this far apart.
_ROUGH_STEP = 0.08
_MOST_ROUGH_STEPS = 6
_FIRST_POLL = 1 / 8
_LAST_POLL = 1 / 64
_MOST_POLLS = 7


@dataclass
class Optimum:
    """Attributes:
    objective: Of a reading, in units in which 1 is about its whole range.
    aim: The targets that must be met, if it has any.
    weighed: Whether the objective depends on the whole's index.
    taken: The true readings.
    """

    family: Family
    objective: Callable[[Reading], float]
    aim: Aim
    weighed: bool
    taken: list[Reading] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.parts = [*dict.fromkeys([*self.aim.targets, *[None] * self.weighed])]
        self._space = self.family.space
        self._offsets = dict.fromkeys(self.parts, 0.0)
        self._free = np.flatnonzero([not own.listed for own in self._space.ranges.values()])

    def merit(self, reading: Reading) -> float:
        short = 0 if reading.estimates and self.aim.met(reading) else -self.aim.excess(reading)
        return self.objective(reading) + PENALTY * max(short, 0)

    def scan(self, points: Sequence[Point]) -> Steps[list[Reading]]:
        """Coarse estimates, at those points and wherever a survey was surprised."""
        known = [reading.point for reading in self.taken]
        points = [p for p in distinct([*points, *self.family.surprises]) if p not in known]
        yield from self._read(points, COARSE)
        return self.taken

    def find(self, scan: Sequence[Reading]) -> Steps[Reading]:
        """From the best of a scan, for each of the best sets of listed values."""
        starts: dict[object, Reading] = {}
        for reading in sorted(scan, key=self.merit):
            starts.setdefault((*np.delete([*reading.point.values()], self._free),), reading)
        ends = []
        for start in [*starts.values()][:_MOST_STARTS]:
            end = yield from self._descend(start, _FIRST_REACH)
            # A sketch's slope may lead into a worse valley. A true estimate then tries the start.
            # An end that only misses a target is left to the corrections.
            astray = not self.aim.targets and self.merit(end) > self.merit(start) + _WORSE
            ends.append(start if astray else end)
        expected = min(ends, key=self.merit)
        for _ in range(_MOST_CORRECTIONS):
            (found,) = yield from self._read([expected.point], 0)
            if self._bears_out(expected, found):
                break
            expected = yield from self._descend(found, _CORRECTION_REACH)
            if self._distance(expected, found) < 1e-6:  # it is held by its bounds
                break
        if not (self.aim.targets or self.family.smooth):
            yield from self._poll()
        return (yield from self._best())

    def _read(self, points: Sequence[Point], target_cov: float) -> Steps[list[Reading]]:
        target_cov = max(target_cov, self.aim.target_cov)
        readings = yield from self.family.read(points, self.parts, target_cov)
        self.taken[:] = [*(old for old in self.taken if old.point not in points), *readings]
        for reading in readings:
            self.aim.note(reading)
        return readings

    def _best(self) -> Steps[Reading]:
        while not self.aim.precise(best := min(self.taken, key=self._rank)):
            yield from self._read([best.point], 0)
        return best

    def _rank(self, reading: Reading) -> tuple[bool, float]:
        hopeful = not self.aim.precise(reading) and self.aim.excess(reading) > 0
        return not (hopeful or self.aim.met(reading)), self.merit(reading)

    def _bears_out(self, expected: Reading, found: Reading) -> bool:
        aim = self.aim
        binding = [part for part in aim.targets if expected.betas[part] < aim.wanted(part) + 0.02]
        if not aim.met(found) or any(aim.wasteful(found, part) for part in binding):
            return False
        return not self.weighed or abs(found.betas[None] - expected.betas[None]) < 0.05

    def _distance(self, one: Reading, other: Reading) -> float:
        return float(abs(self._space.place(one.point) - self._space.place(other.point)).max())

    def _poll(self) -> Steps[None]:
        """Where sketches cannot be trusted, only true estimates nearby show a point to be best."""
        step = _FIRST_POLL
        for _ in range(_MOST_POLLS):
            best = min(self.taken, key=self.merit)
            place = self._space.place(best.point)
            moves = step * np.eye(len(best.point))[self._free]
            points = [best.point | self._moved(place, move) for move in (*moves, *-moves)]
            points = [p for p in points if p != best.point and self._space.allows(p)]
            fresh = [p for p in points if all(p != reading.point for reading in self.taken)]
            yield from self._read(fresh, COARSE / 2)
            if min(self.taken, key=self.merit) is best:
                around = [r.betas[None] for r in self.taken if r.point in points]
                flat = all(abs(beta - best.betas[None]) < 3 * best.error(None) for beta in around)
                if flat or len(points) <= len(moves) or (step := step / 2) < _LAST_POLL:
                    return

    def _moved(self, place: Any, move: Any) -> Point:
        """The values that a move changes."""
        point = self._space.point(place + move)
        return {name: point[name] for name, by in zip(point, move, strict=True) if by}

    def _descend(self, start: Reading, reach: float) -> Steps[Reading]:
        """Step until the point settles where the sketches are good."""
        if isinstance(self.family, SampledFamily):
            descent = Descent(self.family, self.objective, self.aim, self.parts)
            return (yield from descent.run(start.point, reach))
        family = self.family
        reading = start
        last = np.zeros(len(start.point))
        if family.sketchable:
            sketched = family.sketched(start.point, start.estimates, sharp=True).betas
            self._offsets = {
                p: start.betas[p] - sketched.get(p, start.betas[p]) for p in self.parts
            }
        lessons = 0 if start.estimates else _MOST_LESSONS
        for steps in range(_MOST_STEPS if family.sketchable else _MOST_ROUGH_STEPS):
            near = bool(abs(last).max() < 0.02 and (steps or start.estimates))
            learnt = True
            if family.sketchable:
                reading, slopes, learnt = yield from self._sketched(reading, near, lessons > 0)
                lessons -= not learnt
            else:
                reading, slopes = yield from self._estimated(reading)
            step = self._step(reading, slopes, reach)
            reading = self._linearised(reading, slopes, step)
            # Only a target needs a sharp sketch, and a point that is set to a hair.
            exact = bool(self.aim.targets) and family.sketchable
            if learnt and abs(step).max() < _SETTLED * (1 if exact else 8) and (near or not exact):
                break
            # A step back means that the last went too far for a straight line.
            reach = min(reach, abs(step).max()) / 2 if step @ last < 0 else reach
            last = step
            reach = max(reach, _SETTLED / 2 if learnt else 0.02)
        return reading

    def _moves(self, point: Point, length: float) -> list[tuple[int, float, Point]]:
        """A short step in each free parameter, inwards."""
        place = self._space.place(point)
        axes = np.eye(len(point))
        steps = [(int(i), length if place[i] < 0.5 else -length) for i in self._free]
        return [(i, step, point | self._moved(place, step * axes[i])) for i, step in steps]

    def _sketched(
        self, last: Reading, near: bool, learning: bool
    ) -> Steps[tuple[Reading, Slopes, bool]]:
        family = self.family
        point = last.point
        betas = {}
        slopes = {}
        telling = {}
        for part in self.parts:
            wanted = self.aim.wanted(part) if part in self.aim.targets else math.nan
            matters = abs(last.betas[part] - wanted) < _CLEAR
            sketch = family.sketch(point, part, sharp=near and matters)
            betas[part] = sketch.beta + self._offsets[part]
            slopes[part] = np.zeros(len(point))
            for i, step, moved in self._moves(point, _STEP):
                slopes[part][i] = sketch.rise(moved) / step
            if not abs(betas[part] - wanted) > 2 * _CLEAR:
                telling[part] = sketch
        for part in [*telling][:1] if learning else ():
            if telling[part].telling:
                yield family.preview(point, part, telling[part].estimate)
        return Reading(point, betas), slopes, not learning or family.learn(telling.values())

    def _estimated(self, last: Reading) -> Steps[tuple[Reading, Slopes]]:
        moves = self._moves(last.point, _ROUGH_STEP)
        points = [point for _, _, point in moves] + [last.point] * (not last.estimates)
        # Their slopes are all that is wanted of them, and they may break a constraint.
        around = yield from self.family.read(points, self.parts, COARSE / 2)
        own = last if last.estimates else around[-1]
        slopes = {part: np.zeros(len(last.point)) for part in self.parts}
        for (i, step, _), reading in zip(moves, around, strict=False):
            for part in self.parts:
                slopes[part][i] = (reading.betas[part] - own.betas[part]) / step
        return Reading(own.point, own.betas), slopes

    def _linearised(self, reading: Reading, slopes: Slopes, step: Any) -> Reading:
        point = reading.point | self._moved(self._space.place(reading.point), step)
        betas = {part: beta + float(slopes[part] @ step) for part, beta in reading.betas.items()}
        return replace(reading, point=point, betas=betas)

    def _step(self, reading: Reading, slopes: Slopes, reach: float) -> Any:
        """The best move within a reach. The last unknown is the worst shortfall of an index."""
        space = self._space
        aim = self.aim
        axes = np.eye(len(reading.point))[self._free]
        sizes = [
            max(abs(own(point)) for point in space.spread(8)) or 1 for own in space.constraints
        ]

        def moved(x: Any) -> Reading:
            return self._linearised(reading, slopes, x[:-1] @ axes)

        def margins(x: Any) -> list[float]:
            there = moved(x)
            own = [f(there.point) / size for f, size in zip(space.constraints, sizes, strict=True)]
            excesses = [there.betas[part] - aim.wanted(part) + x[-1] for part in aim.targets]
            # A little room keeps rounding from taking the point across a constraint.
            return [*(margin - 1e-7 for margin in own), *excesses, x[-1]]

        scale = max(abs(self.objective(reading)), 1) ** 0.5
        place = space.place(reading.point)
        x = optimize.minimize(
            lambda x: (self.objective(moved(x)) + PENALTY * x[-1]) / scale,
            np.append(0.0 * self._free, max(-aim.excess(reading), 0)),
            method="SLSQP",
            bounds=[*((max(-reach, -s), min(reach, 1 - s)) for s in place[self._free]), (0, None)],
            constraints={"type": "ineq", "fun": margins},
            options={"ftol": 1e-10},
        ).x
        allowed = (share for share in (1, 0.99, 0.5) if space.allows(moved(share * x).point))
        step = next(allowed, 0) * x[:-1] @ axes
        return np.where(abs(step) > 1e-9, step, 0.0)
