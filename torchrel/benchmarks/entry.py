"""How a problem enters the catalogue."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torchrel.inputs.marginals.closed_form import LogNormal, Normal
from torchrel.problem.problem import Problem


@dataclass(frozen=True)
class Entry:
    """A problem, its reference probability and its source.

    Attributes:
        build: Makes the problem at a given dimension.
        references: The probability at each dimension that it is defined for, the default first.
        least_dim: If set, ``build`` takes any dimension from this on, with one probability.
    """

    build: Callable[[int], Problem]
    references: Mapping[int, float]
    source: str
    least_dim: int | None = None


def entry(
    model: Callable[..., Any], reference: float, source: str, inputs: Any = 2, **options: Any
) -> Entry:
    """The entry of a problem with one size."""
    dim = inputs if isinstance(inputs, int) else sum(getattr(v, "size", 1) for v in inputs.values())
    return Entry(lambda _: Problem(model, inputs, **options), {dim: reference}, source)


def lognormals(**moments: tuple[float, float]) -> dict[str, Any]:
    """Inputs by name, each from its mean and its standard deviation."""
    return {name: LogNormal(mean=mean, std=std) for name, (mean, std) in moments.items()}


def normals(**moments: tuple[float, float]) -> dict[str, Normal]:
    """Inputs by name, each from its mean and its standard deviation."""
    return {name: Normal(mean=mean, std=std) for name, (mean, std) in moments.items()}
