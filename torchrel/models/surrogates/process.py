"""A Gaussian process that chooses its own trend and the scale of its values.

Its covariance is a Matern 5/2 kernel plus a linear kernel for each group of features. It models
``asinh((y - centre) / width)``, which runs from ``y`` itself to the logarithm of the distance from
a bound (Snelson, Rasmussen and Ghahramani, 2004). The likelihood sets all of these, so a product of
powers comes out linear.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrel.models.surrogates import kernel
from torchrel.numerics.tensors import indices, joined_columns, squared_norms

# Each trial of the hyperparameters costs the cube of the points, so both are limited.
_MOST_TRIALS = 40
_MOST_TUNED = 180
# The hyperparameters settle as points mount. They are tuned again after this much growth.
_RETUNE = 1.2
# A fit that took noise for signal would not come back by small steps. So a start with much noise is
# tried too, at this many points and whenever they have doubled since.
_FIRST_RESTART = 90
# The variances of the noise, of the remote points' extra noise, and of the Matern kernel.
_SMOOTH_START = (1e-5, 1e-4, 0.1)
_NOISY_START = (1e-2, 1e-4, 1e-3)
# The least variance keeps the Cholesky factor sound. One that was switched off has no slope by
# which to come back, so a tuning starts no lower than _REVIVED.
_VARIANCES = (1e-9, 30.0)
_REVIVED = 1e-7
_WIDTHS = (0.05, 40.0)
_LENGTHS = (0.2, 300.0)
# The prior of the length scales is lognormal: near this in all, and within a factor of e.
_USUAL_LENGTH = 5.0
# A resonance or a kink seldom lies along an axis, so two more directions are learnt. An entry of
# one has this standard deviation beforehand.
_RIDGES = 2
_RIDGE_STD = 0.1
# Centres and widths to start from: no warp, long tails on both sides, and logarithms either way.
_LOGARITHMS = ((2.5, 0.3), (7.0, 1.0))
_WARPS = ((0.0, 20.0), (0.0, 1.0), *_LOGARITHMS, *((-c, width) for c, width in _LOGARITHMS))
_LEAST_VARIANCE = 1e-30
_LARGEST_EXPONENT = 99.0
_HUGE = 1e100
_ROOT_5 = math.sqrt(5)


class Sites(NamedTuple):
    """Points as a process sees them: the Matern kernel's coordinates, and groups of features."""

    coordinates: Tensor
    groups: tuple[Tensor, ...]

    def rows(self, index: Any) -> "Sites":
        return Sites(self.coordinates[index], tuple(group[index] for group in self.groups))

    @property
    def shape(self) -> list[int]:
        return [part.shape[1] for part in (self.coordinates, *self.groups)]


class Covariance:
    """The prior covariance between any points and those of a ``design``.

    Args:
        variances: The Matern kernel's, and then each group's.
        metric: Maps the coordinates to those in which the Matern kernel has unit length scales.
    """

    def __init__(self, design: Sites, variances: Tensor, metric: Tensor) -> None:
        self._matern_variance = float(variances[0])
        self._metric = _ROOT_5 * metric
        self._scaled = design.coordinates @ self._metric
        features = torch.cat(design.groups, 1)
        self._centre = features.mean(0)
        pairs = zip(design.groups, variances[1:], strict=True)
        self._scales = torch.cat([variance.sqrt() / _size(group) for group, variance in pairs])
        self._features = (features - self._centre) * self._scales

    def __call__(self, sites: Sites) -> tuple[Tensor, Tensor]:
        """The covariances ``(m, n)`` with the design, and the points' own variances ``(m,)``."""
        features = (torch.cat(sites.groups, 1) - self._centre) * self._scales
        near = kernel.matern(kernel.distances(sites.coordinates @ self._metric, self._scaled))
        across = near.addmm_(features, self._features.T, beta=self._matern_variance)
        return across.add_(1), squared_norms(features) + self._matern_variance + 1


def _size(group: Tensor) -> Tensor:
    """What each feature is divided by, so that the group has a variance of 1 in all."""
    stds = group.std(0, correction=0)
    varies = stds > 1e-12 * group[0].abs()
    return stds.where(varies, 1.0) * math.sqrt(len(stds))


class Posterior(NamedTuple):
    """A process given its data, for ``k`` columns of values that share a covariance.

    Attributes:
        whitener: The inverse of the Cholesky factor of the data's covariance, noise included.
        coefficients: The data's values, times the inverse of that covariance.
    """

    covariance: Covariance
    whitener: Tensor
    coefficients: Tensor

    def __call__(self, sites: Sites, *, variances: bool = True) -> tuple[Tensor, Tensor]:
        """The means ``(m, k)`` and the variances ``(m,)``, which are the prior's if not wanted."""
        size = kernel.PAIRS_AT_ONCE // len(self.whitener)
        parts = []
        for start in range(0, len(sites.coordinates) or 1, size):
            across, own = self.covariance(sites.rows(slice(start, start + size)))
            if variances:
                own = (own - (across @ self.whitener.T).square_().sum(1)).clamp(min=0)
            parts.append((across @ self.coefficients, own))
        means, owns = joined_columns(parts)
        return means, owns


class WarpedProcess:
    """A process that has been fitted to columns of ``values`` ``(n, k)``, which share a covariance.

    Args:
        remoteness: How far out each point lies, ``(n,)``. A second noise grows with its cube.
        last: An earlier fit, whose hyperparameters are the start if its sites had the same shape.

    Attributes:
        misfit: Twice the negative log posterior for each value, when it was last tuned.
    """

    def __init__(
        self, sites: Sites, values: Tensor, remoteness: Tensor, last: "WarpedProcess | None" = None
    ) -> None:
        self._shape: list[int] = sites.shape
        if last is not None and last._shape != self._shape:
            last = None
        if last is None or len(values) > _RETUNE * last._tuning.size:
            start = None if last is None else last._tuning
            self._tuning: _Tuning = _tuned(sites, values, remoteness, start)
        else:
            self._tuning = last._tuning
        y = (values - self._tuning.median) / self._tuning.scale
        likelihood = _Likelihood(sites, y, remoteness)
        self._chosen = chosen = likelihood.unpacked(self._tuning.flat)
        whitener = kernel.whitener(likelihood.covariances(chosen)[0])
        whitened = whitener @ _warped(y, chosen.centre, chosen.width)
        covariance = Covariance(sites, chosen.variances, chosen.metric)
        self._posterior = Posterior(covariance, whitener, whitener.T @ whitened)
        self._amplitudes = whitened.square().mean(0).sqrt()
        self.misfit = self._tuning.loss + 2 * float(self._tuning.scale.log().mean())

    def __call__(self, sites: Sites, shifts: tuple[float, ...]) -> list[Tensor]:
        """The values ``(m, k)`` at each of some numbers of standard deviations from the mean."""
        means, variances = self._posterior(sites, variances=any(shifts))
        stds = (variances + self._chosen.noises[0]).sqrt()[:, None] * self._amplitudes
        return [self._unwarped(means + shift * stds) for shift in shifts]

    def _unwarped(self, warped: Tensor) -> Tensor:
        centre, width = self._chosen[:2]
        y = (
            centre
            + width
            * (warped - (centre / width).asinh())
            .clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
            .sinh()
        )
        return self._tuning.median + self._tuning.scale * y


def _warped(y: Tensor, centre: Tensor, width: Tensor) -> Tensor:
    return ((y - centre) / width).asinh() + (centre / width).asinh()


class _Hyperparameters(NamedTuple):
    """The warp, the variances of the two noises and of the kernels, and the Matern's metric."""

    centre: Tensor
    width: Tensor
    noises: Tensor
    variances: Tensor
    lengths: Tensor
    ridges: Tensor

    @property
    def metric(self) -> Tensor:
        return torch.cat([self.lengths.reciprocal().diag(), _RIDGE_STD * self.ridges], 1)


class _Tuning(NamedTuple):
    """Hyperparameters as the optimiser has them, and the values that they were tuned on.

    Attributes:
        size: The number of those values.
        restart_at: The size at which a noisy start is next tried.
    """

    flat: Tensor
    median: Tensor
    scale: Tensor
    size: int
    restart_at: int
    loss: float


def _tuned(sites: Sites, values: Tensor, remoteness: Tensor, last: _Tuning | None) -> _Tuning:
    size = len(values)
    median = values.median(0).values
    distances = (values - median).abs()
    # The upper quartile, since most values soon lie close to the limit state.
    scale = distances.quantile(0.75, 0)
    scale = scale.where(scale > 0, distances.amax(0))
    scale = scale.where(scale > 0, 1.0)
    some = torch.linspace(0, size - 1, min(size, _MOST_TUNED), device=values.device).round().long()
    likelihood = _Likelihood(sites.rows(some), (values[some] - median) / scale, remoteness[some])
    starts = [likelihood.start(_SMOOTH_START) if last is None else last.flat]
    restart_at = _FIRST_RESTART if last is None else last.restart_at
    if size >= restart_at:
        starts.append(likelihood.start(_NOISY_START))
        restart_at = 2 * size
    loss, flat = min(map(likelihood.maximised, starts), key=lambda found: found[0])
    return _Tuning(flat, median, scale, size, restart_at, loss)


class _Likelihood:
    """The posterior of the hyperparameters, given standardised values ``y``.

    The optimiser sees one flat vector, in the order of ``_Hyperparameters``. It holds the
    logarithms of all but the centre and the ridges.
    """

    def __init__(self, sites: Sites, y: Tensor, remoteness: Tensor) -> None:
        self._coordinates = sites.coordinates
        self._y = y.clamp(-_HUGE, _HUGE)
        self._remoteness = (remoteness / 2) ** 3
        groups = [(group - group.mean(0)) / _size(group) for group in sites.groups]
        self._grams = torch.stack([group @ group.T for group in groups])
        self._dim = sites.coordinates.shape[1]
        self._sizes = [1, 1, 2, 1 + len(groups), self._dim, _RIDGES * self._dim]

    def unpacked(self, flat: Tensor) -> _Hyperparameters:
        centre, width, noises, variances, lengths, ridges = flat.split(self._sizes)
        positive = (part.exp() for part in (width[0], noises, variances, lengths))
        return _Hyperparameters(centre[0], *positive, ridges.view(-1, _RIDGES))  # type: ignore[call-arg]

    def start(self, variances: tuple[float, ...]) -> Tensor:
        groups = [1 / len(self._grams)] * len(self._grams)
        positive = [_WARPS[0][1], *variances, *groups, *[_USUAL_LENGTH] * self._dim]
        return self._y.new_tensor([0, *map(math.log, positive), *[0] * self._sizes[-1]])

    def covariances(self, chosen: _Hyperparameters) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The data's covariance, its Matern correlation, and the points and distances of that."""
        scaled = self._coordinates @ (_ROOT_5 * chosen.metric)
        distances = kernel.distances(scaled, scaled)
        near = kernel.matern(distances)
        total = torch.tensordot(chosen.variances[1:], self._grams, 1).add_(1)
        total.addcmul_(near, chosen.variances[0])
        total.diagonal().add_(chosen.noises[0] + chosen.noises[1] * self._remoteness)
        return total, near, scaled, distances

    def maximised(self, start: Tensor) -> tuple[float, Tensor]:
        """The least loss that L-BFGS reaches from a start, and where."""
        from scipy import optimize

        start = start.clone()
        centre, width, noises, variances, lengths, ridges = start.split(self._sizes)
        whitener = kernel.whitener(self.covariances(self.unpacked(start))[0])
        warps = start.new_tensor([(float(centre), float(width.exp())), *_WARPS])
        best = min(warps, key=lambda warp: float(self._warp_loss(whitener, *warp)))
        centre.copy_(best[0])
        width.copy_(best[1].log())
        for logs in (noises, variances):
            logs.clamp_(min=math.log(_REVIVED))
        # A ridge of no length has no slope either.
        ridges += _RIDGE_STD * indices(ridges).square().sin() / 2
        far = _WIDTHS[1]
        ranges = [_WIDTHS, *[_VARIANCES] * (2 + len(variances)), *[_LENGTHS] * len(lengths)]
        logged = [(math.log(low), math.log(high)) for low, high in ranges]
        found = optimize.minimize(
            lambda flat: self._loss_and_gradient(self.unpacked(start.new_tensor(flat))),
            start.numpy(force=True),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-far, far), *logged, *[(-far, far)] * len(ridges)],
            options={"maxfun": _MOST_TRIALS, "maxls": 8, "ftol": 1e-4, "gtol": 1e-3},
        )
        return float(found.fun), start.new_tensor(found.x)

    def _warp_loss(self, whitener: Tensor, centre: Tensor, width: Tensor) -> Tensor:
        """The part of the loss that depends on the warp, at each column's best variance."""
        variances = (
            (whitener @ _warped(self._y, centre, width)).square().mean(0).clamp(min=_LEAST_VARIANCE)
        )
        return variances.log().mean() + ((self._y - centre).square() + width**2).log().mean()

    def _loss_and_gradient(self, chosen: _Hyperparameters) -> tuple[float, Any]:
        """Twice the negative log posterior for each value. Autograd would take twice as long."""
        n, k = self._y.shape
        centre, width = chosen[:2]
        total, near, scaled, distances = self.covariances(chosen)
        factor = kernel.cholesky(total)
        precision = torch.cholesky_inverse(factor)
        warped = _warped(self._y, centre, width)
        solved = torch.cholesky_solve(warped, factor)
        variances = (solved * warped).mean(0).clamp(min=_LEAST_VARIANCE)
        offsets = self._y - centre
        squares = offsets.square() + width**2
        loss = variances.log().mean() + squares.log().mean() + 2 * factor.diagonal().log().mean()

        pulls = solved / variances
        slopes = squares.rsqrt()
        at_median = (centre**2 + width**2).rsqrt()
        by_centre = (pulls * (at_median - slopes) - offsets / squares).sum()
        by_width = (width**2 / squares - pulls * (offsets * slopes + centre * at_median)).sum()
        # The slope in a covariance is the sum of these weights times that covariance's own slope.
        weights = precision.addmm_(pulls, solved.T, alpha=-1 / k)
        by_noise = torch.stack([weights.trace(), weights.diagonal() @ self._remoteness])
        by_matern = weights.flatten() @ near.flatten()
        by_kernel = torch.cat([by_matern[None], self._grams.flatten(1) @ weights.flatten()])
        by_scaled = chosen.variances[0] * kernel.by_coordinates(weights, scaled, distances)
        by_length = -(scaled * by_scaled).sum(0)[: self._dim]
        by_ridge = _ROOT_5 * _RIDGE_STD * self._coordinates.T @ by_scaled[:, self._dim :]

        logs = (chosen.lengths / _USUAL_LENGTH).log()
        apart = logs - logs.mean()
        prior = apart.square().sum() + logs.mean() ** 2 + chosen.ridges.square().sum()
        parts = [
            2 / k * torch.stack([by_centre, by_width]),
            by_noise * chosen.noises,
            by_kernel * chosen.variances,
            by_length + 2 * (apart + logs.mean() / self._dim),
            (by_ridge + 2 * chosen.ridges).flatten(),
        ]
        return float(loss + prior / n), (torch.cat(parts) / n).numpy(force=True)
