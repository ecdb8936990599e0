"""Sequential linear programming on the reliability indices, for any number of parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from torchrel.questions.aim import Aim
from torchrel.questions.family import COARSE, Family, Part, Reading, Steps
from torchrel.questions.parameters import FEW, Point
from torchrel.questions.sampled import SampledFamily

#: The cost of missing a target by 1 in beta, where the objective's whole range is about 1.
PENALTY = 30.0
# Lengths are shares of each parameter's range.
_SETTLED = 1e-3
_NEAR = 0.02
_DIFFERENCE = 1e-6
_SKETCHED_DIFFERENCE = 1e-4
_MOST_STEPS = 80
_MOST_LESSONS = 10
# With no surrogate and no sampler, slopes come from coarse estimates this far apart.
_ROUGH_DIFFERENCE = 0.08
_MOST_ROUGH_STEPS = 6
# A parameter's move limit shrinks when it turns back, and grows while it goes on.
_SHRINK = 0.5
_GROW = 1.2
# With few parameters a step is made of ever shorter moves, which follow the objective's curvature.
_MOVES = np.geomspace(1, 0.01, 12)
_MOST_REPAIRS = 5
# An index this far above its target does not bind, and is not worth calls.
_CLEAR = 1.0
# Under this index nearly everything fails, and the gradient says little.
_LOWEST_BETA = -2.0


@dataclass
class Descent:
    """Finds a local minimum of an objective within the targets and the constraints.

    Attributes:
        objective: Of a reading, in units in which 1 is about its whole range.
        aim: The targets that must be met, if it has any.
        weighed: Whether the objective depends on the whole's index.
    """

    family: Family
    objective: Callable[[Reading], float]
    aim: Aim
    weighed: bool

    def __post_init__(self) -> None:
        self.parts = [*dict.fromkeys([*self.aim.targets, *[None] * self.weighed])]
        self.space = self.family.space

    def descend(self, start: Reading, reach: float) -> Steps[Reading]:
        """Where it settles, with the indices that are expected there."""
        family = self.family
        sampled = isinstance(family, SampledFamily)
        offsets = {}
        for part in start.estimates if family.sketchable else ():
            offsets[part] = start.betas[part] - family.sketch(start.point, part, sharp=True).beta
        lessons = 0 if start.estimates else _MOST_LESSONS
        # Only a target needs a sharp sketch, and a point that is set to a hair.
        exact = bool(self.aim.targets) and family.sketchable
        limits = np.full(len(self.space.free), reach)
        last = 0 * limits
        reading = ahead = start
        for steps in range(_MOST_STEPS if sampled or family.sketchable else _MOST_ROUGH_STEPS):
            near = bool(abs(last).max() < _NEAR and (steps or start.estimates))
            learnt = True
            if isinstance(family, SampledFamily):
                there = yield from family.linearised(ahead.point, self.parts)
                if steps and any(
                    there.betas[part] < _LOWEST_BETA < reading.betas[part] for part in self.parts
                ):
                    limits *= _SHRINK
                else:
                    reading = there
            elif family.sketchable:
                reading, learnt = yield from self._sketched(ahead, offsets, near, lessons > 0)
                lessons -= not learnt
            else:
                reading = yield from self._estimated(ahead)
            ahead = reading
            for share in _MOVES / _MOVES.sum() if len(limits) <= FEW else [1]:
                ahead = self._best_move(ahead, share * limits)
            step = self.space.place(ahead.point) - self.space.place(reading.point)
            settled = abs(step).mean() < _SETTLED * (1 if exact or sampled else 8)
            if settled and learnt and (near or not exact):
                break
            turned = limits.clip(max=abs(step).max()) * _SHRINK
            limits = np.select([step * last < 0, step * last > 0], [turned, limits * _GROW], limits)
            limits = limits.clip(0 if learnt else _NEAR)
            last = step
        return ahead

    def _inwards(self, point: Point, length: float) -> Any:
        """A short move in each free parameter, as the rows of a matrix."""
        return np.diag(np.where(self.space.place(point) < 0.5, length, -length))

    def _sketched(
        self, last: Reading, offsets: dict[Part, float], near: bool, learning: bool
    ) -> Steps[tuple[Reading, bool]]:
        """The surrogate's indices and slopes, and whether it had nothing more to learn there."""
        point = last.point
        reading = Reading(point, {})
        moves = self._inwards(point, _SKETCHED_DIFFERENCE)
        telling = {}
        for part in self.parts:
            wanted = self.aim.wanted(part) if part in self.aim.targets else math.nan
            matters = abs(last.betas[part] - wanted) < _CLEAR
            sketch = self.family.sketch(point, part, sharp=near and matters)
            reading.betas[part] = sketch.beta + offsets.get(part, 0)
            rises = [sketch.rise(self.space.moved(point, move)) for move in moves]
            reading.slopes[part] = rises / moves.diagonal()
            if not abs(reading.betas[part] - wanted) > 2 * _CLEAR:
                telling[part] = sketch
        for part in [*telling][:1] if learning else ():
            if telling[part].telling:
                yield self.family.preview(point, part, telling[part].estimate)
        return reading, not learning or self.family.learn(telling.values())

    def _estimated(self, last: Reading) -> Steps[Reading]:
        """The indices and their slopes by coarse estimates, which may break a constraint."""
        moves = self._inwards(last.point, _ROUGH_DIFFERENCE)
        points = [self.space.moved(last.point, move) for move in moves]
        if not last.estimates:
            points.append(last.point)
        around = yield from self.family.read(points, self.parts, COARSE / 2)
        betas = (last if last.estimates else around.pop()).betas
        slopes = {p: [r.betas[p] - betas[p] for r in around] / moves.diagonal() for p in self.parts}
        return Reading(last.point, betas, slopes=slopes)

    def _ahead(self, reading: Reading, move: Any) -> Reading:
        betas = {p: beta + float(reading.slopes[p] @ move) for p, beta in reading.betas.items()}
        return replace(reading, point=self.space.moved(reading.point, move), betas=betas)

    def _best_move(self, reading: Reading, limits: Any) -> Reading:
        """By a linear programme, whose last unknown is the worst shortfall of an index."""
        constraints = self.space.constraints

        def values(there: Reading) -> Any:
            margins = [constraint(there.point) for constraint in constraints]
            excesses = [there.betas[part] - self.aim.wanted(part) for part in self.aim.targets]
            return np.array([self.objective(there), *margins, *excesses])

        here = values(reading)
        moves = self._inwards(reading.point, _DIFFERENCE)
        changes = [values(self._ahead(reading, move)) - here for move in moves]
        slopes = np.transpose(changes) / moves.diagonal()
        limits = np.where(slopes.any(0), limits, 0)
        place = self.space.place(reading.point)
        bounds = [*np.transpose([-limits.clip(max=place), limits.clip(max=1 - place)]), (0, None)]
        is_target = np.arange(len(here)) > len(constraints)
        matrix = -np.column_stack([slopes, is_target])[1:]
        room = here
        for _ in range(_MOST_REPAIRS):
            solved = optimize.linprog([*slopes[0], PENALTY], matrix, room[1:], bounds=bounds)
            if not solved.success:
                break
            there = self._ahead(reading, solved.x[:-1])
            if self.space.allows(there.point):
                return there
            # A constraint that is curved gets twice the room by which it was broken.
            broken = np.minimum(values(there) - _DIFFERENCE * abs(slopes).sum(1), 0)
            room = room + 2 * np.where(is_target, 0, broken)
        return reading
