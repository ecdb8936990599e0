"""Builds the inputs that a study describes, and their dependence."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

from torchrel import options
from torchrel.errors import InputError
from torchrel.inputs.hierarchical import Hierarchical
from torchrel.inputs.nataf import Spearman
from torchrel.study.config import Schema, checked, number, path_in
from torchrel.study.distributions import PARAMETERS, build_input, check_percentages
from torchrel.study.pymodel import python_object
from torchrel.study.tables.correlation import read_correlation
from torchrel.study.tables.inputs import read_inputs
from torchrel.study.text import fold, readings


class InputKeys(Schema):
    inputs: Any
    correlation: Any = None


class _Table(Schema):
    table: str
    sheet: str | int | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None


def input_arguments(keys: InputKeys, folder: Path) -> dict[str, Any]:
    """The keywords that ``Inputs`` and ``Problem`` take. Paths start from ``folder``."""
    return {
        "inputs": _inputs(keys.inputs, folder),
        "correlation": _correlation(keys.correlation, folder),
    }


def _inputs(config: Any, folder: Path) -> Any:
    if _is_table(config):
        return _table(read_inputs, config, folder)
    if isinstance(target := _only(config, "pyro"), str) and ":" in target:
        return Hierarchical(python_object(target, folder))
    if isinstance(config, dict):
        return {name: _input(name, spec, folder) for name, spec in config.items()}
    if not isinstance(config, list):
        return config
    if not any(isinstance(spec, dict) and "name" in spec for spec in config):
        return [_input(f"x[{i}]", spec, folder) for i, spec in enumerate(config)]
    inputs: dict[str, Any] = {}
    for i, spec in enumerate(config):
        if not isinstance(spec, dict) or spec.get("name") in (None, *inputs):
            raise InputError(f"Input number {i + 1} needs a name of its own.")
        rest = {key: value for key, value in spec.items() if key != "name"}
        inputs[str(spec["name"])] = _input(spec["name"], rest, folder)
    return inputs


def _input(name: str, spec: Any, folder: Path) -> Any:
    try:
        if not isinstance(spec, dict):
            return number(spec, "A constant")
        given = _parameters(spec)
        check_percentages([key for key, value in given.items() if "%" in str(value)])
        for key in given.keys() - {"dist", "correlation"}:
            given[key] = number(given[key], key)
        if "correlation" in given:
            given["correlation"] = _correlation(given["correlation"], folder)
        return build_input(given)
    except InputError as error:
        raise InputError(f"Input {name}: {error}") from None


def _parameters(spec: dict[str, Any]) -> dict[str, Any]:
    given = {}
    for key, value in spec.items():
        if value is None and readings(str(key)):
            raise InputError(f"A comma splits a number before {key}. Write it as 1234.5.")
        if fold(key) in ("unit", "units", "description", "note", "comment"):
            continue
        if (name := PARAMETERS.get(fold(key))) is None:
            raise options.unknown("key", key, dict.fromkeys(PARAMETERS.values()))
        if name in given:
            raise InputError(f"{name} is given twice. Keep one.")
        given[name] = value
    return given


def _correlation(config: Any, folder: Path) -> Any:
    """A table, a matrix, or pairs from rows of ``[a, b, rho]``; or one of these under a kind."""
    if (ranks := _only(config, "spearman")) is not None:
        inner = _correlation(ranks, folder)
        return inner if isinstance(inner, Spearman) else Spearman(inner)
    if _is_table(config := _only(config, "pearson") or config):
        return _table(read_correlation, config, folder)
    if not config:
        return None
    if not isinstance(config, list) or not all(isinstance(row, list) for row in config):
        raise InputError(
            f"correlation must be rows of [a, b, rho], a matrix or a table's path, not {config!r}."
        )
    if not any(isinstance(name, str) and not readings(name) for row in config for name in row[:2]):
        return [[number(rho, "A correlation") for rho in row] for row in config]
    pairs: dict[tuple[str, str], float] = {}
    for row in config:
        if len(row) != 3 or (pair := (str(row[0]), str(row[1]))) in pairs:
            raise InputError(f"List each correlated pair once, as [a, b, rho], and not {row!r}.")
        pairs[pair] = number(row[2], f"The correlation of {row[0]} and {row[1]}")
    return pairs


def _only(config: Any, key: str) -> Any:
    """The value under ``key``, if that is the only key."""
    alone = isinstance(config, dict) and [*map(fold, config)] == [key]
    return next(iter(config.values())) if alone else None


def _is_table(config: Any) -> bool:
    path = config.get("table") if isinstance(config, dict) else config
    return isinstance(path, str) and not readings(path)


def _table(reader: Callable[..., Any], config: Any, folder: Path) -> Any:
    table = checked(_Table, config if isinstance(config, dict) else {"table": config}, "the table")
    return reader(path_in(folder, table.table), **table.model_dump(exclude={"table"}))
