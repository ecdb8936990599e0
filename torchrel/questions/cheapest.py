"""The cheapest design on a surrogate, by steps on its linearised reliability indices."""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import optimize

from torchrel.questions.family import Family, Point, Range, index_of
from torchrel.runtime.estimate import Estimate

# Places are shares of each parameter's range.
_FIRST_REACH, _SETTLED, _STEP = 0.3, 1e-3, 1e-4
_MOST_STEPS = 40
# An index this far above its target does not bind, and is not worth calls.
_CLEAR = 1.0
# Of a unit of beta that is missed, in units of the cost's whole range: far more than it can save.
_PENALTY = 30.0
# With no surrogate, slopes come from rough estimates this far apart.
_ROUGH_STEP, _ROUGH_COV, _MOST_ROUGH_STEPS = 0.08, 0.1, 8


@dataclass
class Cheapest:
    """Attributes:
    wanted: The least index of each component, or of the whole under None.
    offsets: For each, how far true estimates have found the surrogate's index to be too low.
    betas: For each, the index at ``place``, as far as is known.
    """

    family: Family
    ranges: Mapping[str, Range]
    cost: Callable[[Point], float]
    wanted: Mapping[str | None, float]
    offsets: dict[str | None, float] = field(default_factory=dict)
    betas: dict[str | None, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.place = np.full(len(self.ranges), 0.5)
        ends = np.concatenate(
            [0.5 + 0.5 * np.eye(len(self.ranges)), 0.5 - 0.5 * np.eye(len(self.ranges))]
        )
        self._cost_range = float(np.ptp([self.cost(self.point(end)) for end in ends])) or 1.0

    def point(self, place: Any = None) -> Point:
        shares = (self.place if place is None else place).tolist()
        return {
            name: own.value(s) for (name, own), s in zip(self.ranges.items(), shares, strict=True)
        }

    def descend(self, reach: float = _FIRST_REACH) -> Generator[Estimate, None, None]:
        """Step until the design settles where the surrogate is good."""
        last, sketchable = np.zeros_like(self.place), self.family.sketchable
        for _ in range(_MOST_STEPS if sketchable else _MOST_ROUGH_STEPS):
            near = bool(0 < np.abs(last).max() < 0.02)
            slopes, learnt = yield from (self._sketched(near) if sketchable else self._estimated())
            step = self._step(slopes, reach)
            self.place = (self.place + step).clip(0, 1)
            self.betas = {part: beta + slopes[part] @ step for part, beta in self.betas.items()}
            if np.abs(step).max() < _SETTLED and learnt and (near or not step.any()):
                return
            # A step back means that the last went too far for a straight line.
            reach, last = min(reach, np.abs(step).max()) / 2 if step @ last < 0 else reach, step
            reach = max(reach, _SETTLED / 2 if learnt else 0.02)

    def _sketched(
        self, sharp: bool
    ) -> Generator[Estimate, None, tuple[dict[str | None, Any], bool]]:
        slopes, learnt = {}, True
        for part, wanted in self.wanted.items():
            binding = self.betas.get(part, wanted) < wanted + _CLEAR
            sketch = self.family.sketch(self.point(), part, sharp=sharp and binding)
            self.betas[part] = sketch.beta + self.offsets.get(part, 0.0)
            moves = np.diag(np.where(self.place < 0.5, _STEP, -_STEP))
            rises = [
                sketch.rise(self.family.sketch(self.point(self.place + m), part).target)
                for m in moves
            ]
            slopes[part] = np.nan_to_num(rises) / moves.diagonal()
            if sketch.telling and abs(self.betas[part] - wanted) < 2 * _CLEAR:
                yield sketch.estimate
                learnt &= self.family.learn(sketch)
        return slopes, learnt

    def _estimated(self) -> Generator[Estimate, None, tuple[dict[str | None, Any], bool]]:
        slopes, moves = {}, np.diag(np.where(self.place < 0.5, _ROUGH_STEP, -_ROUGH_STEP))
        for part in self.wanted:
            betas = []
            for place in (self.place, *(self.place + moves)):
                estimate = yield from self.family.estimates(self.point(place), part, _ROUGH_COV)
                betas.append(index_of(estimate))
            self.betas[part], slopes[part] = (
                betas[0],
                (np.array(betas[1:]) - betas[0]) / moves.diagonal(),
            )
        return slopes, True

    def _step(self, slopes: Mapping[str | None, Any], reach: float) -> Any:
        """The move of least cost within a reach. The last unknown is the worst shortfall."""
        lacks = np.array([self.wanted[part] - self.betas[part] for part in slopes])
        matrix = np.column_stack([np.array([*slopes.values()]), np.ones(len(lacks))])
        found = optimize.minimize(
            lambda x: (
                self.cost(self.point((self.place + x[:-1]).clip(0, 1))) / self._cost_range
                + _PENALTY * x[-1]
            ),
            np.append(0 * self.place, max(lacks.max(), 0)),
            method="SLSQP",
            bounds=[*((max(-reach, -s), min(reach, 1 - s)) for s in self.place), (0, None)],
            constraints=optimize.LinearConstraint(matrix, lacks),
            options={"ftol": 1e-10},
        )
        return found.x[:-1]
