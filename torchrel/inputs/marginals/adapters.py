"""Turns whatever a user gives as a distribution into a marginal."""

from collections.abc import Callable
from typing import Any

from torch import distributions

from torchrel.errors import InputError
from torchrel.inputs.marginals import closed_form as cf
from torchrel.inputs.marginals import families
from torchrel.inputs.marginals.base import Marginal
from torchrel.inputs.marginals.batch import shape_of
from torchrel.inputs.marginals.from_torch import from_torch
from torchrel.inputs.marginals.scipy_backed import Beta, Gamma, SciPyMarginal, TruncatedNormal

#: The built-in marginals, by the names that study files use.
MARGINALS: dict[str, Callable[..., Marginal]] = {
    "normal": cf.Normal,
    "lognormal": cf.LogNormal,
    "gumbel": cf.Gumbel,
    "gumbel_min": cf.GumbelMin,
    "weibull": cf.Weibull,
    "frechet": cf.Frechet,
    "uniform": cf.Uniform,
    "exponential": cf.Exponential,
    "gamma": Gamma,
    "beta": Beta,
    "truncated_normal": TruncatedNormal,
    "gev": families.GEV,
    "pareto": families.pareto,
    "triangular": families.triangular,
    "student": families.Student,
    "bernoulli": families.bernoulli,
    "poisson": families.poisson,
}


def as_marginal(distribution: Any) -> Marginal:
    """The distribution of one variable."""
    marginal = as_marginals(distribution)
    if shape_of(marginal):
        raise InputError(f"{distribution} holds several variables, and only one will do here.")
    return marginal


def as_marginals(distribution: Any) -> Marginal:
    """The distribution of one variable, or of an array of independent ones."""
    if isinstance(distribution, Marginal):
        if not distribution.ordered:
            kind = type(distribution).__name__
            raise InputError(f"A {kind} has no order, so it must be an input of its own, as it is.")
        return distribution
    if isinstance(distribution, distributions.Distribution):
        return from_torch(distribution)
    if type(distribution).__module__.startswith("scipy.stats._multivariate"):
        raise InputError(
            "This SciPy distribution holds several variables. Give each its own marginal, and join "
            'them with correlation, or with Copula("student", ...) for a multivariate t.'
        )
    if not isinstance(distribution, type) and hasattr(distribution, "cdf"):
        try:
            return SciPyMarginal(distribution)
        except (TypeError, AttributeError) as error:
            raise InputError(
                "Give a SciPy distribution of one variable with its parameters: gamma(2.0)."
            ) from error
    raise InputError(
        f"{distribution!r} is not a distribution. Use a number, an array, a marginal such as "
        "Normal(mean=0, std=1), or a SciPy or torch distribution."
    )
