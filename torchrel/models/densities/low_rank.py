"""A mixture of normal densities that differ from a round one in only a few directions."""

from typing import Self

import torch
from torch import Generator, Tensor
from torch.linalg import vecdot
from torch.nn.functional import normalize, pad

from torchrel.models.base import own_generator
from torchrel.models.densities.mixture import EMMixture
from torchrel.numerics import draws
from torchrel.numerics.special import LOG_2PI
from torchrel.numerics.tensors import joined_columns, squared_norms
from torchrel.numerics.threads import side_by_side

_MOST_AXES = 8
_TWIN_SHARE = 0.25
_TWIN_WIDENING = 1.25
_NARROW = 0.5
_LEAST_VARIANCE = 1e-12
# A spread cannot be judged from fewer points than this, so it stays at the inputs' own.
_FEWEST_POINTS = 3
# A point with less than this part of a component's largest share is left out of its covariance.
_NEGLIGIBLE = 1e-3
# The density is taken in pieces that fit in a processor's cache. A GPU wants larger ones.
_NUMBERS_AT_ONCE = {"cpu": 200_000, "cuda": 50_000_000}
_LEAST_PIECE = 256


class LowRankMixture(EMMixture):
    """A mixture of normals, each of which is round but for up to eight axes.

    A component has a mean ``m``, orthonormal axes ``a_j`` with standard deviations ``s_j``, and one
    standard deviation ``s`` in all other directions, as in Tipping and Bishop (1999)::

        covariance = s**2 I + sum_j (s_j**2 - s**2) a_j a_j^T

    Its cost grows only linearly with the dimension. A fit to a failure region is narrower than the
    region's tail, which would leave importance weights unbounded. So a quarter of each component is
    a twin that is wider along the axes.

    Example::

        density = tr.LowRankMixture(components=2).fit(result.samples.u)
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

    @classmethod
    def at(cls, means: Tensor) -> Self:
        """Unit normals of equal weight on these means."""
        ones = means.new_ones(len(means))
        return cls._of(ones, means, torch.zeros_like(means[:, None]), ones[:, None].clone(), ones)

    @classmethod
    def joined(cls, mixtures: "list[LowRankMixture]", shares: list[float] | None = None) -> Self:
        """All the components of some mixtures, which get equal shares unless some are given."""
        rank = max(mixture.stds.shape[1] for mixture in mixtures)
        parts = []
        for m, share in zip(mixtures, shares or [1.0] * len(mixtures), strict=True):
            stds = torch.cat([m.stds, m.spreads[:, None].expand(-1, rank - m.stds.shape[1])], 1)
            parts.append((share * m.weights, m.means, _padded(m.axes, rank), stds, m.spreads))
        return cls._of(*joined_columns(parts))

    def select(self, rows: Tensor) -> Self:
        """The mixture of some of its components."""
        columns = (self.weights, self.means, self.axes, self.stds, self.spreads)
        return self._of(*(column[rows] for column in columns))

    def with_unit_spread(self) -> Self:
        """The same components, with a standard deviation of 1 away from their axes."""
        stds = self.stds.where(self.axes.any(2), 1.0)
        return self._of(self.weights, self.means, self.axes, stds, torch.ones_like(self.spreads))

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

    def maximise(self, x: Tensor, shares: Tensor, prior: Self | None = None) -> None:
        """Each component takes the principal axes that its points can tell from chance.

        With too few points for a covariance, its one axis is the direction of its mean, which is
        about the normal of the limit state.

        Args:
            prior: An earlier fit of the same components, to other points. Its means and its narrow
                axes are kept, unless these points are enough to improve on them.
        """
        dim = x.shape[1]
        sizes = 1 / shares.square().sum(0)
        means = shares.T @ x
        bessel = sizes / (sizes - 1).clamp(min=1)
        total = bessel * (vecdot(x, x) @ shares - squared_norms(means))

        rank = min(dim, _MOST_AXES)
        self.axes = means.new_zeros(len(means), rank, dim)
        variances = means.new_zeros(len(means), rank)
        if prior is not None:
            narrow = (prior.stds < _NARROW * prior.spreads[:, None]).any(1)
            self.axes[narrow] = _padded(prior.axes[narrow], rank)
        rich = sizes > 2 * dim + _FEWEST_POINTS
        if rich.any():
            covariances = _covariances(x, shares[:, rich], means[rich])
            self.axes[rich], variances[rich] = _principal_axes(covariances, sizes[rich])
        self.means = means if prior is None else _shrunk(means, self.axes, prior, sizes)
        plain = ~self.axes.any(2).any(1)
        self.axes[plain, 0] = normalize(self.means[plain])
        poor, slots = (self.axes.any(2) & (plain | ~rich)[:, None]).nonzero().T
        axes = self.axes[poor, slots]
        along = axes @ x.T - vecdot(axes, means[poor])[:, None]
        variances[poor, slots] = bessel[poor] * vecdot(along.square(), shares.T[poor])

        used = self.axes.any(2) & (sizes[:, None] >= _FEWEST_POINTS)
        others = dim - used.sum(1)
        rest = (total - (variances * used).sum(1)) / others.clamp(min=1)
        rest = rest.where((others > 0) & (sizes >= _FEWEST_POINTS), 1.0)
        self.spreads = rest.clamp(min=_LEAST_VARIANCE).sqrt()
        stds = variances.clamp(min=_LEAST_VARIANCE).sqrt().where(used, self.spreads[:, None])
        needed = used.any(0)
        needed[0] = True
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

        def of_piece(piece: Tensor) -> Tensor:
            along = torch.addmm(offsets, axes, piece.T).square().view(count, rank, len(piece))
            core, twin = torch.baddbmm(levels, slopes, along).unbind(1)
            round_part = torch.addmm(constants, precisions * self.means, piece.T)
            round_part = round_part - precisions / 2 * vecdot(piece, piece)
            return torch.add(round_part, core.logaddexp(twin))

        size = _NUMBERS_AT_ONCE.get(x.device.type, len(x)) // (count * rank + self.dim)
        return torch.cat(side_by_side(of_piece, x.split(max(size, _LEAST_PIECE))), 1).T

    def sample(self, n: int, generator: Generator | None = None) -> Tensor:
        """Draws in random order. Each component gives its share of them, to within one."""
        generator = own_generator(generator, self.weights)
        components = draws.resample(generator, self.weights, n)
        return self.sample_components(components, generator)[draws.permutation(generator, n)]

    def sample_components(self, components: Tensor, generator: Generator) -> Tensor:
        twins = draws.uniform(generator, len(components), 1) < _TWIN_SHARE
        stds = self._twin_stds()[components].where(twins, self.stds[components])
        stretches = stds - self.spreads[components, None]
        x = draws.normal(generator, len(components), self.dim)
        # It is quickest if each component's rows are consecutive.
        owners, counts = (t.tolist() for t in components.unique_consecutive(return_counts=True))
        spreads = self.spreads.tolist()
        for k, z, stretch in zip(owners, x.split(counts), stretches.split(counts), strict=True):
            along = z @ self.axes[k].T
            z.addmm_(stretch * along, self.axes[k], beta=spreads[k]).add_(self.means[k])
        return x

    def _twin_stds(self) -> Tensor:
        """A narrow axis is widened halfway to the inputs' own spread, on a logarithmic scale."""
        widened = _TWIN_WIDENING * self.stds.maximum(self.stds.sqrt())
        return widened.where(self.axes.any(2), self.stds)


def _padded(axes: Tensor, rank: int) -> Tensor:
    return pad(axes, (0, 0, 0, rank - axes.shape[1]))


def _shrunk(means: Tensor, axes: Tensor, prior: LowRankMixture, sizes: Tensor) -> Tensor:
    """New means, drawn back to the old by as much as noise explains (James and Stein, 1961).

    Noise in a mean multiplies the weights' variance by ``exp(dim / size)``, so in many dimensions
    an exact design point must not be traded for a sample's mean. A mean's length is always updated,
    and so is its place along its axes, where the failure region may be very thin.
    """
    direction = normalize(prior.means)
    across = means - direction * vecdot(means, direction)[:, None]
    across = across - (axes.mT @ (axes @ across[:, :, None]))[:, :, 0]
    noise = max(prior.dim - 3, 0) * prior.spreads.square() / sizes
    explained = noise / squared_norms(across).clamp(min=_LEAST_VARIANCE)
    return means.sub(explained.clamp(max=1)[:, None] * across)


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
