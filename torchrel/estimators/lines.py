"""The line sampling estimate, along one direction or several (Kinnear, Eq. 5.43 to 5.51)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from torchrel.numerics.tensors import joined_columns
from torchrel.numerics.weights import effective_size, sums_by, variance_dof
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.results.error_bars import Spread
from torchrel.runtime.run import Run
from torchrel.sampling.lines import MOST_CALLS, Brackets, Lines, stratified_heights

_CALLS_A_LINE = 6
_FEWEST_LINES = 3
_LARGEST_SHARE = 0.1


@dataclass
class LineSampler:
    """Draws batches of lines, and pools them.

    Attributes:
        directions: Unit vectors ``(k, dim)``.
        weights: The share of the lines that each gets.
        starts: The height along each at which the search for the limit state starts.
        heights: Where along each the failures are likely to be, ``(k, m)``.
        variances: The mean square of their coordinates across each.
        cells: Gives each direction's share ``(n, k)`` of points, so that none is counted twice.
    """

    run: Run
    directions: Tensor
    weights: Tensor
    starts: Tensor
    heights: Tensor
    variances: Tensor
    cells: Callable[[Tensor], Tensor]
    model: nn.Module | None = None
    _batches: list[tuple[Tensor, ...]] = field(default_factory=list)
    _size: int = 0

    def draw(self, n: int) -> Estimate:
        """The estimate after about ``n`` more model calls, or as many as the budget allows."""
        run = self.run
        size = min(n / _CALLS_A_LINE, run.remaining / MOST_CALLS)
        cell = torch.repeat_interleave((self.weights * size).long().clamp(min=_FEWEST_LINES))
        lines = Lines.along(self.directions[cell], self.variances[cell], run.generator)
        brackets = Brackets(lines, run.evaluate, self.starts[cell])
        heights, log_weights = stratified_heights(brackets, self.heights[cell], run.generator)
        needed = log_weights > -math.inf
        rows = needed.nonzero()[:, 1]
        u = lines.at(heights[needed], rows)
        log_weights = (log_weights + lines.log_weights)[needed]
        log_weights += self.cells(u).gather(1, cell[rows, None])[:, 0].log()
        # A point outside its own cell counts for nothing, whatever the model would say.
        failed = log_weights > -math.inf
        failed = failed.masked_scatter(failed, run.evaluate(u[failed]) <= 0)
        line = self._size + rows[failed]
        self._batches.append((cell, lines.log_weights.exp(), u[failed], log_weights[failed], line))
        self._size += len(cell)
        return self._estimate(*joined_columns(self._batches))

    def _estimate(
        self, cell: Tensor, line_weights: Tensor, u: Tensor, log_weights: Tensor, line: Tensor
    ) -> Estimate:
        """From each line's cell and weight, and the failures with the weight and line of each."""
        if not len(u):
            return Estimate(0.0, model=self.model)
        counts = cell.bincount().to(u)
        # A weighted mean over each cell's lines, so that lines which agree leave no error.
        totals = sums_by(cell, line_weights)[cell]
        log_weights = log_weights - totals.log()[line]
        shares = sums_by(line, log_weights.softmax(0), len(cell))
        deviations = shares - sums_by(cell, shares)[cell] * line_weights / totals
        errors = deviations * (counts / (counts - 1)).sqrt()[cell]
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
            failures=Failures(u, log_weights),
            model=self.model,
            warnings=(*warnings,),
            details={"directions": self.directions},
        )
