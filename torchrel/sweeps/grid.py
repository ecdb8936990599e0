"""Expands a sweep's config into its cases: whole studies, each of which runs with every seed."""

import json
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from decimal import Decimal
from itertools import product
from pathlib import Path
from typing import Any

from pydantic import Field

from torchrel import options
from torchrel.analysis.sweep_table import row_name
from torchrel.errors import InputError
from torchrel.study import config
from torchrel.study.config import Config, key_in
from torchrel.study.study import SHARED_KEYS, RunSettings
from torchrel.sweeps.records import INCIDENTAL

_NUMBER = r"\s*([-+]?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?)\s*"
_RANGE = re.compile(rf"{_NUMBER}\.\.{_NUMBER}(?:by{_NUMBER})?")
_MOST_VALUES = 1_000_000


class SweepSettings(RunSettings):
    """A sweep's file. The keys of a study are shared by every case that has none of its own."""

    problems: list[Config] = []
    methods: list[str | Config] = []
    studies: list[str | Config] = []
    grid: Config = {}
    seeds: Any = 1
    seed: int = Field(default=0, ge=0)
    save_results: bool = False
    problem: Config | None = None
    method: str | Config | None = None
    journal: bool | str = False
    name: str | None = None


@dataclass(frozen=True)
class Case:
    """A study without its seed.

    Attributes:
        folder: Where its paths start from.
        labels: What heads its row of the table.
        journal: Whether its runs keep journals. Each has its own, whatever file the study names.
    """

    study: Config
    folder: Path
    labels: Config
    journal: bool

    def __str__(self) -> str:
        return row_name(self.labels)


def seeds(sweep: SweepSettings) -> list[int]:
    """The seeds that are listed, or that many from ``seed`` on."""
    if isinstance(sweep.seeds, list | str):
        listed = [options.count("A seed", seed, 0) for seed in _values("seeds", sweep.seeds)]
        return list(dict.fromkeys(listed))
    return list(range(sweep.seed, sweep.seed + options.count("seeds", sweep.seeds)))


def cases(sweep: SweepSettings, file: Path) -> list[Case]:
    """Each study of the sweep, at each point of its grid."""
    axes = dict(_axes(sweep.grid))
    if "seed" in axes:
        raise InputError("The grid cannot set seed. List the seeds under `seeds`.")
    found = []
    for (study, home), values in product(_studies(sweep, file), product(*axes.values())):
        point = dict(zip(axes, values, strict=True))
        for key, value in point.items():
            study = config.assigned(study, key, value)
        study = {key: value for key, value in study.items() if key != "seed" and value is not None}
        name = study.pop("name", None)
        name = None if "problem" in point else name
        journal = bool(study.pop("journal", sweep.journal))
        found.append(Case(study, home, _labels(study, name, point), journal))
    return found


def _studies(sweep: SweepSettings, file: Path) -> Iterator[tuple[Config, Path]]:
    shared = sweep.model_dump(include={"problem", "method", *SHARED_KEYS}, exclude_none=True)
    folder = file.parent.resolve()
    listed: list[tuple[Config, Path]] = [({"problem": p}, folder) for p in sweep.problems]
    if not listed and not sweep.studies:
        if sweep.problem is None:
            raise InputError("The sweep has nothing to run. Give problem, problems or studies.")
        listed.append(
            ({} if "benchmark" in sweep.problem else {"name": sweep.name or file.stem}, folder)
        )
    for entry in sweep.studies:
        if isinstance(entry, str):
            path = config.path_in(folder, entry)
            listed.append(({"name": path.stem} | config.read(path), path.parent))
        else:
            listed.append((entry, folder))
    for given, home in listed:
        study = {str(key).lower(): value for key, value in given.items()}
        crossed = [] if "method" in study else [{"method": method} for method in sweep.methods]
        for method in crossed or [{}]:
            yield shared | method | study, home


def _axes(grid: Config, prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    """The dotted keys and their values. Nested keys, which overrides make, mean the same."""
    for key, value in grid.items():
        if isinstance(value, dict):
            yield from _axes(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", _values(f"{prefix}{key}", value)


def _values(key: str, given: Any) -> list[Any]:
    """A list as it is, or a range such as ``0..199`` or ``20..30 by 2.5``, with both its ends."""
    if isinstance(given, list) and given:
        return given
    if not (isinstance(given, str) and (match := _RANGE.fullmatch(given))):
        raise InputError(
            f"{key} needs a list of values, or a range such as 0..199 or 20..30 by 2.5, "
            f"not {given!r}."
        )
    first, last, step = map(Decimal, match.groups("1"))
    if step == 0 or not 0 <= (last - first) / step < _MOST_VALUES:
        raise InputError(f"{key}: {given} must hold 1 to {_MOST_VALUES:,} values. Change its step.")
    kind = int if first == int(first) and step == int(step) else float
    return [kind(first + i * step) for i in range(int((last - first) / step) + 1)]


def _labels(study: Config, name: Any, point: Config) -> Config:
    problem = study.get("problem")
    method = study.get("method", "auto")
    if isinstance(problem, dict) and "benchmark" in problem:
        problem = _short(problem, "benchmark", "problem", point)
    elif isinstance(problem, dict):
        problem = problem.get("limit_state")
    if isinstance(method, dict):
        head = key_in(method, "python") or "name"
        method = _short({head: "auto"} | method, head, "method", point)
    labels = {
        key: value for key, value in study.items() if key not in ("problem", "method", *INCIDENTAL)
    }
    labels |= {key: value for key, value in point.items() if key not in ("problem", "method")}
    labels = {"problem": name or problem, "method": method} | labels
    return {key: _cell(value) for key, value in labels.items()}


def _short(part: Config, head: str, prefix: str, swept: Collection[str]) -> str:
    """``nis target_cov=0.04``, without the keys that have columns of their own."""
    rest = [key for key in part if key != head and f"{prefix}.{key}" not in swept]
    return " ".join([str(part[head]), *(f"{key}={_cell(part[key])}" for key in rest)])


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return " ".join(value.split())
    if own := key_in(value, "python"):
        return _short(value, own, "", ())
    is_number = type(value) is int or (type(value) is float and abs(value) < float("inf"))
    return value if is_number else json.dumps(value, default=str).replace('"', "")
