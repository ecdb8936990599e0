"""An input with many values: a load history, an image, or any values of one kind."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchrel import limits, options
from torchrel.errors import InputError
from torchrel.inputs import nataf
from torchrel.inputs.marginals.adapters import as_marginals
from torchrel.inputs.marginals.batch import shape_of
from torchrel.inputs.marginals.learnable import broadcast


class Vector:
    """An array of variables, which the model gets as one argument of shape ``(n, *size)``.

    They are independent, unless one of the two correlations is given.

    >>> loads = tr.Vector(tr.Gumbel(mean=100, cov=0.2), 50, correlation_length=5)
    >>> noise = tr.Vector(tr.Normal(mean=0, std=0.1), (3, 8, 8))

    Args:
        marginal: The distribution of each. If its parameters are arrays, they are broadcast.
        size: Their number, or their shape. If None, it is the shape of the marginal's parameters.
        correlation: Their Pearson correlation matrix in row-major order, or one wrapped in
            ``Spearman``.
        correlation_length: Gives entries whose indices are a distance ``d`` apart the Pearson
            correlation ``exp(-d / correlation_length)``.
    """

    def __init__(
        self,
        marginal: Any,
        size: int | Sequence[int] | None = None,
        *,
        correlation: Any = None,
        correlation_length: float | None = None,
    ) -> None:
        self.marginal = as_marginals(marginal)
        own = shape_of(self.marginal)
        sizes = own if size is None else size if isinstance(size, tuple | list) else [size]
        self.shape = tuple(options.count("size", size) for size in sizes)
        if not self.shape:
            raise InputError("A Vector needs a size, such as 50 or (3, 8, 8).")
        self.size = math.prod(self.shape)
        limits.check_dimension(self.size)
        if own and own != self.shape:
            self.marginal = broadcast(lambda own, _: own, [self.marginal, np.zeros(self.shape)])
            if shape_of(self.marginal) != self.shape:
                raise InputError(f"Parameters of shape {own} do not fit a size of {self.shape}.")
        if correlation_length is not None:
            from scipy.spatial.distance import cdist

            if correlation is not None:
                raise InputError("Give a Vector correlation or correlation_length, and not both.")
            nataf.check_size(self.size)
            length = options.positive("correlation_length", correlation_length)
            indices = [*np.ndindex(self.shape)]
            correlation = np.exp(-cdist(indices, indices) / length)
        self.correlation = correlation
        self.correlation_length = correlation_length

    def __repr__(self) -> str:
        return f"Vector({self.marginal!r}, {self.shape if self.shape[1:] else self.size})"
