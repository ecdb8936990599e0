"""Short steps that tell surrogates about the solver: its noise, and the directions that matter."""

from dataclasses import dataclass, field

from torchrel.estimators.surrogate.calls import Event
from torchrel.estimators.surrogate.fit import Fit
from torchrel.niching.slopes import FEW, MANY
from torchrel.niching.steppers import Steppers
from torchrel.sampling.points import Points


@dataclass
class Probes:
    """They join the rounds of the search's ``steppers``."""

    event: Event
    steppers: Steppers
    _needs_at_gradients: list[float] = field(default_factory=list)

    def find_direction(self, fit: Fit | None, points: Points, needs: float) -> None:
        """Take a gradient where the surrogate is most wrong, for as long as that pays."""
        slopes, earlier = self.event.calls.slopes, self._needs_at_gradients
        # One more adds nothing to a guide's many.
        if fit is None or len(fit.directions) > MANY + len(slopes.axes) or self.steppers:
            return
        pays = len(earlier) < 3 - slopes.exact or needs < min(earlier[:-1]) / 2
        able = slopes.inputs.sum() > FEW and not (slopes.full or slopes.noise or slopes.flat > 1)
        if pays and able and (guess := fit.guess(points.u)).std is not None:
            earlier.append(needs)
            worst = (points.g - guess.margin).abs().nan_to_num(0.0, 0.0).argmax(0, True)
            self.steppers.begin(slopes.gradient(points[worst], self.event.run.generator))

    def measure_noise(self, horizon: float) -> None:
        event, slopes = self.event, self.event.calls.slopes
        if slopes.noise is None and not event.run.labelled:
            known, seeds = event.known(), event.problem.inputs.seeds
            # Far out, a model may be erratic for other reasons.
            points = known[known.u.square().sum(1) < horizon**2 + 1.5 * event.dim][-5:]
            if len(points):
                self.steppers.begin(slopes.measure_noise(points, seeds, event.run.generator))
