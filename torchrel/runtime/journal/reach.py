"""Whether a function can read what no digest of it shows, such as a file or the environment."""

import dis
import inspect
import re
import sys
from collections.abc import Iterator
from itertools import pairwise
from types import CodeType, FunctionType, ModuleType
from typing import Any

from torchrel.runtime.workers.modules import in_a_library

# Libraries that only compute, unless one of the names below is used.
_SELF_CONTAINED = {
    *("abc", "bisect", "builtins", "cmath", "collections", "contextlib", "copy", "dataclasses"),
    *("decimal", "enum", "fractions", "functools", "heapq", "itertools", "logging", "math"),
    *("numbers", "operator", "random", "re", "statistics", "threading", "time", "types", "typing"),
    *("warnings", "mpmath", "numpy", "pyro", "scipy", "sklearn", "sympy", "torch", "torchrel"),
}
_READS = re.compile(
    r"open|input|eval|exec|globals|__import__|environ|getenv|exists|is_file|glob|iterdir"
    r"|load(txt|mat|_npz)?|\w*from(_?file|txt|regex)|read(lines?|_\w+)?|mmread|memmap|netcdf_file"
)


def reaches_outside(value: Any) -> bool:
    """Of the user's function by what it names, and of a library's by where it is from."""
    if isinstance(value, ModuleType):
        return _is_library(value) and not _computes(value.__name__)
    if isinstance(value, FunctionType) and not in_a_library(value.__code__.co_filename):
        return any(map(_code_reaches, _codes(value.__code__)))
    if not (inspect.isroutine(value) or isinstance(value, type)):
        return False
    home = sys.modules.get(getattr(value, "__module__", None) or "builtins")
    reads = _READS.fullmatch(getattr(value, "__name__", ""))
    return home is not None and _is_library(home) and bool(reads or not _computes(home.__name__))


def names_in(code: CodeType) -> set[str]:
    """The globals and attributes that some code names, in the functions inside it too."""
    return {name for inner in _codes(code) for name in inner.co_names}


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _code_reaches(code: CodeType) -> bool:
    for before, step in pairwise(dis.get_instructions(code)):
        if step.opname == "IMPORT_NAME" and not _computes(step.argval):
            return True
        if step.opcode not in dis.hasname or not _READS.fullmatch(step.argval):
            continue
        attribute = step.opname in ("LOAD_ATTR", "LOAD_METHOD")
        # A network's eval is not Python's, and a load is a force, unless it is a library's.
        if step.argval == "load":
            if step.opname == "IMPORT_FROM" or (attribute and not before.argrepr.endswith("self")):
                return True
        elif not (attribute and step.argval in ("eval", "input")):
            return True
    return False


def _computes(module: str) -> bool:
    return module.partition(".")[0].lstrip("_") in _SELF_CONTAINED


def _is_library(module: ModuleType) -> bool:
    file = getattr(module, "__file__", None)
    return module.__name__ in sys.builtin_module_names if file is None else in_a_library(file)
