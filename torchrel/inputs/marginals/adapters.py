"""Turns whatever a user gives as a distribution into a marginal."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributions

from torchrel.errors import InputError
from torchrel.inputs.marginals import closed_form as cf
from torchrel.inputs.marginals import families
from torchrel.inputs.marginals.base import Marginal
from torchrel.inputs.marginals.scipy_backed import Beta, Gamma, SciPyMarginal, TruncatedNormal
from torchrel.inputs.marginals.tabulated import Mixture
from torchrel.numerics.special import ndtr, ndtri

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
    if isinstance(distribution, Marginal):
        if not distribution.ordered:
            kind = type(distribution).__name__
            raise InputError(f"A {kind} has no order, so it must be an input of its own, as it is.")
        return distribution
    if isinstance(distribution, distributions.Distribution):
        return _from_torch(distribution)
    if type(distribution).__module__.startswith("scipy.stats._multivariate"):
        raise InputError(
            "This SciPy distribution holds several variables. Give each its own marginal, and join "
            'them with correlation, or with Copula("student", ...) for a multivariate t.'
        )
    if not isinstance(distribution, type) and hasattr(distribution, "cdf"):
        try:
            return SciPyMarginal(distribution)
        except (TypeError, AttributeError) as error:
            message = "Give a SciPy distribution of one variable with its parameters: gamma(2.0)."
            raise InputError(message) from error
    raise InputError(
        f"{distribution!r} is not a distribution. Use a number, a marginal such as "
        "Normal(mean=0, std=1), or a SciPy or torch distribution."
    )


def _from_torch(d: Any) -> Marginal:
    """Torch has no survival functions, so its families map to equals that keep the upper tail."""
    if d.batch_shape.numel() * d.event_shape.numel() != 1:
        raise InputError(f"{d} holds several variables. Give each its own distribution.")
    if isinstance(d, distributions.MixtureSameFamily):
        weights = d.mixture_distribution.probs.flatten().tolist()
        return Mixture([_from_torch(part) for part in _components(d)], weights)
    for family in type(d).__mro__:
        if (equal := _built_in_equal(family.__name__, d)) is not None:
            return as_marginal(equal)
    if (equal := scipy_equal(d, float)) is not None:
        return as_marginal(equal)
    return (
        _Transformed(d) if isinstance(d, distributions.TransformedDistribution) else _ByQuantile(d)
    )


def _components(mixture: Any) -> list[Any]:
    batch = mixture.component_distribution
    names = [name for name in batch.arg_constraints if name != "logits"]
    try:
        columns = [getattr(batch, name).flatten() for name in names]
        rows = zip(*columns, strict=True)
        return [type(batch)(**dict(zip(names, row, strict=True))) for row in rows]
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"The components of {mixture} cannot be taken apart. Use scipy.stats.Mixture."
        ) from error


def _built_in_equal(family: str, d: Any) -> Any:
    def p(name: str) -> float:
        return float(getattr(d, name))

    def categorical() -> Any:
        from scipy import stats

        probabilities = d.probs.flatten().double()
        values = (range(len(probabilities)), (probabilities / probabilities.sum()).tolist())
        return stats.rv_discrete(values=values)

    equals: dict[str, Callable[[], Any]] = {
        "Normal": lambda: cf.Normal(mean=p("loc"), std=p("scale")),
        "LogNormal": lambda: cf.LogNormal(log_mean=p("loc"), log_std=p("scale")),
        "Gumbel": lambda: cf.Gumbel(loc=p("loc"), scale=p("scale")),
        "Weibull": lambda: cf.Weibull(shape=p("concentration"), scale=p("scale")),
        "Uniform": lambda: cf.Uniform(low=p("low"), high=p("high")),
        "Exponential": lambda: cf.Exponential(rate=p("rate")),
        "Gamma": lambda: Gamma(shape=p("concentration"), rate=p("rate")),
        "Beta": lambda: Beta(alpha=p("concentration1"), beta=p("concentration0")),
        "Categorical": categorical,
    }
    return equals[family]() if family in equals else None


def scipy_equal(d: Any, convert: Callable[[Tensor], Any]) -> Any:
    """The frozen SciPy distribution that equals a torch one, or None."""
    from scipy import stats

    def p(name: str) -> Any:
        return convert(getattr(d, name))

    equals: dict[str, Callable[[], Any]] = {
        "Gumbel": lambda: stats.gumbel_r(p("loc"), p("scale")),
        "Weibull": lambda: stats.weibull_min(p("concentration"), scale=p("scale")),
        "Uniform": lambda: stats.uniform(p("low"), p("high") - p("low")),
        "Exponential": lambda: stats.expon(scale=1 / p("rate")),
        "Gamma": lambda: stats.gamma(p("concentration"), scale=1 / p("rate")),
        "Beta": lambda: stats.beta(p("concentration1"), p("concentration0")),
        "InverseGamma": lambda: stats.invgamma(p("concentration"), scale=p("rate")),
        "StudentT": lambda: stats.t(p("df"), p("loc"), p("scale")),
        "FisherSnedecor": lambda: stats.f(p("df1"), p("df2")),
        "Laplace": lambda: stats.laplace(p("loc"), p("scale")),
        "Cauchy": lambda: stats.cauchy(p("loc"), p("scale")),
        "HalfCauchy": lambda: stats.halfcauchy(scale=p("scale")),
        "HalfNormal": lambda: stats.halfnorm(scale=p("scale")),
        "Pareto": lambda: stats.pareto(p("alpha"), scale=p("scale")),
        "VonMises": lambda: stats.vonmises(p("concentration"), p("loc")),
        "Bernoulli": lambda: stats.bernoulli(p("probs")),
        "Binomial": lambda: stats.binom(np.round(p("total_count")), p("probs")),
        "Poisson": lambda: stats.poisson(p("rate")),
        "Geometric": lambda: stats.geom(p("probs"), loc=-1),
        "NegativeBinomial": lambda: stats.nbinom(p("total_count"), 1 - p("probs")),
    }
    families = (family.__name__ for family in type(d).__mro__)
    return next((equals[family]() for family in families if family in equals), None)


class _TorchMarginal(Marginal):
    """A torch distribution with no equal among the known families."""

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution
        self.parameters = {}
        try:
            self.mean, self.std = self.integrated_moments()
        except NotImplementedError as error:
            raise InputError(
                f"{distribution} has neither an icdf nor a cdf, so it cannot be transformed. "
                "Use its equal from scipy.stats."
            ) from error

    def __repr__(self) -> str:
        return f"{type(self.distribution).__name__}(mean={self.mean!r}, std={self.std!r})"


class _Transformed(_TorchMarginal):
    def __init__(self, distribution: Any) -> None:
        self._base = _from_torch(distribution.base_dist)
        self._transform = distributions.ComposeTransform(distribution.transforms)
        super().__init__(distribution)

    def from_normal(self, u: Tensor) -> Tensor:
        return self._transform(self._base.from_normal(self._transform.sign * u))  # type: ignore[no-any-return]

    def to_normal(self, x: Tensor) -> Tensor:
        return self._transform.sign * self._base.to_normal(self._transform.inv(x))


class _ByQuantile(_TorchMarginal):
    """Works from the CDF alone, so the upper tail ends where that rounds to 1, at u = 8."""

    def from_normal(self, u: Tensor) -> Tensor:
        probability = ndtr(u.clamp(max=8))
        try:
            return self.distribution.icdf(probability)  # type: ignore[no-any-return]
        except NotImplementedError:
            return self._bisect(probability)

    def to_normal(self, x: Tensor) -> Tensor:
        return ndtri(self.distribution.cdf(x))

    def _bisect(self, probability: Tensor) -> Tensor:
        onto_support = distributions.biject_to(self.distribution.support)
        low, high = torch.full_like(probability, -60), torch.full_like(probability, 60)
        for _ in range(60):  # on a sinh scale, to span every magnitude
            middle = (low + high) / 2
            x: Tensor = onto_support(middle.sinh())
            below = self.distribution.cdf(x) < probability
            low, high = middle.where(below, low), high.where(below, middle)
        return x
