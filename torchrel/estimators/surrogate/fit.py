"""What a candidate surrogate is, what it gives once it is fitted, and which calls it is given."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchrel.estimators.surrogate.calls import Calls, Event
from torchrel.numerics.tensors import indices, norms

#: No margin is predicted with a smaller standard deviation.
LEAST_STD = 1e-9
# The multiples of the golden ratio fall evenly between whole numbers.
_GOLDEN = 0.618034
# Predictions are made in pieces of about so many numbers, which stay in the processor's cache.
_NUMBERS_AT_ONCE = 200_000
_LEAST_PIECE = 100


class Prediction(NamedTuple):
    """A predicted margin ``(n,)``, and its score: the margin over its standard deviation.

    ``std`` is NaN where the surrogate predicts only the label, and not the margin's true value.
    """

    margin: Tensor
    score: Tensor
    std: Tensor


@dataclass(frozen=True)
class Fit:
    """A surrogate of one event, as it stood after one round.

    Attributes:
        margin: The predicted margin alone, which is quicker than ``predict``.
        directions: Unit rows. A failure mode may lie along each, either way.
        components: Predicts ``Event.margins``, if it is a surrogate of the outputs.
    """

    margin: Callable[[Tensor], Tensor]
    predict: Callable[[Tensor], Prediction]
    directions: Tensor
    components: Callable[[Tensor], Tensor] | None = None


class Candidate(Protocol):
    """A kind of surrogate. It may keep its last model, as the start of the next."""

    name: str

    def fit(self, event: Event, horizon: float) -> Fit | None:
        """None if it has nothing to say yet. Calls far beyond the horizon count for less."""


def pieces(u: Tensor, width: int) -> tuple[Tensor, ...]:
    """Points in batches that are small enough for so many numbers a point."""
    return torch.split(u, max(_NUMBERS_AT_ONCE // max(width, u.shape[1]), _LEAST_PIECE))


def remoteness(calls: Calls, horizon: float) -> Tensor:
    """How far each call lies beyond the usual distance of a failure at the horizon."""
    radius: float = (horizon**2 + calls.rank) ** 0.5 + 0.5
    distances: Tensor = norms(calls.u[:, calls.roles.learnt])
    return (distances - radius).clamp(min=0)


def thinned(rows: Tensor, remote: Tensor, most: int) -> Tensor:
    """At most so many rows: the latest, which lie nearest the limit state, and some older ones.

    The older ones favour the first calls, which hold the trend, and those that are not remote.
    Remote calls get at most a fifth of the places, since a local search makes many in one spot.
    """
    far = rows[remote[rows] > 1]
    spare = far[(indices(far) * _GOLDEN).frac() * len(far) >= most / 5]
    rows = rows[~torch.isin(rows, spare)]
    older, latest = rows.tensor_split([max(0, len(rows) - most // 3)])
    ages = torch.arange(len(older), dtype=remote.dtype, device=remote.device)
    lots = (ages * _GOLDEN).frac() * (ages + most / 4) * (1 + remote[older])
    chosen = older[lots.argsort(stable=True)[: most - len(latest)]]
    return torch.cat([chosen.sort().values, latest])
