"""An input with many values: a load history, or any values of one kind."""

import copy
from typing import Any, Self

import numpy as np

from torchrel import limits, options
from torchrel.errors import InputError
from torchrel.inputs import nataf
from torchrel.inputs.marginals.adapters import as_marginal


class Vector:
    """``size`` variables with one marginal, which the model gets as one ``(n, size)`` array.

    They are independent, unless one of the two correlations is given.

    Args:
        correlation: Their Pearson correlation matrix, or one wrapped in ``Spearman``.
        correlation_length: Gives entries ``i`` and ``j`` the Pearson correlation
            ``exp(-|i - j| / correlation_length)``.
    """

    def __init__(
        self,
        marginal: Any,
        size: int,
        *,
        correlation: Any = None,
        correlation_length: float | None = None,
    ) -> None:
        self.marginal, self.size = as_marginal(marginal), options.count("size", size)
        limits.check_dimension(self.size)
        if correlation_length is not None:
            if correlation is not None:
                raise InputError("Give a Vector correlation or correlation_length, and not both.")
            nataf.check_size(self.size)
            steps = np.arange(self.size) / options.positive(
                "correlation_length", correlation_length
            )
            correlation = np.exp(-steps)[abs(np.arange(self.size)[:, None] - np.arange(self.size))]
        self.correlation, self.correlation_length = correlation, correlation_length

    def varied(self, moment: str, value: float) -> Self:
        varied = copy.copy(self)
        varied.marginal = self.marginal.varied(moment, value)
        return varied

    def __repr__(self) -> str:
        return f"Vector({self.marginal!r}, {self.size})"
