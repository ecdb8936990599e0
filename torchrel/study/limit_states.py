"""Builds the limit state that a study describes: a formula, Python, a command or a system."""

import math
from pathlib import Path
from typing import Any, Literal

from torchrel import options
from torchrel.errors import InputError, located
from torchrel.problem import systems
from torchrel.problem.evidence import Evidence, measured, survived
from torchrel.problem.formula import Formula
from torchrel.problem.model import UNKNOWN_SIZE, Function, Offered, with_outputs
from torchrel.problem.solvers.by_hand import ByHand
from torchrel.problem.solvers.command import Command
from torchrel.study.config import Config, Schema, checked, key_in, path_in, without
from torchrel.study.pymodel import python_object, refuse_bare_python


class _Formula(Schema):
    formula: str | float


class _Python(Schema):
    python: str


class _Command(Schema):
    command: Any
    template: str | list[str] = []
    files: str | list[str] = []
    output: str | None = None
    pattern: str | None = None
    key: str | list[str] | None = None
    states: str | list[str] = []
    timeout: float | None = None
    scratch: str | None = None
    outputs: Config | None = None
    inputs: str | list[str] = []
    collapse: str | None = None


class _Series(Schema):
    series: Config


class _Parallel(Schema):
    parallel: Config


class _KOutOfN(Schema):
    k_out_of_n: Config
    k: int


class _Between(Schema):
    between: Any
    low: float = -math.inf
    high: float = math.inf
    failure: Literal["inside", "outside"] = "inside"


class _AnyOf(Schema):
    any_of: Any


class _Solver(Schema):
    """A function, or with none, a solver that is run by hand."""

    python: str | None = None
    inputs: list[str] | None = None
    outputs: list[str] | dict[str, int | None]


class _Survived(Schema):
    survived: Any


class _Measured(Schema):
    measured: Any
    value: float
    std: float


_KINDS: dict[str, type[Schema]] = {
    next(iter(schema.model_fields)): schema
    for schema in (_Formula, _Python, _Command, _Series, _Parallel, _KOutOfN, _Between, _AnyOf)
}


def build_solver(config: Any, offered: Offered, folder: Path) -> tuple[Function, Offered]:
    """The solver, and all that a limit state may then name: the inputs and its outputs."""
    solver: Any
    if key_in(config, "command"):
        solver = build_limit_state(config, offered, folder)
        if not (outputs := solver.outputs):
            raise InputError(
                "A solver needs outputs, such as {stress: {file: job.dat, pattern: ...}}."
            )
    else:
        spec = checked(_Solver, config, "solver")
        outputs = spec.outputs if isinstance(spec.outputs, dict) else dict.fromkeys(spec.outputs)
        if spec.python is None:
            solver = ByHand(spec.inputs, outputs)
        elif spec.inputs is None:
            solver = python_object(spec.python, folder)
            outputs = dict.fromkeys(outputs, UNKNOWN_SIZE)
        else:
            raise InputError("A Python solver takes the inputs that it names. Leave inputs out.")
    return solver, with_outputs(offered, outputs)


def build_guide(config: Any, offered: Offered, folder: Path) -> Function:
    """Written as a limit state is, or as the solver is. A function's outputs need no list."""
    if key_in(config, "python"):
        config = without(config, key_in(config, "outputs"))
    with located("guide: "):
        return build_limit_state(config, offered, folder)


def build_evidence(config: Any, offered: Offered, folder: Path) -> Evidence:
    if key_in(config, "measured"):
        seen = checked(_Measured, config, "given")
        return measured(build_limit_state(seen.measured, offered, folder), seen.value, seen.std)
    return survived(
        build_limit_state(checked(_Survived, config, "given").survived, offered, folder)
    )


def build_limit_state(
    config: Any, offered: Offered, folder: Path, *, vector: bool = False
) -> Function:
    def components(named: Config) -> dict[str, Function]:
        built = {}
        for name, part in named.items():
            with located(f"Component {name}: "):
                built[name] = build_limit_state(part, offered, folder)
        return built

    match spec := _kind(config):
        case _Formula(formula=text) if not isinstance(offered, int):
            return Formula(str(text), offered, vector)
        case _Python(python=target):
            return python_object(target, folder)  # type: ignore[no-any-return]
        case _Command():
            settings = spec.model_dump()
            for key in ("template", "files"):
                names = [settings[key]] if isinstance(settings[key], str) else settings[key]
                settings[key] = [path_in(folder.resolve(), name) for name in names]
            return Command(**settings, folder=folder)
        case _Series():
            return systems.series(components(spec.series))
        case _Parallel():
            return systems.parallel(components(spec.parallel))
        case _KOutOfN():
            return systems.k_out_of_n(spec.k, components(spec.k_out_of_n))
        case _AnyOf(any_of=inner):
            return systems.any_of(build_limit_state(inner, offered, folder, vector=True))
        case _Between():
            response = build_limit_state(spec.between, offered, folder)
            return systems.between(response, spec.low, spec.high, failure=spec.failure)
    raise InputError("A formula needs named inputs, such as R: {dist: normal, mean: 3, std: 1}.")


def _kind(config: Any) -> Schema:
    if type(config) in (str, int, float):
        refuse_bare_python(str(config))
        return _Formula(formula=str(config))
    if not isinstance(config, dict) or not config:
        raise InputError(
            f"limit_state must be a formula, or hold one of {', '.join(_KINDS)}, not {config!r}."
        )
    for kind, schema in _KINDS.items():
        if key_in(config, kind):
            return checked(schema, config, "limit_state")
    raise options.unknown("kind of limit_state", next(iter(config)), _KINDS)
