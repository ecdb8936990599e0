"""A normalising flow, from Pyro's spline transforms."""

from typing import Any, Self

from torch import Generator, Tensor, nn

from torchrel.models.base import normalised_weights, own_generator
from torchrel.models.configured import Whole
from torchrel.models.densities.base import Density
from torchrel.models.training import Network, minimise
from torchrel.numerics import draws
from torchrel.numerics.special import normal_log_prob
from torchrel.numerics.tensors import indices
from torchrel.numerics.weights import weighted_mean

_BINS = 6
_BOUND = 4.0  # in standard deviations of the points; beyond it a spline is the identity
_MOST_POINTS = 1000
_BLOCKS = 25


class Flow(Network, Density):
    """A normalising flow, whose spline couplings carry the points to a standard normal.

    It follows curved regions and corners in a few dimensions, and is slow to fit. A fifth of the
    points are held out, and training stops when their likelihood does.

    Source: Dolatabadi et al. (2020).

    Example::

        print(tr.Flow(max_iterations=5).fit(result.samples.u[:200]).sample(3))

    Args:
        width: The hidden units of the network that shapes each coupling's splines.
        depth: The couplings. Each acts on the coordinates in the reverse order of the last.
        max_iterations: The most L-BFGS steps of a fit.
    """

    width: Whole = 16
    depth: Whole = 2
    max_iterations: Whole = 40

    @property
    def dim(self) -> int:
        return len(self.centre)

    def build(self, dim: int) -> nn.Module:
        from pyro.distributions.transforms import Spline, SplineCoupling
        from pyro.nn import DenseNN

        def coupling() -> Any:
            if dim == 1:
                return Spline(1, _BINS, _BOUND)
            given = dim // 2
            moved = dim - dim // 2
            sizes = [moved * n for n in (_BINS, _BINS, _BINS - 1, _BINS)]
            network = DenseNN(given, [self.width], sizes, nonlinearity=nn.Tanh())
            return SplineCoupling(dim, given, network, _BINS, _BOUND, identity=True)

        return nn.ModuleList(coupling() for _ in range(self.depth))

    def fit(
        self, x: Tensor, weights: Tensor | None = None, generator: Generator | None = None
    ) -> Self:
        weights = normalised_weights(x, weights)
        generator = generator or draws.fixed_generator(x)
        self.start(x, weights, generator)
        # Every spline is nearly the identity, so that training starts from a normal density.
        for name, parameter in self.layers.named_parameters():
            if "nn.layers.0" not in name:
                parameter.zero_()
        rows, counts = draws.resample(generator, weights, _MOST_POINTS).unique(return_counts=True)
        if len(rows) < _BLOCKS:
            return self
        # Neighbouring rows may be steps of one Markov chain, so whole blocks are held out.
        held = indices(rows) * _BLOCKS // len(rows) % 5 == 2

        def loss(part: Tensor) -> Tensor:
            return -weighted_mean(self.log_prob(x[rows[part]]), counts[part].to(x))

        minimise(
            lambda: loss(~held), list(self.parameters()), self.max_iterations, lambda: loss(held)
        )
        return self

    def log_prob(self, x: Tensor) -> Tensor:
        if not len(x):
            return x.new_empty(0)
        z = self.standardised(x)
        log_slope: Tensor = -self.scale.log().sum()
        for layer in self._couplings():
            moved = layer._call(z)
            log_slope = log_slope + layer.log_abs_det_jacobian(z, moved).reshape(len(x))
            z = moved.flip(1)
        return normal_log_prob(z) + log_slope

    def sample(self, n: int, generator: Generator | None = None) -> Tensor:
        z = draws.normal(own_generator(generator, self.centre), n, self.dim)
        for layer in reversed(self._couplings() if n else []):
            z = layer._inverse(z.flip(1))
        return self.centre + self.scale * z

    def _couplings(self) -> list[Any]:
        return list(self.layers.children())
