"""Runs a user's torch modules in eval mode and in their own dtype, and leaves them as they were.

Workers import this module, so it imports no torch: where torch is not loaded there is no module.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

_lock = threading.Lock()
#: For each module in use, the calls that are using it and what restores it.
_borrowed: dict[int, tuple[int, ExitStack]] = {}


def call_with_networks(
    function: Callable[..., Any], array: tuple[Any, ...], keywords: dict[str, Any]
) -> Any:
    """Call a function, which may be a module, a module's method, or one that refers to modules."""
    if not (networks := _networks(function)):
        return function(*array, **keywords)
    if networks[0] is function or networks[0] is getattr(function, "__self__", None):
        array, keywords = _cast(networks[0], array, keywords)
    with ExitStack() as stack:
        for network in networks:
            stack.enter_context(_borrow(network))
        return function(*array, **keywords)


def _networks(function: Any) -> list[Any]:
    if (torch := sys.modules.get("torch")) is None:
        return []
    near = [function, getattr(function, "__self__", None)]
    if isinstance(function, partial):
        near += [function.func, *function.args, *function.keywords.values()]
    function = getattr(function, "__wrapped__", function)
    if (code := getattr(function, "__code__", None)) is not None:
        near += [function.__globals__.get(name) for name in code.co_names]
        near += function.__defaults__ or ()
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # not assigned yet
                near.append(cell.cell_contents)
    if not isinstance(near[0], torch.nn.Module):
        near += getattr(near[1] or near[0], "__dict__", {}).values()
    return [value for value in near if isinstance(value, torch.nn.Module)]


@contextmanager
def _borrow(network: Any) -> Iterator[None]:
    """Threads share a module, so the first to come prepares it and the last to go restores it."""
    key = id(network)
    with _lock:
        users, undo = _borrowed.get(key) or (0, _prepare(network))
        _borrowed[key] = users + 1, undo
    try:
        yield
    finally:
        with _lock:
            users, undo = _borrowed.pop(key)
            if users > 1:
                _borrowed[key] = users - 1, undo
            else:
                undo.close()


def _prepare(network: Any) -> ExitStack:
    undo = ExitStack()
    for module in network.modules():
        if getattr(module, "training", False):
            module.training = False
            undo.callback(setattr, module, "training", True)
    with suppress(RuntimeError):  # TorchScript takes no hooks
        undo.callback(network.register_forward_pre_hook(_cast, with_kwargs=True).remove)
    return undo


def _cast(
    network: Any, array: tuple[Any, ...], keywords: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Floating arguments in the dtype of the module's weights, and on their device."""
    weights = (*network.parameters(), *network.buffers())
    like = next((tensor for tensor in weights if tensor.is_floating_point()), None)

    def cast(value: Any) -> Any:
        floating = getattr(value, "is_floating_point", None)
        return value.to(like) if like is not None and floating and floating() else value

    return tuple(map(cast, array)), {name: cast(value) for name, value in keywords.items()}
