"""What a result came from: its inputs, its settings and the software, kept beside it."""

import platform
import re
from dataclasses import asdict, dataclass, field
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import torchrel
from torchrel.errors import InputError
from torchrel.problem.problem import Problem
from torchrel.runtime.results.documents import read_document, write_document
from torchrel.runtime.results.result import Result
from torchrel.runtime.results.summary import plain

_FILE, _KIND, _VERSION = "study.json", "study", 1


@cache
def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("torch", "numpy", "scipy")}
    return {"torchrel": torchrel.__version__, "python": platform.python_version(), **libraries}


def check_origin(result: Result, problem: Problem) -> None:
    """Refuse a problem whose inputs are not those that gave the result."""
    if not (isinstance(result, Result) and isinstance(problem, Problem)):
        given = f"a {type(result).__name__} and a {type(problem).__name__}"
        raise InputError(f"Give a Result and its Problem, not {given}.")
    u, x = result.samples.u[:20], result.samples.x[:20]
    if problem.inputs.names != result.names or not problem.to_physical(u).allclose(x, 1e-9, 1e-12):
        raise InputError("The result comes from other inputs than this problem's. Give its own.")


@dataclass(frozen=True)
class Provenance:
    """A problem in words and numbers, which a report can show without the model.

    Attributes:
        inputs: Each random input's ``distribution``, ``mean`` and ``std``, by name.
        failure: What counts as failure.
        config: The resolved study, if the run came from one.
        reference: The true probability, if the problem is a benchmark.
    """

    inputs: dict[str, dict[str, Any]]
    constants: dict[str, Any]
    failure: str
    name: str = ""
    config: dict[str, Any] = field(default_factory=dict)
    reference: float | None = None
    versions: dict[str, str] = field(default_factory=dict)

    @staticmethod
    def of(problem: Problem, **known: Any) -> "Provenance":
        inputs = {
            name: {"distribution": _rounded(marginal), "mean": marginal.mean, "std": marginal.std}
            for name, marginal in zip(problem.inputs.names, problem.inputs.marginals, strict=True)
        }
        failure = f"at or {problem.failure} {problem.threshold:g}"
        return Provenance(plain(inputs), plain(problem.inputs.constants), failure, **known)

    def save(self, directory: Path) -> None:
        write_document(directory / _FILE, _KIND, _VERSION, asdict(self))

    @staticmethod
    def load(directory: Path) -> "Provenance | None":
        try:
            return Provenance(**read_document(directory / _FILE, _KIND, _VERSION))
        except FileNotFoundError:
            return None
        except InputError:
            raise
        except (ValueError, TypeError) as error:
            raise InputError(f"{directory / _FILE} is damaged ({error}). Remove it.") from error


def _rounded(marginal: object) -> str:
    return re.sub(r"\d+\.\d+(e[-+]\d+)?", lambda found: f"{float(found[0]):.6g}", repr(marginal))
