"""A Kriging model of a limit state, whose margins may be huge or infinite."""

import copy
import math
from operator import attrgetter
from typing import Any, Self

import torch
from torch import Tensor

from torchrel.models.base import Model
from torchrel.models.surrogates.kriging import Kriging, Prediction
from torchrel.numerics.regression import typical_size

# The scales tried, as multiples of the median absolute margin. The first changes next to nothing.
_SCALES = (1e3, 2.0, 0.3)
# Up to this many points a fit is cheap, and the last one is a poor guide: start each afresh.
_FEW_POINTS = 60
_GROWTH = 1.2  # beyond that, in the number of points from one fit to the next
_SQUASHED_RANGE = 3.0
_STEP = 0.1  # for slopes


class MarginSurrogate(Model):
    """Kriging of a margin over standard normal space, in the form of greatest likelihood.

    Calling the module gives the predicted margin.

    Attributes:
        scale: The model is of ``asinh(g / scale)``, which has the margin's sign and roots.
            The scale is large for a tame margin, and small if extreme values would swamp the rest.
        squashed: The inputs that the model sees on a uniform scale, ``(dim,)``.
        axes: The kernel's axes as columns, ``(dim, dim)``: the inputs' own, or those along which
            the margin varies most and least.
    """

    scale: Tensor
    squashed: Tensor
    axes: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.kriging = Kriging()
        self._fitted_size = 0
        self._merit = -math.inf

    def fit(self, u: Tensor, g: Tensor, bounded: Tensor | None = None) -> Self:
        """Fit to margins ``(n,)`` at points ``(n, dim)``. A refit may only add the new points.

        ``bounded`` marks the inputs that have a finite range, and so may be squashed.
        """
        bounded = u.new_zeros(u.shape[1], dtype=torch.bool) if bounded is None else bounded
        g = self._finite(u, g, bounded)
        if _FEW_POINTS < len(g) < _GROWTH * self._fitted_size:
            self.kriging.condition(self._points(u), (g / self.scale).asinh())
            return self
        vars(self).update(vars(self._best_fit(u, g, bounded)))
        self._fitted_size = len(g)
        return self

    def forward(self, u: Tensor) -> Tensor:
        compressed: Tensor = self.kriging(self._points(u))
        return compressed.sinh() * self.scale

    def predict(self, u: Tensor) -> Prediction:
        """The mean and standard deviation of the compressed margin."""
        mean, std = self.kriging.predict(self._points(u))
        # Across a jump, rounding keeps the mean off its own points, which std knows nothing of.
        misfit = (self.kriging(self.kriging.x) - self.kriging.y).abs().max()
        return Prediction(mean, std.hypot(misfit))

    def band(self, u: Tensor) -> Tensor:
        """The margin ``(3, n)``: a standard deviation below its prediction, at it, and above."""
        mean, std = self.predict(u)
        return torch.stack([mean - std, mean, mean + std]).sinh() * self.scale

    def _points(self, u: Tensor) -> Tensor:
        """The points as the Kriging model sees them."""
        if self.squashed.any():
            u = (_SQUASHED_RANGE * (u / math.sqrt(2)).erf()).where(self.squashed, u)
        return u @ self.axes

    def _best_fit(self, u: Tensor, g: Tensor, bounded: Tensor) -> Self:
        """Choose the scale, then whether to squash, then the axes."""
        size, dim = u.shape
        own = u.new_ones(dim).diag()

        def fitted(start: Self, **changes: Any) -> Self:
            """A changed copy, whose merit is its log-likelihood, less Schwarz's penalty on axes."""
            new = copy.deepcopy(start)
            for name, value in changes.items():
                setattr(new, name, value)
            kriging = new.kriging.fit(new._points(u), (g / new.scale).asinh())
            angles = 0 if new.axes.equal(own) else dim * (dim - 1) / 2
            likelihood = kriging.log_likelihood() - g.hypot(new.scale).log().sum()
            new._merit = float(likelihood) - angles * math.log(size) / 2
            return new

        if size <= _FEW_POINTS or not self._fitted_size:
            self.kriging = Kriging()
            self.squashed = bounded
            self.axes = own
        merit = attrgetter("_merit")
        scales = typical_size(g) * g.new_tensor(_SCALES)
        best = max((fitted(self, scale=scale) for scale in scales), key=merit)
        if bounded.any():
            other = fitted(best, kriging=Kriging(), squashed=best.squashed ^ bounded, axes=own)
            best = max(best, other, key=merit)
        if dim > 1:
            turned = fitted(best, kriging=Kriging(), axes=best.axes @ _slope_axes(best.kriging))
            best = max(best, turned, key=merit)
        return best

    def _finite(self, u: Tensor, g: Tensor, bounded: Tensor) -> Tensor:
        """With each infinite margin as the others predict it, if that has the right sign."""
        finite = g.isfinite()
        if finite.all():
            return g
        guess = g.sign() * typical_size(g)
        if finite.sum() > 1:
            predicted = copy.deepcopy(self).fit(u[finite], g[finite], bounded)(u)
            guess = predicted.where(predicted.isfinite() & (predicted.sign() == g.sign()), guess)
        return g.where(finite, guess)


def _slope_axes(kriging: Kriging) -> Tensor:
    """The principal axes of the mean's gradients at the evaluated points."""
    x = kriging.x
    steps = torch.full_like(x[0], _STEP).diag()
    slopes = torch.stack([kriging(x + step) - kriging(x - step) for step in steps], 1)
    slopes = torch.nn.functional.normalize(slopes, dim=1, eps=1e-300)
    return torch.linalg.eigh(slopes.T @ slopes).eigenvectors  # type: ignore[no-any-return]
