"""What a result came from: its inputs, its settings and the software, kept beside it."""

import datetime
import platform
from collections.abc import Collection
from dataclasses import asdict, dataclass, field
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import torchrel
from torchrel.analysis.design_values import DesignValues, ways_to_fail
from torchrel.analysis.discretion import without_code
from torchrel.analysis.histories import likeliest_inputs
from torchrel.analysis.origin import check_origin
from torchrel.analysis.wording import as_written
from torchrel.errors import InputError
from torchrel.inputs.listing import list_dependence, list_inputs
from torchrel.inputs.notes import Constant
from torchrel.inputs.on_off import usual_states
from torchrel.problem.model import only
from torchrel.problem.problem import Problem
from torchrel.runtime.results.documents import Json, read_document, write_document
from torchrel.runtime.results.result import Result
from torchrel.runtime.results.summary import plain
from torchrel.runtime.results.target import label_of, labelled

_FILE = "study.json"
_KIND = "study"
_VERSION = 3
# Of so many modes and components, the design values of so many inputs are kept.
_WAYS_KEPT = 24
_INPUTS_KEPT = 200


@cache
def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("torch", "numpy", "scipy")}
    return {"torchrel": torchrel.__version__, "python": platform.python_version(), **libraries}


@dataclass(frozen=True)
class Provenance:
    """A problem in words and numbers, which a report can show without the model.

    Attributes:
        inputs: A row for each, as ``list_inputs`` gives it.
        failure: What counts as failure.
        config: The resolved study, if the run came from one.
        reference: The true probability, if the problem is a benchmark.
        target: The pf that must not be exceeded.
        ways: The ``DesignValues`` of each mode and component.
    """

    inputs: list[Json]
    failure: str
    name: str = ""
    config: Json = field(default_factory=dict)
    reference: float | None = None
    versions: dict[str, str] = field(default_factory=dict)
    description: str = ""
    limit_state: str = ""
    dependence: list[str] = field(default_factory=list)
    on_error: str = ""
    target: float | None = None
    date: str = ""
    ways: list[Json] = field(default_factory=list)

    @staticmethod
    def of(problem: Problem, result: Result | None = None, **known: Any) -> "Provenance":
        as_asked = problem.inputs.given
        ways = []
        drawn = {}
        if result is not None:
            every = ways_to_fail(result, problem)
            modes = len(result.modes)
            ways = every[:modes][:_WAYS_KEPT] + every[modes:][:_WAYS_KEPT]
            problem = check_origin(result, problem)
            drawn = likeliest_inputs(result, problem)
        rows = list_inputs(problem.inputs)
        on_off = {name.partition("[")[0] for name in usual_states(problem.inputs)}
        for row in rows:
            name = row["name"]
            row |= drawn.get(name, {})
            if name in on_off:
                row |= {"std": None, "cov": None}
            if isinstance(as_asked.get(name), Constant):  # A design's value has lost its notes.
                row |= asdict(as_asked[name].notes)

        return Provenance(
            plain(rows),
            f"at or {problem.failure} {problem.threshold:g}",
            limit_state=as_written(problem),
            dependence=list_dependence(problem.inputs),
            on_error=problem.on_error,
            date=today(),
            ways=[_kept(way, drawn) for way in ways],
            **known,
        )

    def save(self, directory: Path) -> None:
        label = {"label": label_of(self.target)}
        write_document(directory / _FILE, _KIND, _VERSION, asdict(self) | label)

    @staticmethod
    def load(directory: Path) -> "Provenance | None":
        try:
            return Provenance(**_current(read_document(directory / _FILE, _KIND, _VERSION)))
        except FileNotFoundError:
            return None
        except InputError:
            raise
        except (ValueError, TypeError, KeyError) as error:
            raise InputError(f"{directory / _FILE} is damaged ({error}). Remove it.") from error


def today() -> str:
    return datetime.date.today().isoformat()


def _kept(way: DesignValues, processes: Collection[str]) -> Json:
    """Keep the inputs that count most, in their own order, except a process, which is drawn."""
    listed = [name for name in way.alphas if name.partition(".mode[")[0] not in processes]
    names = set(sorted(listed, key=lambda name: -abs(way.alphas[name]))[:_INPUTS_KEPT])

    kept = asdict(way)
    for key in ("values", "alphas", "factors"):
        kept[key] = only(names, kept[key])
    return dict(plain(kept | {"listed": len(listed)}))


def _current(stored: Json) -> Json:
    """Read any version. The first had the random inputs by name, and the constants apart."""
    if "label" not in stored:  # The first two quoted the model's code.
        stored["limit_state"] = without_code(stored.get("limit_state", ""))
    label = stored.pop("label", "")
    if stored.get("target"):
        stored["target"] = labelled(stored["target"], label)
    if (constants := stored.pop("constants", None)) is not None:
        fixed = {name: {"distribution": "constant", "mean": v} for name, v in constants.items()}
        stored["inputs"] = [
            {"name": name, **row} for name, row in (stored["inputs"] | fixed).items()
        ]
    return stored
