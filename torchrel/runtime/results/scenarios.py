"""Groups failure samples by the on/off inputs that are out of their usual state."""

from collections.abc import Mapping
from itertools import compress

from torch import Tensor

from torchrel.numerics.weights import sums_by
from torchrel.runtime.results.record import Record

Scenario = tuple[str, ...]


def switched(result: Record, usual: Mapping[str, float]) -> Tensor:
    """For each sample and each on/off input, whether it is out of its ``usual`` state."""
    x = result.samples.x[:, [j for j, name in enumerate(result.names) if name in usual]]
    return x != x.new_tensor([*usual.values()])


def shares(
    result: Record, usual: Mapping[str, float], rows: Tensor | slice = slice(None)
) -> dict[Scenario, float]:
    """Each scenario's share of some of the samples, the largest first."""
    weights = result.samples.weights[rows]
    if not (usual and weights.any()):
        return {}
    states, labels = switched(result, usual)[rows].unique(dim=0, return_inverse=True)
    totals, order = (sums_by(labels, weights) / weights.sum()).sort(descending=True, stable=True)
    ranked = zip(states[order].tolist(), totals.tolist(), strict=True)
    return {tuple(compress(usual, state)): share for state, share in ranked}


def describe(scenario: Scenario) -> str:
    return " + ".join(scenario) or "all as usual"
