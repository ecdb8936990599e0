"""Looks for the failure modes that the surrogate would miss."""

import torch
from torch import Tensor

from torchrel.estimators.surrogate import poles
from torchrel.estimators.surrogate.calls import Event
from torchrel.estimators.surrogate.explanation import Explanation
from torchrel.estimators.surrogate.fit import Fit
from torchrel.estimators.surrogate.pursuit import Pursuit
from torchrel.niching.slopes import FEW
from torchrel.niching.steppers import Ask, Steppers, Steps
from torchrel.niching.wide import filling, wide_points
from torchrel.numerics import draws
from torchrel.sampling.points import Points

#: Until a first estimate, the search reaches out to a probability of about 1e-9.
FIRST_HORIZON = 6.5
# So many points find a flat mode at the horizon with a chance of 99%.
_WIDE_POINTS, _MOST_SEARCHES = 44, 4
# So many rounds into a search, a lead is taken up only straight after one that found something.
_LAST_LEAD = 16
# A surrogate is poor if it is this far out at a tenth of the points. Any margin under the second
# value may then be near a mode.
_POOR, _LOW = 0.25, 0.6
# The most of what is left of a budget that one round of the search may take.
_BUDGET_SHARE = 0.25
# Twice the first is the least share of pf that a search looks for. A warning allows for as much
# again as is known.
_UNSEEN, _LOST = 0.05, 0.35
# Shares of a search's points that failed unforeseen: enough to search again, and to warn.
_DOUBTFUL, _REFUTED = 0.15, 0.25
_UNTRACED = (
    "The search met a failure that it could not trace to any failure mode, so pf may be too low. "
    "Give the modes as a system, or compare nis."
)
_NO_BUDGET = (
    "The search met a failure that the surrogate had not foreseen, and the budget had no room to "
    "follow it, so pf may be far too low. Raise max_calls."
)


class Search:
    """One event's. Its ``steppers`` share each round.

    Attributes:
        horizon: The distance beyond which a flat mode would not matter.
        eager: Whether leads may be taken up.
        rough: Whether the surrogate has been far out at any of its points.
    """

    def __init__(self, event: Event, decisions: list[str]) -> None:
        self._event, self._slopes, self.steppers = event, event.calls.slopes, Steppers()
        self.pursuit = Pursuit(event, self.steppers, decisions)
        self.horizon = FIRST_HORIZON
        self._searches, self._modes, self._began = 0, 0, event.run.n_rounds
        self._reached, self._surprises, self._few = 0.0, 0.0, event.calls.rank <= FEW
        self.rough = self.eager = self._filled = self._informed = False
        self._foretold = self._descended = self._retried = self._unsent = False

    @property
    def explanation(self) -> Explanation:
        return self.pursuit.explanation

    @property
    def due(self) -> bool:
        """A plane a little further out is found nearly as often. A known mode hides less.

        A search avoids what its surrogate takes as failing, so true failures must bear that out.
        """
        blind = self.explanation.informed and not (self._informed or self._filled)
        stale = self.horizon > self._reached + 0.6 or self.pursuit.modes > self._modes
        return (stale or blind) and self._searches < _MOST_SEARCHES

    def wants_retrial(self) -> bool:
        """At the end, in place of a doubt. A surrogate is cleared by foretelling new points."""
        room = self._searches < _MOST_SEARCHES and not self._retried
        return room and self.explanation.informed and (self._surprises > _DOUBTFUL or self.untraced)

    @property
    def untraced(self) -> bool:
        pursuit = self.pursuit
        return pursuit.modes > self._modes or self._surprises > _REFUTED or pursuit.untraced

    @property
    def warnings(self) -> tuple[str, ...]:
        return (_NO_BUDGET,) * self.pursuit.unaffordable + (_UNTRACED,) * self.untraced

    @property
    def unseen(self) -> float:
        """A CoV for what it may have missed. Where modes have been hidden, smaller ones may be."""
        hidden = self.pursuit.modes > 0 and not self._foretold
        return max(
            _UNSEEN * hidden,
            self._surprises * (self._surprises > _DOUBTFUL),
            _LOST * bool(self.warnings),
        )

    def believe(self, fit: Fit | None, failures: Tensor) -> None:
        """A surrogate that has foretold a search is borne out by every failure that it sees."""
        known = self._event.known()
        others = known.u[known.failed & known.g.isfinite()][-1000:]
        failures = torch.cat([failures, others]) if self._foretold and len(failures) else failures
        self.pursuit.explanation = Explanation(fit, failures, others, 3 * (self._slopes.noise or 0))

    def start(self, *, informed: bool) -> None:
        """Unless another event's starts now, whose points may then stand in for its own."""
        calls, self._retried = self._event.calls, self._retried or not self.due
        start = calls.run.n_rounds, len(calls), self._event.setting.tolist()
        if start not in calls.searches:
            calls.searches.append(start)
            self._reached, self._modes = self.horizon, self.pursuit.modes
            self._searches, self._began = self._searches + 1, calls.run.n_rounds
            self._informed = informed
            self.steppers.begin(self._search())

    def asks(self, room: float) -> list[Tensor]:
        """None, if the budget has no ``room`` for them all."""
        if self.eager and self.age:
            self.pursuit.take_up(self.horizon, late=self.age > _LAST_LEAD)
        if sum(map(len, self.steppers.asks())) > room and self._event.run.remaining > 0:
            self.pursuit.cut_short |= self.pursuit.running > 0
            if self._unsent:  # so it is due again
                self._reached, self._searches, self._unsent = 0.0, self._searches - 1, False
            self.steppers.clear()
            self.pursuit.running = 0
        return self.steppers.asks()

    def follow(self, points: Points) -> None:
        """Take up a check's calls that are far too low. The next draws around its other misses."""
        self.pursuit.queue(points[self.explanation.too_low(points, 4.0)])

    @property
    def age(self) -> int:
        """The rounds since the latest one started."""
        return self._event.run.n_rounds - self._began

    def _search(self) -> Steps[None]:
        event, said = self._event, self.explanation
        known, earlier = event.known(), self._earlier()
        stand_ins, size = int((earlier.g > 0.1).sum()), self._size()
        size = self._affordable(max(size - stand_ins, size // 4))
        safe, generator = known.u[~known.failed], event.run.generator
        u = wide_points(size, self.horizon, self._slopes, said.guess, safe, generator)
        # Much that can be too large can also be too small.
        if not len(u := torch.cat([u, -1.1 * said.failures[: 0 if self._few else 2]])):
            return
        self._unsent = True
        points = yield Ask(u[: self._affordable(len(u))])
        self._unsent = False
        event.calls.mark_wide(points.u)
        guessed = said.guess(points.u)
        errors = ((points.g - guessed) / guessed.clamp(min=1)).abs().nan_to_num(0.0, 0.0)
        wrong = (errors > _POOR + said.noise) & (points.g.minimum(guessed) < 1)
        poor = bool(wrong.double().mean() > 0.1)
        if said.fit and stand_ins < size:
            self._look_for_a_pole(points, errors, blurred=poor or not self._informed)
        self._judge(said, every := Points.cat([points, earlier]), poor=poor)
        if not self._few:
            self._descend(said, every)
        if self.rough and not self._filled and stand_ins < 3 * size:
            yield from self._fill(points[errors.argmax(0, True)])

    def _size(self) -> int:
        if self._few:
            return min(8 + 16 * len(self._slopes.filled), _WIDE_POINTS + 12) // (1 + self._filled)
        return _WIDE_POINTS + _WIDE_POINTS // 2 * (self._modes > 0)

    def _earlier(self) -> Points:
        """The wide points of other runs and events. Their leads were judged by another limit."""
        calls, known = self._event.calls, self._event.known()
        wide = calls.wide[(calls.settings == self._event.setting).all(1)]
        far = (known.u * self._slopes.inputs).abs().amax(1) > 0.8 * self.horizon
        return known[wide & far & (self._searches == 1)]

    def _look_for_a_pole(self, points: Points, errors: Tensor, *, blurred: bool) -> None:
        """A blurred surrogate's errors may hide a pole's, so a sharp one's get a look as well."""
        event, looks = self._event, self._event.calls.looks
        if (event.part not in looks or looks[event.part] > blurred) and event.run.remaining > 100:
            looks[event.part] = blurred
            self.steppers.begin(poles.look(event, points, errors, self.pursuit.found))

    def _judge(self, said: Explanation, points: Points, *, poor: bool) -> None:
        """The surrogate as it was before it saw the points. Those that contradict it are queued."""
        suspect = said.too_low(points, 2.5) | (unforeseen := said.unforeseen(points))
        self._surprises = int(unforeseen.sum()) / max(len(points), _WIDE_POINTS)
        self._foretold = not (poor or suspect.any())
        sighted = self._event.known().failed.any()
        self.rough |= not (self._foretold and sighted)
        self.eager &= not (poor and said.informed)
        self.believe(said.fit, said.failures)
        # Even a good surrogate smooths the bottom of a V over, where a thin band may lie.
        thin = len(self._slopes.filled) > 0 or not sighted
        self.pursuit.queue(points[suspect | self._low(points, _LOW if poor else _LOW / 4 * thin)])

    def _descend(self, said: Explanation, points: Points) -> None:
        """Leads that no surrogate may explain away."""
        if self._modes and not (self._descended or self._event.run.labelled):
            # Spread hides an island. The margin is most its own at the medians, or opposite a mode.
            known = self._event.known()
            medians = known[known.u.norm(dim=1).argmin(0, True)]
            opposite = points[(points.u @ self.pursuit.tips.T).amax(1).argmin(0, True)]
            self.pursuit.descend(Points.cat([medians, opposite]), self.horizon)
            self._descended = True
        elif self._surprises > _REFUTED:
            # A surrogate can learn the very spots of such failures, and so seem to explain them.
            points = points[said.unforeseen(points)]
            deepest = (points.g - said.guess(points.u)).nan_to_num(0.0).argmin(0, True)
            self.pursuit.descend(points[deepest], self.horizon)

    def _fill(self, worst: Points) -> Steps[None]:
        """Points all over a space of few inputs, or of the few directions that matter."""
        event, slopes, generator = self._event, self._slopes, self._event.run.generator
        if 0 < len(slopes.axes) <= FEW and not len(slopes.filled):
            yield from slopes.along_axes(worst, generator)
        if not (rank := len(axes := slopes.filled)):
            return
        # With no slope to follow, only more points can show a mode that is seldom hit.
        flat = len((g := event.known().g).unique()) < 0.7 * len(g)
        size = self._affordable((1 + flat) * min(16 * max(2, rank) * rank, 128))
        across = draws.normal(generator, size, event.dim)
        u = filling(size, self.horizon + 2, axes, generator, self.horizon - 2)
        points = yield Ask(u + across - across @ axes.T @ axes)
        event.calls.mark_wide(points.u)
        self._filled, self.eager = True, self.eager and not self.explanation.informed
        near = u.norm(dim=1) < self.horizon + 2
        self.pursuit.queue(points[points.failed | (near & self._low(points, _LOW))])

    def _low(self, points: Points, level: float) -> Tensor:
        return (points.failed if self._event.run.labelled else points.g < level) & (level > 0)

    def _affordable(self, size: int) -> int:
        return int(max(1, min(size, _BUDGET_SHARE * self._event.run.remaining)))
