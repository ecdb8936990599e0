"""Niching initial sampling: finds each separate part of the failure region (Kinnear 4.1.1)."""

from dataclasses import dataclass, field, replace
from typing import Annotated, Any

import torch
from torch import Tensor

from torchrel import options
from torchrel.errors import InputError
from torchrel.models.configured import Configured, Positive, Unchecked, Whole, at_least
from torchrel.niching.hill_valley import HillValley, basin_of, no_ridge
from torchrel.niching.optimiser import descend
from torchrel.numerics import draws
from torchrel.numerics.clusters import compact
from torchrel.numerics.special import ndtr
from torchrel.numerics.tensors import evenly_spaced
from torchrel.runtime.run import Run, random_points
from torchrel.sampling.chains import Chains, Walker, below
from torchrel.sampling.guided import GuidedPCN, binding_directions, may_guide
from torchrel.sampling.kernels import KernelSpec
from torchrel.sampling.points import Points

_LEVEL_STEPS = 10  # a level probability of 0.1
_BURN_IN = 20
_CHAINS_A_NICHE = 10
_MOST_NICHES = 16


@dataclass
class Niches:
    """What the search has found.

    Attributes:
        generators: Failure points whose basins cover the failure region found.
        labels: The niche of each generator: its component of the joint hill-valley graph.
        traps: Safe points where an optimiser stalled. Their basins are not searched again.
        chains: Samples of the failure region. Each group grew from one generator.
        sources: The index of that generator, for each group of chains.
        planes: Ridges can come between points of one niche, as they do on a concave region in high
            dimension. Such a niche also covers a half-space: all beyond an offset in a direction.
        fragmented: Whether ridges cut up some niche so finely that no few generators model it.
    """

    generators: Points
    labels: Tensor
    traps: Points
    chains: list[Chains] = field(default_factory=list)
    sources: list[int] = field(default_factory=list)
    planes: list[tuple[Tensor, float]] = field(default_factory=list)
    fragmented: bool = False

    def __len__(self) -> int:
        return len(self.labels.unique())

    @property
    def centres(self) -> Tensor:
        """The mean of each group of chains, ``(groups, dim)``."""
        return torch.stack([chains.states.u.mean((0, 1)) for chains in self.chains])

    @property
    def bounds(self) -> Tensor:
        """A rough upper bound on the probability of the region that each group of chains explores.

        Of all sets whose mean lies at a distance ``m``, the most probable is a half-space, and it
        begins at about ``m - 1 / m``. In high dimension noise would lengthen the mean, so its
        square is the product of the means of two halves of the chains.
        """
        groups = [chains.states.u for chains in self.chains]
        squares = torch.stack([u[:, ::2].mean((0, 1)) @ u[:, 1::2].mean((0, 1)) for u in groups])
        distances = squares.clamp(min=1).sqrt()
        return ndtr(1 / distances - distances).clamp(min=1e-300)

    def add(self, generator: Points, label: int | None = None) -> int:
        """Add one generator to a niche, or as a new niche. Returns its index."""
        label = len(self) if label is None else label
        self.generators = Points.cat([self.generators, generator])
        self.labels = torch.cat([self.labels, self.labels.new_tensor([label])])
        return len(self.labels) - 1

    def link(self, a: int, b: int) -> None:
        """Join the niches of two generators."""
        self.labels = compact(self.labels.where(self.labels != self.labels[b], self.labels[a]))


class NichingInitialSampling(Configured):
    """Searches in waves. Each starts optimisers outside the basins that are already known.

    Args:
        kernel: The proposal of the optimisers and the generator chains.
        niche_size: The samples drawn in each new niche, with 6 more for each dimension.
        max_idle_waves: The waves in a row that may find no new niche.
        representatives: The samples of each niche that the generators must cover.
        candidates: The starting points that a wave draws, with noise from 0 to ``noise``.
        noise: The largest spread that is added to the inputs' own.
        optimisers: The optimisers of a wave, which move in lock step.
        max_levels: The most levels of one optimiser.
        hill_valley: ``test(margin, a, b)`` says for each pair of points, which have ``u`` and
            ``g``, whether they lie in one niche. If None, their midpoint decides.
    """

    kernel: KernelSpec = "pcn"
    niche_size: Annotated[int, at_least(4 * _CHAINS_A_NICHE)] = 400
    max_idle_waves: Whole = 2
    representatives: Whole = 5
    candidates: Annotated[int, at_least(2)] = 100
    noise: Positive = 4.0
    optimisers: Whole = 3
    max_levels: Whole = 30
    hill_valley: Unchecked = None

    def __post_init__(self) -> None:
        if self.hill_valley is None:
            self.hill_valley = no_ridge
        if not callable(self.hill_valley):
            raise InputError(f"hill_valley must be a function, not {self.hill_valley!r}.")

    def forward(self, run: Run) -> Niches:
        """The niches of a run's problem. No wave starts once half of the budget is spent."""
        none = Points.at(random_points(run, 0), run.evaluate)
        niches = Niches(none, none.g.long(), none)
        walker = Walker.of(run, self.kernel)
        reserve = run.remaining / 2
        idle = 0
        # With nothing found there is nothing to lose by looking for longer.
        while idle < self.max_idle_waves * (1 if len(niches) else 4):
            known = len(niches)
            self._wave(walker, niches)
            idle = 0 if len(niches) > known else idle + 1
            run.log(niches=len(niches), generators=len(niches.generators))
            if len(niches.chains) >= _MOST_NICHES or (len(niches) and run.remaining < reserve):
                break
        return niches

    def adopt(self, run: Run, niches: Niches, failure: Points) -> Chains | None:
        """The chains of a new niche around a failure found later, unless a niche covers it."""
        known = len(niches.chains)
        self._settle(Walker.of(run, self.kernel), failure, niches)
        return niches.chains[-1] if len(niches.chains) > known else None

    def _wave(self, walker: Walker, niches: Niches) -> None:
        known = Points.cat([niches.generators, niches.traps])

        def admissible(points: Points) -> Tensor:
            return basin_of(walker.margin, points, known, self.hill_valley) < 0

        dim = known.u.shape[1]
        noise = evenly_spaced(known.u, 0, self.noise, self.candidates)
        u = draws.normal(walker.generator, self.candidates, dim) * (1 + noise[:, None] ** 2).sqrt()
        candidates = Points.at(u, walker.margin)
        # Failed candidates need no optimiser, so more of them are affordable.
        failed = candidates[candidates.failed]
        safe = candidates[~candidates.failed]
        failed = failed[admissible(failed)][: 3 * self.optimisers]
        safe = safe[admissible(safe)][: self.optimisers]

        ends = descend(walker, safe, _LEVEL_STEPS, self.max_levels, admissible)
        niches.traps = Points.cat(
            [niches.traps, _uncovered(walker, self.hill_valley, ends[~ends.failed])]
        )
        failed = Points.cat([ends[ends.failed], failed])
        if len(failed):
            chains = walker.run(failed, below(0.0), _BURN_IN, walker.own_scales(failed))
            self._settle(walker, chains.states[-1], niches)

    def _settle(self, walker: Walker, found: Points, niches: Niches) -> None:
        """Make a niche of each failure point that no other covers."""
        tested = 0
        while len(niches.chains) < _MOST_NICHES:
            for direction, offset in niches.planes:
                found = found[found.u @ direction < offset]
            found = found[
                basin_of(walker.margin, found, niches.generators[tested:], self.hill_valley) < 0
            ]
            if not len(found):
                return
            tested = len(niches.generators)
            self._populate(walker, found[:1], niches)
            found = found[1:]

    def _populate(self, walker: Walker, seed: Points, niches: Niches) -> None:
        """Sample a new niche, and add generators until they cover its representatives."""
        chains = self._generator_chains(walker, seed)
        last = chains.states[-1]
        source = niches.add(last[:1])
        niches.chains.append(chains)
        niches.sources.append(source)
        representatives = last[1 : 1 + self.representatives]
        basins = basin_of(walker.margin, representatives, niches.generators, self.hill_valley)
        # Samples of one chain are in one niche, whichever generators cover them.
        for generator in basins[basins >= 0].unique().tolist():
            niches.link(source, generator)
        added = _uncovered(walker, self.hill_valley, representatives[basins < 0])
        if len(added) > 1 or ((basins >= 0) & (basins != source)).any():
            niches.planes.append(_bounding_plane(chains))
        if len(added) > max(1, len(representatives) / 2):
            niches.fragmented = True
            return
        for index in range(len(added)):
            niches.add(added[index : index + 1], int(niches.labels[source]))

    def _generator_chains(self, walker: Walker, seed: Points) -> Chains:
        """Chains from one seed, after two stages of burn-in that teach the kernel."""
        dim = seed.u.shape[1]
        steps = (self.niche_size + 6 * dim) // (4 * _CHAINS_A_NICHE)
        stages = [walker.run(seed[[0] * _CHAINS_A_NICHE], below(0.0), steps)]
        for length in (steps, 2 * steps):
            if may_guide(self.kernel, dim):
                directions = binding_directions(Points.cat(s.proposals.flat() for s in stages))
                walker = replace(walker, kernel=GuidedPCN(directions))
            stages.append(walker.run(stages[-1].states[-1], below(0.0), length, stages[-1].scale))
        return stages[-1]


def _bounding_plane(chains: Chains) -> tuple[Tensor, float]:
    direction = binding_directions(chains.proposals.flat())[:, 0]
    heights = chains.states.u @ direction
    return direction, float(max(heights.mean() - 3 * heights.std(), heights.mean() / 2))


def _uncovered(walker: Walker, test: HillValley, points: Points) -> Points:
    """Those of the points whose basins cover all of them, the lowest first."""
    chosen = [points[:0]]
    points = points[points.g.clamp(min=0).argsort(stable=True)]
    while len(points):
        chosen.append(points[:1])
        points = points[1:][basin_of(walker.margin, points[1:], points[:1], test) < 0]
    return Points.cat(chosen)


def as_search(spec: Any) -> NichingInitialSampling:
    if spec is None or isinstance(spec, dict):
        return options.construct(NichingInitialSampling, "search", spec or {})
    if not isinstance(spec, NichingInitialSampling):
        raise InputError(f"search must be a NichingInitialSampling or its options, not {spec!r}.")
    return spec
