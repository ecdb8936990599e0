"""Reads a YAML file, applies dotted overrides, and checks it against a schema."""

import difflib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError

from torchrel import limits, options
from torchrel.errors import InputError
from torchrel.files.text import DecimalMark, fold, read_bytes, readings
from torchrel.study.document import parse

#: A study or a sweep, or a part of one, as its file gives it.
Config = dict[str, Any]

#: The version of the format of studies and sweeps.
VERSION = 1
# Words that are true or false only where a setting wants that. Elsewhere they are names.
_SWITCHES = {"yes": True, "on": True, "no": False, "off": False}
# Under these keys stand the user's own names, in which letter case matters.
_OWN_NAMES = {"inputs", "series", "parallel", "koutofn", "grid", "outputs", "bounds"}
#: How to read a table.
READING = ("sheet", "encoding", "decimal")


class Schema(BaseModel):
    """A part of a config, in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True)


class TableFile(Schema):
    """A table's path, and how to read it."""

    table: str
    sheet: str | int | None = None
    encoding: str | None = None
    decimal: DecimalMark = None

    def reading(self) -> Config:
        return self.model_dump(include={*READING})


S = TypeVar("S", bound=Schema)


def read(path: Path, overrides: Iterable[str] = ()) -> Config:
    """The file's contents, with each ``dotted.key=value`` applied."""
    config: Config = parse(read_bytes(path, limits.STUDY_BYTES), str(path))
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
    # A file that names no version is of version 1.
    version = config.pop(key_in(config, "version"), None)
    if version not in (None, VERSION, str(VERSION)):
        raise InputError(
            f"{path} has version {version!r}, and this torchrel reads version {VERSION}. That "
            "key is the format's version: upgrade torchrel, or put your own in description."
        )
    return config


def key_in(config: Any, name: str) -> str:
    """A key as the config spells it, or "" if it has none such."""
    keys = config if isinstance(config, dict) else ()
    return next((key for key in keys if fold(key) == fold(name)), "")


def without(config: Config, *keys: str) -> Config:
    return {key: value for key, value in config.items() if key not in keys}


def assigned(config: Config, dotted_key: str, value: Any) -> Config:
    """A copy of ``config`` with one value set."""
    limits.check("The nesting of a key", dotted_key.count("."), limits.YAML_DEPTH, "Shorten it.")
    # A grid holds no inputs yet. Its keys are checked when they are set in each study.
    strict = fold(dotted_key.partition(".")[0]) != "grid"
    return _assigned(config, dotted_key, value, exact=False, strict=strict)


def _assigned(config: Config, dotted_key: str, value: Any, *, exact: bool, strict: bool) -> Config:
    key, _, rest = dotted_key.partition(".")
    if key not in config and not exact:
        key = key_in(config, key) or key
    elif key not in config and config and strict:
        check_new_name(key, config, rest, value)
    if not rest:
        return config | {key: value}
    inner = config.get(key) or {}
    if isinstance(inner, str) and fold(key) == "method":
        inner = {"name": inner}
    if fold(key) == "inputs" and (table := as_table(inner)):
        inner = table
        strict = False  # its names are checked once it is read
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
    given = {}
    for key, value in config.items():
        if not (name := key_in(schema.model_fields, key)):
            raise options.unknown(f"key in {where}:", key, schema.model_fields)
        if name in given:
            raise InputError(f"In {where}, {name} is given twice. Keep one.")
        field = schema.model_fields[name]
        if value is not None or field.is_required():  # with nothing after it, it keeps its default
            given[name] = _typed(value, field.annotation, f"In {where}, {name}")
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
    if bool in kinds:
        return switch(value)
    if isinstance(value, list) and list[float] in {annotation, *kinds}:
        return numbers(value, label)
    numeric = kinds <= {int, float, type(None)}
    if numeric and (isinstance(value, bool) or (isinstance(value, str) and readings(value))):
        return number(value, label)
    return value


def switch(value: Any) -> Any:
    """True or false for a word such as yes or off, and else the value."""
    return _SWITCHES.get(str(value).lower(), value)


def number(value: Any, label: str) -> float:
    """A number, which may be written as ``10%``, ``0,5`` or ``75 000``."""
    if isinstance(value, str) and (found := readings(value)):
        if "," in value and len(set(found.values())) > 1:
            raise InputError(
                f"{label}: {value} may be {found['.']:g} or {found[',']:g}. Write one."
            )
        return next(iter(found.values()))
    return options.number(label, value, finite=False)


def numbers(value: Any, label: str) -> Any:
    """Each ``number`` in lists and mappings of any depth."""
    if isinstance(value, dict):
        return {key: numbers(own, f"{label} of {key}") for key, own in value.items()}
    if isinstance(value, list):
        return [numbers(own, label) for own in value]
    return number(value, label)


def as_table(config: Any) -> Config | None:
    """A table's keys, if the config is a table's path or holds one."""
    keys = config if isinstance(config, dict) else {"table": config}
    return keys if isinstance(keys.get("table"), str) and not readings(keys["table"]) else None


def path_in(folder: Path, name: str) -> Path:
    """A path from a study, which may have been written on Windows or start with ``~``."""
    return folder / os.path.expanduser(name.strip().replace("\\", "/"))
