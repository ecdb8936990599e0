"""The benchmark problems by name."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from torchrel import options
from torchrel.benchmarks import (
    awkward,
    cheng,
    dynamics,
    engineering,
    kinnear,
    network,
    rashki,
    razaaly,
    rough,
    simulators,
    vorechovsky,
)
from torchrel.benchmarks.generated import generate
from torchrel.errors import InputError
from torchrel.problem.problem import Problem

_SOURCES = (
    kinnear,
    cheng,
    razaaly,
    rashki,
    vorechovsky,
    engineering,
    network,
    rough,
    dynamics,
    awkward,
    simulators,
)
_ENTRIES = {name: entry for source in _SOURCES for name, entry in source.ENTRIES.items()}


@dataclass(frozen=True)
class Benchmark:
    """A problem, its failure probability, and the paper and equation that define it."""

    name: str
    problem: Problem
    reference: float
    source: str


def names() -> list[str]:
    return list(_ENTRIES)


def get(
    name: str,
    dim: int | None = None,
    *,
    labels: bool = False,
    seed: int | None = None,
    expensive: bool | None = None,
) -> Benchmark:
    """A benchmark. ``dim`` sets its size if that is free, or lifts it to a multiple of its own.

    With ``labels``, the model says only whether each point has failed. The name ``"generated"``
    gives the random problem that ``seed`` picks. ``expensive`` is that of its ``Problem``.
    """
    benchmark = _named(name, dim, seed)
    valued = problem = benchmark.problem
    if labels:
        problem = Problem(lambda u: _margin(valued, u) <= 0, valued.dim)
    if expensive is not None:
        problem.expensive = options.flag("expensive", expensive)
    return replace(benchmark, problem=problem)


def _named(name: str, dim: int | None, seed: int | None) -> Benchmark:
    if (name == "generated") != (seed is not None):
        raise InputError('The benchmark "generated" needs a seed, and no other takes one.')
    if name == "generated":
        if dim is not None:
            raise InputError("A generated problem's seed sets its dimension. Leave dim out.")
        return Benchmark(name, *generate(options.count("seed", seed, 0)))
    entry = _ENTRIES[options.one_of("benchmark", name, [*_ENTRIES, "generated"])]
    references = entry.references
    default = next(iter(references))
    dim = default if dim is None else options.count(f"The dim of {name}", dim, entry.least_dim or 1)
    if entry.least_dim is not None:
        return Benchmark(name, entry.build(dim), references[default], entry.source)
    own = next((size for size in references if dim % size == 0), None)
    if own is None:
        sizes = " or ".join(map(str, references))
        raise InputError(f"The dim of {name} must be a multiple of {sizes}, not {dim}.")
    return Benchmark(name, lift(entry.build(own), dim), references[own], entry.source)


def lift(problem: Problem, dim: int) -> Problem:
    """The same failure probability in more dimensions, by sums of blocks (Kinnear, Eq. 3.49)."""
    if dim == problem.dim:
        return problem

    def margin(u: Tensor) -> Tensor:
        blocks = u.reshape(len(u), problem.dim, -1)
        return _margin(problem, blocks.sum(2) / math.sqrt(blocks.shape[2]))

    return Problem(margin, dim)


def _margin(problem: Problem, u: Tensor) -> Tensor:
    x = problem.to_physical(u)
    return problem.read(problem.invoke(x), x).g.nan_to_num(-math.inf, math.inf, -math.inf)
