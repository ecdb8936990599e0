"""Stores an object of the user's or of torch's by its attributes, and never runs stored code.

Numbers, text, containers, tensors, modules and distributions are kept. Anything else, such as a
function or an optimiser, is left out, and can only come from an instance given to the load.
"""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributions, nn

_PARTS = ("_parameters", "_buffers", "_modules", "_non_persistent_buffers_set", "training")
_TORCHS_OWN = {
    name: kind
    for package in (nn, distributions)
    for name, kind in vars(package).items()
    if isinstance(kind, type) and issubclass(kind, nn.Module | distributions.Distribution)
}
_SEQUENCES = {"tuple": tuple, "set": set, "Size": torch.Size}


class CannotStore(Exception):
    """A value that only pickle could keep."""


class MissingClass(Exception):
    """A stored object's class is not among those at hand. The argument is its name."""


def encode(value: Any, inner: Callable[[Any], Any], key_of: Callable[[Tensor], str]) -> Any:
    """``value`` in JSON. ``inner`` encodes what it holds, and ``key_of`` stores a tensor."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, list):
        return [inner(item) for item in value]
    if type(value) in _SEQUENCES.values():
        return {"sequence": type(value).__name__, "items": [inner(item) for item in value]}
    if isinstance(value, dict):
        return {"pairs": [[inner(key), inner(item)] for key, item in value.items()]}
    if isinstance(value, torch.dtype):
        return {"dtype": str(value).removeprefix("torch.")}
    if isinstance(value, torch.device):
        return {"device": "cpu"}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"array": key_of(torch.from_numpy(value.copy()))}
    if isinstance(value, Tensor) and not nn.parameter.is_lazy(value):
        trained = value.requires_grad if isinstance(value, nn.Parameter) else None
        return {"tensor": key_of(value), "as": inner(value.dtype), "trained": trained}
    if isinstance(value, nn.Module | distributions.Distribution):
        return _encode_object(value, inner)
    raise CannotStore


def _encode_object(value: Any, inner: Callable[[Any], Any]) -> dict[str, Any]:
    name = type(value).__name__
    attributes = {}
    hooks = vars(nn.Module()).keys() - _PARTS
    for key in vars(value).keys() - hooks:
        try:
            attributes[key] = inner(vars(value)[key])
        except CannotStore:
            if key in _PARTS:
                raise
    return {
        "model": None,  # where a class of the library's is named
        "class": name,
        "torch": _TORCHS_OWN.get(name) is type(value),
        "attributes": dict(sorted(attributes.items())),
    }


def decode(
    value: Any,
    start: Any,
    inner: Callable[[Any, Any], Any],
    tensors: Mapping[str, Tensor],
    classes: Mapping[str, Any],
) -> Any:
    """The value that was encoded. ``start`` is what a handed instance has in its place, if any."""
    match value:
        case list():
            return [inner(item, None) for item in value]
        case {"float": text}:
            return float(text)
        case {"sequence": kind, "items": items}:
            return _SEQUENCES[kind](inner(items, None))
        case {"pairs": pairs}:
            known = start if isinstance(start, dict) else {}
            return {(key := inner(k, None)): inner(item, known.get(key)) for k, item in pairs}
        case {"dtype": name} if isinstance(vars(torch).get(name), torch.dtype):
            return getattr(torch, name)
        case {"device": _}:
            return torch.device("cpu")
        case {"array": key}:
            return tensors[key].numpy()
        case {"tensor": key, "as": dtype, "trained": trained}:
            tensor = tensors[key].to(inner(dtype, None), copy=True)
            return tensor if trained is None else nn.Parameter(tensor, trained)
        case {"class": name, "torch": is_torchs, "attributes": attributes}:
            if type(start).__name__ != name:
                start = _blank((_TORCHS_OWN if is_torchs else classes).get(name), name)
            own = vars(start)
            own.update({key: inner(item, own.get(key)) for key, item in attributes.items()})
            return start
        case dict():
            raise ValueError(f"{sorted(value)} describes no part of a model")
    return value


def _blank(known: Any, name: str) -> Any:
    """A copy of an instance, or an empty one of a class, whose constructor's needs are unknown."""
    if known is None:
        raise MissingClass(name)
    if not isinstance(known, type):
        return copy.deepcopy(known)
    blank: Any = object.__new__(known)
    if isinstance(blank, nn.Module):
        nn.Module.__init__(blank)
    return blank
