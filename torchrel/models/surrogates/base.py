"""What a user's surrogate is."""

from typing import Any

from torch import Tensor, nn


class Surrogate(nn.Module):
    """Guesses a solver's outputs, for ``Auto(surrogate=...)``.

    A poor one costs calls, but cannot bias the answer. The scale of its ``std`` is calibrated.
    """

    def fit(self, u: Tensor, outputs: Tensor) -> Any:
        """Learn from standard normal points ``(n, d)`` and their outputs ``(n, m)``."""
        raise NotImplementedError

    def forward(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of each output, both ``(n, m)``."""
        raise NotImplementedError
