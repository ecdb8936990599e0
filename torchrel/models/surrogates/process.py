"""A Gaussian process that chooses its own trend and the scale of its values (Snelson et al. 2004).

Its covariance is a sum of linear kernels, one for each group of features, and a Matern 5/2 kernel.
It models ``asinh((y - centre) / width)``, which runs from ``y`` itself to the logarithm of its
distance from a bound. The likelihood sets all of these, so a product of powers comes out linear.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrel.models.surrogates import kernel

_STRIP = 80
_ITERATIONS = 45
_MOST_TUNED = 220  # points enough to settle the parameters, whose every trial costs their cube
# Variances, as shares of each other's. The least keeps the Cholesky factor sound.
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-9, 30.0
# The prior of the log length scales: near 5 in all, and each within a factor of 3 of the others.
_USUAL_LENGTH, _LENGTH_DOUBT = 5.0, 1.1
# A resonance or a kink seldom lies along an axis, so two more directions are learnt. An entry of
# one has this standard deviation beforehand, and this unit in the optimiser.
_RIDGES, _RIDGE_DOUBT = 2, 0.1
# The variances of the noise and of the Matern kernel, to start from.
_SMOOTH_START, _NOISY_START = (1e-5, 0.1), (1e-2, 1e-3)
# Centres and widths to start from: no warp, logarithms either way, and long tails on both sides.
_WARPS = ((0.0, 20.0), (0.0, 1.0), (2.5, 0.3), (-2.5, 0.3), (7.0, 1.0), (-7.0, 1.0))


class Sites(NamedTuple):
    """Points as a process sees them: the Matern kernel's coordinates, and groups of features."""

    coordinates: Tensor
    groups: tuple[Tensor, ...]

    def rows(self, index: Any) -> "Sites":
        return Sites(self.coordinates[index], tuple(group[index] for group in self.groups))


class Covariance:
    """The prior covariance between any points and a design's.

    Attributes:
        variances: The Matern kernel's, and then each group's.
        ridges: Directions ``(dim, k)`` off the axes along which the values change faster.
    """

    def __init__(self, design: Sites) -> None:
        self._centres = [group.mean(0) for group in design.groups]
        spreads = [group.std(0, correction=0) for group in design.groups]
        self._scales = [s.where(s > 0, 1.0) * len(s) ** 0.5 for s in spreads]
        self.coordinates, self.groups = design.coordinates, self._standardised(design)
        self.variances = self.coordinates.new_ones(1 + len(self.groups))
        self.lengths = self.coordinates.new_ones(self.coordinates.shape[1])
        self.ridges = self.coordinates.new_empty(len(self.lengths), 0)

    def __call__(self, sites: Sites) -> tuple[Tensor, Tensor]:
        """The covariances ``(m, n)`` with the design, and the points' own variances ``(m,)``."""
        features, design = self._features(self._standardised(sites)), self._features(self.groups)
        near = kernel.matern(self.distances(sites.coordinates))
        across = torch.addmm(near, features, design.T, beta=float(self.variances[0]))
        return across, features.square().sum(1) + self.variances[0]

    def distances(self, coordinates: Tensor) -> Tensor:
        return kernel.distances(self.scaled(coordinates), self.scaled(self.coordinates))

    def scaled(self, coordinates: Tensor) -> Tensor:
        return math.sqrt(5) * torch.cat([coordinates / self.lengths, coordinates @ self.ridges], 1)

    def _standardised(self, sites: Sites) -> list[Tensor]:
        parts = zip(sites.groups, self._centres, self._scales, strict=True)
        return [(group - centre) / scale for group, centre, scale in parts]

    def _features(self, groups: list[Tensor]) -> Tensor:
        scaled = [g * v.sqrt() for g, v in zip(groups, self.variances[1:], strict=True)]
        return torch.cat([torch.ones_like(groups[0][:, :1]), *scaled], 1)


@dataclass(frozen=True)
class Posterior:
    """A process given its data, for ``k`` columns of values that share a covariance."""

    covariance: Covariance
    #: The inverse of the Cholesky factor of the data's covariance, noise included.
    whitener: Tensor
    coefficients: Tensor

    def __call__(self, sites: Sites) -> tuple[Tensor, Tensor]:
        """The means ``(m, k)`` and the variances ``(m,)``."""
        size, means, variances = max(64, kernel.PAIRS_AT_ONCE // len(self.whitener)), [], []
        for start in range(0, len(sites.coordinates) or 1, size):
            across, own = self.covariance(sites.rows(slice(start, start + size)))
            means.append(across @ self.coefficients)
            variances.append((own - self._explained(across)).clamp(min=0))
        return torch.cat(means), torch.cat(variances)

    def _explained(self, across: Tensor) -> Tensor:
        """The whitener is triangular, so taking it in strips saves nearly half of the work."""
        total = across.new_zeros(len(across))
        for end in range(len(self.whitener), 0, -_STRIP):
            strip = self.whitener[max(0, end - _STRIP) : end, :end]
            total += (across[:, :end] @ strip.T).square_().sum(1)
        return total


class WarpedProcess:
    """Fits columns of values ``(n, k)`` that share a covariance. A refit starts from the last.

    Attributes:
        misfit: Twice the negative log posterior of a value, at the last tuning.
    """

    def __init__(self, *, noisy: bool = False) -> None:
        self._starts = _NOISY_START if noisy else _SMOOTH_START
        self._parameters: Tensor | None = None
        self._restarted_at, self._misses, self.misfit = 0, 0.0, math.inf

    def fit(self, sites: Sites, values: Tensor, remoteness: Tensor, *, tune: bool = True) -> None:
        """``remoteness`` ``(n,)`` scales a second noise, so that far points may count for less."""
        if tune or self._parameters is None:
            self._median = values.median(0).values
            sizes = (values - self._median).abs()
            # The upper quartile, since most values soon lie close to the limit state.
            quartile, largest = sizes.quantile(0.75, 0), sizes.amax(0)
            self._scale = quartile.where(quartile > 0, largest.where(largest > 0, 1.0))
            count = min(len(values), _MOST_TUNED)
            some = torch.linspace(0, len(values) - 1, count, device=values.device).round().long()
            self._take(sites.rows(some), values[some], remoteness[some])
            last = self._parameters
            starts = [self._first_parameters(values, *self._starts) if last is None else last]
            # A fit that took noise for signal would not come back from there by small steps.
            if last is not None and len(values) > 1.7 * self._restarted_at and self._misses > 0.03:
                starts.append(self._first_parameters(values, *_NOISY_START))
                self._restarted_at = len(values)
            loss, self._parameters = min(map(self._tuned, starts), key=lambda fit: fit[0])
            self.misfit = loss + 2 * float(self._scale.log().mean())
        self._take(sites, values, remoteness)
        white = kernel.whitener(self._covariances(self._parameters)[0])
        warped = white @ self._warp(self._parameters)[0]
        self._posterior = Posterior(self._covariance, white, white.T @ warped)
        self._amplitudes = warped.square().mean(0).sqrt()
        self._noise = self._parameters[2].exp()
        self._misses = float(((self.held_out() - values).abs().mean(0) / self._scale).max())

    def predict(self, sites: Sites) -> tuple[Tensor, Tensor]:
        """The means and standard deviations ``(m, k)`` of the warped values, noise included."""
        means, variances = self._posterior(sites)
        return means, (variances + self._noise).sqrt()[:, None] * self._amplitudes

    def unwarp(self, warped: Tensor) -> Tensor:
        assert self._parameters is not None
        centre, width = self._parameters[0], self._parameters[1].exp()
        origin = (-centre / width).asinh()
        return self._median + self._scale * (
            centre + width * (warped + origin).clamp(-99, 99).sinh()
        )

    def held_out(self) -> Tensor:
        """Each value as the other points predict it."""
        assert self._parameters is not None
        precisions = self._posterior.whitener.square().sum(0)[:, None]
        warped = self._warp(self._parameters)[0]
        return self.unwarp(warped - self._posterior.coefficients / precisions)

    def _take(self, sites: Sites, values: Tensor, remoteness: Tensor) -> None:
        self._covariance, self._remoteness = Covariance(sites), remoteness
        self._grams = [group @ group.T for group in self._covariance.groups]
        self._y = ((values - self._median) / self._scale).clamp(-1e100, 1e100)

    # The parameters are the warp's centre, and then logarithms: of its width, the two noises, the
    # kernels' variances and the length scales. The ridges come last.

    def _first_parameters(self, like: Tensor, noise: float, bends: float) -> Tensor:
        variances, lengths = [0.3] * len(self._grams), len(self._covariance.lengths)
        logged = like.new_tensor([20, noise, 1e-4, bends, *variances, *[_USUAL_LENGTH] * lengths])
        return torch.cat([like.new_zeros(1), logged.log(), like.new_zeros(_RIDGES * lengths)])

    def _warp(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """The warped values, which are 0 at the median, and the squared inverse of their slope."""
        centre, width = parameters[0], parameters[1].exp()
        warped = ((self._y - centre) / width).asinh() - (-centre / width).asinh()
        return warped, (self._y - centre).square() + width**2

    def _covariances(self, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The data's covariance, its Matern correlation, and the distances of that."""
        covariance, values = self._covariance, parameters.exp()
        dim, first = len(covariance.lengths), 5 + len(self._grams)
        covariance.variances, covariance.lengths = values[4:first], values[first : first + dim]
        covariance.ridges = _RIDGE_DOUBT * parameters[first + dim :].view(dim, _RIDGES)
        distances = covariance.distances(covariance.coordinates)
        near = kernel.matern(distances)
        total = near * covariance.variances[0] + 1
        for gram, variance in zip(self._grams, covariance.variances[1:].tolist(), strict=True):
            total.add_(gram, alpha=variance)
        total.diagonal().add_(values[2] + values[3] * self._remoteness)
        return total, near, distances

    def _tuned(self, start: Tensor) -> tuple[float, Tensor]:
        from scipy import optimize

        def objective(flat: Any) -> tuple[float, Any]:
            loss, gradient = self._loss_and_gradient(start.new_tensor(flat))
            return float(loss), gradient.numpy(force=True)

        white, start = kernel.whitener(self._covariances(start)[0]), start.clone()
        warps = [start[:2].clone(), *(start.new_tensor([c, math.log(w)]) for c, w in _WARPS)]
        start[:2] = min(warps, key=lambda warp: self._misfit_of(warp, white))
        # A variance that the last fit switched off has no slope by which to come back.
        kernels = slice(2, 5 + len(self._grams))
        start[kernels] = start[kernels].clamp(min=math.log(_LEAST_VARIANCE * 100))
        variances = [(math.log(_LEAST_VARIANCE), math.log(_MOST_VARIANCE))] * (kernels.stop - 2)
        lengths = [(math.log(0.2), math.log(300))] * len(self._covariance.lengths)
        bounds = [(-40, 40), (math.log(0.05), math.log(40)), *variances, *lengths]
        # Nor has a ridge of no length.
        ridges = start[len(bounds) :]
        ridges += 0.05 * torch.arange(len(ridges), device=start.device).square().sin()
        bounds += [(-30, 30)] * len(ridges)
        found = optimize.minimize(
            objective,
            start.numpy(force=True),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxfun": _ITERATIONS, "maxls": 8, "ftol": 1e-4, "gtol": 1e-3},
        )
        return float(found.fun), start.new_tensor(found.x)

    def _misfit_of(self, warp: Tensor, white: Tensor) -> float:
        warped, squares = self._warp(warp)
        return float(_misfit((white @ warped).square().mean(0).clamp(min=1e-30), squares))

    def _loss_and_gradient(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """Twice the negative log posterior of a value, and its slopes."""
        (n, k), values, covariance = self._y.shape, parameters.exp(), self._covariance
        total, near, distances = self._covariances(parameters)
        factor, (warped, squares) = kernel.cholesky(total), self._warp(parameters)
        precision, pulls = torch.cholesky_inverse(factor), torch.cholesky_solve(warped, factor)
        variances = (pulls * warped).mean(0).clamp(min=1e-30)
        loss = _misfit(variances, squares) + 2 * factor.diagonal().log().mean()

        weights = torch.addmm(precision, pulls / variances, pulls.T, alpha=-1 / k)
        centre, width, offsets = parameters[0], values[1], self._y - parameters[0]
        slopes, at_median = squares.rsqrt(), (centre**2 + width**2).rsqrt()
        pulls = pulls / variances
        by_warp = [
            (pulls * (at_median - slopes) - offsets / squares).sum(),
            (width**2 / squares - pulls * (offsets * slopes + centre * at_median)).sum(),
        ]
        by_noise = [weights.trace(), weights.diagonal() @ self._remoteness]
        by_kernel = [weights.flatten() @ part.flatten() for part in (near, *self._grams)]
        by_variance = torch.stack(by_noise + by_kernel) * values[2 : 5 + len(self._grams)]
        z, dim = covariance.scaled(covariance.coordinates), len(covariance.lengths)
        by_z = covariance.variances[0] * kernel.by_coordinates(weights, z, distances)
        by_length = -(z * by_z).sum(0)[:dim]
        ridges = covariance.ridges / _RIDGE_DOUBT
        by_ridge = math.sqrt(5) * _RIDGE_DOUBT * covariance.coordinates.T @ by_z[:, dim:]

        logs = covariance.lengths.log() - math.log(_USUAL_LENGTH)
        apart, mean = logs - logs.mean(), logs.mean()
        prior = (apart.square().sum() + mean**2) / _LENGTH_DOUBT**2 + ridges.square().sum()
        by_length += 2 * (apart + mean / dim) / _LENGTH_DOUBT**2
        parts = [2 / k * torch.stack(by_warp), by_variance, by_length, by_ridge + 2 * ridges]
        return loss + prior / n, torch.cat([part.flatten() for part in parts]) / n


def _misfit(variances: Tensor, squares: Tensor) -> Tensor:
    """The part of the loss that depends on the warp, with each column's variance at its best."""
    return variances.log().mean() + squares.log().mean()
