"""A family of cheap problems, which the sampler estimates on the model itself."""

import math
from collections.abc import Iterable, Iterator, Sequence

from torch import Tensor

from torchrel.errors import InputError
from torchrel.numerics import draws
from torchrel.problem.problem import Problem
from torchrel.questions.family import Family, Part, Reading, Sample
from torchrel.questions.parameters import Point, Space
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.run import Run
from torchrel.training.gradient import Gradient, require_autograd
from torchrel.training.surface import NoGradient
from torchrel.training.tracker import Tracker

_SAMPLE_SIZE = 64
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
        u = draws.normal(run.generator, run.affordable(_SAMPLE_SIZE), run.dim)
        (response,) = run.respond_to([(self.event(space.centre).problem, u)])
        self._sample = Sample(u, response.margins, response.logic)
        self._refuse_labels()

    def sample(self) -> Sample:
        return self._sample

    def sketched(self, point: Point, parts: Iterable[Part], *, sharp: bool = False) -> Reading:
        return Reading(point, self.followed(point, parts).betas)

    def followed(self, point: Point, parts: Iterable[Part]) -> Reading:
        """Quick estimates, which only choose where to look."""
        place = self.space.place(point)
        found = {}
        for part in parts:
            event = self.event(point, part)
            *_, found[part] = self._tracker.estimates(
                self.run, event, _STEERING_COV, place, quick=True
            )
        return Reading.of(point, found, math.inf)

    def gradient(
        self, point: Point, part: Part, names: Sequence[str], target_cov: float = _STEERING_COV
    ) -> tuple[Gradient, Tensor]:
        """That of the part's latest estimate, and the tensor of these parameters that it is by."""
        values = self._sample.u.new_tensor([point[name] for name in names], requires_grad=True)

        def traced() -> Problem:
            try:
                problem = self.run.problem.varied(point | dict(zip(names, values, strict=True)))
                require_autograd(problem)
            except InputError as error:
                raise NoGradient(str(error)) from error
            return problem

        traced()  # it refuses before any call
        gradient = Gradient(self.run, self.event(point, part), self._tracker, target_cov, traced)
        return gradient, values

    def _estimates_of(self, point: Point, part: Part, target_cov: float) -> Iterator[Estimate]:
        event = self.event(point, part)
        return self._tracker.estimates(self.run, event, target_cov, self.space.place(point))
