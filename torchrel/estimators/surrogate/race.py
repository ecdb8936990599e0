"""Judges the candidates by how they guessed the latest checks before they saw them."""

import math
from dataclasses import dataclass, field, replace
from statistics import geometric_mean

import numpy as np
from torch import Tensor

from torchrel.estimators.surrogate.calls import Event
from torchrel.estimators.surrogate.chances import RESTRAINTS, Chances, Trial
from torchrel.estimators.surrogate.fit import HARMLESS, Candidate, Fit
from torchrel.estimators.surrogate.plan import Weighed
from torchrel.sampling.points import Points

# As shares of the margin's size: a median error that shows a close guess, and the values that are
# near enough to count in full.
_CLOSE, _NEAR = 0.03, 0.3
# A candidate that would need this many times the leader's calls waits until the calls have doubled.
# Of the others, so many are refitted each round.
_OUTCLASSED, _RIVALS = 4.0, 2
# A change of leader rests on few calls, so it must save this share of them.
_CLEAR_GAIN = 0.3
# A leader whose plan was of no use counts as so many times worse, and is slowly forgiven.
_RELAPSE, _FORGIVEN = 3.0, 0.7
# No candidate can do much better than errors of so many times the solver's noise.
_NOISE_ALONE = 2.0
# The weights of a candidate's last checks, and the loss that so few calls cannot rule out.
_MEMORY, _UNSHOWN = (0.2, 0.5, 1.0), 2.0


@dataclass(eq=False)
class Entrant:
    """``cost`` goes as the calls that it would need, on a scale that the latest checks set."""

    candidate: Candidate
    fit: Fit | None = None
    trials: list[Trial] = field(default_factory=list)
    cost: float = math.inf
    penalty: float = 1.0
    close: bool = False
    fitted_at: int = 0

    def refit(self, event: Event, horizon: float) -> bool:
        if (fit := self.candidate.fit(event, horizon)) is not None:
            self.fit = replace(fit, chances=Chances.after(self.trials[-8:]))
            self.fitted_at = len(event.calls)
        return fit is not None

    def judge(self, points: Points, masses: Tensor, pool: Weighed) -> float:
        """Returns the size of its errors near the limit state, or NaN if it guesses no values.

        The best check costs the square of the integral of ``sqrt(p (1 - p))``. The root of the
        odds against a label has twice that mean if p is right, and more if not.
        """
        assert self.fit is not None
        (margin, score), errors = self.fit.guess(points.u)[:2], self.fit.errors(points)
        self.trials.append(Trial(score, errors, points.failed, masses))
        chances, trials = Chances.after(self.trials[-8:]), self.trials[-len(_MEMORY) :]
        shown = min(
            np.average([_loss(t, held) for t in trials], weights=_MEMORY[-len(trials) :])
            for held in (replace(chances, restraint=i) for i in range(len(RESTRAINTS)))
        )
        free = replace(chances, restraint=1)(self.fit.guess(pool.u).score)
        doubt = float(pool.masses @ (free * (1 - free)).sqrt())
        self.cost = (float(shown) + doubt + _UNSHOWN / sum(len(t.scores) for t in trials)) ** 2
        sizes = (points.g - margin).abs() / (1 + (points.g / _NEAR).abs())
        return HARMLESS + float(sizes.where(errors.isfinite(), math.nan).clamp(max=1).nanmean())


def _loss(trial: Trial, of_scores: Chances) -> float:
    chances = of_scores(trial.scores)
    wrong = (1 - chances).where(trial.failed, chances)
    losses = (chances * (1 - chances)).sqrt() / 2 + (wrong / (1.01 - wrong)).sqrt() / 4
    return float(trial.masses @ losses)


class Race:
    """The candidates for one event. The first that can be fitted leads until another beats it.

    Attributes:
        close: Whether the leader guessed the last check's values to a few percent of the margin.
    """

    def __init__(self, event: Event, candidates: list[Candidate], decisions: list[str]) -> None:
        self._event, self._entrants = event, [Entrant(candidate) for candidate in candidates]
        self._decisions, self._running, self.close = decisions, list[Entrant](), False

        self._error, self._noisy, self._first = math.inf, event.calls.noisy, self._entrants[:1]

    def leader(self, horizon: float) -> Fit | None:
        """Refitted to all the calls."""
        last, event = self._running[:1], self._event
        if event.calls.noisy > self._noisy:  # the first had taken noise for signal
            self.restore_first()
            self._noisy = True
        leader = next((one for one in self._entrants if one.refit(event, horizon)), None)
        self._running = [] if leader is None else [leader]
        if leader is None:
            return None
        if last != [leader]:
            calls, name = event.run.n_calls, leader.candidate.name
            self._decisions.append(f"From call {calls}, the surrogate was {name}.")
        return leader.fit

    def restore_first(self) -> None:
        """For when the checks that unseated it have turned out to mislead."""
        self._entrants.sort(key=lambda entrant: entrant not in self._first)

    def challenge(self, horizon: float) -> None:
        """Refit the others that may do better, so that the next check judges them too."""
        if self._running and self._error < _NOISE_ALONE * (self._event.calls.slopes.noise or 0):
            return
        others = [entrant for entrant in self._entrants if entrant not in self._running]
        rivals = [entrant for entrant in others if entrant.close][:_RIVALS]
        for entrant in others:
            if entrant in rivals or len(self._event.calls) > 2 * entrant.fitted_at:
                entrant.trials = entrant.trials if entrant.close else []
                self._running += [entrant] * entrant.refit(self._event, horizon)

    def reopen(self) -> None:
        """A new mode or direction gives every candidate another chance."""
        for entrant in self._entrants:
            entrant.fitted_at = 0
            entrant.close &= entrant in self._running

    def judge(self, points: Points, masses: Tensor, pool: Weighed, *, relapsed: bool) -> None:
        """A check shows only the doubts where it went. The ``pool`` has the rest."""
        if not self._running:
            return
        # No call counts for much more than a failure does.
        usual = masses[points.failed] if points.failed.sum() > 1 else masses
        leader, masses = self._running[0], masses.clamp(max=3 * usual.median())
        assert leader.fit is not None
        self.close = bool((leader.fit.margin(points.u) - points.g).abs().median() < _CLOSE)
        astray = points.failed.sum() < 2 and not self.close
        errors = {one: one.judge(points, masses / masses.sum(), pool) for one in self._running}
        # Labels far from the limit state flatter any surrogate, and values do not.
        self._error = errors[leader]
        typical = geometric_mean([error for error in errors.values() if error > 0] or [1])
        for entrant, error in errors.items():
            entrant.penalty **= _FORGIVEN
            entrant.penalty *= _RELAPSE if entrant is leader and (relapsed or astray) else 1
            entrant.cost *= entrant.penalty * (error / typical if error > 0 else 1 + 3 * astray)
            if self._event.calls.noisy:  # labels are then mostly luck
                entrant.cost = error if error > 0 else math.inf

        def handicapped(entrant: Entrant) -> float:
            stale = 1 if entrant in self._running else 3
            return entrant.cost * (1 - _CLEAR_GAIN if entrant is leader else stale)

        self._entrants.sort(key=handicapped)
        for entrant in self._entrants:
            entrant.close = entrant is leader or entrant.cost < _OUTCLASSED * self._entrants[0].cost
