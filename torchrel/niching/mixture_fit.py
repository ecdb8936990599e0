"""Fits a mixture to the failure region, from a search's failures and then from its own draws."""

import math
from collections.abc import Iterator

import torch

from torchrel.models.configured import Configured, Unchecked, Whole
from torchrel.models.densities.low_rank import LowRankMixture
from torchrel.niching.chain_audit import ChainAudit
from torchrel.niching.components import CHAINS, clustered, extended, missed_modes
from torchrel.niching.pilot import Pilot, floored
from torchrel.niching.wide_search import Found, spaced
from torchrel.niching.widths import narrowed
from torchrel.runtime.run import Run
from torchrel.sampling.levels import LevelSize

# A fit has settled once its divergence is this small, or a refit lowers it by less than this.
_GOOD_DIVERGENCE = 1.2
_STALLED = 0.15
_ROUNDS_BETWEEN_CHECKS = 3
# So many of each round's failures join those that the mixture must cover.
_HEAVIEST = 5


class MixtureFit(Configured):
    """Fits a ``LowRankMixture`` to the failure region by weighted EM on its own draws.

    It starts with components on the design points and on clusters of the search's failures. Once
    refits stop gaining, modes of known failures that it does not cover get new components. If there
    were any, the failures of a new subset simulation must be covered too.

    Example::

        tr.NichingMixtureSampling(fit=tr.MixtureFit(round_size=50_000))

    Args:
        round_size: The draws of a round. A large mixture in many dimensions gets up to four times
            as many.
        max_rounds: The most rounds.
        max_components: The most components. Past that, those with the least weight are dropped.
        audit: Gives the failures of a new subset simulation. If None, a ``ChainAudit``.
    """

    round_size: LevelSize = 8000
    max_rounds: Whole = 10
    max_components: Whole = 300
    audit: Unchecked = None

    def __post_init__(self) -> None:
        if self.audit is None:
            self.audit = ChainAudit()

    def forward(
        self, run: Run, found: Found, start: LowRankMixture | None = None
    ) -> Iterator[Pilot]:
        """Yield each round's draws. The last round's mixture is the proposal.

        Args:
            start: A mixture for a region like this one. The modes that it still reaches are kept.
        """
        parts = []
        known = found.failures
        if start is not None:  # its own components would pile up from one fit to the next
            earlier = Pilot.drawn(run, start, narrowed(run, 2 * CHAINS))
            known = torch.cat([known, earlier.failures])
        design_points = found.design_points
        if design_points is not None and len(design_points):
            known = torch.cat([known, design_points])
            parts.append(LowRankMixture.at(design_points))
        if len(found.failures):
            parts.append(clustered(found.failures, run.generator))
        elif start is not None and len(known):
            parts.append(start)
        if not parts:
            return
        mixture = self._limited(LowRankMixture.joined(parts))
        previous = math.inf
        audit_due = False
        checked = 0
        for index in range(self.max_rounds):
            size = min(max(self.round_size, 4 * mixture.means.numel()), 4 * self.round_size)
            pilot = Pilot.drawn(run, mixture, narrowed(run, size))
            run.log(components=len(mixture.weights), divergence=pilot.divergence)
            yield pilot
            if index + 1 == self.max_rounds:
                return
            known = torch.cat([known, pilot.heaviest(_HEAVIEST)])
            improving = _GOOD_DIVERGENCE < pilot.divergence < previous - _STALLED
            previous = pilot.divergence
            if improving and index - checked < _ROUNDS_BETWEEN_CHECKS:
                mixture = pilot.refitted()
                continue
            missed, known = missed_modes(run, known, pilot, found)
            if audit_due and not len(missed):
                audited = spaced(self.audit(run), narrowed(run, CHAINS))
                missed, known = missed_modes(run, torch.cat([known, audited]), pilot, found)
            if not (len(missed) or improving):
                return
            checked = index
            audit_due = len(missed) > 0
            if len(missed):
                mixture, known = extended(run, missed, known, pilot, found)
                mixture = self._limited(mixture)
            else:
                mixture = pilot.refitted()

    def _limited(self, mixture: LowRankMixture) -> LowRankMixture:
        heaviest = mixture.weights.argsort(descending=True, stable=True)
        mixture = mixture.select(heaviest[: self.max_components])
        mixture.weights = floored(mixture.weights)
        return mixture
