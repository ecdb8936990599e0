"""What every marginal distribution offers, and how one reads its keywords."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

from torch import Tensor

from torchrel import options
from torchrel.errors import InputError


class Marginal(ABC):
    """One uncertain input, as an increasing function of a standard normal variable."""

    mean: float
    std: float
    #: The native parameters, by keyword.
    parameters: dict[str, float]
    #: The parameters, such as bounds, that stay as they are when the moments change.
    fixed: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def from_normal(self, u: Tensor) -> Tensor:
        """The value with the same probability below it as ``u`` has."""

    @abstractmethod
    def to_normal(self, x: Tensor) -> Tensor:
        """The inverse of ``from_normal``."""

    def with_moments(self, mean: float, std: float) -> Self:
        """The distribution of the same family and bounds with another mean and spread."""
        keywords = {"mean": mean, "std": std} | {key: self.parameters[key] for key in self.fixed}
        return type(self)(**keywords)

    def __repr__(self) -> str:
        keywords = ", ".join(f"{key}={value!r}" for key, value in self.parameters.items())
        return f"{type(self).__name__}({keywords})"

    def _moments(
        self, mean: float | None, std: float | None, cov: float | None, **native: float | None
    ) -> tuple[float, float] | None:
        """The mean and standard deviation, or None if the native parameters were given instead."""
        name = type(self).__name__
        given = [value is not None for value in native.values()]
        if native and all(given) and mean is std is cov is None:
            return None
        if any(given) or mean is None or (std is None) == (cov is None):
            other = f", or else {' and '.join(native)}" if native else ""
            raise InputError(f"{name} takes mean with one of std and cov{other}.")
        mean = self._number("mean", mean)
        if std is not None:
            return mean, self._positive("std", std)
        if mean == 0:
            raise InputError(f"{name}: cov says nothing when the mean is 0. Give std instead.")
        return mean, abs(mean) * self._positive("cov", cov)

    def _number(self, key: str, value: object) -> float:
        return options.number(f"{type(self).__name__}: {key}", value)

    def _positive(self, key: str, value: object) -> float:
        return options.positive(f"{type(self).__name__}: {key}", value)

    def _excess(self, mean: float, shift: float) -> float:
        """How far the mean lies above the lower bound."""
        if mean <= shift:
            raise InputError(
                f"{type(self).__name__}: the mean ({mean:g}) must exceed the lower bound, "
                f"shift={shift:g}. Lower the shift, or choose another distribution."
            )
        return mean - shift

    def _bounds(self, low: object, high: object, *, finite: bool = True) -> tuple[float, float]:
        name = type(self).__name__
        low = options.number(f"{name}: low", low, finite=finite)
        high = options.number(f"{name}: high", high, finite=finite)
        if low >= high:
            raise InputError(f"{name}: low ({low:g}) must be less than high ({high:g}).")
        return low, high
