"""Line sampling (Koutsourelakis et al. 2004; Kinnear 2.2.5)."""

from collections.abc import Iterator
from itertools import repeat
from typing import Annotated, Any

import torch
from torch import Tensor
from torch.nn.functional import normalize, one_hot

from torchrel.errors import InputError
from torchrel.estimators.batches import BatchSize, draw_to_target
from torchrel.estimators.lines import LineSampler
from torchrel.methods.nls import NichingLineSampling
from torchrel.models.configured import Positive, Whole
from torchrel.numerics.special import log_ndtr
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.estimator import Estimator
from torchrel.runtime.run import Run

_REACH = 8
_FITS = 5


class LineSampling(Estimator):
    """Line sampling takes few calls in any dimension, where the limit state is nearly a plane.

    Source: Koutsourelakis et al. (2004); Kinnear's thesis, section 2.2.5.

    Example::

        tr.estimate(problem, tr.LineSampling(direction=[-1, 1]))

    Args:
        direction: A vector of standard normal space that points to the failure region, such as a
            design point, or one for each failure mode. If None, the niches give them, as in nls.
        target_cov: The coefficient of variation at which to stop.
        batch_size: The model calls between two estimates, about six for each line.
        max_batches: The most batches.
    """

    name = "ls"
    needs_order = True

    direction: Annotated[Any, lambda _, direction: _checked(direction)] = None
    target_cov: Positive = 0.05
    batch_size: BatchSize = 1000
    max_batches: Whole = 100

    def forward(self, run: Run) -> Iterator[Estimate]:
        if self.direction is None:
            yield from NichingLineSampling(
                target_cov=self.target_cov,
                batch_size=self.batch_size,
                max_batches=max(1, self.max_batches // _FITS),
                max_fits=min(_FITS, self.max_batches),
            )(run)
            return
        directions = torch.tensor(self.direction, dtype=torch.float64, device=run.device)
        if directions.shape[1] != run.dim:
            raise InputError(
                f"direction has {directions.shape[1]} entries, and the problem has {run.dim} "
                "random inputs."
            )
        sampler = _sampler(run, normalize(directions))
        yield from draw_to_target(
            sampler, self.target_cov, repeat(self.batch_size, self.max_batches)
        )


def _sampler(run: Run, directions: Tensor) -> LineSampler:
    """Scan the line through the origin in each direction, to learn where the others should look."""
    grid = torch.arange(1, 2 * _REACH + 1, dtype=torch.float64, device=run.device) / 2
    g = run.evaluate((directions[:, None] * grid[:, None]).flatten(0, 1)).view(len(directions), -1)
    start = grid.where(g <= 0, _REACH).amin(1) - 0.25
    # Half of the looks below a bracket go near the start, and the rest all along the line.
    heights = torch.cat([start[:, None].expand_as(g), (2 * grid - _REACH).expand_as(g)], dim=1)

    def cells(u: Tensor) -> Tensor:
        return one_hot((u @ directions.T).argmax(1), len(directions)).to(u)

    weights = log_ndtr(-start).softmax(0) + 1 / len(start)
    return LineSampler(run, directions, weights / 2, start, heights, torch.ones_like(start), cells)


def _checked(direction: object) -> list[list[float]]:
    """The vectors as rows of plain numbers."""
    try:
        rows = torch.atleast_2d(torch.as_tensor(direction, dtype=torch.float64, device="cpu"))
    except (TypeError, ValueError, RuntimeError):
        rows = torch.empty(0, device="cpu")
    if rows.ndim != 2 or not rows.numel() or not (rows.isfinite().all() and rows.any(1).all()):
        raise InputError(
            "direction must be a finite vector that is not zero, or a list of them, "
            f"not {direction!r}."
        )
    return rows.tolist()  # type: ignore[no-any-return]
