"""Inputs written as a Pyro model, and their Rosenblatt transform.

Each sample site, given the sites before it, is an increasing function of standard normal
variables of its own (Rosenblatt, 1952).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributions

from torchrel.errors import InputError, ModelError
from torchrel.inputs.followed import is_learnable
from torchrel.inputs.marginals.base import REACH, Marginal
from torchrel.inputs.marginals.from_torch import built_in, in_scipy
from torchrel.inputs.marginals.scipy_backed import DISCRETE_REACH
from torchrel.inputs.unordered import edges_of
from torchrel.numerics import draws
from torchrel.numerics.special import ndtr, normal_score

#: Maps a site's values to or from normal ones, given its distribution.
_Transform = Callable[[Any, Tensor], Tensor]

_PROBES = 7
_TINY = 1e-300


class Hierarchical:
    """The inputs that a Pyro model samples. Pass it as a problem's ``inputs``.

    The limit state gets, by keyword, the sample sites that it names.

    >>> def bars():
    ...     batch = pyro.sample("batch", pyro.distributions.Normal(500.0, 20.0))
    ...     pyro.sample("strength", pyro.distributions.Normal(batch, 12.0))
    >>> problem = tr.Problem(lambda strength: strength - 400, tr.Hierarchical(bars))

    Args:
        model: A function of ``pyro.sample`` statements, with nothing observed.
        arguments, keywords: What the model is called with.

    Attributes:
        shapes: Each site's shape at one point, in the order of sampling.
        discrete: The sites whose values have steps.
        untraced: The sites with parameters to learn that autograd cannot follow.
    """

    def __init__(self, model: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> None:
        self.model = model
        self._arguments = arguments
        self._keywords = keywords
        self.shapes: dict[str, torch.Size] = {}
        self.discrete: list[str] = []
        self.untraced: list[str] = []
        self._batch_axes = 0
        self._batched = False
        try:
            self._visit(self._record, torch.device("cpu"))
            self.dim = sum(shape.numel() for shape in self.shapes.values())
            self._batched = self.dim > 0 and self._broadcasts()
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"The Pyro model raised {type(error).__name__}: {error} (Its sites are float64.)"
            ) from error

    def to_physical(self, u: Tensor) -> Tensor:
        return self._transform(u, _from_normal)

    def to_standard(self, x: Tensor) -> Tensor:
        return self._transform(x, _to_normal)

    def __repr__(self) -> str:
        return f"Hierarchical({', '.join(self.shapes)})"

    def _record(self, name: str, d: Any) -> Tensor:
        if name in self.shapes:
            raise InputError(f"Two sites of the Pyro model are called {name!r}. Rename one.")
        self.shapes[name] = shape = d.batch_shape + d.event_shape
        self._batch_axes = max(self._batch_axes, len(d.batch_shape))
        try:
            value = _from_normal(d, torch.zeros(shape).double())
        except NotImplementedError:
            raise InputError(
                f"The site {name!r} ({type(_unwrapped(d)).__name__}) cannot be transformed: it has "
                "no quantile function. Build it from sites that have one, such as Normal or Gamma."
            ) from None
        if d.support.is_discrete:
            self.discrete.append(name)
        if not value.requires_grad and any(map(is_learnable, vars(_unwrapped(d)).values())):
            self.untraced.append(name)
        return value

    def _broadcasts(self) -> bool:
        """Whether the model gives a batch of points what it gives each alone."""
        u = draws.normal(torch.Generator().manual_seed(0), _PROBES, self.dim)
        alone = self.to_physical(u)
        try:
            together = self._pass(u, _from_normal, batched=True)
        except Exception:
            return False
        return torch.allclose(together, alone, rtol=1e-9, atol=0)

    def _transform(self, points: Tensor, transform: _Transform) -> Tensor:
        if not len(points):
            return points.clone()
        try:
            batches = [points] if self._batched else points.split(1)
            return torch.cat([self._pass(own, transform, batched=self._batched) for own in batches])
        except (ValueError, RuntimeError) as error:
            raise ModelError(
                f"The Pyro model fails at an extreme point: {str(error)[:300]} Give each parameter "
                "a prior that keeps it valid, such as a LogNormal for a scale."
            ) from error

    def _pass(self, points: Tensor, transform: _Transform, *, batched: bool) -> Tensor:
        """Run the model once. A batch takes an axis to the left of all the model's own."""
        n = len(points)
        sizes = [shape.numel() for shape in self.shapes.values()]
        given = dict(zip(self.shapes, points.split(sizes, 1), strict=True))
        found = {}

        def value(name: str, d: Any) -> Tensor:
            if name not in given or name in found:
                raise _changing(name)
            shape = tuple(self.shapes[name])
            if batched:
                shape = (n, *[1] * (self._batch_axes + len(d.event_shape) - len(shape)), *shape)
            if torch.broadcast_shapes(shape, d.batch_shape + d.event_shape) != shape:
                raise _changing(name)
            known = given[name].reshape(shape)
            found[name] = transform(d, known)
            return (known if transform is _to_normal else found[name]).clone()

        self._visit(value, points.device)
        for name in given.keys() - found.keys():
            raise _changing(name)
        return torch.cat([found[name].reshape(n, -1) for name in given], dim=1)

    def _visit(self, value: Callable[[str, Any], Tensor], device: torch.device) -> None:
        """Run the model, with each site's value taken from ``value``."""
        from pyro.poutine.messenger import Messenger

        class Substitute(Messenger):  # type: ignore[misc]
            def _pyro_sample(self, site: dict[str, Any]) -> None:
                name = site["name"]
                d = site["fn"]
                if type(d).__name__ == "_Subsample":  # a plate's indices
                    if d.subsample_size is not None and d.subsample_size < d.size:
                        raise InputError(f"The plate {name!r} is subsampled. Use all of it.")
                elif site["infer"].get("_deterministic"):
                    pass
                elif site["is_observed"]:
                    raise InputError(
                        f"The site {name!r} is observed, and a posterior has no Rosenblatt "
                        "transform. Fit a distribution to the posterior, and sample from that."
                    )
                else:
                    site["value"] = value(name, d)
                    if _is_categorical(d):
                        site["value"] = site["value"].long()  # to serve as an index

        with Substitute(), torch.device(device):
            self.model(*self._arguments, **self._keywords)


class Site(Marginal):
    """Stands for an entry of a site, whose distribution depends on the sites before it."""

    mean = std = float("nan")

    def from_normal(self, *_: Any, **__: Any) -> Any:
        raise InputError("An input of a Hierarchical model has no marginal of its own to change.")

    to_normal = from_normal

    def __repr__(self) -> str:
        return "a site of a Pyro model"


def _changing(name: str) -> InputError:
    return InputError(
        f"The site {name!r} comes, goes or changes shape with the values of others. Sample every "
        "site every time, and choose among them with torch.where."
    )


def _unwrapped(d: Any) -> Any:
    """A distribution without what ``expand``, ``to_event`` and ``mask`` put round it."""
    while type(d).__name__ in ("Independent", "ExpandedDistribution", "MaskedDistribution"):
        d = d.base_dist
    return d


def _is_categorical(d: Any) -> bool:
    return isinstance(_unwrapped(d), distributions.Categorical)


def _from_normal(d: Any, u: Tensor) -> Tensor:
    d = _unwrapped(d)
    if own := _in_closed_form(d):
        return own.finite_from_normal(u)
    if isinstance(d, distributions.MultivariateNormal):
        return d.loc + (d.scale_tril.double() @ u[..., None])[..., 0]
    if _is_categorical(d):
        return (u[..., None] > edges_of(d.probs.double())).sum(-1).double()
    if equal := _by_scipy(d, u):
        discrete = d.support.is_discrete
        tail = _array(ndtr(-u.abs().clamp(max=DISCRETE_REACH if discrete else REACH)))
        x = np.where(_array(u) > 0, equal.isf(tail), equal.ppf(tail))
        # A scale that has rounded to 0 would be refused by the site that it feeds.
        return u.new_tensor(x if discrete else np.maximum(x, equal.support()[0] + _TINY))
    if isinstance(d, distributions.TransformedDistribution):
        return _bijection(d)(_from_normal(d.base_dist, u))  # type: ignore[no-any-return]
    return d.icdf(ndtr(u.clamp(max=DISCRETE_REACH)))  # type: ignore[no-any-return]


def _to_normal(d: Any, x: Tensor) -> Tensor:
    """The inverse of ``_from_normal``. A discrete value goes to the middle of its step."""
    d = _unwrapped(d)
    if own := _in_closed_form(d):
        return own.to_normal(x)
    if isinstance(d, distributions.MultivariateNormal):
        centred = (x - d.loc)[..., None]
        return torch.linalg.solve_triangular(d.scale_tril.double(), centred, upper=False)[..., 0]  # type: ignore[no-any-return]
    if _is_categorical(d):
        side = (x[..., None] - torch.arange(d.probs.shape[-1], device=x.device)).sign()
        return normal_score((d.probs * (1 + side)).sum(-1) / 2, (d.probs * (1 - side)).sum(-1) / 2)
    if equal := _by_scipy(d, x):
        at = _array(x)
        half = equal.pmf(at) / 2 if d.support.is_discrete else 0.0
        return normal_score(x.new_tensor(equal.cdf(at) - half), x.new_tensor(equal.sf(at) + half))
    if isinstance(d, distributions.TransformedDistribution):
        return _to_normal(d.base_dist, _bijection(d).inv(x))
    return normal_score(below := d.cdf(x), 1 - below)


def _in_closed_form(d: Any) -> Marginal | None:
    family, keywords = built_in(d) or (None, {})
    if family is None or not family.closed_form:
        return None
    return family.of_tensors((key, own.double()) for key, own in keywords.items())  # type: ignore[no-any-return]


def _by_scipy(d: Any, at: Tensor) -> Any:
    equal = in_scipy(d)
    if equal and at.requires_grad:
        raise RuntimeError("autograd cannot follow a site through SciPy")
    return equal and equal[0](*map(_array, equal[1]))


def _bijection(d: Any) -> Any:
    transform = distributions.ComposeTransform(d.transforms)
    if not transform.bijective or d.event_shape != d.base_dist.event_shape:
        raise NotImplementedError
    return transform


def _array(tensor: Tensor) -> Any:
    return tensor.double().numpy(force=True)
