"""What the library's models have in common."""

import inspect
from typing import Any

import torch
from torch import Generator, Tensor, nn

from torchrel.errors import InputError
from torchrel.numerics.tensors import zeros_on
from torchrel.numerics.weights import weighted_mean


class Model(nn.Module):
    """A module whose buffers take their shapes from ``fit``, or from a loaded ``state_dict``.

    A subclass keeps each constructor argument in an attribute of the same name. That is all that
    ``repr`` and ``Result.save`` need. In the library's own classes, each attribute that is
    annotated as a ``Tensor`` is a buffer.
    """

    def __init__(self) -> None:
        super().__init__()
        for kind in type(self).__mro__:
            if kind.__module__.startswith("torchrel."):
                annotations = inspect.get_annotations(kind).items()
                self.declare(*(name for name, own in annotations if own is Tensor))

    def declare(self, *buffers: str) -> None:
        """Register buffers that stay empty until the model is fitted."""
        for name in buffers:
            self.register_buffer(name, zeros_on("cpu", 0))

    def settings(self) -> dict[str, Any]:
        return constructor_settings(self)

    def extra_repr(self) -> str:
        return describe_settings(self)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        state, prefix = args[:2]
        for name, buffer in self.named_buffers(recurse=False):
            if (stored := state.get(prefix + name)) is not None:
                setattr(self, name, torch.empty_like(stored, device=buffer.device))
        super()._load_from_state_dict(*args, **kwargs)


def constructor_settings(module: nn.Module) -> dict[str, Any]:
    parameters = inspect.signature(type(module)).parameters
    return {name: getattr(module, name) for name in parameters if hasattr(module, name)}


def describe_settings(module: nn.Module) -> str:
    settings = constructor_settings(module).items()
    return ", ".join(f"{k}={v!r}" for k, v in settings if not isinstance(v, nn.Module | Tensor))


def own_generator(generator: Generator | None, like: Tensor) -> Generator:
    """``generator``, or else a new one with a random seed. The global one is never used."""
    if generator is None:
        generator = Generator(like.device)
        generator.seed()
    return generator


def normalised_weights(x: Tensor, weights: Tensor | None) -> Tensor:
    """Checked weights for the points ``x``, which sum to 1."""
    if x.ndim != 2 or len(x) == 0:
        raise InputError(f"fit takes points of shape (n, dim), not {tuple(x.shape)}.")
    if weights is None:
        return x.new_full((len(x),), 1 / len(x))
    total = weights.sum()
    if weights.shape != (len(x),) or (weights < 0).any() or not 0 < total < torch.inf:
        raise InputError("fit takes one finite weight a point, none negative and not all zero.")
    return (weights / total).to(x)


def centre_and_scale(x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Each coordinate's weighted mean and standard deviation, or 1 where it does not vary."""
    centre = weighted_mean(x, weights)
    scale = weighted_mean((x - centre).square(), weights).sqrt()
    return centre, scale.where(scale > 1e-9, 1.0)
