"""Builds the processes, choices and seeds that a study describes."""

import inspect
import math
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchrel import limits, options
from torchrel.errors import InputError
from torchrel.files.columns import table_with
from torchrel.files.curves import curve_in
from torchrel.files.tables import read_sheets
from torchrel.files.text import fold, readings
from torchrel.inputs import spectra
from torchrel.inputs.process import Process
from torchrel.inputs.unordered import Choice, Seed
from torchrel.study.config import (
    Config,
    Schema,
    TableFile,
    as_table,
    checked,
    key_in,
    number,
    path_in,
    without,
)
from torchrel.study.pymodel import python_object, refuse_bare_python


class _Described(Schema):
    unit: str = ""
    description: str = ""


class _Choice(_Described):
    items: list[Any]
    weights: list[float] | None = None


class _Process(_Described):
    spectrum: Any
    times: list[float] | None = None
    duration: float | None = None
    step: float | None = None
    envelope: Any = None
    variance_kept: float = 1.0


class _Curve(TableFile):
    column: str | None = None
    against: str | None = None


def _seed(config: Config, folder: Path) -> Seed:
    keys = checked(_Described, config, "a seed")
    return Seed().described(keys.unit, keys.description)


def _choice(config: Config, folder: Path) -> Choice:
    keys = checked(_Choice, config, "a choice")
    if any(isinstance(item, dict | list) or item is None for item in keys.items):
        raise InputError("A choice's items are names or numbers. Give any weights as weights.")
    # Items are kept as typed, for the sake of a name such as 007. But 2.50 and 1e3 are numbers.
    spelt = [re.fullmatch(r"[-+]?(0|[1-9]\d*)?(\.\d*)?([eE][-+]?\d+)?", str(i)) for i in keys.items]
    numeric = all(spelt) and all(readings(str(item)) for item in keys.items)
    items = [float(i) if numeric and isinstance(i, str) else i for i in keys.items]
    return Choice(items, keys.weights).described(keys.unit, keys.description)


def _process(config: Config, folder: Path) -> Process:
    keys = checked(_Process, config, "a process")
    times = _times(keys)
    envelope = keys.envelope
    if isinstance(envelope, list):
        envelope = [number(value, "The envelope") for value in envelope]
    elif envelope is not None:
        envelope = _curve("envelope", envelope, spectra.ENVELOPES, folder)
    spectrum = _spectrum(keys.spectrum, times, folder)
    process = Process(spectrum, times, envelope, variance=keys.variance_kept)
    process.marginal = process.marginal.described(keys.unit, keys.description)
    return process


#: What ``dist`` may be besides a distribution.
KINDS: dict[str, Callable[[Config, Path], Any]] = {
    "process": _process,
    "choice": _choice,
    "seed": _seed,
}


def _times(keys: _Process) -> Any:
    if keys.times is not None and keys.duration is keys.step is None:
        return np.array(keys.times)
    if keys.times is not None or keys.duration is None or keys.step is None:
        raise InputError("A process takes duration and step, or else times.")
    steps = options.positive("duration", keys.duration) / options.positive("step", keys.step)
    limits.check("A process's number of times", steps, limits.CORRELATED_INPUTS, "Take fewer.")
    return np.arange(math.floor(steps + 1e-6) + 1) * keys.step


def _spectrum(config: Any, times: Any, folder: Path) -> spectra.Curve:
    """Any spectrum may have a ``cutoff``. White noise needs one, so it has the steps' own."""
    if spelt := key_in(config, "cutoff"):
        cutoff = options.positive("cutoff", number(config[spelt], "cutoff"))
        config = without(config, spelt)
    else:
        spelt = key_in(config, "name")
        white = spelt and fold(config[spelt]) == "white"
        longest = np.diff(times).max(initial=1e-300)
        cutoff = math.pi / longest if white else math.inf
    spectrum = _curve("spectrum", config, spectra.SPECTRA, folder)
    return spectrum if math.isinf(cutoff) else spectra.cut_off(spectrum, cutoff)


def _curve(
    kind: str, config: Any, named: Mapping[str, Callable[..., spectra.Curve]], folder: Path
) -> spectra.Curve:
    """From a name with its parameters, from a table, or from the user's own function."""
    if isinstance(config, str):
        refuse_bare_python(config)
        is_file = "." in config or path_in(folder, config).is_file()
        config = {"table" if is_file and not key_in(named, config) else "name": config}
    given = {fold(k): v for k, v in config.items()} if isinstance(config, dict) else {}
    if as_table(given):
        return _from_table(kind, checked(_Curve, config, f"the {kind}"), folder)
    if given.keys() == {"python"}:
        return python_object(str(given["python"]), folder)  # type: ignore[no-any-return]
    if "name" not in given:
        raise InputError(
            f"The {kind} needs a name ({', '.join(named)}) with its parameters, a table, or python."
        )
    name = given.pop("name")
    name = options.one_of(kind, key_in(named, name) or name, named)
    keys = inspect.signature(named[name]).parameters
    missing = [key for key in keys if key not in given and keys[key].default is keys[key].empty]
    if missing and given.keys() <= keys.keys():
        raise InputError(
            f"The {kind} {name} needs {' and '.join(missing)}, as in "
            f"{{name: {name}, {missing[0]}: ...}}."
        )
    return options.construct(named[name], name, {k: number(v, k) for k, v in given.items()})


def _from_table(kind: str, keys: _Curve, folder: Path) -> spectra.Curve:
    headings = ["spectrum", "density", "psd", "S"] if kind == "spectrum" else ["envelope"]
    path = path_in(folder, keys.table)
    columns = [keys.column] if keys.column else headings
    curve = curve_in(
        table_with(read_sheets(path, **keys.reading()), columns), columns, keys.against
    )
    if not np.isfinite([curve.x, curve.y]).all():
        raise InputError(f"{path} holds an infinite number. Write a finite one, or delete its row.")
    if kind == "spectrum" and min(curve.x, default=0) < 0:
        raise InputError(
            f"{path} has frequencies below 0, but a spectrum is one-sided. Leave those rows out, "
            "and double the densities."
        )
    if kind == "envelope" or _is_angular(curve.against, path):
        return spectra.through(curve.x, curve.y)
    return spectra.through([2 * math.pi * f for f in curve.x], [s / (2 * math.pi) for s in curve.y])


def _is_angular(heading: str, path: Path) -> bool:
    """A frequency in Hz that is taken for one in rad/s would move the whole spectrum."""
    in_hertz = "hz" in fold(heading)
    angular = any(word in fold(heading) for word in ("rad", "omega", "ω", "angular"))
    if in_hertz == (angular or fold(heading) == "w"):
        raise InputError(f"In {path}, head the column {heading!r} with its unit: rad/s or Hz.")
    if re.search(r"(?<![a-z])(k|m|g|kilo|milli|mega)(hz|rad)", heading.lower()):
        raise InputError(f"In {path}, convert the column {heading!r} to rad/s or Hz.")
    return not in_hertz
