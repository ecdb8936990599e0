"""Describes a fitted module in JSON, and rebuilds it from that and its ``state_dict``."""

import functools
import importlib
import pkgutil
from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn

from torchrel import models
from torchrel.models.base import Model


class _Foreign(Exception):
    """A module that is not the library's own, and so cannot be rebuilt without running its code."""


def describe(module: nn.Module) -> dict[str, Any]:
    try:
        return _encode(module)  # type: ignore[no-any-return]
    except _Foreign:
        return {"model": None}


def restore(description: dict[str, Any], state: dict[str, Tensor]) -> nn.Module:
    """The module itself if it is made of the library's parts, or else a holder of its state."""
    try:
        module: nn.Module = _decode(description)
    except _Foreign:
        return _holder(state)
    module.load_state_dict(state)
    return module


def _encode(value: Any) -> Any:
    if isinstance(value, list | tuple | nn.ModuleList):
        return [_encode(item) for item in value]
    if isinstance(value, Model) and _own_class(type(value).__name__) is type(value):
        # Tensors are left to the state_dict.
        settings = {k: _encode(v) for k, v in value.settings().items() if not isinstance(v, Tensor)}
        return {"model": type(value).__name__, "settings": settings}
    if value is None or isinstance(value, int | float | str):
        return value
    raise _Foreign


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if isinstance(value, dict):
        if (kind := _own_class(value["model"])) is None:
            raise _Foreign
        return kind(**{key: _decode(item) for key, item in value["settings"].items()})
    return value


def _own_class(name: str) -> type[Model] | None:
    """The library's model of this name: one of this package, or one of a layer above in use."""
    _import_all()
    return next((kind for kind in _family(Model) if kind.__name__ == name), None)


def _family(base: type[Model]) -> Iterator[type[Model]]:
    for kind in base.__subclasses__():
        if kind.__module__.startswith("torchrel."):
            yield kind
            yield from _family(kind)


@functools.cache
def _import_all() -> None:
    for found in pkgutil.walk_packages(models.__path__, f"{models.__name__}."):
        importlib.import_module(found.name)


def _holder(state: dict[str, Tensor]) -> nn.Module:
    root = nn.Module()
    for key, tensor in state.items():
        *path, name = key.split(".")
        module = root
        for child in path:
            if not hasattr(module, child):
                module.add_module(child, nn.Module())
            module = module.get_submodule(child)
        module.register_buffer(name, tensor)
    return root
