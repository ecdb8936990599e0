"""Builds an input from a distribution's name and parameters, as studies and tables spell them."""

import inspect
import math
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from torchrel import options
from torchrel.errors import InputError
from torchrel.files.text import fold, readings
from torchrel.inputs.field import Field
from torchrel.inputs.marginals import families
from torchrel.inputs.marginals.adapters import MARGINALS, as_marginal
from torchrel.inputs.marginals.batch import entrywise, shape_of
from torchrel.inputs.marginals.derived import Maximum, Minimum, Truncated
from torchrel.inputs.marginals.exceedance import Tabulated
from torchrel.inputs.marginals.fitting import fit
from torchrel.inputs.marginals.mixture import Mixture
from torchrel.inputs.notes import Constant, Notes
from torchrel.inputs.vector import Vector
from torchrel.study.config import READING

#: An input's keys, each among ``PARAMETERS`` or a keyword of its SciPy family.
Spec = dict[str, Any]
NOTES = ("unit", "description", "characteristic", "fractile", "remarks")
_VECTOR = ("size", "correlation", "correlation_length")
_FIELD = ("points", "length", "kernel", "nu", "variance_kept")
_FIT = ("data", "column", "censored", "count", *READING)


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
        "gev": "generalisedextremevalue generalizedextremevalue",
        "triangular": "triangle",
        "student": "studentt studentst",
        "bernoulli": "onoff",
        "mixture": "",
        "tabulated": "table tabular",
        "constant": "const deterministic det fixed",
    }
)
#: The keys that a table of inputs may have as columns.
TABLE_PARAMETERS = spellings(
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
        "mode": "mostlikely peak",
        "df": "dof degreesoffreedom",
        "p": "probability prob",
        "cut_low": "cutbelow truncatelow",
        "cut_high": "cutabove truncatehigh",
        "maximum_of": "maxof",
        "minimum_of": "minof",
        "unit": "units einheit",
        "description": "beschreibung",
        "characteristic": "characteristicvalue charvalue",
        "fractile": "characteristicfractile",
        **dict.fromkeys(["scale", "shape", "rate", "a", "b", "k", "nu", "median", *_VECTOR], ""),
        **dict.fromkeys(["weight", "data", "column", "sheet", "remarks"], ""),
    }
)
PARAMETERS = TABLE_PARAMETERS | {
    fold(key): key for key in (*_FIELD, *_FIT, "parts", "values", "exceedance", "cdf", "site")
}
# Symbols that have one meaning for one family only.
_IN_FAMILY = {
    "normal": {"loc": "mean", "scale": "std"},
    "lognormal": {"lambda": "log_mean"},
    "uniform": {"a": "low", "b": "high"},
    "exponential": {"lambda": "rate"},
    "weibull": {"k": "shape", "lambda": "scale"},
    "gamma": {"k": "shape"},
    "poisson": {"lambda": "rate"},
    "pareto": {"alpha": "shape"},
    "student": {"nu": "df"},
}
# For these, books use mu and sigma both for the moments and for the native parameters.
_MU_IS_AMBIGUOUS = {
    "lognormal": "log_mean and log_std",
    **dict.fromkeys(["gumbel", "gumbel_min", "truncated_normal"], "loc and scale"),
}
_LARGEST_BARE_COV = 3
_ROUNDING = 0.05


def parameter(key: str) -> str | None:
    """The name that a key stands for."""
    return PARAMETERS.get(fold(key))


class BadParameter(InputError):
    """An error that one key is to blame for, so that a table can name its cell."""

    def __init__(self, message: str, key: str) -> None:
        super().__init__(message)
        self.key = key


def build_input(spec: Spec) -> Any:
    """A marginal, a vector, a field or a constant."""
    given = dict(spec)

    def taken(*keys: str) -> Spec:
        return {key: given.pop(key) for key in keys if key in given}

    notes = taken(*NOTES)
    vector = taken(*_VECTOR)
    field = taken(*_FIELD) if "points" in given else {}
    cuts = taken("cut_low", "cut_high")
    extremes = taken("maximum_of", "minimum_of")
    if notes.keys() >= {"characteristic", "fractile"} and _lacks_a_place(given):
        given |= {key: notes[key] for key in ("characteristic", "fractile")}
    marginal = _plain_marginal(given)
    if isinstance(marginal, float | np.ndarray):
        if vector or field or cuts or extremes:
            raise InputError("A vector needs a size and a distribution that is not constant.")
        if not isinstance(marginal, float):
            return marginal
        constant = Constant(marginal)
        constant.notes = Notes(**notes)
        return constant if notes else marginal
    if cuts:
        marginal = Truncated(marginal, **{key[4:]: value for key, value in cuts.items()})
    for key, count in extremes.items():
        marginal = (Maximum if key == "maximum_of" else Minimum)(marginal, count)
    marginal = marginal.described(**notes) if notes else marginal
    if field:
        if vector or "length" not in field:
            raise InputError("A field takes points and length, and no size or correlation.")
        field = {key.removesuffix("_kept"): value for key, value in field.items()}
        return Field(marginal, **field | {"kernel": field.get("kernel", "exponential").lower()})
    return Vector(marginal, **vector) if vector or shape_of(marginal) else marginal


def _lacks_a_place(given: Spec) -> bool:
    """Whether a distribution has a spread, and nothing to say where it lies."""
    places = {"mean", "mu", "median", "log_mean", "lambda", "loc", "data"}
    return bool(given.keys() & {"std", "cov", "variance", "log_std"}) and not given.keys() & places


def _plain_marginal(given: Spec) -> Any:
    name = given.pop("dist", None)
    if _ours(name) == "tabulated":
        if ("data" in given) == ("values" in given):
            raise InputError("A tabulated input takes values, or a table's path as data.")
        given.setdefault("values", given.pop("data", None))
        return options.construct(Tabulated, "tabulated", given)
    if "data" in given:
        if extra := sorted(given.keys() - _FIT):
            raise BadParameter(
                f"A fit takes its parameters from the data. Leave {extra[0]} out.", extra[0]
            )
        return fit(family=name and family_named(name), **given)
    if _means_scipys(name, given):
        return _scipy_marginal(name, given)
    if name is None and given.keys() in ({"mean"}, {"mu"}):
        name = "constant"
    if (family := family_named(name)) != "mixture":
        return _entries(family, given)
    parts = [*map(dict, given["parts"])] if isinstance(given.get("parts"), list) else []
    if given.keys() != {"parts"} or not parts or not all("weight" in part for part in parts):
        raise InputError("A mixture takes parts: a list of distributions, each with a weight.")
    weights = [part.pop("weight") for part in parts]
    built = [build_input(part) for part in parts]
    if any(isinstance(part, Vector | Field) for part in built):
        raise InputError("Give a size or points to the mixture, and not to its parts.")
    return Mixture(built, weights)


def _entries(family: str, given: Spec) -> Any:
    """Where a parameter is a list, each entry of the input has its own value of it."""

    def entry(*values: Any) -> Any:
        return _marginal(family, _native_names(family, dict(zip(given, values, strict=True))))

    parameters = given.values()
    if not any(isinstance(value, list) for value in parameters):
        return entry(*parameters)
    if family == "constant":
        return np.vectorize(entry)(*(np.array(own, dtype=object) for own in parameters))
    return entrywise(lambda *values: as_marginal(entry(*values)), [*parameters])


def scipy_keys(name: Any) -> list[str]:
    """The keywords of the SciPy family that has this name, if there is one."""
    # These need no look-up, which would import scipy.stats for every study.
    if not isinstance(name, str) or fold(name) in ("normal", "lognormal", "gumbel", "constant"):
        return []
    family = families.scipy_family(name)
    return [] if family is None else families.scipy_keywords(family)


def _ours(name: Any) -> str | None:
    return _FAMILIES.get(fold(name).removesuffix("distribution"))


def _means_scipys(name: Any, given: Spec) -> bool:
    """A name such as ``lognorm`` is both ours and SciPy's. The keywords tell which is meant."""
    if (ours := _ours(name)) not in MARGINALS:
        return ours is None and bool(scipy_keys(name))
    known = {*inspect.signature(MARGINALS[ours]).parameters, *_IN_FAMILY.get(ours, ()), "mu"}
    return not given.keys() <= known and given.keys() <= set(scipy_keys(name))


def _scipy_marginal(name: str, given: Spec) -> Any:
    first = scipy_keys(name)[0]
    family = families.scipy_family(name)
    if by_shape := "shape" in given and first not in ("loc", *given):
        given[first] = given.pop("shape")
    marginal = families.by_name(name, given)
    if by_shape and family.name == "genextreme" and (c := given["c"]):
        marginal.doubts = (
            f"genextreme's shape is SciPy's c, whose sign is opposite to gev's shape: {c:g} gives "
            f"a {'bounded' if c > 0 else 'heavy'} upper tail. If so meant, write c. Or use gev.",
        )
        warnings.warn(marginal.doubts[0], stacklevel=2)
    return marginal


def family_named(name: Any) -> str:
    if name is None:
        raise BadParameter("It needs a distribution, such as dist: normal.", "dist")
    if family := _ours(name):
        return family
    if fold(name) in ("process", "choice", "seed"):
        raise BadParameter(f"A {fold(name)} is an input of its own, in the study file.", "dist")
    others = ["mixture", "tabulated", "constant", "process", "choice", "seed"]
    unknown = options.unknown("dist", name, [*MARGINALS, *others])
    raise BadParameter(f"{unknown} Any family of scipy.stats will do too.", "dist")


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
            name = "std"
            value = math.copysign(math.sqrt(abs(value)), value)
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
        if key in keys and not {"mean", "mu", "median"} & {*keys}:
            raise BadParameter(f"{key} in % is ambiguous. For a share of the mean, use cov.", key)


def check_covs(
    covs: Mapping[Any, tuple[str, str]], error: Callable[[Any, str], InputError]
) -> None:
    """Refuse a bare cov of 1 or more beside others that are plainly percentages.

    Args:
        covs: Under any key that ``error`` takes, a cov as written and words that name its family.
    """
    bare = {
        k: max(readings(text).values(), default=0)
        for k, (text, _) in covs.items()
        if "%" not in text
    }
    if len(bare) == len(covs) and max(bare.values(), default=0) <= _LARGEST_BARE_COV:
        return
    for key, cov in bare.items():
        if 1 <= cov <= _LARGEST_BARE_COV and not (cov == 1 and "exp" in covs[key][1].lower()):
            raise error(
                key,
                f"A cov of {cov:g} is {cov:.0%}, but others are percentages. Write {cov:g}% or "
                f"{cov:.0%}, whichever is meant.",
            )
