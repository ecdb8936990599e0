"""Random draws in float64, each from an explicit generator and on that generator's device."""

import math

import numpy as np
import torch
from torch import Generator, Tensor

from torchrel.numerics.threads import side_by_side

# From this size on, NumPy's ziggurat repays its set-up: it takes half the time of torch.randn.
_ZIGGURAT_SIZE = 2000
_NUMBERS_A_THREAD = 250_000


def fixed_generator(like: Tensor) -> Generator:
    """For draws that are the same in every run, on a tensor's device."""
    return Generator(like.device).manual_seed(0)


def seed(generator: Generator) -> int:
    """A seed for another library's generator."""
    return int(torch.randint(2**31, (), generator=generator, device=generator.device))


def numpy_generator(generator: Generator) -> np.random.Generator:
    state = torch.randint(2**62, (), generator=generator, device=generator.device)
    return np.random.Generator(np.random.SFC64(int(state)))


def normal(generator: Generator, *shape: int) -> Tensor:
    device = generator.device
    size = math.prod(shape)
    if device.type != "cpu" or size < _ZIGGURAT_SIZE:
        return torch.randn(shape, generator=generator, dtype=torch.float64, device=device)
    numbers = np.empty(size)
    pieces = [
        (numpy_generator(generator), numbers[start : start + _NUMBERS_A_THREAD])
        for start in range(0, size, _NUMBERS_A_THREAD)
    ]
    side_by_side(lambda piece: piece[0].standard_normal(out=piece[1]), pieces)
    return torch.from_numpy(numbers).view(shape)


def uniform(generator: Generator, *shape: int) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=torch.float64, device=generator.device)


def directions(generator: Generator, n: int, dim: int) -> Tensor:
    """Unit vectors, uniform on the sphere."""
    return torch.nn.functional.normalize(normal(generator, n, dim), dim=1)


def gamma(generator: Generator, shape: Tensor) -> Tensor:
    """One unit-scale gamma variate for each entry of ``shape``."""
    drawn = numpy_generator(generator).standard_gamma(shape.numpy(force=True))
    return torch.as_tensor(drawn, device=shape.device)


def permutation(generator: Generator, n: int) -> Tensor:
    return torch.randperm(n, generator=generator, device=generator.device)


def choice(generator: Generator, weights: Tensor, n: int) -> Tensor:
    """Indices drawn independently, in proportion to ``weights``."""
    return _invert(weights, uniform(generator, n))


def resample(generator: Generator, weights: Tensor, n: int) -> Tensor:
    """Sorted indices in proportion to ``weights``, by systematic resampling."""
    grid = torch.arange(n, dtype=torch.float64, device=weights.device)
    return _invert(weights, (grid + uniform(generator, 1)) / n)


def _invert(weights: Tensor, probabilities: Tensor) -> Tensor:
    # Whole numbers, since a running sum of floats does not repeat on CUDA.
    cumulative = (weights * (2.0**52 / weights.sum())).long().cumsum(0).double()
    found = torch.searchsorted(cumulative, probabilities * cumulative[-1], right=True)
    return found.clamp(max=len(weights) - 1)


class Sobol:
    """A scrambled Sobol sequence. It is best balanced after a power of two points."""

    def __init__(self, generator: Generator, dim: int) -> None:
        from scipy.stats import qmc

        # 52 bits, since the default of 30 would cut the normal tails off at 6.1.
        self._random = numpy_generator(generator)
        self._engine = qmc.Sobol(min(dim, qmc.Sobol.MAXDIM), bits=52, rng=self._random)
        self._dim = dim
        self._device = generator.device

    def uniform(self, n: int) -> Tensor:
        # SciPy warns if the first draw is not a power of two. One point is.
        first = min(n, 1)
        points = np.concatenate([self._engine.random(first), self._engine.random(n - first)])
        if beyond := self._dim - points.shape[1]:  # the sequence has no more dimensions
            points = np.hstack([points, self._random.integers(2**52, size=(n, beyond)) / 2**52])
        return torch.as_tensor(points + 2.0**-53, device=self._device)

    def normal(self, n: int) -> Tensor:
        return torch.special.ndtri(self.uniform(n))  # type: ignore[no-any-return]
