"""Chooses among the candidate surrogates, by how each predicted calls that it had not seen."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from torchrel.estimators.surrogate.calibration import Calibration, Validation
from torchrel.estimators.surrogate.calls import Event
from torchrel.estimators.surrogate.fit import Candidate, Fit
from torchrel.estimators.surrogate.pool import Pool
from torchrel.estimators.surrogate.settings import SETTINGS
from torchrel.sampling.points import Points

_REMEMBERED_ROUNDS = 8
# The free points on which a candidate's doubt is measured.
_POOL_POINTS = 1000
# No label is taken to have had a smaller chance than this.
_LEAST_CHANCE = 0.01
# An error under this share of the margin's size is no cause for doubt, however sure the surrogate.
_HARMLESS = 1e-3


@dataclass(frozen=True, eq=False)
class Entrant:
    """A candidate and its record.

    Attributes:
        fit: Its fit for the coming round, or None if it has none or is set aside.
        fitted_at: The number of calls when it was last fitted.
        cost: A multiple of the variance that it would give the correction.
    """

    candidate: Candidate
    fit: Fit | None = None
    fitted_at: int = 0
    validations: tuple[Validation, ...] = ()
    cost: float = math.inf

    @cached_property
    def calibration(self) -> Calibration:
        return Calibration.after(self.validations)

    def refitted(self, event: Event, horizon: float) -> "Entrant":
        fit = self.candidate.fit(event, horizon)
        return self if fit is None else replace(self, fit=fit, fitted_at=len(event.calls))

    def judged(self, points: Points, shares: Tensor, pool: Pool) -> "Entrant":
        """With its cost after one more round.

        The best correction has the variance ``(integral of sqrt(p (1 - p)))**2``. That integral is
        measured on free points, as the candidate sees it. It is also measured on true calls, by the
        root of the odds against each label, whose mean is larger if the chances are wrong.
        """
        if self.fit is None:
            return self
        margin, score, std = self.fit.predict(points.u)
        errors = (points.g - margin) / std.clamp(min=_HARMLESS)
        validations = (*self.validations, Validation(score, errors, points.failed, shares))
        new = replace(self, fit=None, validations=validations[-_REMEMBERED_ROUNDS:])
        losses = []
        for scores, _, failed, own_shares in validations[-2:]:
            chances = new.calibration(scores)
            wrong = (1 - chances).where(failed, chances)
            losses.append(float(own_shares @ (wrong / (1 + _LEAST_CHANCE - wrong)).sqrt()) / 2)
        chances = new.calibration(self.fit.predict(pool.u[:_POOL_POINTS]).score)
        weights = pool.capped_weights[:_POOL_POINTS]
        doubt = float(weights @ (chances * (1 - chances)).sqrt() / weights.sum())
        # A few calls with no wrong label do not show that there would be none.
        unshown = 1 / sum(len(validation.scores) for validation in validations[-2:])
        return replace(new, cost=((losses[0] + 3 * losses[-1]) / 4 + doubt + unshown) ** 2)


#: The entrants in order of merit. The first one leads.
Ranking = tuple[Entrant, ...]


def with_rivals(ranking: Ranking, event: Event, horizon: float) -> Ranking:
    """With fits for those that may beat the leader, so that the next round judges them too."""
    leader, *others = ranking
    rivals = []
    for entrant in others:
        close = entrant.cost < SETTINGS.outclassed * leader.cost
        if entrant.fit is None and (close or len(event.calls) > 2 * entrant.fitted_at):
            entrant = entrant if close else replace(entrant, validations=())
            entrant = entrant.refitted(event, horizon)
        rivals.append(entrant)
    return (leader, *rivals)


def reranked(ranking: Ranking, points: Points, masses: Tensor, pool: Pool) -> Ranking:
    """The ranking after a round, whose calls stand for probabilities of ``masses``."""
    # No call counts for much more than a failure does.
    usual = masses[points.failed] if points.failed.sum() > 1 else masses
    shares = masses.clamp(max=3 * usual.median())
    judged = [entrant.judged(points, shares / shares.sum(), pool) for entrant in ranking]
    costs = [
        new.cost if new is not old else math.inf for new, old in zip(judged, ranking, strict=True)
    ]
    costs[0] *= SETTINGS.clear_gain
    return tuple(judged[place] for place in sorted(range(len(costs)), key=costs.__getitem__))
