"""The stored form of a sweep's runs: one small JSON file each, named by its resolved config."""

import hashlib
import inspect
import json
import re
from collections.abc import Iterator
from os.path import isfile
from pathlib import Path
from typing import Any

from torchrel.analysis.provenance import Provenance, versions
from torchrel.errors import InputError
from torchrel.files.text import fold
from torchrel.runtime.results.documents import read_document, write_document
from torchrel.runtime.results.folders import replacing
from torchrel.runtime.results.result import Result
from torchrel.study.config import Config, path_in
from torchrel.study.method import own_parts
from torchrel.study.study import Study

_KIND = "sweep run"
_VERSION = 1

#: The keys of a study that change nothing in its result.
INCIDENTAL = ("name", "description", "journal", "workers", "scheduler", "target")

Record = dict[str, Any]


def resolved(study: Study) -> Config:
    """What decides a study's result, with its method's defaults and its files' digests."""
    config = study.settings.model_dump(exclude={"seed", *INCIDENTAL}, exclude_none=True)
    defaults = {
        name: parameter.default
        for name, parameter in inspect.signature(type(study.estimator)).parameters.items()
        if isinstance(parameter.default, int | float | str)
    }
    # A better reference scores the same runs again.
    config["problem"] = {k: v for k, v in config["problem"].items() if fold(k) != "reference"}
    texts = [config["problem"], config.get("data"), *own_parts(config["method"])]
    paths = {word: path_in(study.folder, word) for word in _words(texts)}
    files = {
        word: hashlib.sha256(path.read_bytes()).hexdigest()
        for word, path in paths.items()
        if isfile(path)
    }
    name = {"name": study.estimator.name}
    whole = config | {"method": name | defaults | _given_options(study) | name}
    return as_json(whole | ({"files": files} if files else {}))


def as_json(config: Config) -> Config:
    """A config in strict JSON's types. An infinite bound or a date becomes text."""
    return dict(json.loads(json.dumps(config, default=str), parse_constant=str))


def path_of(folder: Path, study: Study, config: Config) -> Path:
    """The file of a run's record. One that an earlier release began keeps the name that it has."""
    path = folder / f"{_key({'run': config})}.json"
    earlier = folder / f"{_key(_as_first_named(study, config))}.json"
    begun = earlier.exists() or earlier.with_suffix(".journal").exists()
    return earlier if begun and not path.exists() else path


def _key(config: Config) -> str:
    return hashlib.sha256(json.dumps(config, sort_keys=True).encode()).hexdigest()[:16]


def _as_first_named(study: Study, config: Config) -> Config:
    """The config with the defaults by which earlier releases named a run."""
    later = {"burn_in", "first_lambda", "failure_model", "variant"} - _given_options(study).keys()
    method = {option: value for option, value in config["method"].items() if option not in later}
    if method["name"] == "auto":
        method.setdefault("target_cov", 0.05)
    if method["name"] in ("niching", "nis", "nbs", "nls"):
        method.setdefault("max_batches", 20)
    return config | {"method": method}


def _given_options(study: Study) -> Config:
    method = study.settings.model_dump(exclude_none=True)["method"]
    return method if isinstance(method, dict) else {}


def _words(config: Any) -> Iterator[str]:
    """Each text in a config, whole and in pieces, since any might name a file."""
    if isinstance(config, str):
        yield from (config, config.rpartition(":")[0], *re.split(r"[\s:]+", config))
    elif isinstance(config, dict | list):
        for item in config.values() if isinstance(config, dict) else config:
            yield from _words(item)


def save_whole(result: Result, study: Study, config: Config, name: str, directory: Path) -> None:
    """Save a result, and beside it what a report says of its origin."""
    known = {"name": name, "config": config, "reference": study.reference, "versions": versions()}
    known |= {"target": study.target, "description": str(study.settings.description or "")}
    with replacing(directory) as new:
        result.save(new)
        Provenance.of(study.problem, result, **known).save(new)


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
