"""Sorts what a user gives as inputs into a few kinds, by name."""

import copy
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributions

from torchrel import limits, options
from torchrel.errors import InputError, located
from torchrel.inputs.expansion import Expansion
from torchrel.inputs.followed import Followed, is_learnable, squeezed
from torchrel.inputs.hierarchical import Hierarchical, Site
from torchrel.inputs.marginals.adapters import as_marginals
from torchrel.inputs.marginals.base import Marginal
from torchrel.inputs.marginals.batch import shape_of
from torchrel.inputs.marginals.closed_form import Normal
from torchrel.inputs.marginals.learnable import followed_in
from torchrel.inputs.multivariate import MultivariateNormal
from torchrel.inputs.unordered import Unordered
from torchrel.inputs.vector import Vector

STANDARD = Normal(mean=0, std=1)


def named(inputs: Any) -> dict[str, Any]:
    """Each input as a float, a tensor, a marginal, a ``Vector`` or an ``Expansion``.

    One that has tensors to learn may also be a ``Followed`` or a ``MultivariateNormal``.
    """
    if isinstance(inputs, Hierarchical):
        site = Site()
        return {n: Vector(site, shape) if shape else site for n, shape in inputs.shapes.items()}
    if isinstance(inputs, Vector | Marginal | distributions.Distribution):
        inputs = {"x": inputs}
    elif isinstance(inputs, Integral):
        dim = options.count("The number of inputs", inputs)
        limits.check_dimension(dim)
        inputs = [STANDARD] * dim
    if isinstance(inputs, Sequence) and not isinstance(inputs, str):
        inputs = {f"x[{i}]": value for i, value in enumerate(inputs)}
    if not isinstance(inputs, Mapping):
        raise InputError(
            f"inputs must be a dict of marginals, a list of them, or a number of standard "
            f"normals, not {inputs!r}."
        )
    converted = {}
    for name, value in inputs.items():
        if not isinstance(name, str):
            raise InputError(f"An input's name must be text, not {name!r}.")
        if id(value) not in converted:
            with located(f"Input {name}: "):
                converted[id(value)] = _converted(value)
    return {name: converted[id(value)] for name, value in inputs.items()}


def marginal_of(given: Any) -> Any:
    """That of a vector's or a field's entries, and otherwise the input itself."""
    return given.marginal if isinstance(given, Vector | Expansion) else given


def with_marginal(given: Any, marginal: Marginal) -> Any:
    if not isinstance(given, Vector | Expansion):
        return marginal
    changed = copy.copy(given)
    changed.marginal = marginal
    return changed


def frozen(given: Any) -> Any:
    """The input at the present values of its tensors, which it neither follows nor traces."""
    if isinstance(given, Followed):
        return _constant(given.value())
    own = marginal_of(given)
    return with_marginal(given, own.frozen()) if followed_in(own) else given


def _converted(value: Any) -> Any:
    if isinstance(value, Vector | Expansion | Unordered):
        return value
    if isinstance(value, distributions.Independent):
        return _converted(value.base_dist)
    if is_learnable(value):
        return Followed(value)
    if isinstance(value, Real | Tensor | np.ndarray):
        return _constant(value)
    if isinstance(
        value, distributions.MultivariateNormal | distributions.LowRankMultivariateNormal
    ):
        own = MultivariateNormal(value)
        return own if own.learns else own.frozen()
    marginal = as_marginals(value)
    return Vector(marginal) if shape_of(marginal) else marginal


def _constant(value: Any) -> Any:
    """A float, or a copy of an array. Whole numbers and masks keep their type."""
    if isinstance(value, Tensor):
        value = squeezed(value).tolist()
    array = np.array(value)
    if not array.ndim:
        number = options.number("A constant", value)
        return value if isinstance(value, float) else number  # which keeps its notes
    if array.dtype.kind not in "bif" or not array.size or not np.isfinite(array).all():
        raise InputError("An array of constants must hold finite numbers.")
    return torch.from_numpy(array.astype(float) if array.dtype.kind == "f" else array)
