"""Judges the candidates by how they guessed the latest checks before they saw them."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from torch import Tensor

from torchrel.estimators.surrogate.calls import Event
from torchrel.estimators.surrogate.candidates import Candidate, Fit
from torchrel.estimators.surrogate.chances import RESTRAINTS, Chances, Trial
from torchrel.estimators.surrogate.plan import Weighed
from torchrel.sampling.points import Points

# As a share of the margin's size: an error that is no cause for doubt, however sure the surrogate.
_HARMLESS = 1e-3
# A candidate that would need this many times the leader's calls waits until the calls have doubled.
_OUTCLASSED = 4.0
# A change of leader rests on few calls, so it must save this share of them.
_CLEAR_GAIN = 0.3
# A leader whose plan was of no use counts as so many times worse.
_RELAPSE = 3.0
# So many others are refitted each round.
_RIVALS = 2
# As a share of the margin's size: a median error that shows a close guess.
_CLOSE = 0.03
# The weights of a candidate's last checks.
_MEMORY, _UNSHOWN = (0.2, 0.5, 1.0), 1.0


@dataclass(eq=False)
class Entrant:
    """``cost`` goes as the calls that it would need, on a scale that the latest checks set."""

    candidate: Candidate
    fit: Fit | None = None
    trials: list[Trial] = field(default_factory=list)
    cost: float = math.inf
    close: bool = False
    fitted_at: int = 0

    def refit(self, event: Event, horizon: float) -> bool:
        if (fit := self.candidate.fit(event, horizon)) is not None:
            self.fit = replace(fit, chances=Chances.after(self.trials[-8:]))
            self.fitted_at = len(event.calls)
        return fit is not None

    def judge(self, points: Points, masses: Tensor, pool: Weighed) -> None:
        assert self.fit is not None
        margin, score, std, _ = self.fit.guess(points.u)
        errors = (points.g - margin) / (math.nan if std is None else std.clamp(min=_HARMLESS))
        self.trials.append(Trial(score, errors, points.failed, masses))
        # The best check costs the square of the integral of sqrt(p (1 - p)). The root of the odds
        # against a label has twice that mean if p is right, and more if not.
        chances, trials = Chances.after(self.trials[-8:]), self.trials[-len(_MEMORY) :]
        mean = min(
            np.average([_loss(t, held) for t in trials], weights=_MEMORY[-len(trials) :])
            for held in (replace(chances, restraint=i) for i in range(len(RESTRAINTS)))
        )
        free = replace(chances, restraint=1)(self.fit.guess(pool.u).score)
        doubt = float(pool.masses @ (free * (1 - free)).sqrt())
        # A few calls cannot show that it is seldom wrong.
        self.cost = (float(mean) + doubt + _UNSHOWN / sum(len(t.scores) for t in trials)) ** 2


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

    def leader(self, horizon: float) -> Fit | None:
        """Refitted to all the calls."""
        last, event = self._running[:1], self._event
        leader = next(
            (entrant for entrant in self._entrants if entrant.refit(event, horizon)), None
        )
        self._running = [] if leader is None else [leader]
        if leader is None:
            return None
        if last != [leader]:
            calls, name = event.run.n_calls, leader.candidate.name
            self._decisions.append(f"From call {calls}, the surrogate was {name}.")
        return leader.fit

    def challenge(self, horizon: float) -> None:
        """Refit the others that may do better, so that the next check judges them too."""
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
        leader = self._running[0]
        assert leader.fit is not None
        self.close = bool((leader.fit.margin(points.u) - points.g).abs().median() < _CLOSE)
        masses = masses.clamp(max=3 * masses.mean())
        # A check that met little failure flatters whoever sees none anywhere.
        astray = points.failed.sum() < 2 and not self.close
        for entrant in [leader] if astray else self._running:
            entrant.judge(points, masses / masses.sum(), pool)
        leader.cost *= _RELAPSE if relapsed or astray else 1

        def handicapped(entrant: Entrant) -> float:
            return entrant.cost * (
                1 - _CLEAR_GAIN if entrant is leader else 1 if entrant in self._running else 3
            )

        self._entrants.sort(key=handicapped)
        for entrant in self._entrants:
            waiting = entrant in self._running and not entrant.trials
            entrant.close = waiting or entrant.cost < _OUTCLASSED * self._entrants[0].cost
