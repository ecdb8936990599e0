"""Finds the tensors that a model depends on, and tests autograd's derivatives by them."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import torch
from torch import Generator, Tensor
from torch.overrides import TorchFunctionMode

from torchrel.inputs.followed import leaves
from torchrel.numerics import draws
from torchrel.numerics.tensors import finite_or_zero, share_of
from torchrel.training.surface import NoGradient, Surface

#: Gives the margins at some points, with their graph.
Trace = Callable[[Tensor], Tensor]
#: A direction for each of some tensors.
_Moves = dict[Tensor, Tensor]

POINTS = 256
# One random direction may happen to lie across the error.
_DIRECTIONS = 2
# Relative steps. Kinks spoil the long ones and rounding the short, so any that agrees will do.
_STEPS = (1e-3, 1e-4, 1e-5, 1e-6, 1e-2, 1e-1)
_AGREEMENT = 0.02
# A finite difference has converged if it changes by less than this share between two steps.
_STEADY = 0.1
# A parameter matters if it moves this share of the points by so many standard deviations.
_MOVED_SHARE = 0.02
_LEAST_MOVE = 1e-6
_CAUSES = (
    "Look for detach, no_grad, item, float, NumPy or a wrong backward in the model. A "
    "torch.autograd.Function can bring in a solver's own derivatives."
)


class _Recorder(TorchFunctionMode):
    """Notes each tensor with a gradient that torch is given, even if only to detach it."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: dict[Tensor, None] = {}  # a set that keeps its order

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        for argument in (*args, *kwargs.values()):
            for value in argument if isinstance(argument, list | tuple) else [argument]:
                if isinstance(value, Tensor) and value.requires_grad:
                    self.seen[value] = None
        return func(*args, **kwargs)


def sources(trace: Trace, u: Tensor) -> list[Tensor]:
    """The tensors with a gradient that the model reads, but does not compute itself."""
    with _Recorder() as first:
        trace(u)
    with _Recorder() as second:
        margins = trace(u)
    lasting = [tensor for tensor in first.seen if tensor in second.seen]
    # Compiled code shows its weights only in the graph. A change to a leaf would not reach a tensor
    # that was computed from it beforehand, so that tensor is tested in its place.
    beneath = set(leaves([tensor for tensor in lasting if not tensor.is_leaf]))
    return [t for t in dict.fromkeys([*lasting, *leaves([margins])]) if t not in beneath]


def gradients(value: Tensor, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
    """With zeros for the tensors that the graph does not reach."""
    if not value.requires_grad:
        return [torch.zeros_like(tensor) for tensor in tensors]
    return torch.autograd.grad(value, tensors, retain_graph=True, materialize_grads=True)


def check_derivatives(trace: Trace, surface: Surface, free: Tensor, generator: Generator) -> None:
    """Raise ``NoGradient`` unless finite differences bear autograd out, on the limit state."""
    rows = draws.permutation(generator, len(surface.u))[:POINTS]
    u = surface.u[rows]
    unseen = {tensor: torch.ones_like(tensor, dtype=torch.bool) for tensor in sources(trace, u)}
    u.requires_grad_()

    def distances() -> Tensor:
        return trace(u) / surface.steepness[rows]

    start = distances().detach()

    def change(moves: _Moves, step: float) -> Tensor:
        with _moved(moves, step):
            return finite_or_zero(distances().detach() - start)

    def compare(what: str, moves: _Moves) -> Sequence[Tensor]:
        """Refuse autograd's slope along a move if the finite differences converge to another."""
        rates: dict[float, float] = {}
        for step in _STEPS:
            changes = change(moves, step)
            # The slope is taken halfway, since parameters may start on a kink.
            with _moved(moves, step / 2):
                # With these signs, the changes at the points cannot cancel.
                slopes = gradients(distances() @ (1 - 2 * (changes < 0).double()), [*moves])
            pairs = zip(slopes, moves.values(), strict=True)
            traced = sum(float((slope * move).sum()) for slope, move in pairs)
            if not rates and not math.isfinite(traced):
                raise NoGradient(
                    f"The margin's derivatives by {what} are not finite. Look for a root or a "
                    "logarithm of 0, even in the branch of a torch.where that is not taken."
                )
            rates[step] = float(changes.abs().sum()) / step
            if abs(traced - rates[step]) < _AGREEMENT * rates[step]:
                return slopes
        if any(abs(a - b) < _STEADY * a for a, b in pairwise(rates[s] for s in sorted(rates))):
            raise NoGradient(
                f"Finite differences contradict the margin's derivatives by {what}. {_CAUSES}"
            )
        return slopes

    compare("its inputs", {u: draws.normal(generator, *u.shape) * free})
    for _ in range(_DIRECTIONS if unseen else 0):
        moves = {tensor: _random_move(tensor, generator) for tensor in unseen}
        for mask, slope in zip(unseen.values(), compare("its parameters", moves), strict=True):
            mask &= slope == 0
    # Among many parameters, a few with no gradient would hardly show, so they are moved alone.
    alone = {tensor: moves[tensor] * mask for tensor, mask in unseen.items() if mask.any()}
    if not alone:
        return
    up = change(alone, _STEPS[0])
    down = change(alone, -_STEPS[0])
    # A dead ReLU that comes to life changes the margin on one side only.
    moved = (up - down).abs() > _LEAST_MOVE + (up + down).abs() / _STEADY
    if share_of(moved) > _MOVED_SHARE:
        shapes = [tuple(tensor.shape) for tensor in alone]
        raise NoGradient(
            f"The margin depends on a parameter for which autograd gives no gradient. Its shape is "
            f"among {shapes[:5]}. {_CAUSES}"
        )


def _random_move(tensor: Tensor, generator: Generator) -> Tensor:
    """Each entry moves in proportion to its size, since they may have unlike units."""
    sizes = tensor.detach().abs()
    shares = 2 * draws.uniform(generator, tensor.numel()).view(tensor.shape) - 1
    return shares.to(tensor) * sizes.where(sizes > 0, 1.0)


@contextmanager
def _moved(moves: _Moves, step: float) -> Iterator[None]:
    """The tensors' own memory is set aside and put back, so that not a bit of it changes."""
    kept = {tensor: tensor.data for tensor in moves}
    try:
        for tensor, move in moves.items():
            tensor.data = tensor.data + step * move
        yield
    finally:
        for tensor, data in kept.items():
            tensor.data = data
