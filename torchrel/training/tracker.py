"""Estimates a failure region again and again as it moves, each time from an earlier proposal."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

from torchrel.estimators.events import Event, given_evidence, view
from torchrel.methods.nms import NichingMixtureSampling
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.run import Run

# The sampler's usual batches suit this CoV.
_USUAL_COV = 0.05
_PROPOSALS_KEPT = 50
# As shares of the target CoV: a quick estimate is sized for the first, and a search follows one
# that ends over the second.
_AIM = 0.7
_LOST = 4.0
# Factors on a quick estimate's draws. Each component of the proposal needs some for its refit.
_NARROWEST = 0.4
_WIDEST = 6.0
_WIDTH_A_COMPONENT = 0.05


class _Track(NamedTuple):
    """A proposal to start from.

    Attributes:
        age: The estimates since the last search, which gave ``searched_pf``.
        width: The factor on the next quick estimate's draws.
    """

    place: Sequence[float] = ()
    proposal: Any = None
    age: int = 0
    searched_pf: float = 0.0
    width: float = _NARROWEST


@dataclass
class Region:
    """What is known of one part of a system, or of the evidence.

    Attributes:
        latest: The sampler's own last estimate, not divided by the evidence's.
        tracks: The newest comes first.
        tested: Whether the model's derivatives have passed their test since the last search.
    """

    latest: Estimate = field(init=False)
    tracks: list[_Track] = field(default_factory=list)
    tested: bool = False

    def keep(self, estimate: Estimate, track: _Track) -> None:
        self.latest = estimate
        self.tracks = [track, *self.tracks][:_PROPOSALS_KEPT]


class Tracker:
    """Keeps proposals for each part of a system, and for the evidence.

    An estimate starts from the proposal whose ``place`` is nearest its own, or else the latest.

    Args:
        search_every: One quick estimate in so many searches for new modes.
        stale_factor: It also searches once pf has changed by this factor, since a mode that was
            too slight to find may matter by then.
    """

    def __init__(self, search_every: int = 30, stale_factor: float = math.inf) -> None:
        self._search_every = search_every
        self._stale_factor = stale_factor
        self._regions = defaultdict[object, Region](Region)

    def region(self, event: Event) -> Region:
        return self._regions[event.part, event.evidence_alone]

    def estimates(
        self,
        run: Run,
        event: Event,
        target_cov: float,
        place: Sequence[float] = (),
        *,
        quick: bool = False,
    ) -> Iterator[Estimate]:
        """Ever better estimates of an event, given its evidence.

        Args:
            quick: Whether to leave out the search and the audit, unless they are due.
        """

        def sampled(own: Event, share: float) -> Iterator[Estimate]:
            aim = share * target_cov
            region = self.region(own)
            start = min(region.tracks, key=lambda t: math.dist(t.place, place), default=_Track())
            if quick and start.proposal is not None and start.age + 1 < self._search_every:
                least = max(_NARROWEST, _WIDTH_A_COMPONENT * len(start.proposal.weights))
                width = round(min(max(start.width, least), _WIDEST), 1)
                sampler = sampler_for(aim, width * (_USUAL_COV / aim) ** 2)
                estimate = sampler.follow(view(run, own), start.proposal)
                excess = (estimate.cov or 0.0) / aim
                width *= (excess / _AIM) ** 2
                start = _Track(place, estimate.model, start.age + 1, start.searched_pf, width)
                region.keep(estimate, start)
                low, high = sorted([estimate.pf, start.searched_pf])
                if high < self._stale_factor * low and excess < _LOST:
                    yield replace(estimate, converged=excess <= 1)
                    return
            sampler = sampler_for(aim, min(1, _USUAL_COV / aim))
            estimate = Estimate(0.0)
            for estimate in sampler.estimates(view(run, own), start.proposal):
                yield estimate
            region.keep(estimate, _Track(place, estimate.model, 0, estimate.pf, start.width))
            region.tested = False

        return given_evidence(sampled, event)


@lru_cache
def sampler_for(target_cov: float, width: float = 1.0) -> NichingMixtureSampling:
    """A sampler holds only settings, and building one would take a good part of a step."""
    return NichingMixtureSampling(target_cov, width=width)
