"""A user's density, behind the boundary."""

import copy
import math
from typing import Self

from torch import Generator, Tensor

from torchrel.errors import InputError
from torchrel.models.base import normalised_weights, own_generator
from torchrel.models.densities.base import Density
from torchrel.models.densities.verification import verify
from torchrel.models.user import UserModule, own_randomness
from torchrel.numerics import draws
from torchrel.numerics.tensors import zeros_on


class UserDensity(UserModule, Density):
    """Each fit is verified before anything is drawn from it."""

    def __init__(self, module: Density) -> None:
        super().__init__(module)
        # Has the fitted points' width, dtype and device, and follows ``to``.
        self.register_buffer("_like", zeros_on("cpu", 0, 0), False)

    @property
    def dim(self) -> int:
        return self._like.shape[1] or self._draw(2, None).shape[-1]

    def check(self, x: Tensor) -> None:
        generator = draws.fixed_generator(x)
        dim = x.shape[1]
        # Neither centred nor of unit spread, so that no forgotten term happens to be 0.
        points = 3 / math.sqrt(dim) + 0.8 * draws.normal(generator, 200 + 4 * dim, dim)
        copy.deepcopy(self).fit(points, None, generator)

    def fit(
        self, x: Tensor, weights: Tensor | None = None, generator: Generator | None = None
    ) -> Self:
        weights = normalised_weights(x, weights)
        generator = generator or draws.fixed_generator(x)
        with self.training_on(x, draws.seed(generator)):
            fitted = self.call("fit", x.detach(), weights.detach(), generator)
            self.module = fitted if isinstance(fitted, Density) else self.module
        self._like = x.new_empty(0, x.shape[1])
        verify(self, type(self.module).__name__, x.device)
        return self

    def sample(self, n: int, generator: Generator | None = None) -> Tensor:
        if n == 0:
            return self._like.new_empty(0, self.dim)
        if (x := self._draw(n, generator)).shape != (n, self.dim):
            raise InputError(
                f"{self.label('sample')}({n}) must have shape ({n}, {self.dim}), a row for each "
                f"point, not {tuple(x.shape)}."
            )
        return x

    def log_prob(self, x: Tensor) -> Tensor:
        if not len(x):
            return x.new_empty(0)
        values = self.tensor("log_prob", x, like=x, traced=x.requires_grad)
        if values.shape != (len(x),):
            raise InputError(
                f"{self.label('log_prob')} must give one number a point, but for points "
                f"{tuple(x.shape)} it gave shape {tuple(values.shape)}. Sum over the coordinates."
            )
        # A formula may be NaN outside its support. At the density's own samples that is refused.
        return values.where(~values.isnan(), -math.inf)

    def _draw(self, n: int, generator: Generator | None) -> Tensor:
        generator = own_generator(generator, self._like)
        with own_randomness(generator.device, draws.seed(generator)):
            return self.tensor("sample", n, generator, like=self._like)
