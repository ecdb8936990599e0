"""Builds the inputs that a study describes, and their dependence."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchrel import options
from torchrel.errors import InputError, located
from torchrel.files.columns import Columns, table_with
from torchrel.files.tables import read_sheets
from torchrel.files.text import fold, readings
from torchrel.inputs.copulas import Copula
from torchrel.inputs.hierarchical import Hierarchical
from torchrel.inputs.nataf import Spearman
from torchrel.study.config import (
    READING,
    Config,
    Schema,
    TableFile,
    as_table,
    check_new_name,
    checked,
    key_in,
    number,
    numbers,
    path_in,
    switch,
    without,
)
from torchrel.study.distributions import (
    NOTES,
    PARAMETERS,
    Spec,
    build_input,
    check_covs,
    check_percentages,
    family_named,
    parameter,
    scipy_keys,
)
from torchrel.study.processes import KINDS
from torchrel.study.pymodel import python_object
from torchrel.study.tables.correlation import read_correlation
from torchrel.study.tables.inputs import read_specs

_AXES = ("x", "y", "z")
_TEXTS = ("dist", "unit", "description", "column", "kernel", *READING)


class InputKeys(Schema):
    inputs: Any
    correlation: Any = None
    copulas: list[Any] = []


class _Copula(Schema):
    family: str
    inputs: list[str]
    tau: float | None = None
    theta: float | None = None
    df: float | None = None
    rotation: int = 0


def input_arguments(keys: InputKeys, folder: Path) -> dict[str, Any]:
    """The keywords that ``Inputs`` takes. Paths start from ``folder``."""
    copulas = [checked(_Copula, copula, "a copula").model_dump() for copula in keys.copulas]
    return {
        "inputs": _inputs(keys.inputs, folder),
        "correlation": _correlation(keys.correlation, folder),
        "copulas": [Copula(names=copula.pop("inputs"), **copula) for copula in copulas],
    }


def _inputs(config: Any, folder: Path) -> Any:
    if table := as_table(config):
        return _from_table(table, folder)
    if isinstance(target := _only(config, "pyro"), str) and ":" in target:
        return Hierarchical(python_object(target, folder))
    if isinstance(config, dict):
        return _each(config, folder)
    if not isinstance(config, list):
        return config
    if not any(isinstance(spec, dict) and "name" in spec for spec in config):
        return [*_each({f"x[{i}]": spec for i, spec in enumerate(config)}, folder).values()]
    named: Config = {}
    for i, spec in enumerate(config):
        if not isinstance(spec, dict) or spec.get("name") is None or str(spec["name"]) in named:
            raise InputError(f"Input number {i + 1} needs a name of its own.")
        named[str(spec["name"])] = without(spec, "name")
    return _each(named, folder)


def _from_table(config: Config, folder: Path) -> dict[str, Any]:
    """A table's inputs. Any other key changes one of them, or adds one."""
    own = {
        k: v
        for k, v in config.items()
        if fold(k) in TableFile.model_fields and not isinstance(v, dict)
    }
    specs, inputs = _table(read_specs, own, folder)
    for name, change in without(config, *own).items():
        keys = {parameter(key) for key in change} if isinstance(change, dict) else set()
        if name not in specs:
            check_new_name(name, specs, "" if not keys or "dist" in keys else "a part", change)
        inputs[name] = _input(name, change, folder, specs.get(name, {}))
    return inputs  # type: ignore[no-any-return]


def _each(specs: Config, folder: Path) -> dict[str, Any]:
    covs = {
        name: (str(value), str(spec))
        for name, spec in specs.items()
        if isinstance(spec, dict)
        for key, value in spec.items()
        if parameter(key) == "cov"
    }
    check_covs(covs, lambda name, message: InputError(f"Input {name}: {message}"))
    return {name: _input(name, spec, folder, {}) for name, spec in specs.items()}


def _input(name: str, config: Any, folder: Path, base: Spec) -> Any:
    """``base`` is what a table says of it, which ``config`` changes."""
    notes = {key: value for key, value in base.items() if key in NOTES}
    with located(f"Input {name}: "):
        if not isinstance(config, dict):
            return build_input(notes | {"mean": number(config, "A constant")})
        if kind := KINDS.get(fold(_dist(config, None))):
            return kind({k: v for k, v in config.items() if parameter(k) != "dist"}, folder)
        spec = _spec(config, folder, base.get("dist"))
        if "dist" in spec and len(spec) > 1:
            base = notes
        if spec.keys() & {"std", "cov"}:
            base = without(base, "std", "cov", "sigma", "variance")
        if spec.keys() & {"mean", "median"}:
            base = without(base, "mean", "mu", "median")
        return build_input(base | spec)


def _spec(config: Config, folder: Path, dist: str | None = None) -> Spec:
    spec = _parameters(config, dist)
    check_percentages([key for key, value in spec.items() if "%" in str(value)])
    if "%" in str(spec.get("characteristic")):
        spec["fractile"] = spec.pop("characteristic")
    for key, value in spec.items():
        if key == "correlation":
            spec[key] = _correlation(value, folder)
        elif key == "parts" and isinstance(value, list) and all(isinstance(p, dict) for p in value):
            spec[key] = [_spec(part, folder) for part in value]
        elif key in ("data", "points") and isinstance(value, str):
            spec[key] = path_in(folder, value)
        elif key in ("censored", "count", "remarks") or (key == "data" and isinstance(value, list)):
            spec[key] = switch(value)  # data may hold bounds, such as ">750"
        elif key not in _TEXTS and isinstance(value, list):
            spec[key] = numbers(value, key)
        elif key in (*_TEXTS, "exceedance", "cdf"):
            spec[key] = value if value is None else str(value)
        else:
            spec[key] = number(value, key)
    if isinstance(spec.get("points"), Path):
        own = [] if "data" in spec else [key for key in READING if key in spec]
        spec["points"] = _points(spec["points"], {key: spec.pop(key) for key in own})
    return spec


def _points(path: Path, reading: Spec) -> list[tuple[float, ...]]:
    found = Columns(table_with(read_sheets(path, **reading), _AXES), _AXES)
    axes = [found.cells[axis] for axis in sorted(found.cells)]
    values = found.numbers(cell for axis in axes for cell in axis)
    return [tuple(values[cell] for cell in point) for point in zip(*axes, strict=True)]


def _dist(config: Config, default: str | None) -> Any:
    return next((v for k, v in config.items() if parameter(k) == "dist"), default)


def _parameters(config: Config, dist: str | None) -> Spec:
    family = _dist(config, dist)
    own = scipy_keys(family)
    spec = {}
    for key, value in config.items():
        if value is None and readings(str(key)):
            raise InputError(f"A comma splits a number before {key}. Write it as 1234.5.")
        name = key if key in own else parameter(key)
        if fold(key) in ("note", "comment") or (name in NOTES and value is None):
            continue
        if name is None:
            # The key may be right, and the kind of input misspelt.
            if family is not None and not own:
                family_named(family)
            raise options.unknown("key", key, [*own, *dict.fromkeys(PARAMETERS.values())])
        if name in spec and name not in NOTES:
            raise InputError(f"{name} is given twice. Keep one.")
        spec[name] = value
    return spec


def _correlation(config: Any, folder: Path) -> Any:
    """A table, a matrix, or pairs from rows of ``[a, b, rho]``; or one of these under a kind."""
    if (ranks := _only(config, "spearman")) is not None:
        inner = _correlation(ranks, folder)
        return inner if isinstance(inner, Spearman) else Spearman(inner)
    config = _only(config, "pearson") or config
    if table := as_table(config):
        return _table(read_correlation, table, folder)
    if not config:
        return None
    if not isinstance(config, list) or not all(isinstance(row, list) for row in config):
        raise InputError(
            f"correlation must be rows of [a, b, rho], a matrix or a table's path, not {config!r}."
        )
    if not any(isinstance(name, str) and not readings(name) for row in config for name in row[:2]):
        return numbers(config, "A correlation")
    pairs: dict[tuple[str, str], float] = {}
    for row in config:
        if len(row) != 3 or (pair := (str(row[0]), str(row[1]))) in pairs:
            raise InputError(f"List each correlated pair once, as [a, b, rho], and not {row!r}.")
        pairs[pair] = number(row[2], f"The correlation of {row[0]} and {row[1]}")
    return pairs


def _only(config: Any, key: str) -> Any:
    """The value under ``key``, if that is the only key."""
    spelt = key_in(config, key)
    return config[spelt] if spelt and len(config) == 1 else None


def _table(reader: Callable[..., Any], config: Any, folder: Path) -> Any:
    keys = checked(TableFile, config, "the table")
    return reader(path_in(folder, keys.table), **keys.reading())
