"""Inputs with no order: an item from a list, and a seed for a solver's own random numbers.

Each takes one coordinate of standard normal space, in which nearness means nothing. In tensors of
physical points and in journals it is a float, its code.
"""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Integral, Real
from os import PathLike, fspath
from typing import Any, NoReturn, cast

import numpy as np
import torch
from torch import Tensor

from torchrel import options
from torchrel.errors import InputError
from torchrel.inputs.marginals.base import Marginal
from torchrel.numerics.special import cpu_tensor, ndtr, normal_score

_SEEDS = 2**31
# Odd, so that multiplying by each permutes the seeds.
_MULTIPLIERS = (0x2C1B3C6D, 0x297A2D39, 0x45D9F3B3)


class Unordered(Marginal):
    mean = std = math.nan
    ordered = False
    #: Whether the codes are whole numbers, which a batched model gets as integers.
    whole = True

    @abstractmethod
    def item(self, code: float) -> Any:
        """What a scalar model gets."""

    def label(self, code: float) -> str:
        return str(self.item(code))

    def tensor(self, codes: Tensor) -> Tensor:
        return codes.long() if self.whole else codes

    def array(self, codes: Tensor) -> Any:
        return self.tensor(codes).numpy(force=True)

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(f"A {type(self).__name__} has no order, and so no moments or quantiles.")

    cdf = ppf = moment = varied = refuse


class Choice(Unordered):
    """One of some items that have no order, such as the names of records.

    A scalar model gets the item, and a NumPy model an array of items. A torch model gets a tensor
    of the items if they are numbers, and otherwise of their indices, in which ``==`` finds a name.

    >>> record = tr.Choice(["north", "south"], weights=[1, 3])

    Args:
        weights: In proportion to the items' probabilities. Equal if None.

    Attributes:
        labels: Each item as text, as tables and reports show it.
        edges: Those between the items, in standard normal space.
    """

    def __init__(self, items: Iterable[Any], weights: Iterable[float] | None = None) -> None:
        self.items = _listed(items, "items")
        if len(self.items) < 2:
            raise InputError("A Choice needs two items or more.")
        self.labels = [label_of(item) or f"item {i}" for i, item in enumerate(self.items)]
        self.numeric = all(map(_is_number, self.items))
        codes = [float(item) for item in self.items] if self.numeric else range(len(self.items))
        if len(set(self.labels)) < len(self.labels) or len(set(codes)) < len(codes):
            raise InputError("A Choice lists an item twice. List it once, with a greater weight.")
        self.whole = not self.numeric or all(isinstance(item, Integral) for item in self.items)
        self.codes = cpu_tensor(codes)
        shares = [1.0] * len(codes) if weights is None else _listed(weights, "weights")
        if len(shares) != len(codes):
            raise InputError(f"A Choice of {len(codes)} items needs as many weights.")
        shares = [options.positive("A Choice's weight", share) for share in shares]
        self.weights = self.codes.new_tensor(shares) / sum(shares)
        self.edges = edges_of(self.weights)

    def from_normal(self, u: Tensor) -> Tensor:
        return self.codes.to(u)[torch.bucketize(u.detach().contiguous(), self.edges.to(u))]

    def to_normal(self, x: Tensor) -> Tensor:
        """The middle of the item's own step, or NaN for a code that is no item's."""
        below, above = (part - self.weights / 2 for part in _tails(self.weights))
        index = self.index(x)
        found = self.codes.to(x)[index].isclose(x, rtol=1e-6, atol=0)
        return normal_score(below, above).to(x)[index].where(found, math.nan)

    def index(self, codes: Tensor) -> Tensor:
        rising, order = self.codes.to(codes).sort()
        return order[torch.bucketize(codes.contiguous(), (rising[1:] + rising[:-1]) / 2)]

    def item(self, code: float) -> Any:
        return self.items[int(self.index(self.codes.new_tensor([code])))]

    def label(self, code: float) -> str:
        return self.labels[int(self.index(self.codes.new_tensor([code])))]

    def tensor(self, codes: Tensor) -> Tensor:
        return super().tensor(codes) if self.numeric else _Indices.of(codes.long(), self.labels)

    def array(self, codes: Tensor) -> Any:
        if self.numeric:
            return super().array(codes)
        texts = all(isinstance(item, str) for item in self.items)
        items = np.array(self.items) if texts else np.fromiter(self.items, object)
        return items[codes.long().numpy(force=True)]

    def __repr__(self) -> str:
        shown = self.labels
        if self.weights.max() > self.weights.min():
            shown = [f"{a} ({w:.3g})" for a, w in zip(shown, self.weights.tolist(), strict=True)]
        more = f", and {len(shown) - 12:,} more" * (len(shown) > 12)
        return f"Choice({', '.join(shown[:12])}{more})"


class _Indices(Tensor):
    """Those of a Choice's items. In a plain tensor, ``record == "north"`` is just ``False``."""

    labels: list[str]
    # What is computed from it is a plain tensor.
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    __hash__ = Tensor.__hash__

    @staticmethod
    def of(indices: Tensor, labels: list[str]) -> Tensor:
        own = indices.as_subclass(_Indices)
        own.labels = labels
        return own

    def __eq__(self, other: Any) -> Tensor:  # type: ignore[override]
        return cast(Tensor, super().__eq__(self._index(other)))

    def __ne__(self, other: Any) -> Tensor:  # type: ignore[override]
        return cast(Tensor, super().__ne__(self._index(other)))

    def __getitem__(self, rows: Any) -> Tensor:
        return self.of(super().__getitem__(rows), self.labels)

    def __iter__(self) -> Iterator[Tensor]:
        return (self[i] for i in range(len(self)))

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return self.clone()

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(self.as_subclass(Tensor))

    def clone(self, **keywords: Any) -> Tensor:
        return self.of(super().clone(**keywords), self.labels)

    def _index(self, item: Any) -> Any:
        if isinstance(item, str | PathLike):
            return self.labels.index(options.one_of("item", label_of(item), self.labels))
        return item


class Seed(Unordered):
    """An integer from 1 to ``2**31 - 1``, from which a solver draws its own random numbers.

    The same inputs and seed must give the same answer.

    >>> inputs = {"strength": tr.Normal(mean=3, std=0.5), "seed": tr.Seed()}
    """

    def from_normal(self, u: Tensor) -> Tensor:
        seeds = (ndtr(u.detach()) * _SEEDS).long().clamp(1, _SEEDS - 1)
        for multiplier in _MULTIPLIERS:
            seeds = _folded(seeds * multiplier % _SEEDS)
        return seeds.to(u)

    def to_normal(self, x: Tensor) -> Tensor:
        seeds = x.long() % _SEEDS
        for multiplier in reversed(_MULTIPLIERS):
            seeds = _folded(seeds) * pow(multiplier, -1, _SEEDS) % _SEEDS
        below = (seeds.to(x) + 0.5) / _SEEDS
        return normal_score(below, 1 - below)

    def item(self, code: float) -> int:
        return int(code)

    def __repr__(self) -> str:
        return "Seed()"


def _folded(seeds: Tensor) -> Tensor:
    """With the high bits mixed into the low ones. It is its own inverse."""
    return seeds ^ (seeds >> 16)


def edges_of(weights: Tensor) -> Tensor:
    """The normal values between steps with these probabilities."""
    below, above = _tails(weights)
    return normal_score(below[..., :-1], above[..., 1:])


def _tails(weights: Tensor) -> tuple[Tensor, Tensor]:
    """The probability up to each item, and from it on."""
    return weights.cumsum(-1), weights.flip(-1).cumsum(-1).flip(-1)


def label_of(item: Any) -> str:
    """Empty for an object, such as an array or a function, that has no short and lasting text."""
    if isinstance(item, PathLike):
        return str(fspath(item))
    plain = isinstance(item, str | Real) or item is None
    return str(item) if plain or (isinstance(item, tuple) and all(map(label_of, item))) else ""


def _is_number(item: Any) -> bool:
    return isinstance(item, Real) and not isinstance(item, bool) and math.isfinite(item)


def _listed(given: Any, name: str) -> Sequence[Any]:
    """A set is refused, since its order changes from run to run."""
    if isinstance(given, str | Mapping | set | frozenset) or not isinstance(given, Iterable):
        raise InputError(f"A Choice takes its {name} as a list, not {given!r}.")
    flat = getattr(given, "ndim", None) == 1
    return given.tolist() if flat else list(given)  # type: ignore[attr-defined]
