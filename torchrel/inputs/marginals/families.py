"""Further families that studies and tables can name, by their usual parameters."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

from torchrel import options
from torchrel.errors import InputError
from torchrel.inputs.marginals.family import Family, Keywords, Pair
from torchrel.inputs.marginals.scipy_backed import SciPyMarginal


class _Shaped(Family, SciPyMarginal):
    """A SciPy family whose shape stays as it is when its moments change."""

    @abstractmethod
    def _member(self, loc: float, scale: float) -> Any: ...

    def _native_for(self, mean: float, std: float) -> Pair:
        standard = self._member(0, 1)
        if not math.isfinite(standard.std()):
            raise InputError(f"{self._name}: this shape has no finite std. Give loc and scale.")
        scale = std / standard.std()
        return mean - scale * standard.mean(), scale

    def _finish(self) -> None:
        loc, scale, _ = self.parameters.values()
        SciPyMarginal.__init__(self, self._member(loc, scale))


class GEV(_Shaped):
    """The generalised extreme value distribution. A ``shape`` above 0 gives a heavy upper tail."""

    shape: float
    loc: float
    scale: float
    fixed = ("shape",)
    positive = Family.positive - {"shape"}

    def _member(self, loc: float, scale: float) -> Any:
        return scipy_family("genextreme")(-self.shape, loc, scale)  # SciPy's has the other sign


class Student(_Shaped):
    """Student's t distribution with ``df`` degrees of freedom."""

    df: float
    loc: float
    scale: float
    fixed = ("df",)

    def _usual(self, given: Keywords) -> Keywords:
        return given if "mean" in given else {"loc": 0.0, "scale": 1.0} | given

    def _member(self, loc: float, scale: float) -> Any:
        return scipy_family("t")(self.df, loc, scale)


def pareto(*, shape: float | None = None, scale: float | None = None) -> SciPyMarginal:
    """``1 - F(x) = (scale / x)**shape``."""
    shape = options.positive("shape", shape)
    scale = options.positive("scale", scale)
    return by_name("pareto", {"b": shape, "scale": scale})


def triangular(
    *, low: float | None = None, mode: float | None = None, high: float | None = None
) -> SciPyMarginal:
    low, mode, high = map(options.number, ("low", "mode", "high"), (low, mode, high))
    if not (low <= mode <= high and low < high):
        raise InputError("A triangular needs low, mode and high, in rising order.")
    peak = (mode - low) / (high - low)
    width = high - low
    mirror = scipy_family("triang")(1 - peak, -high, width)
    return by_name("triang", {"c": peak, "loc": low, "scale": width}).with_upper_tail_of(mirror)


def bernoulli(*, p: float | None = None, mean: float | None = None) -> SciPyMarginal:
    """1 with the probability ``p``, and otherwise 0."""
    return by_name("bernoulli", {"p": options.fraction("p", mean if p is None else p)})


def poisson(*, rate: float | None = None, mean: float | None = None) -> SciPyMarginal:
    return by_name("poisson", {"mu": options.positive("rate", mean if rate is None else rate)})


def scipy_family(name: str) -> Any:
    """The ``scipy.stats`` family of one variable that has this name, or None."""
    from scipy import stats

    family = getattr(
        stats, name.strip().lower().removeprefix("scipy.").removeprefix("stats."), None
    )
    return family if isinstance(family, stats.rv_continuous | stats.rv_discrete) else None


def scipy_keywords(family: Any) -> list[str]:
    shapes = (family.shapes or "").replace(",", " ").split()
    return [*shapes, "loc", "scale"] if hasattr(family, "pdf") else [*shapes, "loc"]


def by_name(name: str, parameters: Mapping[str, float]) -> SciPyMarginal:
    """A SciPy family, with SciPy's own keywords."""
    family = scipy_family(name)
    keywords = scipy_keywords(family)
    for key in parameters:
        options.one_of(f"parameter of SciPy's {family.name}:", key, keywords)
    if missing := [key for key in keywords if key not in (*parameters, "loc", "scale")]:
        raise InputError(f"SciPy's {family.name} needs {' and '.join(missing)}.")
    return SciPyMarginal(family(**parameters))
