"""Inputs that the solver cannot tell apart, such as fifty yearly loads or the wires of a cable.

Their order says nothing, so they can be sorted. That folds the many mirror images of a mode into
one, and makes their largest or smallest value a smooth function of a single coordinate.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchrel.numerics import draws
from torchrel.numerics.special import log_ndtr, ndtr, ndtri_exp, normal_score
from torchrel.problem.problem import Problem
from torchrel.sampling.points import Margin, Points

_FEWEST_ALIKE = 3
# A stepped margin may stay the same by chance, so each trial is made at this many points.
_WITNESSES, _TRIALS = 4, 3


@dataclass(frozen=True)
class Order:
    """Standard normal coordinates for the sorted values of some ``columns``.

    The first gives their largest, the second their smallest, the third their second largest, and so
    on: each is the extreme of those that are left, between the ones already placed.
    """

    columns: Tensor

    def sorted(self, v: Tensor) -> Tensor:
        z, left, signs = v[:, self.columns], *self._steps(v)
        shrinks = log_ndtr(signs * z) / left
        widths = shrinks.cumsum(1)
        gaps = -(widths - shrinks).exp() * shrinks.expm1()
        gaps = torch.cat([gaps[:, 1::2], widths[:, -1:].exp(), gaps[:, ::2].flip(1)], 1)
        below, above = gaps.cumsum(1)[:, :-1], gaps.flip(1).cumsum(1).flip(1)[:, 1:]
        return v.index_copy(1, self.columns, normal_score(below, above).clamp(-38, 38))

    def coordinates(self, u: Tensor) -> Tensor:
        """The inverse of ``sorted``, for values in any order."""
        values, (left, signs) = u[:, self.columns].sort(1).values, self._steps(u)
        ends = torch.nn.functional.pad(values, (1, 1), value=38.0)
        ends[:, 0] = -38.0
        low, high = ends[:, :-1], ends[:, 1:]
        gaps = (ndtr(high) - ndtr(low)).where(low < 0, ndtr(-low) - ndtr(-high)).clamp(min=1e-300)
        taken, middle = torch.empty_like(values), len(self.columns) // 2
        taken[:, 1::2], taken[:, ::2] = gaps[:, :middle], gaps[:, middle + 1 :].flip(1)
        widths = gaps[:, middle : middle + 1] + taken.flip(1).cumsum(1).flip(1)
        z = signs * ndtri_exp(left * (-taken / widths).log1p())
        # Two values that are equal lie infinitely far out.
        return u.index_copy(1, self.columns, z.clamp(-9, 9))

    def shuffled(self, u: Tensor, generator: Generator) -> Tensor:
        places = draws.uniform(generator, len(u), len(self.columns)).argsort(1)
        return u.index_copy(1, self.columns, u[:, self.columns].gather(1, places))

    def _steps(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """How many values are left at each step, and whether it places their largest."""
        steps = torch.arange(len(self.columns), dtype=like.dtype, device=like.device)
        return len(steps) - steps, 1 - 2 * (steps % 2)


def find_order(
    problem: Problem, margin: Margin, known: Points, generator: Generator
) -> Order | None:
    """The most inputs of one distribution that can change places with no change in the margin."""
    inputs = problem.inputs
    usual, count = Counter(map(id, inputs.marginals)).most_common(1)[0]
    # Points with different margins, since a plateau is the same in any order.
    distinct = known[known.g.isfinite() & (known.u.std(1) > 0.5)] if known.u.shape[1] > 1 else known
    values = distinct.g.unique()
    if inputs.dependent or count < _FEWEST_ALIKE or len(values) < _WITNESSES:
        return None
    levels = values[
        torch.linspace(0, len(values) // 2 + 1, _WITNESSES, device=values.device).long()
    ]
    witnesses = distinct[(distinct.g == levels[:, None]).byte().argmax(1)]
    tolerance = 1e-4 * float(levels[-1] - levels[0])

    def unchanged(changes: list[Callable[[Tensor], Tensor]]) -> list[bool]:
        g = margin(torch.cat([change(witnesses.u) for change in changes])).view(len(changes), -1)
        return ((g - witnesses.g).abs() <= tolerance).all(1).tolist()

    def rotation(columns: Tensor) -> Callable[[Tensor], Tensor]:
        return lambda u: u.index_copy(1, columns, u[:, columns.roll(1)])

    def shuffle(columns: Tensor) -> Callable[[Tensor], Tensor]:
        return lambda u: Order(columns).shuffled(rotation(columns)(u), generator)

    alike = torch.tensor([id(m) == usual for m in inputs.marginals], device=values.device)
    columns = alike.nonzero()[:, 0]
    groups = [columns, *columns.chunk(2)][: 3 if count >= 4 * _FEWEST_ALIKE else 1]
    # A stepped margin's witnesses may all tie by chance, so each group has several trials.
    trials = _TRIALS if len(values) < 0.7 * len(distinct) else 1
    same = torch.tensor(unchanged([*map(shuffle, groups)] * trials), device="cpu").view(trials, -1)
    passed = [group for group, kept in zip(groups, same.all(0), strict=True) if kept]
    if not passed or len(core := passed[0]) == count:
        return Order(columns) if passed else None
    others = columns[~torch.isin(columns, core)]
    swaps = [rotation(torch.stack([other, core[0]])) for other in others]
    columns = torch.cat([core, others[others.new_tensor(unchanged(swaps)).bool()]]).sort().values
    return Order(columns) if all(unchanged([shuffle(columns)] * _TRIALS)) else None
