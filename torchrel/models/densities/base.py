"""What a density is."""

from typing import TYPE_CHECKING, Self

from torch import Generator, Tensor

from torchrel.models.base import Model

if TYPE_CHECKING:
    from pyro.distributions import TorchDistribution


class Density(Model):
    """A density over standard normal space, which can be fitted to weighted points.

    A subclass writes ``fit``, ``sample`` and ``log_prob``, the last with every constant.

    Example::

        density = tr.GaussianMixture().fit(result.samples.u, result.samples.weights)
        print(density.log_prob(density.sample(3)))
    """

    #: Whether it is known to be 0 in part of the space.
    _bounded = False

    if TYPE_CHECKING:  # a real property would forbid a subclass to set an attribute

        @property
        def dim(self) -> int: ...

    def check(self, x: Tensor) -> None:
        """Raise an ``InputError`` now, before any model call, if points like these cannot serve."""

    def fit(
        self, x: Tensor, weights: Tensor | None = None, generator: Generator | None = None
    ) -> Self:
        """Fit to points ``(n, dim)``, with weights ``(n,)`` of any scale."""
        raise NotImplementedError

    def sample(self, n: int, generator: Generator | None = None) -> Tensor:
        """Independent points ``(n, dim)``."""
        raise NotImplementedError

    def log_prob(self, x: Tensor) -> Tensor:
        """The log-density ``(n,)`` at points ``(n, dim)``, in Cartesian coordinates."""
        raise NotImplementedError

    def forward(self) -> "TorchDistribution":
        """The density as a Pyro distribution, which is also an ordinary torch one."""
        from torchrel.models.densities.pyro_adapter import DensityDistribution

        return DensityDistribution(self)
