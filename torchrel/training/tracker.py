"""Estimates a failure region again and again as it moves, each time from an earlier proposal."""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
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


class Tracker:
    """Keeps proposals for each part of a system, and for the evidence.

    An estimate starts from the proposal whose ``place`` is nearest its own, or else the latest.

    Args:
        search_every: In ``follow``, one estimate in so many searches for new modes.
        stale_factor: It also searches once pf has changed by this factor, since a mode that was
            too slight to find may matter by then.
    """

    def __init__(self, search_every: int = 30, stale_factor: float = math.inf) -> None:
        self._search_every = search_every
        self._stale_factor = stale_factor
        self._latest: dict[object, Estimate] = {}
        self._tracks = defaultdict[object, deque[_Track]](lambda: deque(maxlen=_PROPOSALS_KEPT))

    def latest(self, event: Event) -> Estimate:
        """The sampler's own last estimate of an event like this, not divided by the evidence's."""
        return self._latest[_kind(event)]

    def searched(self, event: Event) -> bool:
        """Whether that estimate had a search and an audit of its own."""
        return self._tracks[_kind(event)][0].age == 0

    def estimates(
        self, run: Run, event: Event, target_cov: float, place: Sequence[float] = ()
    ) -> Iterator[Estimate]:
        """Ever better estimates of an event given its evidence, with their own search and audit."""
        return given_evidence(
            lambda own, share: self._whole(run, own, share * target_cov, place), event
        )

    def follow(
        self, run: Run, event: Event, target_cov: float, place: Sequence[float] = ()
    ) -> Estimate:
        """A quick estimate of an event that has moved a little. It searches when that is due."""
        *_, last = given_evidence(
            lambda own, share: self._quick(run, own, share * target_cov, place), event
        )
        return last

    def _whole(
        self, run: Run, event: Event, target_cov: float, place: Sequence[float]
    ) -> Iterator[Estimate]:
        sampler = sampler_for(target_cov, min(1, _USUAL_COV / target_cov))
        start = self._nearest(event, place)
        estimate = Estimate(0.0)
        for estimate in sampler.estimates(view(run, event), start.proposal):
            yield estimate
        self._keep(event, estimate, _Track(place, estimate.model, 0, estimate.pf, start.width))

    def _quick(
        self, run: Run, event: Event, target_cov: float, place: Sequence[float]
    ) -> Iterator[Estimate]:
        start = self._nearest(event, place)
        if start.proposal is not None and start.age + 1 < self._search_every:
            least = max(_NARROWEST, _WIDTH_A_COMPONENT * len(start.proposal.weights))
            width = round(min(max(start.width, least), _WIDEST), 1)
            sampler = sampler_for(target_cov, width * (_USUAL_COV / target_cov) ** 2)
            estimate = sampler.follow(view(run, event), start.proposal)
            excess = (estimate.cov or 0.0) / target_cov
            width *= (excess / _AIM) ** 2
            track = _Track(place, estimate.model, start.age + 1, start.searched_pf, width)
            self._keep(event, estimate, track)
            low, high = sorted([estimate.pf, start.searched_pf])
            if high < self._stale_factor * low and excess < _LOST:
                yield replace(estimate, converged=excess <= 1)
                return
        yield from self._whole(run, event, target_cov, place)

    def _nearest(self, event: Event, place: Sequence[float]) -> _Track:
        tracks = self._tracks[_kind(event)]
        return min(tracks, key=lambda track: math.dist(track.place, place), default=_Track())

    def _keep(self, event: Event, estimate: Estimate, track: _Track) -> None:
        self._latest[_kind(event)] = estimate
        self._tracks[_kind(event)].appendleft(track)


@lru_cache
def sampler_for(target_cov: float, width: float = 1.0) -> NichingMixtureSampling:
    """A sampler holds only settings, and building one would take a good part of a step."""
    return NichingMixtureSampling(target_cov, width=width)


def _kind(event: Event) -> object:
    return event.part, event.evidence_alone
