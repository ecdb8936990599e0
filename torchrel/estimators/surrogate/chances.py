"""Turns a surrogate's score into a chance of failure, by the errors that it has made."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchrel.numerics.special import ndtr

# A surrogate of few points is too sure of itself by about this factor.
_FIRST_DOUBT = 1.5
_REACH, _CELLS, _MOST_ERRORS = 6.0, 601, 300
#: Shares of the doubt, and the least chance that is not taken as 0. The core of the inputs
#: outweighs failure by millions, so a blurred surrogate must keep closer to its own limit state.
RESTRAINTS = ((1.0, 0.003), (0.8, 0.03), (0.5, 0.1), (0.1, 0.1))


class Trial(NamedTuple):
    """How a surrogate did on a check's points, which stand for ``masses``, as shares of pf.

    ``errors`` are in its own standard deviations, and NaN where it has none.
    """

    scores: Tensor
    errors: Tensor
    failed: Tensor
    masses: Tensor

    @staticmethod
    def joined(trials: Sequence["Trial"]) -> "Trial":
        return Trial(*map(torch.cat, zip(*trials, strict=True)))


@dataclass(frozen=True)
class Chances:
    """A ``table`` of them, by scores in units of ``doubt``. With none, the errors are normal.

    Attributes:
        shapes: The latest errors, in those units.
        spreads: For soft labels, their variance at each of the table's scores.
    """

    doubt: float = _FIRST_DOUBT
    table: Tensor | None = None
    restraint: int = 0
    shapes: Tensor | None = None
    spreads: Tensor | None = None

    @staticmethod
    def after(trials: Sequence[Trial]) -> "Chances":
        """The size of the latest errors and the shape of all, widened as far as the labels ask."""
        if not trials:
            return Chances()
        latest = Trial.joined(trials[-1 if len(trials[-1].scores) >= 20 else -2 :])
        n = len(errors := _bounded(latest.errors))
        latest = latest if n > 10 else Trial.joined(trials[-3:])  # labels say less than errors do
        doubt = max(float((errors.square().sum() + 3 * _FIRST_DOUBT**2) / (n + 3)) ** 0.5, 0.7)
        factors = torch.linspace(
            0 if n > 10 else -1.5, 3, 31, dtype=errors.dtype, device=errors.device
        )
        sides = (latest.scores / doubt * (1 - 2 * latest.failed.double())).clamp(-1e6, 1e6)
        likelihoods = (ndtr(sides / factors.exp()[:, None]) + 0.003).log().sum(1)
        factor = factors[(likelihoods - (factors / (0.15 if n > 10 else 0.7)) ** 2 / 2).argmax()]
        each = [_bounded(trial.errors) for trial in trials]
        shapes = torch.cat([e / e.square().mean().sqrt().clamp(min=0.5) for e in each])[
            -_MOST_ERRORS:
        ]
        return Chances(doubt * float(factor.exp()), shapes=shapes).smoothed(0.05)

    def smoothed(self, share: float, *, soft: bool = False) -> "Chances":
        """With a normal kernel on each error, which holds this share of the variance.

        If the labels are ``soft``, the kernel is their own step.
        """
        if self.shapes is None or len(self.shapes) <= 12:
            return self
        grid = (2 * self.shapes.new_tensor(range(_CELLS)) / (_CELLS - 1) - 1) * _REACH
        unknown = 12 / len(self.shapes)  # with few errors, the kernel is most of the distribution
        kernel = min(share + unknown if soft else max(share, unknown), 1.0)
        cells = ndtr((-grid[:, None] - self.shapes * (1 - kernel) ** 0.5) / kernel**0.5)
        table = cells.mean(1)
        spreads = cells.var(1).lerp(table * (1 - table) / 3, 1 - share / kernel) if soft else None
        return replace(self, table=table, spreads=spreads)

    def variances(self, chances: Tensor) -> Tensor:
        """Of labels that have these chances."""
        if self.table is None or self.spreads is None:
            return chances * (1 - chances)
        cells = torch.searchsorted(-self.table, -chances).clamp(max=_CELLS - 1)
        return self.spreads[cells] * (chances > 0)

    def __call__(self, scores: Tensor) -> Tensor:
        share, least = RESTRAINTS[self.restraint]
        scores = (scores / (share * self.doubt)).nan_to_num(_REACH)
        if self.table is None:
            chances = ndtr(-scores)
        else:
            cells = (scores / _REACH + 1) * ((_CELLS - 1) / 2)
            chances = self.table[cells.clamp(0, _CELLS - 1).round().long()]
        return chances.where(chances > least / (1 if self.spreads is None else 10), 0.0)


def _bounded(errors: Tensor) -> Tensor:
    """One stray value should not condemn the rest. Its place gets calls of its own."""
    errors = errors[errors.isfinite()]
    bound = 5 * max(float(errors.abs().median()), 0.5) if len(errors) else 0.0
    return errors.clamp(-bound, bound)
