"""What a user's surrogate is."""

from typing import Any

from torch import Tensor, nn


class Surrogate(nn.Module):
    """Predicts a solver's outputs, for ``Auto(surrogate=...)``.

    A poor one costs calls, but cannot bias the answer. The scale of its ``std`` is calibrated.

    Example::

        class Plane(tr.Surrogate):
            def fit(self, u, outputs):
                terms = torch.nn.functional.pad(u, (1, 0), value=1.0)
                self.weights = torch.linalg.lstsq(terms, outputs).solution

            def forward(self, u):
                mean = self.weights[0] + u @ self.weights[1:]
                return mean, torch.ones_like(mean)


        tr.estimate(problem, tr.Auto(target_cov=0.1, surrogate=Plane()))
    """

    def fit(self, u: Tensor, outputs: Tensor) -> Any:
        """Learn from standard normal points ``(n, d)`` and their outputs ``(n, m)``."""
        raise NotImplementedError

    def forward(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of each output, both ``(n, m)``."""
        raise NotImplementedError
