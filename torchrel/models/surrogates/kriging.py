"""Ordinary Kriging with an anisotropic Matern 5/2 kernel (Rasmussen and Williams 2006)."""

import math
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchrel import options
from torchrel.errors import InputError
from torchrel.models.base import Model
from torchrel.models.surrogates import kernel
from torchrel.numerics.special import LOG_2PI

# Length scales, as multiples of the range of the points along each axis.
_SHORTEST = 0.01
_LONGEST = 100.0
# Noise variances, as shares of the process's. The least is there to keep the Cholesky factor sound.
_LEAST_NUGGET = 1e-13
_FIRST_NUGGET = 1e-4
_MOST_NUGGET = 1.0
_ITERATIONS = 40


class Prediction(NamedTuple):
    mean: Tensor
    std: Tensor


class Kriging(Model):
    """A Gaussian process with an unknown constant mean, fitted by maximum likelihood.

    Points have shape ``(..., n, dim)`` and values ``(..., n)``. Leading axes hold independent
    models, which are fitted and evaluated together. Calling the module gives the mean alone.

    Source: Rasmussen and Williams (2006).

    Example::

        x = torch.rand(30, 2, dtype=torch.float64)
        mean, std = tr.Kriging().fit(x, x.sum(1).sin()).predict(x / 2)

    Args:
        noise: Whether to fit a noise term, for values that are rough or random. Without one the
            mean passes through every point.
    """

    x: Tensor
    y: Tensor
    length_scales: Tensor
    #: The noise's variance over the process's.
    nugget: Tensor
    trend: Tensor
    variance: Tensor
    coefficients: Tensor
    #: The inverse of the Cholesky factor of the points' correlations.
    whitener: Tensor

    def __init__(self, noise: bool = False) -> None:
        super().__init__()
        self.noise = options.flag("noise", noise)

    def fit(self, x: Tensor, y: Tensor) -> Self:
        """Fit the length scales and condition on the points. A refit starts from the last fit."""
        x, y = _checked(x, y)
        extent = x.amax(-2) - x.amin(-2)
        extent = extent.where(extent > 0, 1.0)
        if x.shape[-1] == 1 and not self.noise:
            self._scan(x, y, extent, 17)
        else:
            if self.length_scales.shape != extent.shape:
                self._scan(x, y, extent, 5)
            self._climb(x, y, extent)
        return self.condition(x, y)

    def condition(self, x: Tensor, y: Tensor) -> Self:
        """Condition on these points in place of the last, and keep the length scales."""
        self._check_points(x, self.length_scales)
        self.x, self.y = _checked(x, y)
        correlations = self._correlations(_scaled(self.x, self.x, self.length_scales))
        _, self.trend, self.variance, self.coefficients, _ = _solve(
            correlations, self.y, self.nugget
        )
        self.whitener = kernel.whitener(correlations, self.nugget)
        return self

    def forward(self, x: Tensor) -> Tensor:
        """The mean ``(..., m)`` at points ``(..., m, dim)``, at a cost linear in ``n``."""
        return torch.cat([self._mean(self._correlations(c)) for c in self._chunks(x)], -1)

    def predict(self, x: Tensor) -> Prediction:
        """The mean and standard deviation ``(..., m)``, without the noise."""
        chunks = self._chunks(x)
        ones = self.whitener.sum(-1, keepdim=True)
        means = []
        shares = []
        for chunk in chunks:
            correlations = self._correlations(chunk)
            white = correlations @ self.whitener.mT
            from_trend = (1 - white @ ones).square() / ones.square().sum(-2, keepdim=True)
            means.append(self._mean(correlations))
            shares.append(1 - torch.linalg.vecdot(white, white) + from_trend[..., 0])
        variance = torch.cat(shares, -1).clamp(min=0) * self.variance[..., None]
        return Prediction(torch.cat(means, -1), variance.sqrt())

    def leave_one_out(self) -> Prediction:
        """Each value as the other points predict it, noise included (Dubrule 1983)."""
        self._check_points(self.x, self.x)
        ones = self.whitener.sum(-1, keepdim=True)
        from_trend = (self.whitener.mT @ ones).square() / ones.square().sum(-2, keepdim=True)
        precision = (self.whitener.square().sum(-2) - from_trend[..., 0]).clamp(min=1e-300)
        std = (self.variance[..., None] / precision).sqrt()
        return Prediction(self.y - self.coefficients / precision, std)

    def log_likelihood(self) -> Tensor:
        """The log-density ``(...)`` of the values, at the fitted parameters."""
        self._check_points(self.x, self.x)
        spread = self.y.shape[-1] / 2 * (LOG_2PI + 1 + self.variance.log())
        return self.whitener.diagonal(dim1=-2, dim2=-1).log().sum(-1) - spread

    def _check_points(self, x: Tensor, fitted: Tensor) -> None:
        if fitted.numel() == 0:
            raise InputError("This Kriging model has not been fitted. Call fit(x, y) first.")
        if x.ndim < 2 or x.shape[-1] != fitted.shape[-1]:
            raise InputError(
                f"This Kriging model takes points of shape (..., n, {fitted.shape[-1]}), "
                f"not {tuple(x.shape)}."
            )

    def _chunks(self, x: Tensor) -> tuple[Tensor, ...]:
        self._check_points(x, self.x)
        z = _scaled(x.to(self.x.dtype), self.x, self.length_scales)
        return z.split(max(64, kernel.PAIRS_AT_ONCE // self.y.numel()), -2)  # type: ignore[no-any-return]

    def _correlations(self, z: Tensor) -> Tensor:
        return kernel.matern(kernel.distances(z, _scaled(self.x, self.x, self.length_scales)))

    def _mean(self, correlations: Tensor) -> Tensor:
        return (correlations @ self.coefficients[..., None])[..., 0] + self.trend[..., None]

    def _scan(self, x: Tensor, y: Tensor, extent: Tensor, steps: int) -> None:
        """Take the best of some length scales that are in proportion to the points' extent."""
        multiples = torch.logspace(-1.25, 1.25, steps, dtype=x.dtype, device=x.device)
        self.nugget = x.new_full(x.shape[:-2], _FIRST_NUGGET if self.noise else _LEAST_NUGGET)
        z = _scaled(x, x, extent)
        distances = kernel.distances(z, z)
        losses = [_solve(kernel.matern(distances / m), y, self.nugget).loss for m in multiples]
        self.length_scales = extent * multiples[torch.stack(losses).argmin(0)][..., None]

    def _climb(self, x: Tensor, y: Tensor, extent: Tensor) -> None:
        """Maximise the likelihood over the logarithms of the length scales and the nugget."""
        from scipy import optimize

        def pack(scales: Tensor, nugget: Tensor | float) -> Any:
            last = torch.as_tensor(nugget, dtype=x.dtype, device=x.device).expand(x.shape[:-2])
            return torch.cat([scales.to(x), last[..., None]], -1).log().flatten().numpy(force=True)

        def unpack(flat: Any) -> tuple[Tensor, Tensor]:
            values = x.new_tensor(flat).view(*x.shape[:-2], -1).exp()
            return values[..., :-1], values[..., -1]

        def objective(flat: Any) -> tuple[float, Any]:
            loss, gradient = _loss_and_gradient(x, y, *unpack(flat))
            return float(loss.sum()), gradient.flatten().numpy(force=True)

        low = pack(extent * _SHORTEST, _LEAST_NUGGET)
        high = pack(extent * _LONGEST, _MOST_NUGGET if self.noise else _LEAST_NUGGET)
        found = optimize.minimize(
            objective,
            pack(self.length_scales, self.nugget).clip(low, high),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(low, high),
            options={"maxfun": _ITERATIONS, "maxls": 6, "ftol": 1e-5, "gtol": 2e-3},
        )
        self.length_scales, self.nugget = unpack(found.x)


class _Solved(NamedTuple):
    factor: Tensor
    trend: Tensor
    variance: Tensor
    coefficients: Tensor
    #: Twice the negative log-likelihood of a point, less a constant and the values' scale.
    loss: Tensor


def _checked(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    if x.ndim < 2 or x.shape[:-1] != y.shape or x.numel() == 0:
        raise InputError(
            "Kriging takes points of shape (..., n, dim) and values of shape (..., n), not "
            f"{tuple(x.shape)} and {tuple(y.shape)}."
        )
    if not (x.isfinite().all() and y.isfinite().all()):
        raise InputError("Kriging takes finite points and values. Clip or drop the others.")
    return x.detach().double(), y.detach().double()


def _scaled(x: Tensor, design: Tensor, length_scales: Tensor) -> Tensor:
    """Coordinates in the kernel's units. Centring them saves digits in the distances."""
    return (x - design[..., :1, :]) * (math.sqrt(5) / length_scales[..., None, :])


def _solve(correlations: Tensor, y: Tensor, nugget: Tensor) -> _Solved:
    """The trend and variance of greatest likelihood, which have closed forms."""
    factor = kernel.cholesky(correlations, nugget)
    offset = y.mean(-1, keepdim=True)
    scale = (y - offset).abs().amax(-1, keepdim=True).clamp(min=1e-150)
    sides = torch.stack([torch.ones_like(y), (y - offset) / scale], -1)
    ones, white = torch.linalg.solve_triangular(factor, sides, upper=False).unbind(-1)
    trend = (ones * white).sum(-1, keepdim=True) / ones.square().sum(-1, keepdim=True)
    white = white - trend * ones
    variance = white.square().mean(-1).clamp(min=1e-30)
    coefficients = torch.linalg.solve_triangular(factor.mT, white[..., None], upper=True)[..., 0]
    loss = variance.log() + 2 * factor.diagonal(dim1=-2, dim2=-1).log().mean(-1)
    trend = (offset + scale * trend)[..., 0]
    variance = variance * scale[..., 0] ** 2
    return _Solved(factor, trend, variance.clamp(min=1e-300), scale * coefficients, loss)


def _loss_and_gradient(
    x: Tensor, y: Tensor, length_scales: Tensor, nugget: Tensor
) -> tuple[Tensor, Tensor]:
    """The loss, and its slopes in the log length scales and log nugget (their Eq. 5.9)."""
    z = _scaled(x, x, length_scales)
    r = kernel.distances(z, z)
    solved = _solve(kernel.matern(r), y, nugget)
    unit = solved.coefficients / solved.variance[..., None].sqrt()
    weights = torch.cholesky_inverse(solved.factor) - unit[..., :, None] * unit[..., None, :]
    by_nugget = weights.diagonal(dim1=-2, dim2=-1).sum(-1) * nugget
    by_scale = -(z * kernel.by_coordinates(weights, z, r)).sum(-2)
    return solved.loss, torch.cat([by_scale, by_nugget[..., None]], -1) / y.shape[-1]
