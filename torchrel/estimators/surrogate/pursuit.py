"""Follows the calls that a surrogate cannot explain, a few at a time, and keeps what they show."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.estimators.surrogate.calls import Event
from torchrel.estimators.surrogate.explanation import Explanation
from torchrel.niching.leads import PAST, Band, Lead
from torchrel.niching.steppers import Steppers, Steps
from torchrel.numerics.special import ndtr
from torchrel.sampling.points import Points

_AT_ONCE, _MOST_LEADS = 3, 24
# No more leads are taken up after so many calls with nothing new, besides one for each input.
_PATIENCE = 60


class Pursuit:
    """One event's.

    Attributes:
        explanation: The latest.
        tips: The likeliest failures that its leads reached.
        masses: The probability that each may stand for.
        bands: Those of the tips that lie in one.
        modes: How many were of a new mode that matters.
        strays: Failures that it has not traced to any.
        cut_short: Whether the budget has left a failure unfollowed.
        sloped: Whether slopes have led to every tip.
    """

    def __init__(self, event: Event, steppers: Steppers, decisions: list[str]) -> None:
        self._event, self._steppers, self._decisions = event, steppers, decisions
        self.tips = event.calls.u[:0]
        self.strays = self._waiting = self._starts = Points(self.tips, self.tips[:, 0])
        self.masses, self.bands, self._feet = self.tips[:, 0], list[Band](), list[Tensor]()
        self.modes = self.running = self._spent = 0
        self.explanation = Explanation(None, self.tips, self.tips)
        self.cut_short, self.sloped = False, not event.run.labelled

    def queue(self, suspects: Points) -> None:
        if len(suspects):
            self._waiting, self._spent = Points.cat([self._waiting, suspects]), 0

    def descend(self, starts: Points, horizon: float) -> None:
        """From these points, whatever the surrogate says of them."""
        for row in range(len(starts) * (not self._poor)):
            self.running += 1
            self._steppers.begin(self._follow(starts[row : row + 1], self.explanation, horizon))

    def take_up(self, horizon: float, *, late: bool) -> None:
        """A gradient costs a call an input, so with many inputs few are followed at once."""
        calls, waiting, explanation = self._event.calls, self._waiting, self.explanation
        room = _AT_ONCE if calls.slopes.exact else min(1 + 45 // max(calls.rank, 1), _AT_ONCE)
        if self.running >= room or not len(waiting):
            return
        waiting = waiting[explanation.unexplained(waiting)]
        # A tip stands for all that lies behind it or just in front, and a lead for its direction.
        while len(waiting := waiting[~self._taken(waiting)]) and self.running < room:
            spent = self._spent > (0 if late else _PATIENCE + calls.rank)
            if poor := self._poor:
                self.cut_short |= bool(waiting.failed.any())
            if poor or spent or len(self._starts) >= _MOST_LEADS:
                # Far failures are mostly poor extrapolation, unless some mode has been hidden.
                near = waiting.u.norm(dim=1) < horizon + 1
                self._stray(waiting[waiting.failed & (near | (self.modes > 0))])
                waiting = waiting[:0]
                break
            # Failures and low values take turns, since either kind of mode may hide the other.
            order = waiting.u.norm(dim=1).where(waiting.failed, waiting.g)
            turn = waiting.failed == len(self._starts) % 2
            start, waiting = _split(waiting, (order + 1e9 * turn).argmin(0, True))
            self._starts, self.running = Points.cat([self._starts, start]), self.running + 1
            self._steppers.begin(self._follow(start, explanation, horizon))
        self._waiting = waiting

    def found(self, tip: Tensor, *, new: bool = True) -> None:
        if new and not (torch.cosine_similarity(self.tips, tip) > 0.9).any():
            self._decisions.append("Followed a call that the surrogate missed to a new mode.")
            self.modes, self._spent = self.modes + 1, 0
        self.tips = torch.cat([self.tips, tip])
        self.masses = torch.cat([self.masses, ndtr(-tip.norm(dim=1) / PAST)])

    def _follow(self, start: Points, explanation: Explanation, horizon: float) -> Steps[None]:
        def margin(u: Tensor) -> Tensor:
            behind = (normalize(u) @ normalize(self.tips).T > 0.95) & self._beyond(u, 0.5)
            # One that has since learnt from the lead could take its very points for a known mode.
            known = explanation if explanation.informed else self.explanation
            return known.margin(u).masked_fill(behind.any(1), 0.0)

        slopes, generator = self._event.calls.slopes, self._event.run.generator
        if self._event.run.labelled:  # a label has no slope to pay for
            start = Points(start.u, start.g.masked_fill(start.failed, -torch.inf))
        feet = self._feet if self.sloped else []  # slopes that mislead are alike for any mode
        lead = Lead(start, margin, slopes, horizon, generator, explanation.rules_out(start), feet)
        tip = yield from lead.follow()
        self._spent += lead.calls
        if tip is None:
            if lead.best.failed and not lead.remote and (self.modes or lead.sure):
                self._stray(lead.best)
        elif not self.explanation.lucky(tip):
            self.sloped &= lead.sloped or bool(explanation.noise)
            apart, place = margin(torch.cat([tip, 1.15 * tip])).min() > 0, len(self.tips)
            if tip.norm() >= horizon + 2:
                self._stray(lead.best)
            else:
                self.found(tip, new=bool(apart and tip.norm() < 1.1 * horizon))
                if apart and (band := (yield from lead.band())):
                    self.bands.append(band)
                    self.masses[place] = ndtr(-band.heights.abs()).diff().abs()[0]
        self.running -= 1

    @property
    def unaffordable(self) -> bool:
        """Whether the budget has left a failure unfollowed, or is about to."""
        unmet = self.running > 0 or self.explanation.unforeseen(self._waiting).any()
        return self.cut_short or bool(self._poor and unmet)

    @property
    def _poor(self) -> bool:
        return self._event.run.remaining <= 4 * (self._event.calls.rank + 6)

    def _stray(self, points: Points) -> None:
        self.strays = Points.cat([self.strays, points])

    @property
    def untraced(self) -> bool:
        """Whether a stray is still of no mode that the surrogate or a tip knows."""
        strays = self.strays[~self._beyond(self.strays.u, 1.0).any(1)]
        return bool(self.explanation.unexplained(strays).any())

    def _taken(self, points: Points) -> Tensor:
        """A lead from a safe point may have come to nothing, so it stands for no failure."""
        alike = normalize(points.u) @ normalize(self._starts.u).T > 0.9
        alike &= self._starts.failed | ~points.failed[:, None]
        return self._beyond(points.u, 1.0).any(1) | alike.any(1)

    def _beyond(self, u: Tensor, slack: float) -> Tensor:
        return (u @ normalize(self.tips).T).gt(self.tips.norm(dim=1) - slack)


def _split(points: Points, row: Tensor) -> tuple[Points, Points]:
    return points[row], points[torch.arange(len(points), device=row.device) != row]
