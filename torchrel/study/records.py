"""The stored form of a sweep's runs: one small JSON file each, named by its resolved config."""

import hashlib
import inspect
import json
import re
from collections.abc import Iterator
from os.path import isfile
from pathlib import Path
from typing import Any

from torchrel import options
from torchrel.analysis.provenance import Provenance, versions
from torchrel.errors import InputError
from torchrel.estimators.registry import methods
from torchrel.runtime.documents import read_document, write_document
from torchrel.runtime.result import Result
from torchrel.study.study import Study

_KIND, _VERSION = "sweep run", 1

Record = dict[str, Any]


def resolved(study: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The study with its method's defaults, and a digest of each file that its problem names."""
    given = study.get("method", "auto")
    method = {"name": "auto"} | (given if isinstance(given, dict) else {"name": given})
    factory = methods()[options.one_of("method", method["name"], methods())]
    defaults = {
        name: parameter.default
        for name, parameter in inspect.signature(factory).parameters.items()
        if isinstance(parameter.default, int | float | str)
    }
    files = {
        word: hashlib.sha256((folder / word).read_bytes()).hexdigest()
        for word in _words(study.get("problem"))
        if isfile(folder / word)
    }
    whole = study | {"method": {"name": method["name"]} | defaults | method}
    return as_json(whole | ({"files": files} if files else {}))


def as_json(config: dict[str, Any]) -> dict[str, Any]:
    """A config in strict JSON's types. An infinite bound or a date becomes text."""
    return dict(json.loads(json.dumps(config, default=str), parse_constant=str))


def key(config: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(config, sort_keys=True).encode()).hexdigest()[:16]


def _words(config: Any) -> Iterator[str]:
    """Each text in a config, whole and in pieces, since any might name a file."""
    if isinstance(config, str):
        yield from (config, config.rpartition(":")[0], *re.split(r"[\s:]+", config))
    elif isinstance(config, dict | list):
        for item in config.values() if isinstance(config, dict) else config:
            yield from _words(item)


def save_whole(
    result: Result, study: Study, config: dict[str, Any], name: str, directory: Path
) -> None:
    """Save a result, and beside it what a report says of its origin."""
    known = {"name": name, "config": config, "reference": study.reference, "versions": versions()}
    result.save(directory)
    Provenance.of(study.problem, **known).save(directory)


def save(record: Record, path: Path) -> None:
    write_document(path, _KIND, _VERSION, record)


def load(path: Path) -> Record | None:
    """The record, or None if the run is still to do. A damaged one is run again."""
    try:
        return read_document(path, _KIND, _VERSION)
    except InputError:
        raise
    except (FileNotFoundError, ValueError):
        return None
