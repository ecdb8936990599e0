"""A family of cheap problems, which the sampler estimates on the model itself."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from torch import Tensor

from torchrel.errors import InputError
from torchrel.numerics.special import hazard
from torchrel.problem.problem import Problem
from torchrel.questions.beta import SAFEST, index_of
from torchrel.questions.family import Family, Part, Reading, Sample, Steps
from torchrel.questions.parameters import FEW, Point, Space
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.run import Run, random_points
from torchrel.training.gradient import Gradient, require_autograd
from torchrel.training.surface import NoGradient
from torchrel.training.tracker import Tracker

NEEDS_GRADIENT = f"A design of over {FEW} parameters needs the gradient of pf, on a cheap model."
_SAMPLE_SIZE = 64
# As a share of a parameter's range.
_DIFFERENCE = 0.03
_STEERING_COV = 0.05


class SampledFamily(Family):
    """Each estimate starts from the proposal of the nearest point that has one.

    Its sketches are quick estimates with no search. They can lead, since they err only by missing a
    mode: a point that they reject is unsafe, and one that they accept is then read.
    """

    def __init__(self, run: Run, space: Space) -> None:
        super().__init__(run, space)
        self.smooth = True
        self._tracker = Tracker()
        self._has_gradient = True
        u = random_points(run, run.affordable(_SAMPLE_SIZE))
        (response,) = run.respond_to([(self.event(space.centre).problem, u)])
        self._sample = Sample(u, response.margins, response.logic)
        self._refuse_labels()

    def sample(self) -> Sample:
        return self._sample

    def sketched(self, point: Point, parts: Iterable[Part], *, sharp: bool = False) -> Reading:
        return Reading(point, {part: index_of(self._followed(point, part).pf) for part in parts})

    def linearised(self, point: Point, parts: Iterable[Part]) -> Steps[Reading]:
        """Quick estimates of the indices, with their slopes."""
        reading = Reading(point, {})
        for part in parts:
            estimate = self._followed(point, part)
            beta = reading.betas[part] = index_of(estimate.pf)
            reading.slopes[part] = np.zeros(len(self.space.free))
            if abs(beta) < SAFEST:
                yield self.preview(point, part, estimate)
                reading.slopes[part] = self._slopes(point, part, beta)
        return reading

    def gradient(
        self, point: Point, part: Part, target_cov: float = _STEERING_COV
    ) -> tuple[Gradient, Tensor]:
        """That of the part's latest estimate, and the tensor of free parameters that it is by."""
        names = [name for name, _ in self.space.free]
        values = self._sample.u.new_tensor([point[name] for name in names], requires_grad=True)

        def traced() -> Problem:
            try:
                problem = self.run.problem.varied(point | dict(zip(names, values, strict=True)))
                require_autograd(problem)
            except InputError as error:
                raise NoGradient(str(error)) from error
            return problem

        traced()  # it refuses before any call
        event = self.event(point, part)
        return Gradient(self.run, event, self._tracker, target_cov, traced), values

    def _slopes(self, point: Point, part: Part, beta: float) -> Any:
        """By autograd where that is right, and otherwise from quick estimates on either side."""
        space = self.space
        if self._has_gradient:
            try:
                gradient, values = self.gradient(point, part)
                rates = [own.rate(point[name]) for name, own in space.free]
                return -gradient.by(values).numpy(force=True) * rates / hazard(beta)
            except NoGradient as error:
                if len(space.free) > FEW:
                    raise NoGradient(f"{NEEDS_GRADIENT} {error}") from error
                self._has_gradient = False
        slopes = []
        for move in _DIFFERENCE * np.eye(len(space.free)):
            low, high = (self.sketched(space.moved(point, way), [part]) for way in (-move, move))
            length = math.dist(space.place(low.point), space.place(high.point))
            slopes.append((high.betas[part] - low.betas[part]) / length)
        return np.array(slopes)

    def _followed(self, point: Point, part: Part) -> Estimate:
        *_, estimate = self._estimates_of(point, part, _STEERING_COV, quick=True)
        return estimate

    def _estimates_of(
        self, point: Point, part: Part, target_cov: float, *, quick: bool = False
    ) -> Iterator[Estimate]:
        place = [own.share(point[name]) for name, own in self.space.ranges.items()]
        event = self.event(point, part)
        return self._tracker.estimates(self.run, event, target_cov, place, quick=quick)
