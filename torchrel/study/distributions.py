"""Builds an input from a distribution's name and parameters, as studies and tables spell them."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from torchrel import options
from torchrel.errors import InputError
from torchrel.inputs.marginals.adapters import MARGINALS
from torchrel.inputs.vector import Vector
from torchrel.study.text import fold


def spellings(usual: Mapping[str, str]) -> dict[str, str]:
    """Each folded spelling with the name that it stands for, the likeliest first."""
    return {fold(word): name for name, words in usual.items() for word in [name, *words.split()]}


_FAMILIES = spellings(
    dict.fromkeys(MARGINALS, "")
    | {
        "normal": "n norm gauss gaussian",
        "lognormal": "ln logn lognorm loggaussian",
        "gumbel": "gumbelmax gumbelmaximum gumbelmaxima gumbellargest gumbelr ev1 evi ev1max "
        "type1largest typeilargest type1max typeimax extremevalue1 extremevaluei extremetype1 "
        "extremetypei extremevaluetype1 extremevaluetypei",
        "gumbel_min": "gumbelminimum gumbelminima gumbelsmallest gumbell ev1min type1smallest "
        "typeismallest type1min typeimin",
        "weibull": "weibullmin type3smallest typeiiismallest",
        "frechet": "type2largest typeiilargest",
        "uniform": "u unif rectangular",
        "exponential": "exp expon shiftedexponential",
        "truncated_normal": "truncnorm truncnormal truncatedgaussian normaltruncated",
        "constant": "const deterministic det fixed",
    }
)
PARAMETERS = spellings(
    {
        "dist": "distribution distributiontype disttype distr probabilitydistribution pdf family "
        "law type verteilung loi distribucion",
        "mean": "meanvalue average avg expectedvalue expectation value mittelwert moyenne media",
        "std": "sd stdev stddev stdv standarddeviation standarddev stddeviation stdeviation "
        "standardabweichung ecarttype",
        "cov": "cv coefficientofvariation coeffofvariation coefofvariation coeffofvar coeffvar "
        "coefvar variationcoefficient variationskoeffizient coefficientdevariation",
        "variance": "",
        "mu": "μ",
        "sigma": "σ",
        "low": "min minimum lower lowerbound lowerlimit lb",
        "high": "max maximum upper upperbound upperlimit ub",
        "log_mean": "meanlog lnmean muln mulog",
        "log_std": "sdlog stdlog logsd lnstd sigmaln sigmalog zeta ζ",
        "loc": "location",
        "shift": "offset",
        "alpha": "α",
        "beta": "β",
        "lambda": "λ",
        **dict.fromkeys(["scale", "shape", "rate", "a", "b", "k"], ""),
        **dict.fromkeys(["size", "correlation", "correlation_length"], ""),
    }
)
# Symbols that have one meaning for one family only.
_IN_FAMILY = {
    "normal": {"loc": "mean", "scale": "std"},
    "lognormal": {"lambda": "log_mean"},
    "uniform": {"a": "low", "b": "high"},
    "exponential": {"lambda": "rate"},
    "weibull": {"k": "shape", "lambda": "scale"},
    "gamma": {"k": "shape"},
}
# For these, books use mu and sigma both for the moments and for the native parameters.
_MU_IS_AMBIGUOUS = {
    "lognormal": "log_mean and log_std",
    **dict.fromkeys(["gumbel", "gumbel_min", "truncated_normal"], "loc and scale"),
}
_LARGEST_BARE_COV = 3
_ROUNDING = 0.05


class BadParameter(InputError):
    """An error that one key is to blame for, so that a table can name its cell."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


def build_input(spec: Mapping[str, Any]) -> Any:
    """A marginal, a vector or a constant, from keys that are among ``PARAMETERS``."""
    given = dict(spec)
    vector = {
        key: given.pop(key) for key in ("size", "correlation", "correlation_length") if key in given
    }
    family = _family(given.pop("dist", None), given)
    marginal = _marginal(family, _native_names(family, given))
    if not vector:
        return marginal
    if "size" not in vector or isinstance(marginal, float):
        raise InputError("A vector needs a size and a distribution that is not constant.")
    return Vector(marginal, **vector)


def _family(name: Any, parameters: Mapping[str, Any]) -> str:
    if name is None and set(parameters) in ({"mean"}, {"mu"}):
        return "constant"
    if name is None:
        raise BadParameter("It needs a distribution, such as dist: normal.", "dist")
    if family := _FAMILIES.get(fold(name).removesuffix("distribution")):
        return family
    raise BadParameter(str(options.unknown("dist", name, [*MARGINALS, "constant"])), "dist")


def _native_names(family: str, given: Mapping[str, Any]) -> dict[str, float]:
    renamed: dict[str, float] = {}
    for key, value in given.items():
        if key in ("mu", "sigma") and family in _MU_IS_AMBIGUOUS:
            raise BadParameter(
                f"For a {family}, {key} is ambiguous. Write mean and std for the variable's own "
                f"moments, or else {_MU_IS_AMBIGUOUS[family]}.",
                key,
            )
        name = ({"mu": "mean", "sigma": "std"} | _IN_FAMILY.get(family, {})).get(key, key)
        value = options.number(key, value, finite=False)
        if name == "variance":
            name, value = "std", math.copysign(math.sqrt(abs(value)), value)
        if name in renamed:
            raise BadParameter(f"{name} is given twice. Keep one.", key)
        renamed[name] = value
    return renamed


def _marginal(family: str, given: dict[str, float]) -> Any:
    spreads = [given[key] for key in ("std", "cov") if key in given]
    certain = "mean" in given and given.keys() <= {"mean", "std", "cov"} and not any(spreads)
    if certain and (family == "constant" or spreads):
        return given["mean"]
    if family == "constant":
        raise InputError("A constant takes its value, as mean, and no spread.")
    if len(spreads) == 2 and "mean" in given:
        if not math.isclose(given["std"], abs(given["mean"]) * given.pop("cov"), rel_tol=_ROUNDING):
            raise BadParameter("Its std and its cov disagree. Keep one.", "cov")
    elif given.get("cov", 0) > _LARGEST_BARE_COV:
        cov = given["cov"]
        raise BadParameter(f"A cov of {cov:g} is {cov:.0%}. Write {cov:g}%, or give std.", "cov")
    if family == "normal" and given.keys() & {"low", "high"}:
        raise InputError("A normal has no bounds. Use truncated_normal, or leave them out.")
    return options.construct(MARGINALS[family], family, given)


def check_percentages(keys: Collection[str]) -> None:
    """A spread in percent, beside a mean that is not, may be meant as a share of that mean."""
    for key in ("std", "sigma"):
        if key in keys and "mean" not in keys and "mu" not in keys:
            raise BadParameter(f"{key} in % is ambiguous. For a share of the mean, use cov.", key)
