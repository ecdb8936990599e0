"""The few directions in which a model varies, from its gradients."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize

from torchrel.niching.steppers import Ask, Steps
from torchrel.numerics import draws
from torchrel.sampling.points import Points

#: In few coordinates points can fill the space. In many, scattered ones cannot show every slope.
FEW, MANY = 4, 30
#: Long enough to show a slope through four printed digits, and short enough to be local.
STEP = 0.1
# A direction is new if this much of it lies outside the known ones.
_NOVELTY = 0.05
_MOST_DIRECTIONS = 12
# Of a margin, which falls by about 1 on the way to failure. Less noise is no worse than rounding.
_LEAST_NOISE, _SHORT_STEP, _LONGEST_STEP = 0.003, 0.02, 1.5


@dataclass
class Slopes:
    """Orthonormal ``axes`` ``(k, dim)`` that span the gradients so far, within some ``inputs``.

    Attributes:
        free: The other coordinates that have an order. A step along one costs no call.
        exact: Whether the axes have held a gradient that they were not made from.
        ever_exact: Whether they have at any time.
        flat: How many gradients in a row have been 0.
        busy: Whether a gradient in all the inputs is being paid for.
        noise: The standard deviation of the margin's noise, if any has been measured.
        traced: Gives a point's gradient for one call, if autograd can.
    """

    inputs: Tensor
    free: Tensor
    axes: Tensor
    exact: bool = False
    ever_exact: bool = False
    noise: float | None = None
    flat: int = 0
    busy: bool = False
    traced: Callable[[Tensor], Tensor] | None = None

    @property
    def every(self) -> Tensor:
        """One axis for each of the inputs."""
        return self.axes_of(self.inputs)

    def axes_of(self, mask: Tensor) -> Tensor:
        places = mask.nonzero()
        return self.axes.new_zeros(len(places), len(mask)).scatter_(1, places, 1.0)

    @property
    def filled(self) -> Tensor:
        """The axes of a space that points can fill, or none."""
        if self.inputs.sum() <= FEW:
            return self.every
        return self.axes if self.exact and len(self.axes) <= FEW else self.axes[:0]

    @property
    def full(self) -> bool:
        return len(self.axes) >= min(_MOST_DIRECTIONS, int(self.inputs.sum()) - 1)

    def across(self, u: Tensor) -> Tensor:
        return (u - u @ self.axes.T @ self.axes) * self.inputs

    def typical(self, tips: Tensor, generator: Generator) -> Tensor:
        """A point of each tip's mode that has usual values in the directions that do not matter.

        A tip has 0 in all of them. Where they are many no sample is like that, so a density's value
        at the tip itself says nothing of how well the mode is sampled.
        """
        idle = int(self.inputs.sum()) - len(self.axes)
        if not len(tips) or idle <= (FEW if self.exact else MANY):
            return tips
        noise, own = self.across(draws.normal(generator, *tips.shape)), self.across(tips)
        room = (1 - own.square().sum(1, keepdim=True) / idle).clamp(min=0).sqrt()
        return tips + room * (
            noise - (noise * normalize(own)).sum(1, keepdim=True) * normalize(own)
        )

    def add(self, gradient: Tensor) -> None:
        self.flat = 0 if gradient.any() else self.flat + 1
        novel = self.across(normalize(gradient * self.inputs, dim=0, eps=1e-300))
        self.exact = (
            bool(novel.norm() <= _NOVELTY) if (gradient * self.inputs).any() else self.exact
        )
        self.ever_exact |= self.exact
        if novel.norm() > _NOVELTY and not self.full:
            self.axes = torch.cat([self.axes, normalize(novel, dim=0)[None]])

    def gradient(self, point: Points, generator: Generator) -> Steps[Tensor]:
        """At one point, or 0 if it has none. Each input costs a call, unless the axes hold it."""
        if self.traced is not None:
            self.add(gradient := self.traced(point.u))
            return gradient
        worth_trying = 0 < len(self.axes) < self.inputs.sum() / 3 - 6
        while worth_trying:
            rank = len(self.axes)
            if (along := (yield from self.along_axes(point, generator))) is not None:
                return along
            # Another search may be paying for the very direction that is missing.
            worth_trying = self.busy or len(self.axes) > rank
        witnesses = draws.directions(generator, 2, len(self.inputs)) * self.inputs
        axes = self.axes_of(self.inputs | self.free)
        self.busy = True
        try:
            rises = yield from self._rises(point, torch.cat([axes, witnesses]))
        finally:
            self.busy = False
        gradient = rises[:-2] @ axes
        errors = rises[-2:] - witnesses @ gradient
        # Across a kink or a step it may still lead downhill, but it is no direction to keep.
        if (
            errors.abs().max() * self.inputs.sum() ** 0.5 < gradient.norm() / 2 + 1e-300
            and not self.noise
        ):
            self.add(gradient)
        return gradient

    def along_axes(self, point: Points, generator: Generator) -> Steps[Tensor | None]:
        """The gradient, if a few steps across the axes show that it lies along them."""
        axes = torch.cat([self.axes, self.axes_of(self.free)])
        across = self.across(draws.normal(generator, 3, len(self.inputs))) / 3
        rises = yield from self._rises(point, torch.cat([axes, across]))
        along, others = rises.tensor_split([-3])
        if 3 * others.square().mean().sqrt() > 2 * _NOVELTY * along.norm():
            return None
        self.exact |= bool(along.any())
        self.ever_exact |= self.exact
        return along @ axes

    def measure_noise(self, points: Points, seeds: list[int], generator: Generator) -> Steps[None]:
        """By second differences, over steps that are too short for a bend or a kink to show."""
        self.noise = 0.0
        moves = _SHORT_STEP * draws.directions(generator, *points.u.shape) * self.inputs
        moves[:, seeds] = _SHORT_STEP
        moved = yield Ask(torch.cat([points.u + moves, points.u - moves]), probe=True)
        bends = (moved.g.view(2, -1).sum(0) - 2 * points.g).abs().nan_to_num(0.0, 0.0)
        noise = float(bends.median()) / (0.675 * 6**0.5)
        everywhere = (bends > noise / 20).double().mean() > 0.7  # a jump is not
        self.noise = noise if noise > _LEAST_NOISE and everywhere else 0.0

    def _rises(self, point: Points, moves: Tensor) -> Steps[Tensor]:
        """A margin that is infinite, or lost, has no slope. A noisy one needs a longer step."""
        step = min(max(STEP, 30 * (self.noise or 0) * len(moves) ** 0.5), _LONGEST_STEP)
        moved = yield Ask(point.u + step * moves, probe=True)
        return ((moved.g - point.g) / step).nan_to_num(0.0, 0.0, 0.0)
