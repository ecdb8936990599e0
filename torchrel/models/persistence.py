"""Takes a fitted module apart into JSON and tensors, and puts it together again."""

import copy
import functools
import importlib
import pkgutil
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Generator, Tensor, nn

from torchrel import models
from torchrel.errors import InputError
from torchrel.models import attributes
from torchrel.models.attributes import CannotStore, MissingClass
from torchrel.models.base import Model
from torchrel.models.densities.base import Density
from torchrel.models.densities.user import UserDensity
from torchrel.models.training import Network
from torchrel.models.user import is_users

# Starts the key of a tensor that is no part of the state_dict.
_EXTRA = "~"
_PROBES = 32

State = dict[str, Tensor]


def take_apart(module: nn.Module | None) -> tuple[dict[str, Any] | None, State]:
    if module is None:
        return None, {}
    if isinstance(module, _Tensors):
        return module.stored
    state = {k: v for k, v in module.state_dict(keep_vars=True).items() if isinstance(v, Tensor)}
    encoder = _Encoder(dict(state))
    try:
        description = encoder(module)
        state = encoder.state
    except CannotStore:
        description = {"model": None}
    if encoder.has_objects and isinstance(module, Density):
        # Some attribute may have been left out. These show the load whether it mattered.
        with suppress(InputError):
            x = _guarded(module).sample(_PROBES, Generator(_device(state)).manual_seed(0))
            state |= {f"{_EXTRA}x": x, f"{_EXTRA}log_prob": _guarded(module).log_prob(x)}
    # NumPy has no bfloat16.
    return description, {
        key: tensor.detach().float() if tensor.dtype is torch.bfloat16 else tensor.detach()
        for key, tensor in state.items()
    }


def restore(description: dict[str, Any], state: State, classes: Iterable[Any] = ()) -> nn.Module:
    """The module itself if all its classes are known, or else a holder of its tensors.

    Args:
        classes: The user's classes in it, or an instance of each.
    """
    handed = _by_name(classes)
    own = {key: tensor for key, tensor in state.items() if not key.startswith(_EXTRA)}
    try:
        module: nn.Module = _decode(description, None, state, handed)
        module.load_state_dict(own)
        _check_whole(module, state)
    except MissingClass as missing:
        lack = f"it holds a {missing}. Give Result.load classes=[{missing}], or an instance of it."
    except _Incomplete as incomplete:
        lack = str(incomplete)
    else:
        return module
    if handed:
        raise InputError(f"The stored model cannot be rebuilt: {lack}")
    return _holder(_Tensors(lack, (description, state)), own)


class _Incomplete(Exception):
    """Why what was stored makes no working model."""


class _Encoder:
    """Describes the library's models by their settings, and others by their attributes."""

    def __init__(self, state: State) -> None:
        self.state = state
        self.has_objects = False
        self._keys = {id(tensor): key for key, tensor in state.items()}
        self._path: list[int] = []

    def __call__(self, value: Any) -> Any:
        if id(value) in self._path:  # it refers to what holds it
            raise CannotStore
        self._path.append(id(value))
        try:
            return self._encode(value)
        finally:
            self._path.pop()

    def _encode(self, value: Any) -> Any:
        kind = type(value)
        if isinstance(value, Model) and _own_class(kind.__name__) is kind:
            # Tensors are left to the state_dict.
            settings = {
                key: self(list(item) if isinstance(item, nn.ModuleList) else item)
                for key, item in value.settings().items()
                if not isinstance(item, Tensor)
            }
            return {"model": kind.__name__, "settings": settings}
        if not is_users(kind) and not isinstance(value, int):
            raise CannotStore
        if isinstance(value, Network):  # which builds its own layers from the state_dict
            value = copy.copy(value)
            value._modules = {k: part for k, part in value._modules.items() if k != "layers"}
        self.has_objects |= isinstance(value, nn.Module | torch.distributions.Distribution)
        return attributes.encode(value, self, self._key)

    def _key(self, tensor: Tensor) -> str:
        key = self._keys.setdefault(id(tensor), f"{_EXTRA}{len(self.state)}")
        self.state[key] = tensor
        return key


def _decode(value: Any, start: Any, state: State, classes: dict[str, Any]) -> Any:
    inner = functools.partial(_decode, state=state, classes=classes)
    if not isinstance(value, dict) or "model" not in value or "class" in value:
        return attributes.decode(value, start, inner, state, classes)
    if (kind := _own_class(value["model"])) is None:
        raise _Incomplete("it held code, so only its tensors were stored.")
    settings = {key: inner(item, None) for key, item in value["settings"].items()}
    try:
        return kind(**settings)
    except (AttributeError, InputError) as error:
        raise _Incomplete(f"a part of its {kind.__name__} could not be stored ({error}).") from None


def _check_whole(module: nn.Module, state: State) -> None:
    if not isinstance(module, Density) or (x := state.get(f"{_EXTRA}x")) is None:
        return
    try:
        _guarded(module).sample(_PROBES, Generator(x.device).manual_seed(0))
        same = _guarded(module).log_prob(x).isclose(state[f"{_EXTRA}log_prob"], 1e-3, 1e-3)
        fault = "" if same.all() else "it gives another log_prob than when it was saved"
    except InputError as error:
        fault = str(error)
    if fault:
        raise _Incomplete(
            f"{fault}. Either a class has changed, or it needs something that is not stored, such "
            "as a function. Then give Result.load an instance in place of the class: "
            "classes=[Mine(...)]."
        )


def _guarded(density: Density) -> Density:
    if not is_users(type(density)):
        return density
    guarded = UserDensity(density)
    guarded._like = guarded._like.to(_device(density.state_dict()))
    return guarded


def _device(state: State) -> torch.device:
    return next((tensor.device for tensor in state.values()), torch.device("cpu"))


def _by_name(classes: Iterable[Any]) -> dict[str, Any]:
    alone = isinstance(classes, nn.Module) or not isinstance(classes, Iterable)
    named = {}
    for item in [classes] if alone else classes:
        kind = item if isinstance(item, type) else type(item)
        if not issubclass(kind, nn.Module | torch.distributions.Distribution):
            raise InputError(f"classes must list your modules' classes, not {item!r}.")
        named[kind.__name__] = item
    return named


def _own_class(name: str) -> type[Model] | None:
    """The library's model of this name: one of this package, or one of a layer above in use."""
    _import_all()
    return next((kind for kind in _family(Model) if kind.__name__ == name), None)


def _family(base: type[Model]) -> Iterator[type[Model]]:
    for kind in base.__subclasses__():
        if not is_users(kind):
            yield kind
            yield from _family(kind)


@functools.cache
def _import_all() -> None:
    for found in pkgutil.walk_packages(models.__path__, f"{models.__name__}."):
        importlib.import_module(found.name)


class _Tensors(nn.Module):
    """The ``state_dict`` of a model that could not be rebuilt, and all that was stored of it."""

    def __init__(self, lack: str, stored: tuple[dict[str, Any], State]) -> None:
        super().__init__()
        self._lack = lack
        self.stored = stored

    def __getattr__(self, name: str) -> Any:
        if name in ("sample", "log_prob", "predict"):
            raise AttributeError(f"This stored model has no {name}: {self._lack}")
        return super().__getattr__(name)


def _holder(root: nn.Module, state: State) -> nn.Module:
    for key, tensor in state.items():
        *path, name = key.split(".")
        module = root
        for child in path:
            if not hasattr(module, child):
                module.add_module(child, nn.Module())
            module = module.get_submodule(child)
        module.register_buffer(name, tensor)
    return root
