"""Digests of a solver's parts, by which a journal refuses one that has plainly changed.

No digest shows all that a function reads, so ``confirmation.py`` also repeats some stored calls.
"""

import hashlib
import inspect
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum
from functools import partial
from numbers import Number
from types import CodeType, EllipsisType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchrel.inputs.unordered import Choice
from torchrel.models.user import is_users
from torchrel.problem.model import Model
from torchrel.problem.problem import Problem
from torchrel.problem.solvers.command import Command
from torchrel.runtime.workers.modules import in_a_library

_DEEPEST = 24
_MOST_PARTS = 20_000
_SHOWN_BY_REPR = str | bytes | Number | Enum | np.generic | slice | EllipsisType | None


class Fingerprint:
    """What can be seen of some objects. Each part has a name, such as ``model.LENGTH``.

    Attributes:
        digests: One for each part whose change makes another solver.
        functions: The parts that are Python code with no ``journal_id``.
        complete: Whether it could see into every part.
        files: Digests of the files that a program may read. Their change may mean nothing.
        runs_a_program: Whether any part is a ``Command``.
    """

    def __init__(self, parts: Mapping[str, Any]) -> None:
        self.digests: dict[str, str] = {}
        self.functions: list[str] = []
        self.complete = True
        self.files: dict[str, str] = {}
        self.runs_a_program = False
        # The objects are held, so that no other can take the id of one.
        self._visited: dict[int, Any] = {}
        for name, part in parts.items():
            self._visit(name, part, 0)

    @staticmethod
    def of_solver(problem: Problem) -> "Fingerprint":
        states = {"safe states": sorted(problem.safe_states)} if problem.solver is None else {}
        # A journal holds only the index of an item that is no number.
        items = {
            f"the items of {name}": own.items
            for name, own in problem.unordered.items()
            if isinstance(own, Choice) and not own.numeric
        }
        return Fingerprint({"model": problem.paid_model, **states, **items})

    def _visit(self, name: str, value: Any, depth: int) -> None:
        if (data := _plain(value)) is not None:
            self.digests[name] = hashlib.sha256(data).hexdigest()[:16]
        elif depth >= _DEEPEST or len(self._visited) >= _MOST_PARTS:
            self.complete = False
        elif id(value) not in self._visited and not isinstance(value, ModuleType):
            self._visited[id(value)] = value
            for step, inner in self._contents(name, value):
                self._visit(f"{name}.{step}" if step else name, inner, depth + 1)

    def _contents(self, name: str, value: Any) -> Iterator[tuple[Any, Any]]:
        """The parts of an object by name. The part with no name says what kind of object it is."""
        if (own := _attributes(value).get("journal_id")) is not None:
            yield "journal_id", str(own)
            return
        if not is_users(type(value)) and hasattr(value, "__wrapped__"):  # as a study's function is
            yield "", value.__wrapped__
            return
        if isinstance(value, Command):
            self.runs_a_program = True
            self.files |= value.surroundings()
        elif callable(value) and not isinstance(value, Model | partial):
            self.functions.append(name)
        if isinstance(value, FunctionType):
            yield "", value.__code__
            yield from _read_by(value)
        elif isinstance(value, list | tuple):
            yield "", len(value)
            yield from ((str(i), item) for i, item in enumerate(list(value)))
        elif isinstance(value, dict):
            yield from ((repr(k).strip("'"), v) for k, v in list(value.items()) if _plain(k))
        else:
            yield (
                "",
                getattr(value if callable(value) else None, "__qualname__", type(value).__name__),
            )
            yield from self._members(value).items()

    def _members(self, value: Any) -> Mapping[str, Any]:
        if isinstance(value, Model):
            identity = value.identity()
            return identity if isinstance(identity, dict) else {"parts": identity}
        if isinstance(value, partial):
            given = {"arguments": value.args, "keywords": set(value.keywords), **value.keywords}
            return {"function": value.func, **given}
        if isinstance(value, MethodType):
            return {"function": value.__func__, "self": value.__self__}
        if isinstance(value, property | staticmethod | classmethod):
            return {"function": value.fget if isinstance(value, property) else value.__func__}
        kind = value if isinstance(value, type) else type(value)
        own = [base for base in kind.__mro__[::-1] if _is_users(sys.modules.get(base.__module__))]
        members = {
            key: getattr(value, key, None) if inspect.ismemberdescriptor(member) else member
            for base in own
            for key, member in vars(base).items()
            if not key.startswith("__") or key in ("__call__", "__init__")
        }
        if isinstance(value, type | np.ufunc) or inspect.isbuiltin(value):
            return members
        if own or isinstance(value, nn.Module | SimpleNamespace):
            return members | _attributes(value)
        # Of a library's object, such as an interpolator or a decorator, only what it was made from.
        self.complete = False
        kept = np.ndarray | Tensor | FunctionType
        return {k: v for k, v in _attributes(value).items() if isinstance(v, kept)}


def _plain(value: Any, depth: int = 0) -> bytes | None:
    """The bytes of plain data, or None for anything else."""
    if isinstance(value, str) and os.path.isabs(value):  # a scratch folder is new in every run
        return b"path"
    if isinstance(value, _SHOWN_BY_REPR):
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
        found = [item for item in items if item is not None]
        if len(found) == len(items):
            ordered = found if isinstance(value, list | tuple) else sorted(found)
            return b"(" + b",".join(ordered) + b")"
    return None


def _attributes(value: Any) -> dict[str, Any]:
    return dict(getattr(value, "__dict__", None) or {})


def _read_by(function: FunctionType) -> Iterator[tuple[str, Any]]:
    """Its defaults, its closure and, if it is the user's own, the globals that it names."""
    yield "defaults", (function.__defaults__, sorted((function.__kwdefaults__ or {}).items()))
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it is not assigned yet
            yield name, cell.cell_contents
    if in_a_library(function.__code__.co_filename):
        return
    names = sorted(_names_in(function.__code__))
    for name in filter(function.__globals__.__contains__, names):
        value = function.__globals__[name]
        yield name, value
        if isinstance(value, ModuleType) and _is_users(value):
            yield from ((f"{name}.{key}", vars(value)[key]) for key in names if key in vars(value))


def _names_in(code: CodeType) -> set[str]:
    """The globals and attributes that some code names, in the functions inside it too."""
    inner = (_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _is_users(module: ModuleType | None) -> bool:
    file = _attributes(module).get("__file__")
    if file is None:
        return module is not None and module.__name__ == "__main__"
    return not in_a_library(file)
