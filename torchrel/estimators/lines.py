"""The line sampling estimate, along one direction or several (Kinnear, Eq. 5.43 to 5.51)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchrel.numerics.weights import effective_size, sums_by, variance_dof
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.results.error_bars import Spread
from torchrel.runtime.run import Run
from torchrel.sampling.lines import MOST_CALLS, Brackets, Lines, stratified_heights

_CALLS_A_LINE = 6
_FEWEST_LINES = 3
_LARGEST_SHARE = 0.1


class Aims(NamedTuple):
    """Where the lines go.

    Attributes:
        directions: Unit vectors ``(k, dim)``.
        weights: The share of the lines that each gets.
        starts: The height along each at which the search for the limit state starts.
        heights: Where along each the failures are likely to be, ``(k, m)``.
        variances: The mean square of their coordinates across each.
    """

    directions: Tensor
    weights: Tensor
    starts: Tensor
    heights: Tensor
    variances: Tensor


class LineSampler:
    """Draws batches of lines, and pools them.

    ``cells`` gives each direction's share ``(n, k)`` of points, so that none is counted twice.
    """

    def __init__(
        self,
        run: Run,
        aims: Aims,
        cells: Callable[[Tensor], Tensor],
        model: nn.Module | None = None,
    ) -> None:
        self.run = run
        self.aims = aims
        self.cells = cells
        self.model = model
        # The cell and weight of each line; and the failed points, with the weight and line of each.
        self.cell = aims.weights.new_empty(0, dtype=torch.long)
        self.line_weights = aims.weights[:0]
        self.failed = aims.directions[:0]
        self.log_weights = aims.weights[:0]
        self.line = self.cell

    def draw(self, n: int) -> Estimate:
        """The estimate after about ``n`` more model calls, or as many as the budget allows."""
        aims = self.aims
        size = min(n / _CALLS_A_LINE, self.run.remaining / MOST_CALLS)
        cell = torch.repeat_interleave((aims.weights * size).long().clamp(min=_FEWEST_LINES))
        lines = Lines.along(aims.directions[cell], aims.variances[cell], self.run.generator)
        brackets = Brackets(lines, self.run.evaluate, aims.starts[cell])
        heights, log_weights = stratified_heights(brackets, aims.heights[cell], self.run.generator)
        needed = log_weights > -math.inf
        rows = needed.nonzero()[:, 1]
        u = lines.at(heights[needed], rows)
        log_weights = (log_weights + lines.log_weights)[needed]
        log_weights += self.cells(u).gather(1, cell[rows, None])[:, 0].log()
        # A point outside its own cell counts for nothing, whatever the model would say.
        failed = log_weights > -math.inf
        failed = failed.masked_scatter(failed, self.run.evaluate(u[failed]) <= 0)
        self.failed = torch.cat([self.failed, u[failed]])
        self.log_weights = torch.cat([self.log_weights, log_weights[failed]])
        self.line = torch.cat([self.line, rows[failed] + len(self.cell)])
        self.cell = torch.cat([self.cell, cell])
        self.line_weights = torch.cat([self.line_weights, lines.log_weights.exp()])
        return self._estimate()

    def _estimate(self) -> Estimate:
        if not len(self.failed):
            return Estimate(0.0, model=self.model)
        counts = self.cell.bincount().to(self.log_weights)
        # A weighted mean over each cell's lines, so that lines which agree leave no error.
        totals = sums_by(self.cell, self.line_weights)[self.cell]
        log_weights = self.log_weights - totals.log()[self.line]
        shares = sums_by(self.line, log_weights.softmax(0), len(self.cell))
        deviations = shares - sums_by(self.cell, shares)[self.cell] * self.line_weights / totals
        errors = deviations * (counts / (counts - 1)).sqrt()[self.cell]
        cov = float(errors.norm())
        self.run.log(lines=len(shares), effective_size=effective_size(shares.log()))
        warnings = []
        if errors.max() > _LARGEST_SHARE:
            warnings.append(
                f"One line carries {float(shares.max()):.0%} of the estimate, so the direction "
                "suits the failure region poorly and the interval may be too narrow. Allow more "
                "calls, or use nis."
            )
        return Estimate(
            float(log_weights.logsumexp(0).exp()),
            cov,
            Spread.from_cov(cov, variance_dof(errors)),
            failures=Failures(self.failed, log_weights),
            model=self.model,
            warnings=(*warnings,),
            details={"directions": self.aims.directions},
        )
