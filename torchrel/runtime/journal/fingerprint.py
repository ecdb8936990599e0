"""Digests of all that a solver's answers depend on, by which a journal knows its own."""

import hashlib
import inspect
import io
import os
import pickle
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum
from functools import partial
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn

from torchrel.inputs.unordered import Choice
from torchrel.problem.model import Model
from torchrel.problem.problem import Problem
from torchrel.problem.solvers.command import Command
from torchrel.runtime.journal.reach import names_in, reaches_outside
from torchrel.runtime.workers.modules import in_a_library

_DEEPEST, _MOST_PARTS = 24, 20_000
_LARGEST_READ = 100_000_000


class Digests(NamedTuple):
    """Each under a name such as ``model.LENGTH`` that a message can give.

    Attributes:
        firm: Of the parts whose change makes another solver.
        loose: Of paths, files and other libraries' objects, whose change may mean nothing. It is
            empty for a part that cannot be read at all, or that can reach outside itself.
        partials: The parts that are another solver if they gain or lose a keyword.
        programs: The parts that run a program, which may change unseen.
    """

    firm: dict[str, str]
    loose: dict[str, str]
    partials: set[str]
    programs: set[str]


def fingerprint(problem: Problem) -> Digests:
    states = {"safe states": sorted(problem.safe_states)} if problem.solver is None else {}
    # A journal holds only the index of an item that is no number.
    items = {
        f"the items of {name}": own.items
        for name, own in problem.unordered.items()
        if isinstance(own, Choice) and not own.numeric
    }
    return digests_of({"model": problem.paid_model, **states, **items})


def digests_of(parts: Mapping[str, Any]) -> Digests:
    digests, visited = Digests({}, {}, set(), set()), dict[int, Any]()

    def visit(path: str, value: Any, depth: int) -> None:
        if files := [*_paths(value)]:
            digests.loose[path] = _digest(b"".join(map(_of_file, files)))
        if (data := _plain(value)) is not None:
            digests.firm[path] = _digest(data)
        elif id(value) in visited:
            return
        elif depth >= _DEEPEST or len(visited) >= _MOST_PARTS:
            digests.loose["model"] = ""
        else:
            visited[id(value)] = value
            if _is_opaque(value):
                digests.loose[path] = _of_state(value)
            if reaches_outside(value):
                digests.loose[f"what {path} reads"] = ""
            if isinstance(value, partial | Command):
                (digests.partials if isinstance(value, partial) else digests.programs).add(path)
            for step, inner in _contents(value):
                visit(f"{path}.{step}" if step else path, inner, depth + 1)

    for name, part in parts.items():
        visit(name, part, 0)
    return digests


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _paths(value: Any) -> Iterator[str]:
    """The paths that a value is, or that a list of words holds."""
    for item in value if isinstance(value, list | tuple) and len(value) < 1000 else [value]:
        if isinstance(item, os.PathLike):
            yield os.fsdecode(item)
        word = item.rpartition("=")[2] if isinstance(item, str) and len(item) < 1000 else ""
        if os.path.isabs(word) or os.path.isfile(word):
            yield word


def _of_file(path: str) -> bytes:
    """A file by what it holds, wherever it lies, and anything else by its name."""
    with suppress(OSError, ValueError):
        if os.path.isfile(path):
            if (status := os.stat(path)).st_size > _LARGEST_READ:
                return repr((path, status.st_size, status.st_mtime)).encode()
            return hashlib.sha256(Path(path).read_bytes()).digest()
    return os.fsencode(path)


def _is_opaque(value: Any) -> bool:
    """Whether it is another library's object, with a state that its attributes may not show."""
    seen_through = (list, tuple, dict, type, partial, Model, SimpleNamespace, os.PathLike, np.ufunc)
    code = (ModuleType, CodeType, property, staticmethod, classmethod)
    if isinstance(value, (*seen_through, *code)) or inspect.isroutine(value):
        return False
    if isinstance(value, nn.Module):
        return type(value).__module__.startswith("torch.jit")
    bases = (
        kind for kind in type(value).__mro__ if kind.__module__ not in ("builtins", "abc", "typing")
    )
    kinds = [sys.modules.get(kind.__module__) for kind in bases] or [None]
    return "journal_id" not in _attributes(value) and not all(map(_is_users, kinds))


def _of_state(value: Any) -> str:
    """A digest of all that a copy of it would hold. The pickle itself is not kept."""

    class Pickler(pickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            # Their pickles hold addresses in memory, or the state of the global generator.
            if isinstance(part, Tensor | np.random.RandomState):
                return bytes, (_plain(part) or b"",)
            return NotImplemented

    try:
        if isinstance(value, nn.Module):
            value = str(getattr(value, "inlined_graph", "")), dict(value.state_dict())
        Pickler(stream := io.BytesIO()).dump(value)
    except Exception:  # pickling can raise anything
        return ""
    return _digest(stream.getvalue())


def _plain(value: Any, depth: int = 0) -> bytes | None:
    """The bytes of plain data, or None for anything else."""
    if isinstance(value, str) and os.path.isabs(value):  # it may be a scratch folder's, so is loose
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
    if isinstance(value, property | staticmethod | classmethod):
        return {"function": value.fget if isinstance(value, property) else value.__func__}
    kind = value if isinstance(value, type) else type(value)
    own = [base for base in reversed(kind.__mro__) if _is_users(sys.modules.get(base.__module__))]
    members = {k: v for base in own for k, v in vars(base).items() if _matters(k)}
    members = {k: v for k, v in members.items() if not inspect.ismemberdescriptor(v)}
    if isinstance(value, type):
        return members
    if inspect.isbuiltin(value) and not isinstance(value.__self__, ModuleType | None):
        return {"self": value.__self__}
    if own or isinstance(value, nn.Module | SimpleNamespace):
        return members | _attributes(value)
    # Of a library's object, such as an interpolator or a decorator, only what it was made from.
    kept = np.ndarray | Tensor | FunctionType
    return {k: v for k, v in _attributes(value).items() if isinstance(v, kept)}


def _matters(member: str) -> bool:
    return not member.startswith("__") or member in ("__call__", "__init__")


def _attributes(value: Any) -> dict[str, Any]:
    kinds = () if isinstance(value, type) else type(value).__mro__
    members = (item for kind in kinds if "__slots__" in vars(kind) for item in vars(kind).items())
    slots = [name for name, member in members if inspect.ismemberdescriptor(member)]
    own = {name: getattr(value, name) for name in slots if hasattr(value, name)}
    return own | dict(getattr(value, "__dict__", None) or {})


def _read_by(function: FunctionType) -> Iterator[tuple[str, Any]]:
    """Its defaults, its closure and, if it is the user's own, the globals that it names."""
    yield "defaults", (function.__defaults__, sorted((function.__kwdefaults__ or {}).items()))
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield name, cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    if in_a_library(function.__code__.co_filename):
        return
    names = sorted(names_in(function.__code__))
    for name in filter(function.__globals__.__contains__, names):
        yield name, (value := function.__globals__[name])
        if isinstance(value, ModuleType) and _is_users(value):
            yield from ((f"{name}.{key}", vars(value)[key]) for key in names if key in vars(value))


def _is_users(module: ModuleType | None) -> bool:
    if (file := _attributes(module).get("__file__")) is None:
        return module is not None and module.__name__ == "__main__"
    return not in_a_library(file)
