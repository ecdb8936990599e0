"""Reads a YAML file, applies dotted overrides, and checks it against a schema."""

import difflib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError

from torchrel import limits, options
from torchrel.errors import InputError
from torchrel.files.text import fold, read_bytes, readings
from torchrel.study.document import parse

#: The version of the format of studies and sweeps.
VERSION = 1
#: Words that are true or false only where a setting wants that. Elsewhere they are names.
SWITCHES = {"yes": True, "on": True, "no": False, "off": False}
# Under these keys stand the user's own names, in which letter case matters.
_OWN_NAMES = {"inputs", "series", "parallel", "koutofn", "grid", "outputs", "bounds"}
TABLE_KEYS = ("table", "sheet", "encoding", "decimal")


class Schema(BaseModel):
    """A part of a config, in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True)


S = TypeVar("S", bound=Schema)


def read(path: Path, overrides: Iterable[str] = ()) -> dict[str, Any]:
    """The file's contents, with each ``dotted.key=value`` applied."""
    config = parse(read_bytes(path, limits.STUDY_BYTES), str(path))
    if not isinstance(config, dict):
        raise InputError(f"{path} must hold keys and values, such as `problem:` and `method:`.")
    for override in overrides:
        key, equals, value = override.partition("=")
        if not key or not equals:
            raise InputError(f"An override looks like method.target_cov=0.1, not {override!r}.")
        if fold(key.rpartition(".")[2]) == "command" and value.lstrip().startswith("["):
            parsed = parse(f"command: {value}", f"The value of {key}")["command"]
        else:
            parsed = parse(value, f"The value of {key}")
        config = assigned(config, key.strip(), parsed)
    return _current(config, path)


def _current(config: dict[str, Any], path: Path) -> dict[str, Any]:
    """The contents in today's format, less their version. A file that names none is version 1."""
    for key, version in config.items():
        if fold(key) == "version" and version not in (None, VERSION, str(VERSION)):
            raise InputError(
                f"{path} has version {version!r}, and this torchrel reads version {VERSION}. That "
                "key is the format's version: upgrade torchrel, or put your own in description."
            )
    return {key: value for key, value in config.items() if fold(key) != "version"}


def assigned(config: dict[str, Any], dotted_key: str, value: Any) -> dict[str, Any]:
    """A copy of ``config`` with one value set."""
    limits.check("The nesting of a key", dotted_key.count("."), limits.YAML_DEPTH, "Shorten it.")
    # A grid holds no inputs yet. Its keys are checked when they are set in each study.
    strict = fold(dotted_key.partition(".")[0]) != "grid"
    return _assigned(config, dotted_key, value, exact=False, strict=strict)


def _assigned(
    config: dict[str, Any], dotted_key: str, value: Any, *, exact: bool, strict: bool
) -> dict[str, Any]:
    key, _, rest = dotted_key.partition(".")
    if key not in config and not exact:
        key = next((other for other in config if fold(other) == fold(key)), key)
    elif key not in config and config and strict:
        check_new_name(key, config, rest, value)
    if not rest:
        return config | {key: value}
    inner = config.get(key) or {}
    if isinstance(inner, str) and fold(key) == "method":
        inner = {"name": inner}
    if fold(key) == "inputs" and is_table(inner):  # its names are checked once it is read
        inner, strict = inner if isinstance(inner, dict) else {"table": inner}, False
    if not isinstance(inner, dict):
        raise InputError(f"Cannot set {dotted_key}: {key} is {inner!r}, which has no keys.")
    own_names = not exact and fold(key) in _OWN_NAMES
    return config | {key: _assigned(inner, rest, value, exact=own_names, strict=strict)}


def check_new_name(name: str, known: Iterable[str], rest: str, value: Any) -> None:
    """Refuse a misspelt input or component, which would be added and change nothing."""
    alike = difflib.get_close_matches(name.lower(), [other.lower() for other in known])
    if rest or (alike and not isinstance(value, dict)):
        mend = "To add one, give it whole, as name={...}."
        raise InputError(f"{options.unknown('name', name, known)} {mend}")


def checked(schema: type[S], config: Any, where: str) -> S:
    """The config as a schema. Keys and choices may have any letter case, and ``10%`` is 0.1."""
    if not isinstance(config, dict):
        raise InputError(f"{where} must hold keys and values, not {config!r}.")
    fields, given = {fold(name): name for name in schema.model_fields}, {}
    for key, value in config.items():
        if (name := fields.get(fold(key))) is None:
            raise options.unknown(f"key in {where}:", key, schema.model_fields)
        if name in given:
            raise InputError(f"In {where}, {name} is given twice. Keep one.")
        given[name] = _typed(value, schema.model_fields[name].annotation, f"In {where}, {name}")
    # A key with nothing after it keeps its default.
    given = {
        k: v for k, v in given.items() if v is not None or schema.model_fields[k].is_required()
    }
    try:
        return schema.model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(map(str, first["loc"][:1]))
        found = "" if first["type"] == "missing" else f" (found {first['input']!r})"
        raise InputError(f"In {where}, {key}: {first['msg']}{found}.") from None


def _typed(value: Any, annotation: Any, label: str) -> Any:
    if get_origin(annotation) is Literal and isinstance(value, str):
        return value.strip().lower()
    kinds = set(get_args(annotation) or [annotation])
    if bool in kinds and isinstance(value, str):
        return SWITCHES.get(value.lower(), value)
    numeric = kinds <= {int, float, type(None)}
    if numeric and (isinstance(value, bool) or (isinstance(value, str) and readings(value))):
        return number(value, label)
    return value


def number(value: Any, label: str) -> float:
    """A number, which may be written as ``10%``, ``0,5`` or ``75 000``."""
    if isinstance(value, str) and (found := readings(value)):
        if "," in value and len(set(found.values())) > 1:
            raise InputError(
                f"{label}: {value} may be {found['.']:g} or {found[',']:g}. Write one."
            )
        return found.get(".", found.get(",", 0.0))
    return options.number(label, value, finite=False)


def is_table(config: Any) -> bool:
    path = config.get("table") if isinstance(config, dict) else config
    return isinstance(path, str) and not readings(path)


def path_in(folder: Path, name: str) -> Path:
    """A path from a study, which may have been written on Windows or start with ``~``."""
    return folder / os.path.expanduser(name.strip().replace("\\", "/"))
