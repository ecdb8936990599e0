"""Fits an importance density, mode by mode, to where failure is likely. It costs no calls."""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize, one_hot

from torchrel.models.densities.base import Density
from torchrel.models.densities.local import Bumps, Ellipsoids
from torchrel.models.densities.mixture import Blend, ShiftedNormals
from torchrel.models.densities.subspace import Subspace, SubspaceDensity
from torchrel.models.densities.tabulated import Tabulated
from torchrel.niching.leads import Band
from torchrel.numerics import draws
from torchrel.numerics.clusters import compact, group_means, k_means, nearest
from torchrel.numerics.special import log_ndtr, normal_log_prob

_WALKERS, _STEPS, _STARTS = 128, 18, 800
# A density is adapted until one sample's relative variance is about this, or for so many trials.
_TRIAL_SIZE, _FAIR_VARIANCE, _MOST_TRIALS = 1200, 10.0, 6
# A density's cost grows with its parts, and few regions have more.
_MOST_GROUPS, _APART = 12, 4.0
# The most inputs that get full shapes, a product of marginals, and a ray each.
_MOST_SHAPED, _MOST_MARGINALS, _MOST_RAYS = 30, 64, 250
_MOST_DIFFERENCES = 12_000
_FURTHEST = 38.0  # float64 holds no probability beyond it

#: For some points, 0 where failure is plausible and elsewhere a margin, and the chance of failure.
Outlook = Callable[[Tensor], tuple[Tensor, Tensor]]


class Cover:
    """Fits densities in all the inputs, with shapes in a few.

    Args:
        axes: Orthonormal rows along which failure is known to vary.
        exact: Whether it seems to vary along no others.
    """

    def __init__(self, axes: Tensor, generator: Generator, *, exact: bool) -> None:
        dim = axes.shape[1]
        basis = axes.new_ones(dim).diag() if dim <= _MOST_SHAPED and not exact else axes
        self._subspace = Subspace(basis.T, radial=len(basis) < dim)
        self._generator, self._axes = generator, basis if dim <= 4 else axes

    def of_surrogate(
        self, outlook: Outlook, starts: Tensor, directions: Tensor
    ) -> tuple[Blend | None, Tensor]:
        """A density if failure is in sight, and the walkers' last points, the lowest first."""
        tips = self._tips(outlook, directions, 0 * starts.sum(0))
        states, last = self._walk(outlook, torch.cat([starts, self._some(tips, _WALKERS // 4)]))
        if not len(states):
            return None, last
        labels = k_means(states, min(_MOST_GROUPS, 1 + len(states) // 24), self._generator)
        counts = labels.bincount().to(states) / 2
        centres = self._believed(group_means(states, labels), counts)
        common = self._believed(states.mean(0, True), counts.sum(0, True))
        if 4 < states.shape[1] <= _MOST_RAYS and outlook(common)[0] > 0:
            # Failure needs more than its modes have in common, and any one input may give that.
            axes = torch.ones_like(common[0]).diag()
            tips = torch.cat([tips, self._turned(outlook, self._tips(outlook, axes, common[0]))])
        shares = torch.cat([log_ndtr(-tips.norm(dim=1)).softmax(0), counts / counts.sum() / 2])
        normals = ShiftedNormals.at(torch.cat([tips, centres]), shares)
        shapes = self._shaped(states, one_hot(labels).to(states), worth=0.25)
        density = Blend([normals, shapes], states.new_tensor([0.6, 0.4]))
        for trial in range(_MOST_TRIALS):
            u = density.sample(_TRIAL_SIZE, self._generator)
            (heights, chances), weights = outlook(u), self.weights(density, u)
            masses = weights * chances
            variance = masses.var() / masses.mean() ** 2
            if (chances > 0).sum() < 60:  # a thin region is closed in on from its lowest margins
                chances = (heights <= heights.quantile(0.06)).double()
            if not (weights * chances).any():
                break
            density = self._refitted(density.densities[0], u, weights * chances.sqrt())
            if trial and variance < _FAIR_VARIANCE * 1.5**trial:
                break
        return density, last

    def of_failures(
        self, u: Tensor, masses: Tensor, tips: Tensor, bands: list[Band], *known: Blend
    ) -> Blend:
        """Around true failures. Each is taken as a departure from the nearest known mode."""
        centres = torch.cat([0 * u[:1], tips, *(b.get_buffer("parts.0.centres") for b in known)])
        drawn = self._some(u, 200, masses.sqrt()).unique(dim=0)
        groups = min(1 + len(drawn) // (10 + u.shape[1] // 4), _MOST_GROUPS)
        labels = k_means(drawn, groups, self._generator)
        means, few = group_means(drawn, labels), self._some(drawn, 3 * _MOST_GROUPS)
        for points, counts in ((means, labels.bincount()), (few, torch.ones_like(few[:, 0]))):
            bases = centres[nearest(points, centres)]
            moved = bases + self._believed(points - bases, counts.to(u))
            centres = torch.cat([centres, moved])
        normals = ShiftedNormals.at(
            torch.cat([tips, centres[-len(means) - len(few) :]]).unique(dim=0)
        )
        return self._refitted(normals, u, masses, *map(_around, bands))

    @staticmethod
    def weights(density: Density, u: Tensor) -> Tensor:
        return (normal_log_prob(u) - density.log_prob(u)).exp()

    def _tips(self, outlook: Outlook, directions: Tensor, start: Tensor) -> Tensor:
        """Where the rays along some directions, either way, first fail."""
        rays = torch.cat([directions, -directions])
        low, high = rays.new_zeros(len(rays), 1), rays.new_full((len(rays), 1), 8.0)
        for radius in (high, *[None] * 5):
            if not len(rays):
                return rays
            middle = (low + high) / 2 if radius is None else radius
            inside = outlook(start + middle * rays)[0][:, None] == 0
            low, high = low.where(inside, middle), middle.where(inside, high)
            # A ray that is safe further out than others fail holds next to nothing.
            kept = low[:, 0] < min(float(high.min()) + 2, 8)
            rays, low, high = rays[kept], low[kept], high[kept]
        return start + rays * (high + 0.1)

    def _turned(self, outlook: Outlook, tips: Tensor) -> Tensor:
        """Each one moved to the nearest point of the tangent plane there, if that fails too."""
        if not 0 < tips.numel() <= _MOST_DIFFERENCES:
            return tips
        steps = torch.nn.functional.pad(0.05 * torch.ones_like(tips[0]).diag(), (0, 0, 1, 0))
        heights = outlook((0.8 * tips[:, None] + steps).flatten(0, 1))[0].view(len(tips), -1)
        normals = normalize((heights[:, :1] - heights[:, 1:]).nan_to_num(0.0, 0.0, 0.0))
        turned = (tips * normals).sum(1, keepdim=True) * normals
        return turned.where(outlook(1.1 * turned)[0][:, None] == 0, tips)

    def _walk(self, outlook: Outlook, starts: Tensor) -> tuple[Tensor, Tensor]:
        """The late states of the walkers that reach failure, and the last of all.

        A walker goes downhill until it fails, and then follows the inputs' density inside the
        failure region, which draws it in to where the probability is.
        """
        generator, subspace = self._generator, self._subspace
        spreads = 1 + 4 * draws.uniform(generator, _STARTS, 1)
        wide = spreads * draws.normal(generator, _STARTS, subspace.rank)
        wide = subspace.draw(wide, generator)
        u = torch.cat([starts, wide[outlook(wide)[0].argsort(stable=True)]])[:_WALKERS]
        heights, scales, states = outlook(u)[0], u.new_full((len(u), 1), 0.5), []
        for step in range(3 * _STEPS):
            inside, noise = (heights == 0)[:, None], draws.normal(generator, *u.shape)
            moved = u * (1 - scales**2).sqrt().where(inside, 0.99) + scales * noise
            if step % 3 == 2:  # what does not matter comes in at one stroke
                fresh = draws.uniform(generator, *u.shape) < draws.uniform(generator, len(u), 1) / 2
                across = noise + (u - noise) @ self._axes.T @ self._axes
                moved = across if step == 2 and len(self._axes) else noise.where(fresh, u)
            tried = outlook(moved)[0]
            taken = (tried <= heights) & (moved.norm(dim=1) < _FURTHEST + u.shape[1] ** 0.5)
            if step % 3 != 2:
                scales = (scales * (0.8 + 0.7 * taken[:, None])).clamp(1e-3, 0.95)
            u, heights = moved.where(taken[:, None], u), tried.where(taken, heights)
            states.append(u)
            if step == 0 or (heights == 0).sum() < 0.1 * len(u):
                arrived = step
            if step >= max(_STEPS, arrived + _STEPS // 2):
                break
        late = torch.stack(states[-7::3])[:, heights == 0]
        return late.flatten(0, 1), u[heights.argsort(stable=True)]

    def _refitted(self, normals: Density, u: Tensor, weights: Tensor, *given: Density) -> Blend:
        """Unit normals, shapes and a product of marginals, as far as the samples support them."""
        assert isinstance(normals, ShiftedNormals)
        u, weights = u[weights > 0], weights[weights > 0] / weights.max()
        # Uneven weights are flattened, so that the fit rests on enough samples.
        while weights.sum() ** 2 < min(0.6 * len(u), 30 + u.shape[1], 80) * weights.square().sum():
            weights = weights**0.8
        weights = weights / weights.sum()
        count, masses = 1 / weights.square().sum(), normals.responsibilities(u) * weights[:, None]
        totals = masses.sum(0).clamp(min=1e-100)
        counts = (totals**2 / masses.square().sum(0).clamp(min=1e-200)).minimum(totals * len(u))
        moves = self._believed(masses.T @ u / totals[:, None] - normals.centres, counts)
        # A mode that looks minor keeps a share, since it may only be unexplored.
        shares = totals.lerp(normals.weights, 0.5 if len(totals) > 100 else 0.1) + 0.15 / len(
            totals
        )
        parts: list[Density] = [ShiftedNormals.at(normals.centres + moves, shares), *given]
        if count > 4 + self._subspace.rank:
            groups = min(max(int(count / (8 * self._subspace.rank + 10)), 1), _MOST_GROUPS)
            if len(centres := _apart(normals.centres + moves, totals)) < groups:
                drawn = self._some(u, 400, weights)
                centres = group_means(
                    drawn, k_means(self._subspace(drawn), groups, self._generator, 5)
                )
            members = one_hot(compact(nearest(self._subspace(u), self._subspace(centres))))
            # A shape needs more samples than a centre does, so its weights are more even still.
            evened = members * weights[:, None].sqrt()
            parts.append(self._shaped(u, evened * (weights @ members.to(u)) / evened.sum(0)))
            if members.shape[1] > 2:  # they may be patches of one region that lies all around
                parts.append(self._shaped(u, weights[:, None].sqrt()))
        if count > 20 and 2 < u.shape[1] <= _MOST_MARGINALS:
            parts.append(Tabulated.around(u, weights))
        shares = weights @ Blend(parts, u.new_ones(len(parts))).responsibilities(u) + 0.05
        # Unit normals have the inputs' own tails, so they keep a share however well the others fit.
        shares[0] += 0.3
        return Blend(parts, shares)

    def _believed(self, moves: Tensor, counts: Tensor) -> Tensor:
        """Means of so many samples, less what chance explains: in many inputs, that is most of it.

        Known axes and outstanding inputs are kept, and the rest shrinks as James and Stein's does.
        """
        noise, dim = 1 / counts.clamp(min=1e-100)[:, None], moves.shape[1]
        along = moves @ self._axes.T @ self._axes
        rest = moves - along
        outstanding = rest.square() > noise * (2 + 2 * math.log(dim))
        bulk = rest * ~outstanding
        expected = noise * (dim - len(self._axes)) * (1 + dim**-0.5)
        kept = (1 - expected / bulk.square().sum(1, keepdim=True).clamp(min=1e-300)).clamp(min=0)
        return torch.addcmul(
            along / (1 + noise * len(self._axes) / 8) + rest * outstanding, kept, bulk
        )

    def _shaped(self, u: Tensor, masses: Tensor, worth: float = 1.0) -> SubspaceDensity:
        """A normal for each column of masses. A sample is ``worth`` so many independent ones."""
        masses, subspace = masses[:, masses.sum(0) > 1e-100], self._subspace
        if subspace.left_out:  # a mode may lie off the known axes
            shares = masses / masses.sum(0)
            means = self._believed(shares.T @ u, worth / shares.square().sum(0))
            rows = torch.cat([self._axes, means[subspace.across(means).norm(dim=1) > 1]])
            subspace = Subspace(_orthonormal(rows).T, radial=len(rows) < u.shape[1])
        return SubspaceDensity(subspace, Ellipsoids.around(subspace(u), masses, worth))

    def _some(self, u: Tensor, n: int, weights: Tensor | None = None) -> Tensor:
        if weights is None:
            return u[draws.permutation(self._generator, len(u))[:n]]
        return u[draws.resample(self._generator, weights, n)]


def _apart(centres: Tensor, masses: Tensor) -> Tensor:
    """The heaviest centre of each mode. One shape cannot serve two that lie far apart."""
    masses, rows = masses.sort(descending=True)
    centres = centres[rows[masses > 0.01 * masses[0]][: 4 * _MOST_GROUPS]]
    return centres[~(torch.cdist(centres, centres) < _APART).tril(-1).any(1)][:_MOST_GROUPS]


def _around(band: Band) -> Density:
    across = Bumps.at(
        band.heights.mean().view(1, 1), band.heights.diff().abs() / 2, band.heights.new_ones(1)
    )
    return SubspaceDensity(Subspace(band.normal.T), across)


def spanning(directions: Tensor, cheap: Tensor) -> Tensor:
    """Orthonormal rows that span a few directions, and the few inputs that cost no call."""
    rows = directions if len(directions) <= 2 * _MOST_GROUPS else directions[:0]
    if 0 < cheap.sum() <= _MOST_GROUPS:
        rows = torch.cat([rows, one_hot(cheap.nonzero()[:, 0], len(cheap)).to(rows)])
    return _orthonormal(rows)


def _orthonormal(rows: Tensor) -> Tensor:
    _, sizes, axes = torch.linalg.svd(normalize(rows), full_matrices=False)
    return axes[sizes > 0.05]  # type: ignore[no-any-return]
