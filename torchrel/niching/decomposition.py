"""Splits a problem into one easy sequence of problems for each generator (Kinnear 4.1)."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrel.niching.hill_valley import basin_of
from torchrel.niching.initial import Niches
from torchrel.niching.optimiser import descend
from torchrel.numerics import draws
from torchrel.sampling.chains import Chains, Walker, below
from torchrel.sampling.points import Margin, Points

#: A niche that may hold this share of the probability must not be left out in silence.
NOTABLE_SHARE = 0.05

_STEPS_SAMPLED = 3
_GENERATORS_A_GROUP = 3
# A share of a niche this small is made up for by a factor, and gets no generator of its own.
_SMALL_SHARE = 0.15
_MOST_UNHELD = 0.25
_MOST_SMOOTHINGS = 20
_SMOOTHING_CHAINS = 8
_SMOOTHING_STEPS = 20
# The share of a smoothed region that the one inside it should take up.
_SMOOTHING_RATIO = 0.2
_LEAST_NESTED = 0.8
_CHECK_STEPS = 10


@dataclass(frozen=True, eq=False)
class Zoom:
    """The hill-valley margin (Eq. 4.5): the ``inner`` one, halfway to a point where that fails.

    It sees the inner failure region twice as large, and less of what misleads on the way there.
    """

    inner: Margin
    centre: Points

    def __call__(self, u: Tensor) -> Tensor:
        return self.inner((u + self.centre.u) / 2)

    def holds(self, points: Points) -> Tensor:
        return self(points.u) <= 0

    @property
    def depth(self) -> int:
        return 1 + self.inner.depth if isinstance(self.inner, Zoom) else 1

    def smoothed(self, walker: Walker, outwards: Tensor) -> "Zoom | None":
        """One more zoom (4.1.2), or None if its region would leave out much of this one's.

        The region grows by as much as its centre lies deep, so the centre is a deep sample.
        """
        seeds = self.centre[[0] * _SMOOTHING_CHAINS]
        chains = replace(walker, margin=self).run(seeds, below(0.0), _SMOOTHING_STEPS)
        states = chains.states[_SMOOTHING_STEPS // 2 :].flat()
        deepest = (states.u @ outwards).argsort(descending=True)
        zoom = Zoom(self, states[deepest[int(_SMOOTHING_RATIO * len(states))]][None])
        return zoom if zoom.holds(states[::3]).double().mean() >= _LEAST_NESTED else None

    def smoothed_enough(self, walker: Walker, part: "Part", checks: int) -> "Zoom":
        """Smoothed until each of ``checks`` optimisers reaches failure from a random start."""
        # An optimiser that heads the right way needs under two levels for each factor of 10.
        zoom = self
        levels = round(6 - 2 * math.log10(min(part.bound, 1.0)))
        for _ in range(_MOST_SMOOTHINGS):
            seeds = Points.at(draws.normal(walker.generator, checks, len(part.centre)), zoom)
            if descend(replace(walker, margin=zoom), seeds, _CHECK_STEPS, levels).failed.all():
                break
            zoom = zoom.smoothed(walker, part.centre) or zoom
        return zoom


@dataclass(frozen=True)
class Part:
    """The failure points that a generator's basin holds, and no earlier one's.

    Attributes:
        centre: The mean of its niche's samples.
        bound: A rough upper bound on their probability.
        held: The share of its niche's samples that any generator holds. ``held_cov`` is its error.
    """

    generator: Points
    centre: Tensor
    bound: float
    held: float = 1.0
    held_cov: float = 0.0


def decompose(margin: Margin, niches: Niches) -> list[Part] | None:
    """Parts that cover the niches, the largest first, or None if no few generators do."""
    if niches.fragmented or not len(niches):
        return None
    centres = niches.centres
    bounds = niches.bounds
    labels = niches.labels[niches.sources].tolist()
    parts: list[Part] = []
    chosen = dict.fromkeys(labels, niches.generators[:0])
    for group in bounds.argsort(descending=True).tolist():
        label = labels[group]
        states = _spaced_states(niches.chains[group])
        total = len(states)
        shares: list[tuple[Points, float]] = []
        states = states[basin_of(margin, states, chosen[label]) < 0]
        # Chains cross a ridge seldom, so the share of them behind one says little of its mode's.
        ridged = int((niches.labels == label).sum()) > labels.count(label)
        negligible = 0 if ridged else _SMALL_SHARE * total
        while len(states) > negligible and len(shares) < _GENERATORS_A_GROUP:
            generator = states[:1]
            others = states[1:]
            states = others[basin_of(margin, others, generator) < 0]
            shares.append((generator, (1 + len(others) - len(states)) / total))
            chosen[label] = Points.cat([chosen[label], generator])
        if len(states) > _MOST_UNHELD * total and bounds[group] > NOTABLE_SHARE * bounds.max():
            return None
        if own := sum(share for _, share in shares):
            held = own / (own + len(states) / total)
            cov = ((1 - held) / (own * total)) ** 0.5
            bound = float(bounds[group]) / held
            parts += [Part(y, centres[group], bound * share, held, cov) for y, share in shares]
    return sorted(parts, key=lambda part: -part.bound)


def _spaced_states(chains: Chains) -> Points:
    last = len(chains.states) - 1
    steps = torch.linspace(last, 0, _STEPS_SAMPLED, device=chains.states.g.device).long()
    return chains.states[steps].flat()
