"""A mixture of normal densities that differ from a round one in only a few directions."""

from typing import Self

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize, pad

from torchrel.models.densities.mixture import EMMixture
from torchrel.numerics import draws
from torchrel.numerics.special import LOG_2PI

_MOST_AXES = 8
_TWIN_SHARE = 0.25
_TWIN_WIDENING = 1.25
_LEAST_VARIANCE = 1e-12
# A spread cannot be judged from fewer points than this, so it stays at the inputs' own.
_FEWEST_POINTS = 3
# A point with less than this part of a component's largest share is left out of its covariance.
_NEGLIGIBLE = 1e-3
# The density is taken in pieces that fit in a processor's cache. A GPU wants larger ones.
_NUMBERS_AT_ONCE = {"cpu": 200_000, "cuda": 50_000_000}


class LowRankMixture(EMMixture):
    """A mixture of normals, each of which is round but for up to eight axes.

    A component has a mean ``m``, orthonormal axes ``a_j`` with standard deviations ``s_j``, and one
    standard deviation ``s`` in all other directions, as in Tipping and Bishop (1999)::

        covariance = s**2 I + sum_j (s_j**2 - s**2) a_j a_j^T

    Its cost grows only linearly with the dimension. A fit to a failure region is narrower than the
    region's tail, which would leave importance weights unbounded. So a quarter of each component is
    a twin that is wider along the axes.

    Example::

        density = tr.LowRankMixture(components=2).fit(failures)
        density.log_prob(density.sample(1000))

    Attributes:
        means: ``(components, dim)``.
        axes: ``(components, axes, dim)``. An axis that a component does not use is all zeros.
        stds: The standard deviation along each axis, ``(components, axes)``.
        spreads: The standard deviation in all other directions, ``(components,)``.
    """

    means: Tensor
    axes: Tensor
    stds: Tensor
    spreads: Tensor

    def __init__(self, components: int = 1) -> None:
        super().__init__(components)
        self.declare("means", "axes", "stds", "spreads")

    @classmethod
    def at(cls, means: Tensor) -> Self:
        """Unit normals of equal weight on these means."""
        ones = torch.ones_like(means[:, 0])
        return cls._of(ones, means, means[:, None][:, :0], means[:, :0], ones)

    @classmethod
    def joined(cls, mixtures: "list[LowRankMixture]") -> Self:
        """All the components of some mixtures, which get equal weights in all."""
        rank = max(mixture.stds.shape[1] for mixture in mixtures)
        parts = []
        for m in mixtures:
            lacking = rank - m.stds.shape[1]
            axes = pad(m.axes, (0, 0, 0, lacking))
            stds = torch.cat([m.stds, m.spreads[:, None].expand(-1, lacking)], 1)
            parts.append((m.weights, m.means, axes, stds, m.spreads))
        return cls._of(*(torch.cat(column) for column in zip(*parts, strict=True)))

    def select(self, rows: Tensor) -> Self:
        """The mixture of some of its components."""
        columns = (self.weights, self.means, self.axes, self.stds, self.spreads)
        return self._of(*(column[rows] for column in columns))

    @classmethod
    def _of(
        cls, weights: Tensor, means: Tensor, axes: Tensor, stds: Tensor, spreads: Tensor
    ) -> Self:
        mixture = cls(len(weights))
        mixture.weights = weights / weights.sum()
        mixture.means = means
        mixture.axes = axes
        mixture.stds = stds
        mixture.spreads = spreads
        return mixture

    @property
    def dim(self) -> int:
        return self.means.shape[1]

    def maximise(self, x: Tensor, shares: Tensor) -> None:
        """Each component takes the principal axes that its points can tell from chance.

        With too few points for a covariance, its one axis is the direction of its mean, which is
        about the normal of the limit state.
        """
        dim = x.shape[1]
        sizes = 1 / shares.square().sum(0)
        self.means = shares.T @ x
        squares = self.means.square().sum(1)
        bessel = sizes / (sizes - 1).clamp(min=1)
        total = bessel * (torch.linalg.vecdot(x, x) @ shares - squares)

        directions = normalize(self.means, dim=1)
        self.axes = pad(directions[:, None], (0, 0, 0, min(dim, _MOST_AXES) - 1))
        variances = torch.zeros_like(self.axes[:, :, 0])
        variances[:, 0] = bessel * ((shares * (x @ directions.T).square()).sum(0) - squares)
        rich = (sizes > 2 * dim + _FEWEST_POINTS).nonzero()[:, 0]
        if len(rich):
            covariances = _covariances(x, shares[:, rich], self.means[rich])
            self.axes[rich], variances[rich] = _principal_axes(covariances, sizes[rich])

        used = self.axes.any(2) & (sizes[:, None] >= _FEWEST_POINTS)
        others = dim - used.sum(1)
        rest = (total - (variances * used).sum(1)) / others.clamp(min=1)
        rest = rest.where((others > 0) & (sizes >= _FEWEST_POINTS), 1.0)
        self.spreads = rest.clamp(min=_LEAST_VARIANCE).sqrt()
        stds = variances.clamp(min=_LEAST_VARIANCE).sqrt().where(used, self.spreads[:, None])
        needed = used.any(0)
        self.stds = stds[:, needed]
        self.axes = (self.axes * used[:, :, None])[:, needed]

    def component_log_probs(self, x: Tensor) -> Tensor:
        count, rank = self.stds.shape
        stds = torch.stack([self.stds, self._twin_stds()], 1)
        precisions = self.spreads[:, None] ** -2
        # The log-density is linear in the squared distances along each axis, and in all directions.
        slopes = (precisions[:, None] - stds**-2) / 2
        shares = x.new_tensor([1 - _TWIN_SHARE, _TWIN_SHARE])
        levels = (shares.log() - (stds / self.spreads[:, None, None]).log().sum(2))[:, :, None]
        constants = self.dim * (self.spreads[:, None].log() + LOG_2PI / 2)
        constants = -constants - precisions * self.means.square().sum(1, keepdim=True) / 2
        axes = self.axes.flatten(0, 1)
        offsets = -(self.axes @ self.means[:, :, None]).flatten(0, 1)

        pieces = []
        size = _NUMBERS_AT_ONCE.get(x.device.type, len(x)) // (count * max(rank, 1))
        for piece in x.split(max(size, 256)):
            along = torch.addmm(offsets, axes, piece.T).square().view(count, rank, len(piece))
            core, twin = torch.baddbmm(levels, slopes, along).unbind(1)
            round_part = torch.addmm(constants, precisions * self.means, piece.T)
            round_part = round_part - precisions / 2 * torch.linalg.vecdot(piece, piece)
            pieces.append(round_part + core.logaddexp(twin))
        return torch.cat(pieces, 1).T

    def sample_components(self, components: Tensor, generator: Generator) -> Tensor:
        n = len(components)
        twins = draws.uniform(generator, n, 1) < _TWIN_SHARE
        stds = self._twin_stds()[components].where(twins, self.stds[components])
        x = draws.normal(generator, n, self.dim).mul_(self.spreads[components, None])
        stretches = stds / self.spreads[components, None] - 1
        for axes, stretch in zip(self.axes.unbind(1), stretches.T, strict=True):
            axis = axes[0].expand_as(x) if len(axes) == 1 else axes[components]
            x.addcmul_(axis, (stretch * torch.linalg.vecdot(x, axis))[:, None])
        return x.add_(self.means[components])

    def _twin_stds(self) -> Tensor:
        """A narrow axis is widened halfway to the inputs' own spread, on a logarithmic scale."""
        widened = _TWIN_WIDENING * self.stds.maximum(self.stds.sqrt())
        return widened.where(self.axes.any(2), self.stds)


def _covariances(x: Tensor, shares: Tensor, means: Tensor) -> Tensor:
    """Each component's covariance, from only the points that have a share in it."""
    members = _NEGLIGIBLE * shares.amax(0)[:, None] < shares.T
    owners, rows = members.nonzero().T
    counts = members.sum(1).tolist()
    groups = zip(rows.split(counts), shares[rows, owners].sqrt().split(counts), means, strict=True)
    scaled = ((x[own] - mean) * roots[:, None] for own, roots, mean in groups)
    return torch.stack([part.T @ part for part in scaled])


def _principal_axes(covariances: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """The axes whose variances differ most from the median one, and those variances.

    From ``n`` points in ``d`` dimensions, chance alone spreads equal variances by the factors
    ``(1 +- sqrt(d / n))**2`` (Marchenko and Pastur, 1967). An axis within them is set to zero.
    """
    dim = covariances.shape[1]
    variances, vectors = torch.linalg.eigh(covariances)
    variances = variances.clamp(min=_LEAST_VARIANCE)
    ratios = (variances / variances[:, dim // 2, None]).sqrt()
    chance = (dim / sizes[:, None]).sqrt()
    departures, order = (ratios - 1).abs().topk(min(dim, _MOST_AXES))
    axes = vectors.mT.take_along_dim(order[:, :, None], 1)
    if dim > _MOST_AXES:
        axes = axes * (departures > _TWIN_WIDENING * chance)[:, :, None]
    # A small variance reads low along an axis that was chosen from the same points.
    corrected = variances / (1 - chance.square()).square()
    return axes, corrected.where(ratios <= 1, variances).gather(1, order)
