"""What a run found, in one form for every method."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import Any

from torch import Tensor, bucketize, nn

from torchrel import options
from torchrel.inputs.unordered import edges_of
from torchrel.numerics.clusters import compact
from torchrel.numerics.special import beta_of
from torchrel.numerics.tensors import named_values, norms
from torchrel.numerics.weights import sums_by
from torchrel.runtime.results.error_bars import ErrorBar


class Status(StrEnum):
    CONVERGED = "converged"
    BUDGET_EXHAUSTED = "budget_exhausted"
    NO_FAILURE_FOUND = "no_failure_found"
    NOT_CONVERGED = "not_converged"


@dataclass(frozen=True)
class Step:
    """One entry of the convergence record. ``low`` and ``high`` bound the 95% interval."""

    n_calls: int
    n_rounds: int
    pf: float
    cov: float | None
    low: float
    high: float
    metrics: dict[str, float]


@dataclass(frozen=True)
class Mode:
    """A way to fail: its share of ``pf``, and its most probable point in physical units."""

    share: float
    point: dict[str, float]


@dataclass(frozen=True, eq=False)
class Samples:
    """Failure samples ``(n, dim)``: standard normal ``u``, physical ``x``; weights sum to 1."""

    u: Tensor
    x: Tensor
    weights: Tensor
    #: The samples' modes in any order, or how to find them, which takes time.
    _labels: Tensor | Callable[[], Tensor] = field(repr=False)
    #: Which of a system's components, or of a model's states, have failed at each sample.
    _failed: Tensor | None = field(default=None, repr=False)
    #: The coordinates of Choices and Seeds, in which nearness means nothing.
    _unordered: Sequence[int] = field(default=(), repr=False)

    def __len__(self) -> int:
        return len(self.u)

    def _placed(self, u: Tensor | None = None) -> Tensor:
        """Points, by default its own, with 0 in the coordinates that have no order."""
        u = self.u if u is None else u
        return u.index_fill(1, u.new_tensor(self._unordered).long(), 0) if self._unordered else u

    @cached_property
    def mode(self) -> Tensor:
        """For each sample, the index of its mode in ``Result.modes``."""
        if len(self) == 0:
            return self.weights.long()
        labels = compact(self._labels() if callable(self._labels) else self._labels)
        return sums_by(labels, self.weights).argsort(descending=True, stable=True).argsort()[labels]

    @cached_property
    def _likeliest(self) -> list[int]:
        """For each mode, the index of its most probable sample."""
        radii = norms(self._placed())
        return [int(radii.where(self.mode == i, math.inf).argmin()) for i in self.mode.unique()]


@dataclass(frozen=True, eq=False)
class Evaluations:
    """Points that the model evaluated, and their margins. A long run keeps the latest."""

    u: Tensor
    g: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """A failure probability, how far to trust it, and what it cost.

    Attributes:
        cov: The coefficient of variation, or None where the method has none.
        n_calls: The points that the model evaluated.
        n_errors: Those that gave no result, other than collapses.
        n_lost: Of those, the lost jobs: the ones that were skipped, or that a retry made good.
        n_collapses: The calls that raised ``Collapse``.
        n_rounds: The sequential batches, which set the wall time on a cluster.
        warnings: What looks wrong and what to try. Empty on a clean run.
        names: The random inputs, in the order of the samples' columns.
        dependent: Whether the inputs depend on each other.
        states: For a model that names states, the probability of each.
        components: For a system, the share of failures in which each component has failed.
        details: What is particular to the method, as plain JSON values.
        cumulative: For ``any_of``, the probability that one of the columns ``0..k`` fails.
    """

    pf: float
    cov: float | None
    status: Status
    n_calls: int
    n_errors: int
    n_rounds: int
    warnings: list[str]
    method: str
    seed: int
    names: list[str]
    dependent: bool
    states: dict[str, float]
    components: dict[str, float]
    details: dict[str, Any]
    history: list[Step]
    samples: Samples
    evaluations: Evaluations
    model: nn.Module | None
    _error_bar: ErrorBar
    cumulative: list[float] = field(default_factory=list)
    #: The share of pf that rests on points with no result, and the outputs at the inputs' medians.
    _no_result: float = 0.0
    _at_medians: dict[str, float] = field(default_factory=dict)
    #: For each Choice, its items' probabilities by label. A Seed has none.
    _items: dict[str, dict[str, float]] = field(default_factory=dict)
    n_lost: int = 0
    n_collapses: int = 0

    def _items_of(self, name: str, u: Tensor) -> Tensor:
        """The index of a Choice's item at some points."""
        edges = edges_of(u.new_tensor([*self._items[name].values()]))
        return bucketize(u[:, self.names.index(name)].contiguous(), edges)

    def _item_shares(self, name: str, weights: Tensor) -> dict[str, float]:
        """How some weights of the samples are shared among a Choice's items."""
        shares = sums_by(self._items_of(name, self.samples.u), weights, len(self._items[name]))
        return named_values(self._items[name], shares / shares.sum())

    @property
    def beta(self) -> float:
        """The generalised reliability index, ``-Phi^-1(pf)``."""
        return beta_of(self.pf)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval for ``pf``. It is (0, 1) where the method can give none."""
        return self._error_bar.interval(self.pf, options.fraction("level", level))

    @property
    def cumulative_intervals(self) -> list[tuple[float, float]]:
        """The 95% interval of each entry of ``cumulative``."""
        unknown = [(0.0, self.interval()[1])] * len(self.cumulative)
        return [(low, high) for low, high in self.details.get("cumulative_intervals", unknown)]

    @property
    def _on_off(self) -> dict[str, float]:
        """The usual value of each on/off input."""
        return dict(self.details.get("on_off", {}))

    @property
    def _ways_to_fail(self) -> list[str]:
        """The names of the columns of ``samples._failed``."""
        return list(self.components) or list(self.states)[1:]

    @cached_property
    def modes(self) -> list[Mode]:
        """The failure modes found, the largest first."""
        samples = self.samples
        shares = sums_by(samples.mode, samples.weights).tolist()
        return [
            Mode(share, named_values(self.names, point))
            for share, point in zip(shares, samples.x[samples._likeliest], strict=True)
        ]

    def __repr__(self) -> str:
        return f"Result(pf={self.pf:.4g}, status='{self.status}', n_calls={self.n_calls})"
