"""Torch distributions as marginals.

Torch has no survival functions, so its families map to equals that keep the upper tail.
"""

import copy
import inspect
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributions

from torchrel.errors import InputError
from torchrel.inputs.followed import is_learnable
from torchrel.inputs.marginals import closed_form as cf
from torchrel.inputs.marginals.base import Marginal
from torchrel.inputs.marginals.learnable import broadcast
from torchrel.inputs.marginals.mixture import Mixture
from torchrel.inputs.marginals.scipy_backed import Beta, Gamma, SciPyMarginal
from torchrel.numerics.bisection import bisect
from torchrel.numerics.special import cpu_tensor, ndtr, ndtri

#: By a torch family's name, ours and the names that torch has for its native parameters.
_BUILT_IN: dict[str, tuple[Any, ...]] = {
    "Normal": (cf.Normal, "loc", "scale"),
    "LogNormal": (cf.LogNormal, "loc", "scale"),
    "Gumbel": (cf.Gumbel, "loc", "scale"),
    "Weibull": (cf.Weibull, "concentration", "scale"),
    "Uniform": (cf.Uniform, "low", "high"),
    "Exponential": (cf.Exponential, "rate"),
    "Gamma": (Gamma, "concentration", "rate"),
    "Beta": (Beta, "concentration1", "concentration0"),
}


@cache
def _in_scipy() -> dict[str, Callable[..., Any]]:
    """By a torch family's name, a function whose arguments are named for its attributes."""
    from scipy import stats

    return {
        "Gamma": lambda concentration, rate: stats.gamma(concentration, scale=1 / rate),
        "Beta": lambda concentration1, concentration0: stats.beta(concentration1, concentration0),
        "InverseGamma": lambda concentration, rate: stats.invgamma(concentration, scale=rate),
        "StudentT": lambda df, loc, scale: stats.t(df, loc, scale),
        "FisherSnedecor": lambda df1, df2: stats.f(df1, df2),
        "Laplace": lambda loc, scale: stats.laplace(loc, scale),
        "Cauchy": lambda loc, scale: stats.cauchy(loc, scale),
        "HalfCauchy": lambda scale: stats.halfcauchy(scale=scale),
        "HalfNormal": lambda scale: stats.halfnorm(scale=scale),
        "Pareto": lambda alpha, scale: stats.pareto(alpha, scale=scale),
        "VonMises": lambda concentration, loc: stats.vonmises(concentration, loc),
        "Bernoulli": lambda probs: stats.bernoulli(probs),
        "Binomial": lambda total_count, probs: stats.binom(np.round(total_count), probs),
        "Poisson": lambda rate: stats.poisson(rate),
        "Geometric": lambda probs: stats.geom(probs, loc=-1),
        "NegativeBinomial": lambda total_count, probs: stats.nbinom(total_count, 1 - probs),
    }


def from_torch(d: Any) -> Marginal:
    """A batched distribution gives a ``Batch``, and one with parameters to learn follows them."""
    if isinstance(d, distributions.Independent):
        return from_torch(d.base_dist)
    if own := built_in(d):
        return own[0](**own[1])  # type: ignore[no-any-return]
    if equal := in_scipy(d):
        frozen, tensors = equal
        return broadcast(lambda *values: SciPyMarginal(frozen(*values)), tensors)
    if isinstance(d, distributions.Categorical):
        return broadcast(_categorical, d.probs.unbind(-1))
    if isinstance(d, distributions.TransformedDistribution) and not any(
        transform.domain.event_dim for transform in d.transforms
    ):
        tensors = [t for transform in d.transforms for t in _tensors_of(transform).values()]
        return broadcast(partial(_Transformed, d), [from_torch(d.base_dist), *tensors])
    if d.event_shape:
        raise InputError(
            f"The variables of a {type(d).__name__} depend on each other in a way that cannot be "
            "transformed. Give independent inputs or a MultivariateNormal, and compute these from "
            "them in the model."
        )
    if isinstance(d, distributions.MixtureSameFamily):
        build, tensors = _taken_apart(d.component_distribution)
        rows = zip(*(tensor.unbind(-1) for tensor in tensors), strict=True)
        parts = [from_torch(build(*row)) for row in rows]
        return broadcast(_mixture, [*parts, *d.mixture_distribution.probs.unbind(-1)])
    if not d.batch_shape and not any(map(is_learnable, vars(d).values())):
        return _ByQuantile(d)
    build, tensors = _taken_apart(d)
    return broadcast(lambda *values: _ByQuantile(build(*map(cpu_tensor, values))), tensors)


def built_in(d: Any) -> tuple[Any, dict[str, Tensor]] | None:
    """Our family that equals a torch distribution's, and its keywords."""
    for kind in type(d).__mro__:
        if kind.__name__ in _BUILT_IN:
            family, *names = _BUILT_IN[kind.__name__]
            pairs = zip(family.native, names, strict=False)
            return family, {key: getattr(d, name) for key, name in pairs}
    return None


def in_scipy(d: Any) -> tuple[Callable[..., Any], list[Tensor]] | None:
    """What builds SciPy's equal of a torch distribution, and its arguments."""
    for kind in type(d).__mro__:
        if equal := _in_scipy().get(kind.__name__):
            return equal, [getattr(d, name) for name in inspect.signature(equal).parameters]
    return None


def _taken_apart(d: Any) -> tuple[Callable[..., Any], list[Tensor]]:
    """What builds another of its family, and its own arguments."""
    names = [name for name in d.arg_constraints if name != "logits"]
    if not names:
        raise InputError(f"{d} cannot be taken apart. Give each variable its own distribution.")

    def build(*values: Tensor) -> Any:
        return type(d)(**dict(zip(names, values, strict=True)))

    return build, [getattr(d, name) for name in names]


def _tensors_of(transform: Any) -> dict[str, Tensor]:
    return {name: value for name, value in vars(transform).items() if isinstance(value, Tensor)}


def _categorical(*probabilities: float) -> Marginal:
    from scipy import stats

    shares = np.divide(probabilities, sum(probabilities))
    return SciPyMarginal(stats.rv_discrete(values=(range(len(shares)), shares)))


def _mixture(*parts_and_weights: Any) -> Marginal:
    count = len(parts_and_weights) // 2
    return Mixture(parts_and_weights[:count], parts_and_weights[count:])


class _TorchMarginal(Marginal):
    """A torch distribution with no equal among the known families."""

    def __init__(self, family: str) -> None:
        self._family = family

        try:
            with torch.no_grad():
                self.mean, self.std = self.integrated_moments()
        except RuntimeError as error:
            raise InputError(
                f"This {family} cannot be transformed: that needs an icdf or a cdf, of one "
                "variable. Use its equal from scipy.stats."
            ) from error

    def __repr__(self) -> str:
        return f"{self._family}(mean={self.mean!r}, std={self.std!r})"


class _Transformed(_TorchMarginal):
    """One entry of a distribution, from its base and the values of its transforms' tensors."""

    def __init__(self, distribution: Any, base: Marginal, *values: float) -> None:
        self._base = base
        transforms = []
        unused = map(cpu_tensor, values)
        for transform in distribution.transforms:
            own = dict(zip(_tensors_of(transform), unused, strict=False))
            transforms.append(copy.copy(transform) if own else transform)
            vars(transforms[-1]).update(own)
        self._transform = distributions.ComposeTransform(transforms)
        super().__init__(type(distribution).__name__)

    def from_normal(self, u: Tensor) -> Tensor:
        return self._transform(self._base.from_normal(self._transform.sign * u))  # type: ignore[no-any-return]

    def to_normal(self, x: Tensor) -> Tensor:
        return self._transform.sign * self._base.to_normal(self._transform.inv(x))


class _ByQuantile(_TorchMarginal):
    """Works from the CDF alone, so the upper tail ends where that rounds to 1, at u = 8."""

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution
        super().__init__(type(distribution).__name__)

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
        cdf = self.distribution.cdf
        far = torch.full_like(probability, 60)  # on a sinh scale, to span every magnitude
        low, _ = bisect(lambda t: cdf(onto_support(t.sinh())) < probability, -far, far, 60)
        return onto_support(low.sinh())  # type: ignore[no-any-return]
