"""The loop of a method that has one fixed way to sample."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Annotated, Protocol

from torchrel.models.configured import at_least
from torchrel.runtime.estimate import Estimate

BatchSize = Annotated[int, at_least(10)]


class Sampler(Protocol):
    """A fitted model of the failure region, which sharpens its estimate with each batch."""

    def draw(self, n: int) -> Estimate: ...


def meets_target(estimate: Estimate, target_cov: float) -> bool:
    """Whether an estimate is precise enough, and gives no cause for doubt."""
    return estimate.cov is not None and estimate.cov <= target_cov and not estimate.warnings


def draw_to_target(sampler: Sampler, target_cov: float, sizes: Iterable[int]) -> Iterator[Estimate]:
    """An estimate after a batch of each size, until one meets the target."""
    for size in sizes:
        estimate = sampler.draw(size)
        converged = meets_target(estimate, target_cov)
        yield replace(estimate, converged=converged)
        if converged:
            return
