"""The one boundary between the library and a user's module."""

import copy
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchrel.errors import InputError
from torchrel.models.base import Model


class UserModule(Model):
    """Holds a user's module, whose attributes it also offers.

    The module gets copies of tensors in its own precision, and its errors say what it was given.
    Fit only a deep copy: the module is the user's own object.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def call(self, method: str, *arguments: Any) -> Any:
        """What one of the module's methods returns, as it is."""
        function = self.module if method == "forward" else getattr(self.module, method)
        failures: list[tuple[str, Exception]] = []
        # A module of mixed precision may be written for float64, whatever its first tensor. One
        # that makes its layers as it goes makes them in torch's default.
        likely = (self._dtype(), torch.float64)
        for dtype in dict.fromkeys([*likely, torch.get_default_dtype()]):
            if dtype not in likely and not _about_precision(failures[-1][1]):
                break
            own = [_cast(a, dtype) if isinstance(a, Tensor) else a for a in arguments]
            try:
                return function(*own)
            except Exception as error:
                failures.append((", ".join(map(_described, own)), error))
                if not isinstance(error, RuntimeError):
                    break
        # A complaint about precision would hide what is wrong in the precision that suits it.
        given, first = min(failures, key=lambda failure: _about_precision(failure[1]))
        raise InputError(
            f"{self.label(method)}({given}) raised {type(first).__name__}: {first}"
        ) from first

    def tensor(self, method: str, *arguments: Any, like: Tensor, traced: bool = False) -> Tensor:
        """A method's tensor, in the dtype and place of ``like``, with a graph only if asked."""
        if not isinstance(value := self.call(method, *arguments), Tensor):
            raise InputError(
                f"{self.label(method)} must return a tensor, not {type(value).__name__}."
            )
        return (value if traced else value.detach()).to(like)

    @contextmanager
    def training_on(self, x: Tensor, seed: int = 0) -> Iterator[None]:
        """Inside, the module is on the device of ``x``, and learns. After, dropout is off."""
        self.module.to(x.device).train()
        with own_randomness(x.device, seed), torch.enable_grad():
            yield
        self.module.eval()

    def label(self, method: str) -> str:
        return f"{type(self.module).__name__}.{method}"

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        if self._stands_in:
            return self.module.state_dict(*args, **kwargs)
        return super().state_dict(*args, **kwargs)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        state, prefix = args[:2]
        if self._stands_in:
            own = {key: state.pop(key) for key in [*state] if key.startswith(prefix)}
            state.update({f"{prefix}module.{k.removeprefix(prefix)}": v for k, v in own.items()})
        super()._load_from_state_dict(*args, **kwargs)

    @property
    def _stands_in(self) -> bool:
        """A subclass of one of our models keeps the keys that it would have in this one's place."""
        return isinstance(self.module, Model)

    def _dtype(self) -> torch.dtype:
        """That of the module's first tensor, registered or not."""
        plain = [value for part in self.module.modules() for value in vars(part).values()]
        tensors = (*self.module.parameters(), *self.module.buffers(), *plain)
        real = (t.dtype for t in tensors if isinstance(t, Tensor) and t.is_floating_point())
        return next(real, torch.float64)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or name == "module":
                raise
            return getattr(self.module, name)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        new = object.__new__(type(self))
        with _CopiesWithoutGraphs():
            vars(new).update(copy.deepcopy(vars(self), memo))
        return new


class _CopiesWithoutGraphs(TorchFunctionMode):
    """Torch refuses to copy a tensor that was computed from parameters, such as a last loss."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **kwargs or {})


def is_users(kind: type) -> bool:
    return not kind.__module__.startswith("torchrel.")


def unwrapped(model: nn.Module | None) -> nn.Module | None:
    return model.module if isinstance(model, UserModule) else model


@contextmanager
def own_randomness(device: torch.device, seed: int = 0) -> Iterator[None]:
    """A user's code may draw from the global generators. It gets seeded copies."""
    cards = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(devices=cards):
        torch.default_generator.manual_seed(seed)
        for card in cards:
            with torch.cuda.device(card):
                torch.cuda.manual_seed(seed)
        yield


def _about_precision(error: Exception) -> bool:
    return bool(re.search(r"(?i)dtype|scalar type|\bdouble\b", str(error)))


def _cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return tensor.to(dtype if tensor.is_floating_point() else tensor.dtype, copy=True)


def _described(argument: Any) -> str:
    if isinstance(argument, Tensor):
        return f"{str(argument.dtype).removeprefix('torch.')} of shape {tuple(argument.shape)}"
    return "generator" if isinstance(argument, torch.Generator) else repr(argument)
