"""The loop of a method that has one fixed way to sample."""

from collections.abc import Iterator
from dataclasses import replace

from torchrel.estimators.framework import FailureModel
from torchrel.runtime.estimate import Estimate


def draw_to_target(
    model: FailureModel, target_cov: float, batch_size: int, max_batches: int
) -> Iterator[Estimate]:
    """An estimate after each batch, until one meets the target and gives no cause for doubt."""
    for _ in range(max_batches):
        estimate = model.draw(batch_size)
        converged = estimate.cov is not None and estimate.cov <= target_cov
        yield replace(estimate, converged=converged and not estimate.warnings)
        if converged and not estimate.warnings:
            return
