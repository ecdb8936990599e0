"""Tensors that an optimiser may change, and what is built from their values."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

from torchrel.errors import InputError

T = TypeVar("T")


def is_learnable(value: object) -> bool:
    """A parameter and its slices are so even while it is frozen, or under ``no_grad``."""
    if not isinstance(value, Tensor):
        return False
    return value.requires_grad or isinstance(_base(value), nn.Parameter)


def _base(tensor: Tensor) -> Tensor:
    """What it is a view of, unless it is a tensor to learn in its own right."""
    base = tensor._base
    return tensor if base is None or (tensor.is_leaf and not is_learnable(base)) else base


def squeezed(tensor: Tensor) -> Tensor:
    """``torch.tensor([3.0])`` is a usual way to write one number."""
    return tensor[0] if tensor.shape == (1,) else tensor


def leaves(tensors: Iterable[Tensor]) -> list[Tensor]:
    """The tensors in which ``backward`` would leave gradients."""
    found = {}
    waiting: list[Any] = [
        torch.autograd.graph.get_gradient_edge(tensor).node
        for tensor in tensors
        if tensor.requires_grad
    ]
    seen = set[object]([None])
    for node in waiting:
        if node not in seen:
            seen.add(node)
            waiting += [before for before, _ in node.next_functions]
            if hasattr(node, "variable"):
                found[id(node.variable)] = node.variable
    return [*found.values()]


class Followed:
    """A parameter, a view of one such as ``sizes[3]``, or a tensor that was computed from some.

    The first two show each step of an optimiser. The last cannot, so it is refused after a step.
    """

    def __init__(self, tensor: Tensor) -> None:
        self._base = _base(tensor)
        self._layout = tensor.shape, tensor.stride()
        self._offset = tensor.storage_offset() - self._base.storage_offset()
        self._sources = [] if self._base.is_leaf else leaves([tensor])
        self._versions = [source._version for source in self._sources]

    def tensor(self) -> Tensor:
        """Its present value in float64, with its graph."""
        if self._versions != [source._version for source in self._sources]:
            raise InputError(
                "An input holds a tensor that was computed from a parameter, and that parameter "
                "has changed since. Build the problem again after each step, or give the input the "
                "parameter itself."
            )
        # Autograd refuses some views once their base has changed, so each is taken afresh.
        view = self._base.as_strided(*self._layout, self._base.storage_offset() + self._offset)
        return squeezed(view).double()

    def value(self) -> Tensor:
        """A copy on the CPU, with no graph."""
        return self.tensor().detach().to("cpu", copy=True)


class Latest(Generic[T]):
    """Keeps what ``build`` gives until one of the tensors changes."""

    def __init__(self, build: Callable[[], T], followed: Sequence[Followed]) -> None:
        self._build = build
        self._followed = followed
        self._values: list[Tensor] | None = None

    def __call__(self) -> T:
        values = [followed.value() for followed in self._followed]
        if self._values is None or not all(map(torch.equal, values, self._values)):
            self._built = self._build()
            self._values = values
        return self._built
