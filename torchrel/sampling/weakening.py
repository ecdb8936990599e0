"""Levels of a weakened system that is restored step by step (Rashki et al. 2.1 and 2.3)."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchrel.numerics import draws
from torchrel.numerics.extrapolation import Support
from torchrel.numerics.tensors import share_of, squared_norms
from torchrel.runtime.estimate import Failures
from torchrel.sampling.chains import Walker, below
from torchrel.sampling.levels import Level, next_threshold, reached_failure, subset_levels
from torchrel.sampling.points import Margin, Points

#: ``weakening(g, u, lam)``: margins at ``u`` of a system that fails more often as ``lam`` falls.
Weakening = Callable[[Margin, Tensor, float], Tensor]

_LEAST_LAMBDA = 0.05
_LAMBDA_FACTOR = 0.7
# Steps are in lam**2, in which log pf is nearly linear. Each aims to halve the probability.
_LONGEST_STEP = 0.2
_SHORTEST_STEP = 1e-4
_LEAST_SURVIVING = 0.1
_MOST_STEPS_A_LEVEL = 30
_SOBOL_UP_TO_DIM = 20
_FEWEST_PROBES = 20
_MOST_STRAYS = 0.15
_BEHIND = 1.5


def scaled(g: Margin, u: Tensor, lam: float) -> Tensor:
    """Every input's spread is ``1 / lam`` times its own (Table 1, row 1)."""
    return g(u / lam)


class Stage(NamedTuple):
    """A level, and the weakened systems' probabilities so far.

    Attributes:
        restored: Whether the level's failures are the real system's, and enough for an estimate.
        failures: Points at which the system fails when it is weakened to ``lam``.
        hollow: Whether likely failures have safe ground behind them, as an island's have.
        first_threshold: If ``lam`` stands for a threshold, that of the first level (Eq. 19).
    """

    level: Level
    supports: tuple[Support, ...]
    restored: bool
    failures: Failures
    lam: float = 1.0
    hollow: bool = False
    first_threshold: float | None = None


class NotNested(Exception):
    """The weakened failure regions do not hold each other, or the real one."""


@dataclass(frozen=True)
class WeakenedLevels:
    """The levels of Eq. 10. The walker's margin is the real system's."""

    weakening: Weakening
    walker: Walker
    size: int
    probability: float
    first_lambda: float

    def stages(self, dim: int, limit: int) -> Iterator[Stage]:
        """A first level and at most ``limit`` more, until ``lam`` is 1.

        Raises:
            NotNested: If the samples show it.
        """
        level, lam = self.first(dim)
        supports = [support_of(level, lam, level.points.failed)]
        hollow = self.weakening is scaled and self._hollow(level.failures().u, lam)
        step = min(math.log(2) * lam**2 / max(-math.log(supports[0].pf), 1e-9), _LONGEST_STEP)
        fewest = math.sqrt(2) * self.probability * self.size  # so that halvings end on either side
        for index in range(limit + 1):
            start = lam
            failures = level.failures()
            for _ in range(_MOST_STEPS_A_LEVEL):
                if lam == 1 or level.points.failed.sum() <= fewest:
                    break
                level, lam, step = self._restored_a_little(level, lam, step)
                supports.append(support_of(level, lam, level.points.failed))
            yield Stage(level, tuple(supports), lam == 1, failures, start, hollow)
            if lam == 1:  # only a few more points, to check the last step
                self._descend(level, lam, start, int(level.points.failed.sum()) + 3 * self._probes)
            if lam == 1 or index == limit:
                return
            level = self._descend(level, lam, start, self.size)

    def first(self, dim: int, *, nested: bool = True) -> tuple[Level, float]:
        """Independent samples of the weakest system, and its ``lam``."""
        lam = self._first_lambda(dim, nested)
        generator = self.walker.generator
        # In few dimensions, even points give each failure mode its due share of the seeds.
        if dim <= _SOBOL_UP_TO_DIM:
            u = draws.Sobol(generator, dim).normal(self.size)
        else:
            u = draws.normal(generator, self.size, dim)
        level = Level.first(Points.at(u, self._margin(lam)))
        if not level.points.failed.any():
            raise NotNested
        return level, lam

    @property
    def _probes(self) -> int:
        return max(_FEWEST_PROBES, self.size // 20)

    def _hollow(self, u: Tensor, lam: float) -> bool:
        """Try the likeliest failures further out. An island leaves no point for later checks."""
        log_weights, rows = ((1 - lam**-2) / 2 * squared_norms(u)).topk(min(len(u), _FEWEST_PROBES))
        safe = self._margin(lam / _BEHIND)(u[rows]) > 0
        return bool(log_weights.softmax(0)[safe].sum() > _MOST_STRAYS)

    def _margin(self, lam: float) -> Margin:
        g = self.walker.margin
        return g if lam == 1 else lambda u: self.weakening(g, u, lam)

    def _first_lambda(self, dim: int, nested: bool) -> float:
        """The one given, or less if too few of a pilot's points fail there.

        Regions that need not be ``nested`` may fail most often part of the way down.
        """
        lam = self.first_lambda
        u = draws.normal(self.walker.generator, 2 * self._probes, dim)
        shares: dict[float, float] = {}
        while not shares or lam >= _LEAST_LAMBDA:
            shares[lam] = share_of(self._margin(lam)(u) <= 0)
            if shares[lam] >= self.probability:
                return lam
            lam *= _LAMBDA_FACTOR
        lam = min(shares) if nested else max(shares, key=shares.__getitem__)
        if not shares[lam]:
            raise NotNested
        return lam

    def _restored_a_little(
        self, level: Level, lam: float, step: float
    ) -> tuple[Level, float, float]:
        """The level with its margins at a larger ``lam``, that ``lam``, and the next step.

        Only the points that still fail are evaluated, and a chain's repeated state only once.
        """
        u = level.points.u
        alive = level.points.failed
        distinct, copies = u[alive].unique(dim=0, return_inverse=True)
        while step >= _SHORTEST_STEP:
            new_lam = math.sqrt(min(lam**2 + step, 1.0))
            margins = self._margin(new_lam)(distinct)[copies]
            if (share := share_of(margins <= 0)) >= _LEAST_SURVIVING:
                g = torch.full_like(level.points.g, math.inf).masked_scatter(alive, margins)
                factor = math.log(2) / max(-math.log(share), math.log(2) / 2)
                return (
                    replace(level, points=Points(u, g)),
                    new_lam,
                    min(step * factor, _LONGEST_STEP),
                )
            step = (new_lam**2 - lam**2) / 3
        raise NotNested

    def _descend(self, level: Level, lam: float, previous: float, size: int) -> Level:
        """Chains in the region of ``lam``, whose ends must still lie in the previous one."""
        walker = replace(self.walker, margin=self._margin(lam))
        level = level.descend(level.points.failed, walker, below(0.0), size)
        if lam > previous:
            strays = self._margin(previous)(level.points.u[-self._probes :]) > 0
            if share_of(strays) > _MOST_STRAYS:
                raise NotNested
        return level


def threshold_stages(
    first: Level, walker: Walker, probability: float, limit: int
) -> Iterator[Stage]:
    """The levels of plain subset simulation, with each threshold as a ``lam`` (Proposition 2)."""
    highest = next_threshold(first.points.g, probability) or 0.0
    halvings = max(1, round(-math.log2(probability)))
    supports: list[Support] = []
    for level in subset_levels(first, walker, probability, limit):
        points = level.points
        for i in range(1, halvings + 1):
            threshold = next_threshold(points.g, probability ** (i / halvings))
            if threshold is not None and 0 < threshold <= highest < 1e300:
                lam = (1 + threshold / highest) ** -0.25  # Eq. 19
                if not supports or lam > supports[-1].lam:
                    supports.append(support_of(level, lam, points.g <= threshold))
        restored = reached_failure(level, probability)
        yield Stage(level, tuple(supports), restored, level.failures(), first_threshold=highest)


def support_of(level: Level, lam: float, ratios: Tensor) -> Support:
    product = level.genealogy.times(ratios)
    return Support(lam, product.probability, product.cov)
