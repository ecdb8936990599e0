"""A Kriging model of a limit state, whose margins may be huge or infinite."""

import copy
import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchrel.models.base import Model
from torchrel.models.kriging import Kriging, Prediction

# The scales tried, as multiples of the median absolute margin. The first changes next to nothing.
_SCALES = (1e3, 2.0, 0.3)
# Up to this many points a fit is cheap, and the last one is a poor guide: start each afresh.
_FEW_POINTS = 60
_GROWTH = 1.2  # beyond that, in the number of points from one fit to the next
_STEP = 0.1  # for slopes


class _Fit(NamedTuple):
    kriging: Kriging
    scale: Tensor
    axes: Tensor
    #: The log-likelihood of the margins, less a penalty if the axes were fitted.
    merit: float


class MarginSurrogate(Model):
    """Kriging on ``scale * asinh(g / scale)``, which has the sign and the roots of the margin.

    The likelihood chooses the scale: large for a tame margin, and small for one whose extreme
    values would swamp the rest. It also chooses the kernel's axes: the inputs' own, or those along
    which the margin varies most and least. Calling the module gives the predicted margin.
    """

    scale: Tensor
    #: Orthonormal columns, ``(dim, dim)``.
    axes: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.kriging = Kriging()
        self.declare("scale", "axes")
        self._fitted_size = 0

    def fit(self, u: Tensor, g: Tensor) -> Self:
        """Fit to margins ``(n,)`` at points ``(n, dim)``. A refit may only add the new points."""
        g = self._finite(u, g)
        if _FEW_POINTS < len(g) < _GROWTH * self._fitted_size:
            self.kriging.condition(u @ self.axes, _compressed(g, self.scale))
            return self
        if len(g) <= _FEW_POINTS or not self._fitted_size:
            start, axes = Kriging(), None
        else:
            start, axes = self.kriging, self.axes
        fits = [_fit(start, u, g, _typical(g) * multiple, axes) for multiple in _SCALES]
        best = max(fits, key=lambda fit: fit.merit)
        if u.shape[1] > 1:
            turned = _fit(Kriging(), u, g, best.scale, best.axes @ _slope_axes(best.kriging))
            best = max(best, turned, key=lambda fit: fit.merit)
        self.kriging, self.scale, self.axes = best[:3]
        self._fitted_size = len(g)
        return self

    def forward(self, u: Tensor) -> Tensor:
        compressed: Tensor = self.kriging(u @ self.axes)
        return (compressed / self.scale).sinh() * self.scale

    def predict(self, u: Tensor) -> Prediction:
        """The mean and standard deviation of the compressed margin."""
        return self.kriging.predict(u @ self.axes)

    def _finite(self, u: Tensor, g: Tensor) -> Tensor:
        """With each infinite margin as the others predict it, if that has the right sign."""
        finite = g.isfinite()
        if finite.all():
            return g
        guess = g.sign() * _typical(g)
        if finite.sum() > 1:
            predicted = copy.deepcopy(self).fit(u[finite], g[finite])(u)
            guess = predicted.where(predicted.isfinite() & (predicted.sign() == g.sign()), guess)
        return g.where(finite, guess)


def _fit(start: Kriging, u: Tensor, g: Tensor, scale: Tensor, axes: Tensor | None) -> _Fit:
    size, dim = u.shape
    own = torch.eye(dim, dtype=u.dtype, device=u.device)
    axes = own if axes is None else axes
    kriging = copy.deepcopy(start).fit(u @ axes, _compressed(g, scale))
    jacobian = -(g / scale).hypot(g.new_ones(())).log().sum()
    angles = 0 if axes.equal(own) else dim * (dim - 1) / 2
    penalty = angles * math.log(size) / 2  # Schwarz's criterion
    return _Fit(kriging, scale, axes, float(kriging.log_likelihood() + jacobian) - penalty)


def _slope_axes(kriging: Kriging) -> Tensor:
    """The principal axes of the mean's gradients at the evaluated points."""
    x = kriging.x
    steps = _STEP * torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    slopes = torch.stack([kriging(x + step) - kriging(x - step) for step in steps], 1)
    slopes = torch.nn.functional.normalize(slopes, dim=1, eps=1e-300)
    return torch.linalg.eigh(slopes.T @ slopes).eigenvectors  # type: ignore[no-any-return]


def _typical(g: Tensor) -> Tensor:
    sizes = g[g.isfinite() & (g != 0)].abs()
    return sizes.median() if len(sizes) else g.new_ones(())


def _compressed(g: Tensor, scale: Tensor) -> Tensor:
    return (g / scale).asinh() * scale
