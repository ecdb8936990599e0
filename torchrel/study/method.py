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
from torchrel.files.text import readings
from torchrel.models.user import own_randomness
from torchrel.registry import as_estimator
from torchrel.runtime.estimator import Estimator
from torchrel.study.config import Config, key_in, number, switch
from torchrel.study.pymodel import python_part, refuse_bare_python

# A study's parts start from the same random weights in every process.
_same_weights = partial(own_randomness, torch.device("cpu"))


def build_method(config: str | Config, folder: Path) -> Estimator:
    """Paths start from ``folder``."""
    if key_in(config, "python"):
        return as_estimator(_own_part(config, folder), {})
    method = _options(config, folder) if isinstance(config, dict) else {"name": config}
    return as_estimator(str(method.pop("name", "auto")).strip().lower(), method)


def own_parts(config: Any) -> Iterator[Config]:
    """Each part of the user's that a method's config names."""
    if key_in(config, "python"):
        yield config
    if isinstance(config, dict | list):
        for value in config.values() if isinstance(config, dict) else config:
            yield from own_parts(value)


def _options(method: Config, folder: Path) -> Config:
    """The options as a constructor takes them: ``Target CoV: 5%`` is ``target_cov=0.05``."""
    found: Config = {}
    for key, value in method.items():
        name = re.sub(r"[- ]", "_", key.lower())
        if name in found:
            raise InputError(f"In method, {name} is given twice. Keep one.")
        if isinstance(value, str):
            refuse_bare_python(value)
            value = (
                number(value, f"In method, {name}") if readings(value) else switch(value.lower())
            )
        elif isinstance(value, dict) and not key_in(value, "python"):
            value = _options(value, folder)
        else:
            value = _with_parts(value, folder)
        found[name] = value
    return found


def _with_parts(value: Any, folder: Path) -> Any:
    if isinstance(value, list):
        return [_with_parts(item, folder) for item in value]
    return _own_part(value, folder) if key_in(value, "python") else value


def _own_part(config: Any, folder: Path) -> Any:
    """A class, or a function that needs no more arguments, is called. All else is the part."""
    given = dict(config)
    target = str(given.pop(key_in(config, "python")))
    with _same_weights():
        found = python_part(target, folder)
    if not (inspect.isclass(found) or inspect.isfunction(found)):
        if given:
            raise InputError(f"{target} is made already, so it takes no {next(iter(given))}.")
        return found
    arguments = {k: _with_parts(v, folder) for k, v in _arguments(found, target, given).items()}
    try:
        inspect.signature(found).bind(**arguments)
    except TypeError as error:
        if inspect.isfunction(found):
            return partial(found, **arguments)
        missing = str(error).split("'")[1]
        raise InputError(f"{target} needs {missing}. Give it beside python.") from None
    try:
        with _same_weights():
            return found(**arguments)
    except Exception as error:
        raise InputError(f"{target} raised {type(error).__name__}: {error}") from error


def _arguments(factory: Any, target: str, given: Config) -> Config:
    """Text stays as it was typed, but where a default shows that a switch or a number is meant."""
    parameters = inspect.signature(factory).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    arguments = {}
    for key, value in given.items():
        if key not in parameters and not takes_any:
            raise options.unknown(f"argument of {target}:", key, parameters)
        default = parameters[key].default if key in parameters else None
        if isinstance(default, bool):
            value = switch(value)
        elif isinstance(value, str) and isinstance(default, int | float) and readings(value):
            value = number(value, f"In {target}, {key}")
        arguments[key] = value
    return arguments
