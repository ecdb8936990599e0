"""Digests of all that a problem's answers depend on, by which a journal knows its own."""

import hashlib
import os
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from enum import Enum
from functools import partial
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchrel.problem.model import Model
from torchrel.problem.problem import Problem

_DEEPEST, _MOST_PARTS = 24, 20_000
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def fingerprint(problem: Problem) -> dict[str, str]:
    """A digest for each part, under a name such as ``model.LENGTH`` that a message can give."""
    criterion = (problem.threshold, problem.failure, sorted(problem.safe_states))
    parts = problem.inputs.identity() | {"failure criterion": criterion}
    digests: dict[str, str] = {}
    visited: dict[int, Any] = {}

    def visit(path: str, value: Any, depth: int) -> None:
        if (data := _plain(value)) is not None:
            digests[path] = hashlib.sha256(data).hexdigest()[:16]
        elif id(value) not in visited and depth < _DEEPEST and len(visited) < _MOST_PARTS:
            visited[id(value)] = value
            for step, inner in _contents(value):
                visit(f"{path}.{step}" if step else path, inner, depth + 1)

    for name, part in (parts | {"model": problem.limit_state}).items():
        visit(name, part, 0)
    return digests


def _plain(value: Any, depth: int = 0) -> bytes | None:
    """The bytes of plain data, or None for anything else."""
    if isinstance(value, str) and os.path.isabs(value):  # a scratch folder is new in every run
        return b"path"
    if value is None or isinstance(value, str | bytes | Number | Enum | np.generic):
        return repr(value).encode()
    if isinstance(value, Tensor):
        value = value.detach().to_dense().cpu()
        value = (value.double() if value.is_floating_point() else value).numpy(force=True)
    if hasattr(type(value), "to_numpy"):  # a data frame
        value = value.to_numpy()
    if isinstance(value, np.ndarray):
        return repr(value.shape).encode() + (b"" if value.dtype.hasobject else value.tobytes())
    if isinstance(value, CodeType):  # without its line numbers, so that a comment changes nothing
        value = (value.co_code, value.co_names, value.co_varnames, value.co_consts)
    if isinstance(value, list | tuple | set | frozenset) and depth < _DEEPEST:
        items = [_plain(item, depth + 1) for item in list(value)]
        if len(found := [item for item in items if item is not None]) == len(items):
            ordered = found if isinstance(value, list | tuple) else sorted(found)
            return b"(" + b",".join(ordered) + b")"
    return None


def _contents(value: Any) -> Iterator[tuple[Any, Any]]:
    """The parts of an object by name. The part with no name says what kind of object it is."""
    if isinstance(value, ModuleType):
        return
    if (own := _attributes(value).get("journal_id")) is not None:
        yield "journal_id", str(own)
    elif isinstance(value, FunctionType):
        yield "", value.__code__
        yield from _read_by(value)
    elif isinstance(value, list | tuple):
        yield "", len(value)
        yield from ((str(i), item) for i, item in enumerate(list(value)))
    elif isinstance(value, dict):
        yield from ((repr(k).strip("'"), v) for k, v in list(value.items()) if _plain(k))
    else:
        yield "", getattr(value if callable(value) else None, "__qualname__", type(value).__name__)
        yield from _members(value).items()


def _members(value: Any) -> Mapping[str, Any]:
    if isinstance(value, Model):
        identity = value.identity()
        return identity if isinstance(identity, dict) else {"parts": identity}
    if isinstance(value, partial):
        return {"function": value.func, "arguments": value.args, **value.keywords}
    if isinstance(value, MethodType):
        return {"function": value.__func__, "self": value.__self__}
    kind = value if isinstance(value, type) else type(value)
    own = [base for base in reversed(kind.__mro__) if _is_users(sys.modules.get(base.__module__))]
    members = {k: v for base in own for k, v in vars(base).items() if _matters(k)}
    if isinstance(value, type):
        return members
    if own or isinstance(value, nn.Module | SimpleNamespace):
        return members | _attributes(value)
    # Of a library's object, such as an interpolator or a decorator, only what it was made from.
    kept = np.ndarray | Tensor | FunctionType
    return {k: v for k, v in _attributes(value).items() if isinstance(v, kept)}


def _matters(member: str) -> bool:
    return not member.startswith("__") or member in ("__call__", "__init__")


def _attributes(value: Any) -> dict[str, Any]:
    return dict(getattr(value, "__dict__", None) or {})


def _read_by(function: FunctionType) -> Iterator[tuple[str, Any]]:
    """Its defaults, its closure and, if it is the user's own, the globals that it names."""
    yield "defaults", (function.__defaults__, sorted((function.__kwdefaults__ or {}).items()))
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield name, cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    if _in_a_library(function.__code__.co_filename):
        return
    names = sorted(_names(function.__code__))
    for name in filter(function.__globals__.__contains__, names):
        yield name, (value := function.__globals__[name])
        if isinstance(value, ModuleType) and _is_users(value):
            yield from ((f"{name}.{key}", vars(value)[key]) for key in names if key in vars(value))


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _is_users(module: ModuleType | None) -> bool:
    if (file := _attributes(module).get("__file__")) is None:
        return module is not None and module.__name__ == "__main__"
    return not _in_a_library(file)


def _in_a_library(file: str) -> bool:
    package = str(Path(__file__).parents[2]) + os.sep
    return file.startswith((*_LIBRARIES, package, "<frozen")) or "site-packages" in file
