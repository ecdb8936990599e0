"""Builds the method that a study describes. It, or any part of it, may be the user's own."""

import inspect
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch

from torchrel import options
from torchrel.errors import InputError
from torchrel.files.text import fold, readings
from torchrel.models.user import own_randomness
from torchrel.registry import as_estimator
from torchrel.runtime.estimator import Estimator
from torchrel.study.config import SWITCHES, number
from torchrel.study.pymodel import python_part

# A study's parts start from the same random weights in every process.
_same_weights = partial(own_randomness, torch.device("cpu"))


def build_method(config: str | dict[str, Any], folder: Path) -> Estimator:
    """Paths start from ``folder``."""
    if python_key(config):
        return as_estimator(_own_part(config, folder), {})
    method = _options(config, folder) if isinstance(config, dict) else {"name": config}
    return as_estimator(str(method.pop("name", "auto")).strip().lower(), method)


def python_key(config: Any) -> str | None:
    """The key ``python``, as it is spelt, if the config names a part of the user's."""
    keys = config if isinstance(config, dict) else ()
    return next((key for key in keys if fold(key) == "python"), None)


def own_parts(config: Any) -> Iterator[dict[str, Any]]:
    """Each part of the user's that a method's config names."""
    if python_key(config):
        yield config
    if isinstance(config, dict | list):
        for value in config.values() if isinstance(config, dict) else config:
            yield from own_parts(value)


def _options(method: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The options as a constructor takes them: ``Target CoV: 5%`` is ``target_cov=0.05``."""
    found: dict[str, Any] = {}
    for key, value in method.items():
        name = re.sub(r"[- ]", "_", key.lower())
        if name in found:
            raise InputError(f"In method, {name} is given twice. Keep one.")
        if isinstance(value, str) and re.search(r"\.py\s*:", value):
            raise InputError(f'In method, write your own {name} as {{python: "{value}"}}.')
        if isinstance(value, str) and readings(value):
            value = number(value, f"In method, {name}")
        elif isinstance(value, str):
            value = SWITCHES.get(value.lower(), value.lower())
        elif isinstance(value, dict) and not python_key(value):
            value = _options(value, folder)
        else:
            value = _with_parts(value, folder)
        found[name] = value
    return found


def _with_parts(value: Any, folder: Path) -> Any:
    if isinstance(value, list):
        return [_with_parts(item, folder) for item in value]
    return _own_part(value, folder) if python_key(value) else value


def _own_part(config: Any, folder: Path) -> Any:
    """A class, or a function that needs no more arguments, is called. All else is the part."""
    given = dict(config)
    target = str(given.pop(python_key(config))).replace("\\", "/")
    with _same_weights():
        found = python_part(target, folder)
    if not (inspect.isclass(found) or inspect.isfunction(found)):
        if given:
            raise InputError(f"{target} is made already, so it takes no {next(iter(given))}.")
        return found
    arguments = {k: _with_parts(v, folder) for k, v in _arguments(found, target, given).items()}
    if missing := _missing(found, arguments):
        if inspect.isfunction(found):
            return partial(found, **arguments)
        raise InputError(f"{target} needs {missing[0]}. Give it beside python.")
    try:
        with _same_weights():
            return found(**arguments)
    except Exception as error:
        raise InputError(f"{target} raised {type(error).__name__}: {error}") from error


def _arguments(factory: Any, target: str, given: dict[str, Any]) -> dict[str, Any]:
    """Text stays as it was typed, but where a default shows that a switch or a number is meant."""
    parameters = inspect.signature(factory).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    arguments = {}
    for key, value in given.items():
        if key not in parameters and not takes_any:
            raise options.unknown(f"argument of {target}:", key, parameters)
        default = parameters[key].default if key in parameters else None
        if isinstance(value, str) and isinstance(default, bool):
            value = SWITCHES.get(value.lower(), value)
        elif isinstance(value, str) and isinstance(default, int | float) and readings(value):
            value = number(value, f"In {target}, {key}")
        arguments[key] = value
    return arguments


def _missing(factory: Any, arguments: dict[str, Any]) -> list[str]:
    return [
        name
        for name, p in inspect.signature(factory).parameters.items()
        if p.default is p.empty
        and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        and name not in arguments
    ]
