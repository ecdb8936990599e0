"""Looks for what the surrogate would miss, and follows every call that contradicts it."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.estimators.surrogate import poles
from torchrel.estimators.surrogate.calls import Event
from torchrel.estimators.surrogate.candidates import Fit
from torchrel.niching.leads import PAST, Band, Lead
from torchrel.niching.slopes import FEW
from torchrel.niching.steppers import Ask, Stepper, Steps
from torchrel.niching.wide import filling, wide_points
from torchrel.numerics import draws
from torchrel.numerics.special import ndtr
from torchrel.sampling.points import Points

# So many points find a flat mode at the horizon with a chance of 99%.
_WIDE_POINTS = 44
# Each further mode, and each large fall in the estimate, starts the search again.
_MOST_SEARCHES, _LEADS_AT_ONCE, _MOST_LEADS = 4, 3, 24
# No more leads are taken up after so many calls with nothing new, or so many rounds of a search.
_PATIENCE, _LAST_LEAD = 60, 16
# The rounds of a search for which its leads wait, unless the surrogate is sharp.
_HEAD_START = 3
# Where the surrogate is poor, any margin under this may be near a mode.
_LOW = 0.6
# A rise on the way to each of so many failures parts a point from them.
_HILL, _NEIGHBOURS = 0.05, 6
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
        fit: The surrogate as it stands.
        failures: The true ones that bear it out. Without any, it can explain no call.
        tips: The likeliest failures that its leads reached, and that the surrogate had missed.
        masses: The probability that each may stand for.
        bands: Those of the tips that lie in one.
        modes: How many of those were of a new mode that matters.
        rough: Whether the surrogate was far out at the search's points.
        cut_short: Whether the budget has left such a failure unfollowed.
        sloped: Whether slopes have led to every one.
    """

    def __init__(self, event: Event, decisions: list[str], horizon: float) -> None:
        self.fit: Fit | None = None
        self.horizon, self.modes, self.sloped = horizon, 0, not event.run.labelled
        self.tips = self.failures = event.calls.u[:0]
        self.masses, self.bands = self.tips[:, 0], list[Band]()
        self.cut_short = self.rough = self._untraced = self._filled = self._informed = (
            self._flat
        ) = False
        self._event, self._slopes, self._decisions = event, event.calls.slopes, decisions
        self._generator, self._reached = event.run.generator, 0.0
        self._searches = self._began = self._spent = 0
        self._steppers: dict[Stepper[None], Lead | None] = {}
        self._asking: list[tuple[Stepper[None], Ask]] = []
        self._waiting, self._eager = Points(self.tips, self.tips[:, 0]), False
        self._starts, self._feet, self._needs_at_gradients = (
            self.tips,
            list[Tensor](),
            list[float](),
        )

    @property
    def open(self) -> bool:
        return bool(self._steppers)

    @property
    def warnings(self) -> tuple[str, ...]:
        # Strays are mostly poor extrapolation, but less often where a mode was hidden.
        untraced = (self._untraced or not self._reached) and self.modes > 0
        return (_NO_BUDGET,) * self.cut_short + (_UNTRACED,) * untraced

    @property
    def due(self) -> bool:
        """A plane a little further out is found nearly as often. A known mode hides less."""
        stale = (
            self.horizon > self._reached + 0.6
            or len(self.failures)
            and not (self._informed or self._filled)
        )
        return bool(stale) and self._searches < _MOST_SEARCHES

    def start(self) -> None:
        """Unless another event's starts now, whose points may then stand in for its own."""
        calls = self._event.calls
        start = calls.run.n_rounds, len(calls), self._event.setting.tolist()
        if start not in calls.searches:
            calls.searches.append(start)
            self._reached, self._informed = self.horizon, len(self.failures) > 0
            self._searches, self._began = self._searches + 1, calls.run.n_rounds
            self._untraced = False
            self._begin(self._search())

    def asks(self) -> list[Tensor]:
        """None, if the budget has no room for them all."""
        self._asking = [(s, s.ask) for s in self._steppers if s.ask is not None]
        if sum(len(ask.u) for _, ask in self._asking) > self._event.run.remaining > 0:
            self.cut_short |= any(self._steppers.values())
            self._steppers, self._asking, self._slopes.busy = {}, [], False
        return [ask.u for _, ask in self._asking]

    def kept(self, size: int) -> Tensor:
        """Which points of the round a surrogate should learn from. The asks come first."""
        own = [not ask.probe for _, ask in self._asking for _ in range(len(ask.u))]
        return torch.tensor(own + [True] * (size - len(own)), device=self.tips.device)

    def tell(self, points: Points) -> Points:
        """Returns the round's other points."""
        for stepper, ask in self._asking:
            self._spent += len(ask.u) * bool(self._steppers[stepper])
            stepper.tell(points[: len(ask.u)])
            points = points[len(ask.u) :]
        self._steppers = {s: lead for s, lead in self._steppers.items() if s.ask is not None}
        self._take_up()
        return points

    def follow(self, points: Points) -> None:
        """Take up a check's calls that are far too low. The next draws around its other misses."""
        self._queue(points[self._too_low(points, 4.0)])

    def pursue(self, *, now: bool) -> None:
        """Leads wait for a surrogate that is still learning, since it may yet explain them."""
        waited = self._event.run.n_rounds - self._began > _HEAD_START
        self._eager = now or (waited and len(self.failures) > 0)
        self._take_up()

    def find_direction(self, points: Points, needs: float) -> None:
        """Take a gradient where the surrogate is most wrong, for as long as that pays."""
        slopes, earlier, fit = self._slopes, self._needs_at_gradients, self.fit
        # One more adds nothing to a guide's many.
        if fit is None or len(fit.directions) > 30 + len(slopes.axes):
            return
        pays = len(earlier) < 3 - slopes.exact or needs < min(earlier[:-1]) / 2
        able = slopes.inputs.sum() > FEW and not (
            slopes.full or slopes.noise or self._flat or self.open
        )
        if pays and able and (guess := fit.guess(points.u)).std is not None:
            earlier.append(needs)
            errors = (points.g - guess.margin).abs().nan_to_num(0.0, 0.0)
            self._begin(self._differentiate(points[errors.argmax(0, True)]))

    def measure_noise(self) -> None:
        if self._slopes.noise is None and not self._event.run.labelled:
            points, seeds = self._event.known()[-5:], [*self._event.problem.inputs.seeds]
            self._begin(self._slopes.measure_noise(points, seeds, self._generator))

    @property
    def _noise(self) -> float:
        """The most that noise can explain."""
        return 3 * (self._slopes.noise or 0.0)

    def _begin(self, steps: Steps[None], lead: Lead | None = None) -> None:
        if (stepper := Stepper(steps)).ask is not None:
            self._steppers[stepper] = lead

    def _differentiate(self, point: Points) -> Steps[None]:
        self._flat = not (yield from self._slopes.gradient(point, self._generator)).any()

    def _search(self) -> Steps[None]:
        event, slopes, fit, horizon = self._event, self._slopes, self.fit, self.horizon
        known, margin = event.known(), _nothing if fit is None else fit.margin
        size = _WIDE_POINTS + _WIDE_POINTS // 2 * (self.modes > 0)
        if slopes.inputs.sum() <= FEW:
            size = min(8 + 16 * len(slopes.filled), _WIDE_POINTS + 12) // (1 + self._filled)
        # Other runs and events may have been out there. Their leads were judged by another limit.
        wide = event.calls.wide[(event.calls.settings == event.setting).all(1)]
        earlier = known[wide & ((known.u * slopes.inputs).abs().amax(1) > 0.8 * horizon)]
        earlier = earlier[: len(earlier) * (self._searches == 1)]
        stand_ins = int((earlier.g > 0.1).sum())
        size = self._affordable(max(size - stand_ins, size // 4))
        u = wide_points(size, horizon, slopes, margin, known.u[~known.failed], self._generator)
        # Much that can be too large can also be too small.
        mirrors = -1.1 * self.failures[:2] * (slopes.inputs.sum() > FEW)
        if not len(u := torch.cat([u, mirrors[mirrors.any(1)]])):  # it sees failure everywhere
            return
        points = yield Ask(u[: self._affordable(len(u))])
        event.calls.mark_wide(points.u)
        guessed = margin(points.u)
        errors = ((points.g - guessed) / guessed.clamp(min=1)).abs().nan_to_num(0.0, 0.0)
        poor = (
            (errors > 0.25 + self._noise) & (points.g.minimum(guessed) < 1)
        ).double().mean() > 0.1
        if fit and self._searches == 1 and stand_ins < size and event.run.remaining > 100:
            self._begin(poles.look(event, points, errors, self._found))
        points = Points.cat([points, earlier])
        suspect = self._too_low(points, 2.5) | self._unforeseen(points)
        self.rough |= bool(poor or suspect.any() or not known.failed.any())
        self._informed |= not self.rough
        self._eager &= not (poor and len(self.failures))
        self._queue(points[suspect | (poor & (points.g < _LOW))])
        if not self.rough:
            return
        if 0 < len(slopes.axes) <= FEW and not len(slopes.filled):
            yield from slopes.along_axes(points[errors.argmax(0, True)], self._generator)
        if (rank := len(axes := slopes.filled)) and not self._filled and stand_ins < 3 * size:
            # With no slope to follow, only more points can show a mode that is seldom hit.
            flat = len(known.g.unique()) < 0.7 * len(known)
            size = self._affordable((1 + flat) * min(16 * max(2, rank) * rank, 128))
            across = draws.normal(self._generator, size, event.dim)
            u = filling(size, horizon + 2, axes, self._generator, horizon - 2)
            points = yield Ask(u + across - across @ axes.T @ axes)
            event.calls.mark_wide(points.u)
            self._filled, self._eager = True, self._eager and not len(self.failures)
            self._queue(points[points.failed | ((points.g < _LOW) & (u.norm(dim=1) < horizon + 2))])

    def _too_low(self, points: Points, deviations: float) -> Tensor:
        """Which values cannot be put down to the surrogate's error."""
        if self.fit is None or (guess := self.fit.guess(points.u)).std is None:
            return torch.zeros_like(points.failed)
        std = self.fit.chances.doubt * guess.std.nan_to_num(torch.inf)
        falls, size = guess.margin - points.g, guess.margin.abs().clamp(min=0.3)
        low = (falls > size / 2) & (falls > deviations * std)
        low |= (falls > size / 5) & (falls > 6 * std)
        # Far out a surrogate is wrong everywhere, and only what stands out from that is news.
        low &= falls > 5 * falls.abs().nanmedian() * (len(points) > 10)
        return low & (guess.margin > -0.1)

    def _unforeseen(self, points: Points) -> Tensor:
        """Which are failures that the surrogate takes as clearly safe."""
        if self.fit is None:
            return points.failed
        guess = self.fit.guess(points.u)
        return points.failed & (
            (guess.score > 3 * self.fit.chances.doubt) | (guess.margin > 0.1 + self._noise)
        )

    def _unexplained(self, points: Points) -> Tensor:
        """Which the surrogate still misses, or sees parted from the known modes by a hill."""
        if self.fit is None or not len(self.failures):
            return torch.ones_like(points.failed)
        guess = self.fit.guess(points.u)
        parted = (
            _hills(self.fit, self.failures, points.u)
            > 1.1 * guess.margin.clamp(min=0) + _HILL + self._noise
        )
        low = guess.margin - points.g > guess.margin.clamp(min=0.3) / 3 + self._noise
        return parted | self._unforeseen(points) | (low & (guess.margin > 0))

    def _queue(self, suspects: Points) -> None:
        if len(suspects):
            self._waiting, self._spent = Points.cat([self._waiting, suspects]), 0
            self._take_up()

    def _take_up(self) -> None:
        """A gradient costs a call an input, so with many inputs few are followed at once."""
        run, inputs, waiting = self._event.run, self._event.calls.rank, self._waiting
        room = min(1 + 45 // max(inputs * (not self._slopes.exact), 1), _LEADS_AT_ONCE)
        if (
            not (self._eager and len(waiting))
            or (room := room - sum(map(bool, self._steppers.values()))) <= 0
        ):
            return
        # A tip stands for all that lies behind it or just in front, and a lead for its direction.
        fresh = self._unexplained(waiting) & ~self._beyond(waiting.u, 1.0).any(1)
        waiting = waiting[fresh & ~(normalize(waiting.u) @ normalize(self._starts).T > 0.9).any(1)]
        late = run.n_rounds - self._began > _LAST_LEAD and self._spent > 0
        if run.remaining <= 4 * (inputs + 6):
            self.cut_short |= bool(self._unforeseen(waiting).any())
        elif late or self._spent > _PATIENCE + inputs or len(self._starts) >= _MOST_LEADS:
            self._untraced |= bool(self._unforeseen(waiting).any())
        elif len(waiting):
            # Failures and low values take turns, since either may be of a mode that the other hides.
            order = waiting.u.norm(dim=1).where(waiting.failed, waiting.g)
            row = (order + 1e9 * (waiting.failed == len(self._starts) % 2)).argmin(0, True)
            self._waiting, self._starts = waiting, torch.cat([self._starts, waiting.u[row]])
            lead = self._lead_from(waiting[row])
            self._begin(self._follow(lead), lead)
            return self._take_up()
        self._waiting = waiting[:0]

    def _lead_from(self, start: Points) -> Lead:
        """The known modes are the tips', and the surrogate's if true failures bear it out."""
        fit, failures, sure = self.fit, self.failures, True

        def margin(u: Tensor) -> Tensor:
            own = _nothing(u)
            if fit is not None and len(failures):
                guess = fit.guess(u)
                std = (guess.margin / guess.score).nan_to_num()
                own = guess.margin - (2 * fit.chances.doubt * std).clamp(0, 0.08 + self._noise)
                own = own.maximum(_hills(fit, failures, u) - 2 * _HILL - self._noise)
            behind = (normalize(u) @ normalize(self.tips).T > 0.95) & self._beyond(u, 0.5)
            return own.masked_fill(behind.any(1), 0.0)

        if fit is not None and len(failures) and (guess := fit.guess(start.u)).std is not None:
            sure = bool(start.g.isinf() | (guess.score > 3 * fit.chances.doubt))
        return Lead(start, margin, self._slopes, self.horizon, self._generator, sure, self._feet)

    def _beyond(self, u: Tensor, slack: float) -> Tensor:
        return u @ normalize(self.tips).T > self.tips.norm(dim=1) - slack

    def _follow(self, lead: Lead) -> Steps[None]:
        if (tip := (yield from lead.follow())) is not None and not (
            self._noise and lead.margin(tip) <= 0
        ):
            self.sloped &= lead.sloped or bool(self._slopes.noise)
            apart = bool(lead.margin(torch.cat([tip, 1.15 * tip])).min() > 0)
            self._found(tip, apart=apart)
            place = len(self.tips) - 1
            if apart and tip.norm() < self.horizon + 2 and (band := (yield from lead.band())):
                self.bands.append(band)
                self.masses[place] = ndtr(-band.heights.abs()).diff().abs()[0]

    def _found(self, tip: Tensor, *, apart: bool = True) -> None:
        known = (torch.cosine_similarity(self.tips, tip) > 0.9).any()
        if tip.norm() < self.horizon + 2:
            self.tips = torch.cat([self.tips, tip])
            self.masses = torch.cat([self.masses, ndtr(-tip.norm(dim=1) / PAST)])
        if tip.norm() < 1.15 * self.horizon and apart and not known:
            self._decisions.append("Followed a call that the surrogate missed to a new mode.")
            self._reached, self._spent, self.modes = 0.0, 0, self.modes + 1

    def _affordable(self, size: int) -> int:
        return int(max(1, min(size, _BUDGET_SHARE * self._event.run.remaining)))


def _hills(fit: Fit, failures: Tensor, u: Tensor) -> Tensor:
    """The margin that each point must rise to, on a straight way to one of some failures."""
    ends = failures[torch.cdist(u, failures).argsort(1)[:, :_NEIGHBOURS]]
    ways = torch.stack([u[:, None].lerp(ends, share) for share in (0.15, 0.35, 0.6)], 2)
    return fit.margin(ways.flatten(0, 2)).view(ways.shape[:3]).amax(2).amin(1)


def _nothing(u: Tensor) -> Tensor:
    return u.new_ones(len(u))
