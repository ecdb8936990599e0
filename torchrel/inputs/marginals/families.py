"""Further families that studies and tables can name, by their usual parameters."""

import math
from collections.abc import Mapping
from typing import Any, Unpack

from torchrel import options
from torchrel.errors import InputError
from torchrel.inputs.marginals.anchors import Moments
from torchrel.inputs.marginals.scipy_backed import SciPyMarginal


class _Family(SciPyMarginal):
    """A SciPy family whose shape stays as it is when its moments change."""

    def _freeze(
        self, family: str, shape: float, given: Moments, loc: float | None, scale: float | None
    ) -> None:
        standard = scipy_family(family)(shape)
        if moments := self._moments(given, loc=loc, scale=scale):
            if not math.isfinite(spread := standard.std()):
                name = type(self).__name__
                raise InputError(f"{name}: this shape has no finite std. Give loc and scale.")
            scale = moments[1] / spread
            loc = moments[0] - scale * standard.mean()
        loc = self._number("loc", loc)
        scale = self._positive("scale", scale)
        SciPyMarginal.__init__(self, standard.dist(shape, loc=loc, scale=scale))
        self.parameters = {"loc": loc, "scale": scale}


class GEV(_Family):
    """The generalised extreme value distribution. A ``shape`` above 0 gives a heavy upper tail."""

    fixed = ("shape",)

    def __init__(
        self,
        *,
        shape: float | None = None,
        loc: float | None = None,
        scale: float | None = None,
        **given: Unpack[Moments],
    ) -> None:
        shape = self._number("shape", shape)
        self._freeze("genextreme", -shape, given, loc, scale)  # SciPy's shape has the other sign
        self.parameters["shape"] = shape


class Student(_Family):
    """Student's t distribution with ``df`` degrees of freedom."""

    fixed = ("df",)

    def __init__(
        self,
        *,
        df: float | None = None,
        loc: float | None = None,
        scale: float | None = None,
        **given: Unpack[Moments],
    ) -> None:
        df = self._positive("df", df)
        if given.get("mean") is None:
            loc = loc or 0.0
            scale = 1.0 if scale is None else scale
        self._freeze("t", df, given, loc, scale)
        self.parameters["df"] = df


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
