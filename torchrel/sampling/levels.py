"""The level loop of subset simulation, plain or inside a region (Kinnear 2.3.1 and 4.1.1)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated

from torch import Generator, Tensor

from torchrel.models.configured import at_least
from torchrel.numerics import draws
from torchrel.runtime.estimate import Failures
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
        return Level(points, Genealogy.founded(len(points), points.g.device))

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
    ) -> "Level":
        """The next level: chains in a smaller region, from the samples that are ``inside`` it."""
        seeds = inside.nonzero()[:, 0]
        seeds = seeds[draws.permutation(walker.generator, len(seeds))]
        size = size or len(self.points)
        seeds = seeds.repeat(max(size // (_LONGEST_CHAIN * len(seeds)), 1))
        grown = walker.grow(self.points[seeds], accept, size, self.scale)
        genealogy = self.genealogy.times(inside).bred(seeds, grown.chain)
        return Level(grown.points, genealogy, self.threshold, grown.acceptance, grown.scale)


def next_threshold(g: Tensor, probability: float) -> float | None:
    """A threshold that about this share of the margins reach, or None if they are all equal.

    It lies just under the first margin left out, which keeps the estimate unbiased. With ties the
    share may be far from the one asked for, so callers count it.
    """
    wanted = min(max(1, round(probability * len(g))), len(g) - 1)
    pivot = float(g.kthvalue(wanted + 1).values)
    without_ties = int((g < pivot).sum())
    if without_ties == wanted:
        return math.nextafter(pivot, -math.inf)
    with_ties = int((g <= pivot).sum())
    if with_ties < len(g) and without_ties * with_ties < wanted**2:
        return pivot
    return math.nextafter(pivot, -math.inf) if without_ties else None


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
            level = _stirred(level, walker, below(level.threshold, within))
        else:
            threshold = max(threshold, 0.0)
            level = level.descend(level.points.g <= threshold, walker, below(threshold, within))
            level = replace(level, threshold=threshold)
        yield level


def reached_failure(level: Level, probability: float) -> bool:
    return int(level.points.failed.sum()) >= max(1, round(probability * len(level.points)))


def _stirred(level: Level, walker: Walker, accept: Acceptance) -> Level:
    move = walker.step(level.points, accept, level.scale or walker.kernel.scale)
    return replace(level, points=move.states, scale=move.scale)
