"""Sequential linear programming on the gradients of pf, for any number of parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from torchrel.numerics.special import hazard
from torchrel.questions.aim import Aim
from torchrel.questions.family import SAFEST, Part, Reading, Steps
from torchrel.questions.parameters import FEW, Point
from torchrel.questions.sampled import SampledFamily
from torchrel.training.checks import gradients
from torchrel.training.surface import NoGradient

NEEDS_GRADIENT = f"A design of over {FEW} parameters needs the gradient of pf, on a cheap model."
#: Of a unit of beta that is missed, in units of the objective's scale: far more than it can save.
PENALTY = 30.0
# Lengths are shares of each parameter's range.
_SETTLED = 1e-3
_DIFFERENCE = 1e-6
_SAMPLED_DIFFERENCE = 0.03
_MOST_STEPS = 80
# A parameter's move limit shrinks when it turns back, and grows while it goes on.
_SHRINK = 0.5
_GROW = 1.2
# Under this index nearly everything fails, and the gradient says little.
_LOWEST_BETA = -2.0
_MOST_REPAIRS = 5


@dataclass
class Descent:
    """Finds a local minimum of an objective within the targets and the constraints."""

    family: SampledFamily
    objective: Callable[[Reading], float]
    aim: Aim
    parts: Sequence[Part]

    def __post_init__(self) -> None:
        ranges = self.family.space.ranges
        self._ranges = {name: own for name, own in ranges.items() if not own.listed}
        self._has_gradient = True

    def run(self, point: Point, reach: float) -> Steps[Reading]:
        """Where it settles, with the indices that are expected there."""
        limits = np.full(len(self._ranges), reach)
        last = 0 * limits
        reading, slopes = yield from self._linearised(point)
        for _ in range(_MOST_STEPS):
            step = self._step(reading, slopes, limits)
            point = self._moved(reading.point, step)
            if abs(step).mean() < _SETTLED:
                break
            there = yield from self._linearised(point)
            if any(there[0].betas[p] < _LOWEST_BETA < reading.betas[p] for p in self.parts):
                limits = limits * _SHRINK
                continue
            reading, slopes = there
            limits = limits * np.select([step * last < 0, step * last > 0], [_SHRINK, _GROW], 1)
            last = step
        return Reading(point, {p: reading.betas[p] + float(slopes[p] @ step) for p in self.parts})

    def _linearised(self, point: Point) -> Steps[tuple[Reading, dict[Part, Any]]]:
        """The indices at a point, and their slopes by the shares of the ranges."""
        betas: dict[Part, float] = {}
        slopes = {part: np.zeros(len(self._ranges)) for part in self.parts}
        for part in self.parts:
            reading = self.family.followed(point, [part])
            betas |= reading.betas
            if abs(betas[part]) < SAFEST:
                yield self.family.preview(point, part, reading.estimates[part])
                slopes[part] = self._slopes(point, part, betas[part])
        return Reading(point, betas), slopes

    def _slopes(self, point: Point, part: Part, beta: float) -> Any:
        """By autograd where that is right, and otherwise from quick estimates on either side."""
        if self._has_gradient:
            try:
                gradient, values = self.family.gradient(point, part, [*self._ranges])
                (by_value,) = gradients(gradient.graph(), [values])
                rates = [own.rate(point[name]) for name, own in self._ranges.items()]
                return -by_value.numpy(force=True) * rates / float(hazard(beta))
            except NoGradient as error:
                if len(self._ranges) > FEW:
                    raise NoGradient(f"{NEEDS_GRADIENT} {error}") from error
                self._has_gradient = False
        slopes = []
        for name, own in self._ranges.items():
            share = own.share(point[name])
            ends = max(share - _SAMPLED_DIFFERENCE, 0), min(share + _SAMPLED_DIFFERENCE, 1)
            low, high = (self.family.followed(point | {name: own.value(e)}, [part]) for e in ends)
            slopes.append((high.betas[part] - low.betas[part]) / (ends[1] - ends[0]))
        return np.array(slopes)

    def _step(self, reading: Reading, slopes: dict[Part, Any], limits: Any) -> Any:
        """The best move within the limits. The last unknown is the worst shortfall of an index."""
        point = reading.point
        constraints = self.family.space.constraints

        def values(there: Reading) -> Any:
            return np.array([self.objective(there), *(own(there.point) for own in constraints)])

        here = values(reading)
        columns = []
        bounds = []
        for i, (name, own) in enumerate(self._ranges.items()):
            share = own.share(point[name])
            inwards = _DIFFERENCE if share < 0.5 else -_DIFFERENCE
            betas = {part: reading.betas[part] + slopes[part][i] * inwards for part in self.parts}
            there = Reading(point | {name: own.value(share + inwards)}, betas)
            columns.append((values(there) - here) / inwards)
            bounds.append((max(-limits[i], -share), min(limits[i], 1 - share)))
        costs, *rows = np.column_stack([*columns, 0 * here])
        costs[-1] = PENALTY
        rows += [np.append(slopes[part], 1) for part in self.aim.targets]
        excesses = [reading.betas[part] - self.aim.wanted(part) for part in self.aim.targets]
        room = here[1:]
        for _ in range(_MOST_REPAIRS):
            matrix = -np.reshape(rows, (-1, len(costs)))
            solved = optimize.linprog(
                costs, matrix, [*room, *excesses], bounds=[*bounds, (0, None)]
            )
            if not solved.success:
                break
            left = values(Reading(self._moved(point, solved.x[:-1]), reading.betas))[1:]
            if (left >= 0).all():
                return solved.x[:-1]
            # A constraint that is curved gets twice the room by which it was broken.
            room = room + 2 * np.minimum(left - _DIFFERENCE * abs(matrix[: len(left)]).sum(1), 0)
        return 0 * limits

    def _moved(self, point: Point, step: Any) -> Point:
        moves = zip(self._ranges.items(), step.tolist(), strict=True)
        return point | {n: own.value(own.share(point[n]) + by) for (n, own), by in moves if by}
