"""Looks for what the surrogate would miss, and follows every call that contradicts it."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.estimators.surrogate import poles
from torchrel.estimators.surrogate.calls import Event
from torchrel.estimators.surrogate.candidates import Fit
from torchrel.niching.leads import Lead, local_minima
from torchrel.niching.slopes import FEW
from torchrel.niching.steppers import Ask, Stepper, Steps
from torchrel.niching.wide import filling, wide_points
from torchrel.numerics import draws
from torchrel.sampling.points import Margin, Points

# So many points find a flat mode at the horizon with a chance of 99%.
_WIDE_POINTS = 44
# Each further mode, and each large fall in the estimate, starts the search again.
_MOST_SEARCHES, _LEADS_A_SEARCH, _MOST_LEADS = 4, 3, 16
# So many rounds into a search, no more of its leads are taken up.
_LAST_LEAD = 16
# The most of what is left of a budget that one round of the search may take.
_BUDGET_SHARE = 0.25
_UNTRACED = (
    "The model has several failure modes, and the search met a failure that it could not trace to "
    "any, so pf may be too low. Give the modes as a system, or compare nis."
)
_NO_BUDGET = (
    "The search met a failure that the surrogate had not foreseen, and the budget had no room to "
    "follow it, so pf may be far too low. Raise max_calls."
)


class Search:
    """One event's. Its steppers share each round.

    Attributes:
        tips: The likeliest failures that its leads reached, and that the surrogate had missed.
        modes: How many of those were of a new mode that matters.
        cut_short: Whether the budget has left such a failure unfollowed.
        sloped: Whether slopes have led to every one.
    """

    def __init__(self, event: Event, decisions: list[str]) -> None:
        self.tips, self.modes = event.calls.u[:0], 0
        self._event, self._slopes, self._decisions = event, event.calls.slopes, decisions
        self._generator, self._steppers = event.run.generator, list[Stepper[None]]()
        self._reached, self._calls_then, self._searches, self._leads = 0.0, 0, 0, 0
        self._unreviewed, self._starts = [Points(self.tips, self.tips[:, 0])], self.tips[:, 0]
        self.cut_short = self._rough = False
        self._asking: list[tuple[Stepper[None], Ask]] = []
        self._filled, self._began, self.sloped = False, 0, not event.run.labelled
        self._untraced, self._needs_at_gradients = False, list[float]()

    @property
    def open(self) -> bool:
        return bool(self._steppers)

    @property
    def warnings(self) -> tuple[str, ...]:
        # Strays are mostly poor extrapolation, but less often where a mode was hidden.
        untraced = (self._untraced or not self._reached) and self.modes > 0
        return (_NO_BUDGET,) * self.cut_short + (_UNTRACED,) * untraced

    def due(self, horizon: float, *, rough: bool) -> bool:
        """A plane a little further out is found nearly as often. A sharper surrogate hides less."""
        stale = horizon > self._reached + 0.6 or len(self._event.calls) > 8 * self._calls_then + 300
        self._rough = rough
        stale |= (
            rough and not self._filled and self._searches == 1 and self._event.calls.rank <= FEW
        )
        return stale and self._searches < _MOST_SEARCHES

    def start(self, fit: Fit | None, horizon: float) -> None:
        """Unless another event's starts now, whose points may then stand in for its own."""
        calls = self._event.calls
        start = calls.run.n_rounds, len(calls), self._event.setting.tolist()
        if start in calls.searches:
            return
        calls.searches.append(start)
        self._reached, self._calls_then = horizon, len(self._event.calls)
        self._searches, self._untraced, self._began = self._searches + 1, False, calls.run.n_rounds
        self._begin(self._search(fit, horizon))

    def asks(self) -> list[Tensor]:
        self._asking = [(s, s.ask) for s in self._steppers if s.ask is not None]
        return [ask.u for _, ask in self._asking]

    def kept(self, size: int) -> Tensor:
        """Which points of the round a surrogate should learn from. The asks come first."""
        own = [not ask.probe for _, ask in self._asking for _ in range(len(ask.u))]
        return torch.tensor(own + [True] * (size - len(own)), device=self.tips.device)

    def tell(self, points: Points) -> Points:
        """Returns the round's other points."""
        for stepper, ask in self._asking:
            stepper.tell(points[: len(ask.u)])
            points = points[len(ask.u) :]
        self._steppers = [stepper for stepper in self._steppers if stepper.ask is not None]
        return points

    def drop_unaffordable(self) -> None:
        if sum(map(len, self.asks())) > self._event.run.remaining > 0:
            self.cut_short |= self._leads > 0
            self._steppers, self._slopes.busy = [], False

    def follow(self, points: Points, fit: Fit | None, horizon: float, *, weighed: bool) -> bool:
        """Take up the calls that are too low to be put down to the surrogate's error, if any are.

        A failure that a check has ``weighed`` needs no lead, since the next draws around it.
        """
        suspect, order = points.failed & (not weighed), points.u.norm(dim=1)
        if fit is not None:
            guess, doubt = fit.guess(points.u), fit.chances.doubt
            std = torch.inf if guess.std is None else doubt * guess.std.nan_to_num(torch.inf)
            falls, size = guess.margin - points.g, guess.margin.abs().clamp(min=0.3)
            suspect &= (guess.score > 3 * doubt) | (guess.margin > 0.1)
            low = (falls > size / 2) & (falls > (4 if weighed else 2.5) * std)
            low |= (falls > size / 5) & (falls > 6 * std)
            # Far out a surrogate is wrong everywhere, and only what stands out from that is news.
            low &= falls > 5 * falls.abs().nanmedian() * (len(points) > 10)
            suspect |= low & (guess.margin > -0.1)
            order = order if guess.std is None else -(falls / size).nan_to_num(0.0)
        self._take_up(points[suspect][order[suspect].argsort(stable=True)], fit, horizon)
        return bool(suspect.any())

    def review(self, fit: Fit, horizon: float) -> None:
        """Once a search: take up its calls that the surrogate has learnt from and still misses."""
        tried, self._unreviewed = Points.cat(self._unreviewed), self._unreviewed[:1]
        if len(tried):
            self.follow(tried, fit, horizon, weighed=True)

    def find_direction(self, points: Points, fit: Fit, needs: float) -> None:
        """Take a gradient where the surrogate is most wrong, for as long as that pays."""
        slopes, earlier = self._slopes, self._needs_at_gradients
        if len(fit.directions) > 30 + len(slopes.axes):  # one more adds nothing to a guide's many
            return
        pays = len(earlier) < 3 - slopes.exact or needs < min(earlier[:-1]) / 2
        if (
            pays
            and slopes.inputs.sum() > FEW
            and not (slopes.full or slopes.noisy > 0 or self.open)
        ):
            errors = (points.g - fit.margin(points.u)).abs().nan_to_num(0.0, 0.0)
            if fit.guess(points.u[:1]).std is not None:
                earlier.append(needs)
                self._begin(self._differentiate(points[errors.argmax(0, True)]))

    def _begin(self, steps: Steps[None]) -> None:
        if (stepper := Stepper(steps)).ask is not None:
            self._steppers.append(stepper)

    def _differentiate(self, point: Points) -> Steps[None]:
        yield from self._slopes.gradient(point, self._generator)

    def _search(self, fit: Fit | None, horizon: float) -> Steps[None]:
        slopes, known, margin = self._slopes, self._event.known(), _margin_of(fit)
        size = _WIDE_POINTS + _WIDE_POINTS // 2 * (self.modes > 0)
        if slopes.inputs.sum() <= FEW:
            size = min(8 + 16 * len(slopes.filled), _WIDE_POINTS + 12) // (1 + self._filled)
        # Other runs and events may have been out there. Their leads were judged by another limit.
        wide = self._event.calls.wide[(self._event.calls.settings == self._event.setting).all(1)]
        earlier = known[wide & ((known.u * slopes.inputs).abs().amax(1) > 0.8 * horizon)]
        self._unreviewed.append(earlier)
        stand_ins = int((earlier.g > 0.1).sum()) if self._searches == 1 else 0
        size = self._affordable(max(size - stand_ins, size // 4))
        u = wide_points(size, horizon, slopes, margin, known.u[~known.failed], self._generator)
        if not len(u):  # the surrogate sees failure everywhere
            return
        points = yield Ask(u[: self._affordable(len(u))])
        self._unreviewed.append(points)
        self._event.calls.mark_wide(points.u)
        errors = ((points.g - margin(points.u)) / margin(points.u).clamp(min=1)).abs()
        errors = errors.nan_to_num(0.0, 0.0)
        rough = self.follow(points, fit, horizon, weighed=False) or not known.failed.any()
        if (
            fit is not None
            and self._searches == 1
            and stand_ins < size
            and self._event.run.remaining > 100
        ):
            self._begin(poles.look(self._event, points, errors, self._found))
        if not (rough or self._rough or (errors > 0.25).double().mean() > 0.1):
            return
        if 0 < len(slopes.axes) <= FEW and not len(slopes.filled):
            yield from slopes.along_axes(points[errors.argmax(0, True)], self._generator)
        if (rank := len(axes := slopes.filled)) and not self._filled and stand_ins < 3 * size:
            # With no slope to follow, only more points can show a mode that is seldom hit.
            flat = len(known.g.unique()) < 0.7 * len(known)
            size = self._affordable((1 + flat) * min(16 * max(2, rank) * rank, 128))
            self._filled = True
            across = draws.normal(self._generator, size, self._event.dim)
            u = filling(size, horizon + 2, axes, self._generator, horizon - 2)
            points = yield Ask(u + across - across @ axes.T @ axes)
            self._event.calls.mark_wide(points.u)
            self.follow(points[points.failed], fit, horizon, weighed=False)
        if fit is not None and not self._event.run.labelled:
            axes = slopes.every if slopes.inputs.sum() <= 10 else slopes.axes
            self._take_up(local_minima(self._event.known(), axes, margin, horizon), fit, horizon)

    def _take_up(self, suspects: Points, fit: Fit | None, horizon: float) -> None:
        """A gradient costs a call an input, so with many inputs few are followed at once."""
        inputs, directions = self._event.calls.rank, normalize(suspects.u)
        room = (
            _LEADS_A_SEARCH
            if self._slopes.exact
            else min(1 + 90 // max(inputs, 1), _LEADS_A_SEARCH)
        )
        room = min(room - max(len(self._steppers) - 1, 0), _MOST_LEADS - self._leads)
        # Of those that lie one way the first stands for the rest, and a tip for all behind it.
        fresh = ~((directions @ directions.T).tril(-1) > 0.8).any(1)
        fresh &= ~(suspects.u @ self.tips.T > 0.85 * self.tips.square().sum(1)).any(1)
        suspects = suspects[fresh & ~torch.isin(suspects.u[:, 0], self._starts)]
        if self._event.run.remaining <= 4 * (inputs + 6):
            self.cut_short, room = self.cut_short or bool(suspects.failed.any()), 0
        for row in range(min(len(suspects), room)):
            self._leads += 1
            self._starts = torch.cat([self._starts, suspects.u[row, :1]])
            self._begin(self._lead(suspects[row : row + 1], suspects[room:], fit, horizon))
        self._untraced |= room <= 0 and bool(suspects.failed.any()) and not self._steppers[1:]

    def _lead(self, start: Points, waiting: Points, fit: Fit | None, horizon: float) -> Steps[None]:
        """If it finds something, those that were ``waiting`` are worth following too."""
        margin, sure = _margin_of(fit), bool(start.g.isinf())
        if fit is None or (guess := fit.guess(start.u)).std is None:
            sure = True
        else:
            sure |= bool(guess.score > 3 * fit.chances.doubt)
        lead = Lead(start, margin, self._slopes, horizon, self._generator, sure)
        tip = yield from lead.follow()
        self.sloped &= tip is None or lead.sloped or self._slopes.noisy > 0
        if tip is not None and margin(tip) > 0:
            self._found(tip, horizon, apart=bool(margin(1.15 * tip) > 0))
            if self.modes and self._event.run.n_rounds - self._began < _LAST_LEAD:
                self._take_up(waiting, fit, horizon)

    def _found(self, tip: Tensor, horizon: float = torch.inf, *, apart: bool = True) -> None:
        known = (torch.cosine_similarity(self.tips, tip) > 0.9).any()
        if tip.norm() < horizon + 2:
            self.tips = torch.cat([self.tips, tip])
        if tip.norm() < 1.15 * horizon and apart and not known:
            self._decisions.append("Followed a call that the surrogate missed to a new mode.")
            self._reached, self.modes = 0.0, self.modes + 1

    def _affordable(self, size: int) -> int:
        return int(max(1, min(size, _BUDGET_SHARE * self._event.run.remaining)))


def _margin_of(fit: Fit | None) -> Margin:
    return (lambda u: u.new_ones(len(u))) if fit is None else fit.margin
