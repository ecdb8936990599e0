"""Marginals whose parameters are arrays, or tensors that need gradients."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from operator import methodcaller
from typing import Any

import torch
from torch import Tensor

from torchrel.inputs.followed import Followed, Latest, is_learnable
from torchrel.inputs.marginals.base import Marginal
from torchrel.inputs.marginals.batch import Batch, entrywise, shape_of
from torchrel.numerics.special import cpu_tensor
from torchrel.numerics.tensors import finite_or_zero

# A finite difference moves the variable by about this share of its spread.
_STEP = 1e-6
# The relative change in a parameter that shows how far it moves the variable.
_PROBE = 1e-9


class Parametric(Marginal):
    """A family that gives a ``Batch`` for arrays, and a ``Learnable`` for parameters to learn."""

    def __new__(cls, *values: Any, **keywords: Any) -> Any:
        arguments = [*values, *keywords.values()]
        if any(_is_array(argument) or _follows(argument) for argument in arguments):
            return broadcast(partial(_construct, cls, [*keywords]), arguments)
        return super().__new__(cls)


def broadcast(build: Callable[..., Marginal], arguments: Sequence[Any]) -> Marginal:
    """``build`` takes numbers and marginals. These may be arrays of them, or tensors to learn."""
    if any(map(_follows, arguments)):
        return Learnable(build, arguments)
    return entrywise(build, arguments)


class Learnable(Marginal):
    """A marginal that follows some tensors, and whose values have a graph to them.

    The slope of a value by a parameter is a finite difference between two members of the family.
    That serves every family and every way to give one, and is exact to about six digits.

    Attributes:
        followed: The tensors.
        frozen: Gives the plain marginal at their present values.
        nudges: Gives, for each tensor, a small step and the plain marginal after that step.
    """

    def __init__(self, build: Callable[..., Marginal], arguments: Sequence[Any]) -> None:
        self._build = build
        self._arguments = [Followed(a) if is_learnable(a) else a for a in arguments]
        self.followed = [one for own in self._arguments for one in followed_in(own)]
        self.frozen = Latest(self._moved, self.followed)
        self.nudges = Latest(self._nudges, self.followed)
        self.batch_shape = shape_of(self.frozen())
        self.discrete = self.frozen().discrete

    def from_normal(self, u: Tensor) -> Tensor:
        x = self.frozen().from_normal(u)
        if self.discrete or not torch.is_grad_enabled():
            return x
        for followed, step, nudged in self.nudges():
            slopes = (nudged.from_normal(u.detach()) - x.detach()) / step.to(u)
            x = x + self.change(followed).to(u) * finite_or_zero(slopes)
        return x

    def to_normal(self, x: Tensor) -> Tensor:
        return self.frozen().to_normal(x)

    def change(self, followed: Followed) -> Tensor:
        """Zeros with a graph to the tensor, one for each entry."""
        tensor = followed.tensor().broadcast_to(self.batch_shape).flatten().squeeze(0)
        return tensor - tensor.detach()

    def described(self, *notes: Any, **keywords: Any) -> Any:
        return Learnable(methodcaller("described", *notes, **keywords), [self])

    def cdf(self, x: Any) -> Any:
        return self.frozen().cdf(x)

    def ppf(self, q: Any) -> Any:
        return self.frozen().ppf(q)

    def __getattr__(self, name: str) -> Any:
        """``mean``, ``std`` and the family's own parameters have their present values."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.frozen(), name)

    def __repr__(self) -> str:
        return repr(self.frozen())

    def _moved(self, moved: Followed | None = None, step: Tensor | float = 0.0) -> Marginal:
        arguments: list[Any] = []
        for argument in self._arguments:
            if isinstance(argument, Learnable):
                arguments.append(argument._moved(moved, step))
            elif isinstance(argument, Followed):
                arguments.append(argument.value() + (step if argument is moved else 0.0))
            else:
                arguments.append(argument)
        return entrywise(self._build, arguments)

    def _nudges(self) -> list[tuple[Followed, Tensor, Marginal]]:
        """A parameter's size is no guide to its step: a mean may be 0, and a rate 1e-9."""
        shape = self.batch_shape
        u = cpu_tensor([[-1], [0], [1]]).expand(-1, math.prod(shape))
        x = self.frozen().from_normal(u)
        spread = (x[-1] - x[0]).view(shape)
        nudges = []
        for followed in self.followed:
            size = followed.value().abs()
            move = self._moved(followed, _PROBE * size).from_normal(u) - x
            # This change in the parameter would move the variable by its whole spread.
            reach = _PROBE * size * spread / move.abs().amax(0).view(shape)
            step = _STEP * reach.fmin(size.maximum(spread))
            nudges.append((followed, step.flatten().squeeze(0), self._moved(followed, step)))
        return nudges


def followed_in(value: object) -> list[Followed]:
    """The tensors to learn in a constant or a distribution."""
    return [value] if isinstance(value, Followed) else getattr(value, "followed", [])


def _follows(value: object) -> bool:
    return isinstance(value, Learnable) or is_learnable(value)


def _is_array(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.shape not in ((), (1,))
    return isinstance(value, Batch | list | tuple) or getattr(value, "ndim", 0) > 0


def _construct(family: type[Marginal], keys: Sequence[str], *arguments: Any) -> Marginal:
    """The last of the arguments are those that have keys."""
    first = len(arguments) - len(keys)
    return family(*arguments[:first], **dict(zip(keys, arguments[first:], strict=True)))
