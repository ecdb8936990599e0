"""Finds the Python object that a study names, as ``file.py:name`` or ``package.module:name``."""

import importlib
import importlib.util
import inspect
import re
import sys
from collections.abc import Callable
from functools import update_wrapper
from pathlib import Path
from types import ModuleType
from typing import Any

from torchrel import options
from torchrel.errors import InputError, ModelError
from torchrel.runtime.workers.modules import edits_seen


def python_object(target: str, folder: Path) -> Any:
    """A function, or another callable, that workers can find too."""
    if not callable(found := python_part(target, folder)):
        raise InputError(f"{target} is not a function.")
    return _Findable(found, target, folder.resolve()) if inspect.isfunction(found) else found


def python_part(target: str, folder: Path) -> Any:
    """A part of a method, which need not be callable, and which stays in this process."""
    source, _, name = (part.strip() for part in target.replace("\\", "/").rpartition(":"))
    if not source:
        raise InputError(f"Name it as model.py:function or parts.py:Class, not {target!r}.")
    module = _import(source, folder)
    names = [key for key in dir(module) if not key.startswith("__")]
    return getattr(module, options.one_of(f"name in {source}:", name, names))


class _Findable:
    """A function that a worker imports for itself, with the files and libraries that it uses."""

    def __init__(self, function: Callable[..., Any], target: str, folder: Path) -> None:
        update_wrapper(self, function)
        self._function = function
        self._address = (target, folder)

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        return self._function(*arguments, **keywords)

    def __reduce__(self) -> tuple[Any, ...]:
        return python_object, self._address


def _import(source: str, folder: Path) -> ModuleType:
    path = (folder / source).resolve()
    is_file = source.endswith(".py")
    if is_file and not path.is_file():
        raise InputError(f"There is no file {path}. Paths start from the study's own folder.")
    # So that the model can import the files beside it, as it could if run as a script.
    if (beside := str(path.parent if is_file else folder.resolve())) not in sys.path:
        sys.path.append(beside)
    try:
        with edits_seen():
            return _load_file(path) if is_file else importlib.import_module(source)
    except Exception as error:
        raise ModelError(f"Importing {source} raised {type(error).__name__}: {error}") from error


def _load_file(path: Path) -> ModuleType:
    import cloudpickle

    spec = importlib.util.spec_from_file_location(f"torchrel_model_{path.stem}", path)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    # No worker could import it under this name, so the objects that it defines travel whole.
    cloudpickle.register_pickle_by_value(module)
    return module


def refuse_bare_python(text: str) -> None:
    """``model.py:margin`` would be taken for a formula, a path or a name."""
    if re.search(r"\.py\s*:", text):
        raise InputError(f'Write your own function or class as {{python: "{text}"}}.')
