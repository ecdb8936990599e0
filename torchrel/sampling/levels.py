"""The level loop of subset simulation, plain or inside a region (Kinnear 2.3.1 and 4.1.1)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Self

import torch
from torch import Generator, Tensor

from torchrel.models.configured import at_least
from torchrel.numerics import draws
from torchrel.numerics.tensors import indices, rows_where
from torchrel.runtime.estimate import Failures
from torchrel.runtime.run import Run, random_points
from torchrel.sampling.chains import Acceptance, Walker, below
from torchrel.sampling.genealogy import Genealogy
from torchrel.sampling.points import Points, Region

# Levels spent on a flat margin, in the hope that a chain steps off it, before giving up.
_PLATEAU_PATIENCE = 3
# Ties can leave a level only a few seeds. They are then copied, to save thousands of rounds.
_LONGEST_CHAIN = 100

LevelSize = Annotated[int, at_least(2)]


@dataclass(frozen=True)
class Level:
    """Samples of the inputs in one of the nested regions, whose probability the genealogy has."""

    points: Points
    genealogy: Genealogy
    threshold: float = math.inf
    acceptance: float = math.nan
    scale: float | None = None

    @staticmethod
    def first(points: Points) -> "Level":
        """A level of independent samples."""
        own = indices(points.g)
        return Level(points, Genealogy(1.0, own, own, torch.zeros_like(points.g)))

    def to_failure(self) -> Genealogy:
        """The failure probability, as this level sees it."""
        return self.genealogy.times(self.points.failed)

    def failures(self) -> Failures:
        failed = self.points.failed
        return Failures(self.points.u[failed], ancestors=self.genealogy.ancestor[failed])

    def resampled(self, log_weights: Tensor, n: int, generator: Generator) -> Tensor:
        """The rows of a weighted resample, shuffled."""
        # In their own order the samples repeat chain by chain, in step with a systematic resample.
        order = self.genealogy.ancestor.argsort(stable=True)
        rows = order[draws.resample(generator, log_weights[order].softmax(0), n)]
        return rows[draws.permutation(generator, n)]

    def descend(
        self, inside: Tensor, walker: Walker, accept: Acceptance, size: int | None = None
    ) -> Self:
        """The next level: chains in a smaller region, from the samples that are ``inside`` it."""
        seeds = rows_where(inside)
        seeds = seeds[draws.permutation(walker.generator, len(seeds))]
        size = size or len(self.points)
        seeds = seeds.repeat(max(size // (_LONGEST_CHAIN * len(seeds)), 1))
        return self.bred(seeds, inside, walker, accept, size)

    def bred(
        self,
        seeds: Tensor,
        ratios: Tensor,
        walker: Walker,
        accept: Acceptance,
        size: int | None = None,
        burn_in: int = 0,
    ) -> Self:
        """The next level: the seeds, and chains from them, of which the first may be a step longer.

        Args:
            seeds: The rows from which the chains start.
            ratios: The next target over this one at each point, whose mean is the next factor.
            burn_in: The steps that each seed takes before it counts.
        """
        size = size or len(self.points)
        states = self.points[seeds]
        if burn_in:
            states = walker.run(states, accept, burn_in, self.scale).states[-1]
        scale = self.scale or walker.kernel.scale
        parts = [states[:size]]
        accepted = 0
        chains = len(seeds)
        for index, start in enumerate(range(chains, size, chains)):
            states, _, moved, scale = walker.step(states[: size - start], accept, scale, index)
            parts.append(states)
            accepted += int(moved.count_nonzero())
        chain = indices(seeds, size) % chains
        return replace(
            self,
            points=Points.cat(parts),
            genealogy=self.genealogy.times(ratios).bred(seeds, chain),
            acceptance=accepted / max(size - chains, 1),
            scale=scale,
        )


def first_level(run: Run, size: int) -> Level:
    """Independent samples of the inputs."""
    return Level.first(Points.at(random_points(run, size), run.evaluate))


def next_threshold(g: Tensor, probability: float) -> float | None:
    """A threshold that about this share of the margins reach, or None if they are all equal.

    It lies just under the first margin left out, which keeps the estimate unbiased. With ties the
    share may be far from the one asked for, so callers count it.
    """
    wanted = min(max(1, round(probability * len(g))), len(g) - 1)
    pivot = float(g.kthvalue(wanted + 1).values)
    without_ties = int((g < pivot).sum())
    under_pivot = math.nextafter(pivot, -math.inf)
    if 0 < without_ties == wanted:  # a level of one point has no share to keep
        return under_pivot
    with_ties = int((g <= pivot).sum())
    if with_ties < len(g) and without_ties * with_ties < wanted**2:
        return pivot
    return under_pivot if without_ties else None


def subset_levels(
    level: Level, walker: Walker, probability: float, limit: int, within: Region | None = None
) -> Iterator[Level]:
    """``level`` and at most ``limit`` more, until a share ``probability`` of one has failed."""
    plateaus = 0
    yield level
    for _ in range(limit):
        if reached_failure(level, probability):
            return
        threshold = next_threshold(level.points.g, probability)
        if threshold is None:
            if (plateaus := plateaus + 1) > _PLATEAU_PATIENCE:
                return
            accept = below(level.threshold, within)
            move = walker.step(level.points, accept, level.scale or walker.kernel.scale)
            level = replace(level, points=move.states, scale=move.scale)
        else:
            threshold = max(threshold, 0.0)
            level = level.descend(level.points.g <= threshold, walker, below(threshold, within))
            level = replace(level, threshold=threshold)
        yield level


def reached_failure(level: Level, probability: float) -> bool:
    return int(level.points.failed.sum()) >= max(1, round(probability * len(level.points)))
