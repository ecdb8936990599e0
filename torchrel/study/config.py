"""Reads a YAML file, applies dotted overrides, and checks it against a schema."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError

from torchrel import options
from torchrel.errors import InputError


class Schema(BaseModel):
    """A part of a config, in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True)


S = TypeVar("S", bound=Schema)


class _Loader(yaml.SafeLoader):
    """YAML as people expect it: ``1e-5`` is a number, and a repeated key is an error."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    line = key.start_mark.line + 1
                    raise InputError(f"Line {line} repeats the key {key.value!r}. Keep one.")
                seen.add(key.value)
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), "+-.0123456789"
)


def parse(text: str | bytes, source: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        raise InputError(f"{source} is not valid YAML: {error}") from None


def read(path: Path, overrides: Iterable[str] = ()) -> dict[str, Any]:
    """The file's contents, with each ``dotted.key=value`` applied."""
    try:
        config = parse(path.read_bytes(), str(path))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if not isinstance(config, dict):
        raise InputError(f"{path} must hold keys and values, such as `problem:` and `method:`.")
    for override in overrides:
        key, equals, value = override.partition("=")
        if not key or not equals:
            raise InputError(f"An override looks like method.target_cov=0.1, not {override!r}.")
        config = assigned(config, key, parse(value, f"The value of {key}"))
    return dict(config)


def assigned(config: dict[str, Any], dotted_key: str, value: Any) -> dict[str, Any]:
    """A copy of ``config`` with one value set."""
    key, _, rest = dotted_key.partition(".")
    if not rest:
        return config | {key: value}
    inner = config.get(key) or {}
    if isinstance(inner, str) and key == "method":
        inner = {"name": inner}
    if not isinstance(inner, dict):
        raise InputError(f"Cannot set {dotted_key}: {key} is {inner!r}, which has no keys.")
    return config | {key: assigned(inner, rest, value)}


def checked(schema: type[S], config: Any, where: str) -> S:
    if not isinstance(config, dict):
        raise InputError(f"{where} must hold keys and values, not {config!r}.")
    for key in config:
        if key not in schema.model_fields:
            raise options.unknown(f"key in {where}:", key, schema.model_fields)
    try:
        return schema.model_validate(config)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(map(str, first["loc"][:1]))
        found = "" if first["type"] == "missing" else f" (found {first['input']!r})"
        raise InputError(f"In {where}, {key}: {first['msg']}{found}.") from None
