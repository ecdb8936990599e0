"""The public surface is a promise: all that ``public_surface.txt`` lists must stay as it is.

A new name or a new last argument needs only a new line there. To print today's lines, run
``python -m tests.test_public_surface``.
"""

import dataclasses
import inspect
from pathlib import Path

import typer

import torchrel as tr
from torchrel import cli
from torchrel.inputs.marginals.adapters import MARGINALS
from torchrel.registry import methods
from torchrel.runtime.results.record import Evaluations, Mode, Samples, Step
from torchrel.study.config import Schema

PINNED = Path(__file__).parent / "fixtures" / "public_surface.txt"
# Users are handed these, and never make one.
RECORDS = {"Result", "Status", "Benchmark", "Scores", "Mode", "Samples", "Step", "Evaluations"}
RECORDS |= {"Quantile", "Curve", "Design"}
NOT_CONSTRUCTED = RECORDS | {"Run"}
# Every public member of these is promised, and of other classes only those listed.
WHOLE = RECORDS | {"Callback", "Estimate"}
PROMISED_MEMBERS = {
    "Run": ("evaluate", "gradient", "affordable", "remaining", "log", "result"),
    "Problem": ("dim", "to_physical", "to_standard"),
    "Density": ("fit", "sample", "log_prob", "dim"),
    "Kernel": ("propose",),
    "FailureModel": ("forward", "check"),
    "Classifier": ("fit", "forward"),
    "Kriging": ("fit", "condition", "predict", "leave_one_out"),
    "ClassifierMixture": ("from_classifiers",),
}


def arguments(name, function):
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        where = "keyword" if argument.kind is argument.KEYWORD_ONLY else place
        default = "" if argument.default is argument.empty else f"={argument.default!r}"
        if not argument.name.startswith("_"):
            yield f"{name}({where}: {argument.name}{default})"


def members(name, kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("torchrel")]
    found = {key: value for base in reversed(own) for key, value in vars(base).items()}
    if dataclasses.is_dataclass(kind):
        found |= dict.fromkeys(field.name for field in dataclasses.fields(kind))
    for key, value in found.items():
        if key in PROMISED_MEMBERS.get(name, ()) or (name in WHOLE and not key.startswith("_")):
            yield f"{name}.{key}"
            if inspect.isfunction(value):
                yield from arguments(f"{name}.{key}", value)


def exported(prefix, named):
    for name, value in named.items():
        yield prefix + name
        if inspect.ismodule(value):
            yield from exported(f"{name}.", {key: getattr(value, key) for key in value.__all__})
            continue
        if name not in NOT_CONSTRUCTED and not (
            inspect.isclass(value) and issubclass(value, Exception)
        ):
            yield from arguments(prefix + name, value)
        if inspect.isclass(value):
            yield from members(name, value)


def config_keys(schema):
    for kind in schema.__subclasses__():
        if kind.__module__.startswith("torchrel"):
            yield from (f"key {kind.__name__.strip('_')}.{key}" for key in kind.model_fields)
            yield from config_keys(kind)


def surface():
    import torchrel.sweeps.sweep  # noqa: F401  (so that its schemas exist)

    yield from exported("", {name: getattr(tr, name) for name in tr.__all__})
    yield from exported("", {kind.__name__: kind for kind in (Mode, Samples, Step, Evaluations)})
    yield from (f"method {name}: {method.__name__}" for name, method in methods().items())
    yield from (f"dist {name}" for name in MARGINALS)
    yield from (f"benchmark {name}" for name in tr.benchmarks.names())
    yield from config_keys(Schema)
    for name, command in typer.main.get_command(cli.app).commands.items():
        yield from (f"torchrel {name} {flag}" for option in command.params for flag in option.opts)


def test_nothing_promised_has_changed_and_nothing_new_goes_unpinned():
    assert sorted(set(surface())) == PINNED.read_text().splitlines()


if __name__ == "__main__":
    print("\n".join(sorted(set(surface()))))
