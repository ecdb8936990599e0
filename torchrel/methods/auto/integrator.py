"""Integrates an account, at no cost in calls: find its failure regions, then sample them."""

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize, one_hot

from torchrel.methods.auto.accounts import Account, Guess
from torchrel.methods.auto.guides import design_points, guide
from torchrel.methods.auto.pool import Pool
from torchrel.models.densities.base import Density
from torchrel.models.densities.local import Ellipsoids
from torchrel.models.densities.mixture import Blend, ShiftedNormals
from torchrel.models.densities.subspace import Subspace
from torchrel.numerics import draws
from torchrel.numerics.clusters import compact, group_means, k_means, nearest
from torchrel.numerics.special import log_ndtr, ndtr, normal_log_prob

# Chains on the surrogate cost no calls. These sizes keep a round's integral to a fraction of a
# second, and a pool grows beyond them only for a check that needs it.
_WALKERS, _STEPS, _STARTS = 160, 24, 1000
_TRIAL_SIZE, _POOL_SIZE, _LARGEST_POOL = 1200, 2500, 40_000
# A density is adapted until one sample's relative variance is about this, or for so many trials.
_FAIR_VARIANCE, _MOST_TRIALS = 12.0, 10
# A density's cost grows with its centres, and few regions have more parts than this.
_MOST_GROUPS, _MOST_CENTRES = 12, 128
_FURTHEST = 38.0  # float64 holds no probability beyond it
# An account that puts pf under this has only run wild far out, and its square would underflow.
_LEAST_PF = 1e-100


class Integrator:
    """Keeps walkers in every failure region that an account has, as the account changes.

    Attributes:
        lowest: The walkers' points, those with the lowest margins first.
    """

    def __init__(self, generator: Generator) -> None:
        self._generator = generator
        self.lowest: Tensor | None = None
        self._density: Blend | None = None
        self._guide: Density | None = None
        self._pinned = False

    def __call__(self, account: Account, edge: float, *, afresh: bool) -> Pool | None:
        """A pool that reaches out to scores of ``edge``, or None if no failure is in sight.

        Unless asked to look ``afresh``, it takes the regions to be about where they last were.
        """
        self._account, self._edge = account, edge
        if afresh or self._pinned or self._density is None:
            self._density, self._subspace = None, self._coordinates()
            z, centres = self._walk()
            if not len(z):
                return None
            labels = k_means(z, min(_MOST_GROUPS, 1 + len(z) // 24), self._generator)
            points = design_points(account, self._subspace, self._generator)
            self._guide = guide(account, self._subspace, z, self._generator)
            self._density = self._first_density(z, labels, centres, points)
            if pool := self._pin(self._density, points):
                return pool
        for trial in range(_MOST_TRIALS):
            self._learn(pool := self._draw(_TRIAL_SIZE))
            if trial >= afresh and pool.pf and pool.size_for(1.0) < _FAIR_VARIANCE * 1.5**trial:
                break
        pool = self._draw(_POOL_SIZE)
        return None if 0 < pool.pf < _LEAST_PF else pool

    def sharpened(self, pool: Pool, cov: float) -> Pool:
        """A pool whose own CoV is down to this, if one of a bearable size will do."""
        most = _LARGEST_POOL * max(1.0, (0.02 / cov) ** 2)
        for _ in range(2):
            if pool.size_for(cov) > 3 * len(pool.u) and not self._pinned:
                self._learn(pool)
                pool = self._draw(int(1.5 * len(pool.u)))
        while (missing := min(pool.size_for(cov), most) - len(pool.u)) > 0 and pool.pf:
            pool += self._draw(int(min(missing + 500, 2 * len(pool.u))))
        return pool

    def _pin(self, first: Blend, points: Tensor) -> Pool | None:
        """A pool around many components' design points, if that is good as it is.

        Each has so few samples that learning would only blur its centre.
        """
        self._pinned = False
        if len(points) <= _MOST_GROUPS:
            return None
        shares = log_ndtr(-points.norm(dim=1)).softmax(0) + 0.1 / len(points)
        self._density = Blend([ShiftedNormals.at(points, shares), first], points.new_tensor([3, 1]))
        pool = self._draw(_POOL_SIZE)
        self._pinned = pool.pf > 0 and pool.size_for(1.0) < 2 * _FAIR_VARIANCE
        self._density = self._density if self._pinned else first
        return pool if self._pinned else None

    def _coordinates(self) -> Subspace:
        """The frame's, and where it is not exact, the directions of the account's design points."""
        frame = self._account.frame
        if frame.exact:
            return frame.subspace
        basis = frame.subspace.basis
        whole = Subspace(torch.eye(len(basis), dtype=basis.dtype, device=basis.device))
        for point in design_points(self._account, whole, self._generator)[:_MOST_GROUPS]:
            novel = point - basis @ (point @ basis)
            if novel.norm() > 0.1 and basis.shape[1] < len(basis) - 1:
                basis = torch.cat([basis, normalize(novel, dim=0)[:, None]], 1)
        return Subspace(basis, frame.subspace.radial)

    def _draw(self, size: int) -> Pool:
        density = self._density
        assert density is not None
        if self._guide is not None:
            shares = torch.cat([density.weights, density.weights.sum(0, keepdim=True)])
            density = Blend([*density.parts, self._guide], shares)
        z = density.sample(size, self._generator)
        u = self._subspace.draw(z, self._generator)
        weights = (normal_log_prob(z) - density.log_prob(z)).exp() / size
        return Pool(z, u, weights, *self._account.guess(u), density, self._subspace)

    def _guess(self, z: Tensor) -> Guess:
        return self._account.guess(self._subspace.draw(z, self._generator))

    def _heights(self, z: Tensor) -> Tensor:
        """0 where failure is plausible, and elsewhere the margin."""
        margin, score = self._guess(z)
        return margin.where(score > 1, 0.0)

    def _walk(self) -> tuple[Tensor, Tensor]:
        """The late states of the walkers that reach failure, and each one's mean.

        A walker goes downhill until it fails, and then follows the inputs' density inside the
        failure region, which draws it in to where the probability is.
        """
        generator, z = self._generator, self._starts()
        heights, scales, states = self._heights(z), z.new_full((len(z), 1), 0.5), []
        for step in range(3 * _STEPS):
            inside, noise = (heights == 0)[:, None], draws.normal(generator, *z.shape)
            if step % 3 == 2:  # a coordinate that does not matter comes in at one stroke
                fresh = draws.uniform(generator, *z.shape) < draws.uniform(generator, len(z), 1) / 2
                moved = noise.where(fresh, z)
            else:
                moved = z * (1 - scales**2).sqrt().where(inside, 0.99) + scales * noise
            tried = self._heights(moved)
            taken = (tried <= heights) & (moved.norm(dim=1) < _FURTHEST)
            if step % 3 != 2:
                scales = (scales * (0.85 + 0.55 * taken[:, None])).clamp(1e-3, 0.95)
            z, heights = moved.where(taken[:, None], z), tried.where(taken, heights)
            states.append(z)
            if step == 0 or (heights == 0).sum() < 0.1 * len(z):
                arrived = step
            if step >= max(_STEPS, arrived + _STEPS // 2):
                break
        order = heights.argsort(stable=True)
        self.lowest = self._subspace.draw(z[order], generator)
        late = torch.stack(states[-10::3])[:, heights == 0]
        return late.flatten(0, 1), late.mean(0)

    def _starts(self) -> Tensor:
        """Known failures, the last walkers, and the lowest of many widely spread points."""
        account, generator = self._account, self._generator
        subspace, known = self._subspace, account.event.known()
        spreads = 1 + 4 * draws.uniform(generator, _STARTS, 1)
        wide = spreads * draws.normal(generator, _STARTS, subspace.rank)
        margins = account.margin(subspace.draw(wide, generator)).clamp(min=0)
        earlier = [known.u[known.failed]] + ([] if self.lowest is None else [self.lowest])
        kept = [subspace(u[draws.permutation(generator, len(u))[: _WALKERS // 4]]) for u in earlier]
        fresh = _WALKERS - sum(map(len, kept))
        return torch.cat([*kept, wide[margins.argsort(stable=True)[:fresh]]])

    def _first_density(
        self, z: Tensor, labels: Tensor, means: Tensor, design_points: Tensor
    ) -> Blend:
        centres = [group_means(z, labels), design_points]
        if z.shape[1] > 4:
            # Where any few of many inputs can cause failure, the modes outnumber the groups.
            sparse = means.where(means.abs() > 2.5, 0.0)[means.abs().amax(1) > 2.5]
            if len(sparse) and len(sparse := sparse[self._heights(1.1 * sparse) == 0]):
                kinds = sparse.sign().unique(dim=0, return_inverse=True)[1]
                centres.append(group_means(sparse, kinds))
        normals = ShiftedNormals.at(torch.cat(centres)[:_MOST_CENTRES])
        # One more shape around all of them serves a region that has no direction.
        members = torch.cat([one_hot(labels).to(z), torch.ones_like(z[:, :1])], 1)
        shapes = _ellipsoids(z, members, worth=0.25)
        return Blend([normals, shapes], z.new_tensor([0.6, 0.4]))

    def _learn(self, pool: Pool) -> None:
        """Move the density towards the best one: the inputs' times the root of the chance."""
        weights = (pool.weights * ndtr(-pool.scores).sqrt()).where(pool.scores < self._edge, 0.0)
        least = 30 + 2 * min(pool.z.shape[1], 30)
        if (weights > 0).sum() < least:  # a thin region is closed in on from its lowest margins
            lowest = pool.margins.argsort(stable=True)[: 2 * least]
            weights = torch.zeros_like(weights).index_put((lowest,), pool.weights[lowest] + 1e-300)
        z, weights = pool.z[weights > 0], weights[weights > 0] / weights.max()
        # Uneven weights are flattened, so that the fit rests on enough samples.
        while weights.sum() ** 2 < 0.6 * least * weights.square().sum():
            weights = weights**0.8
        weights = weights / weights.sum()
        parts = [_moved(pool.normals, z, weights), _shapes(z, weights, self._generator)]
        # Unit normals have the inputs' own tails, so they keep a share however well the shapes fit.
        share = float(weights @ Blend(parts, z.new_ones(2)).responsibilities(z)[:, 0])
        share = min(max(1.5 * share - 0.2, 0.3), 0.9)
        self._density = Blend(parts, z.new_tensor([share, 1 - share]))


def _moved(normals: ShiftedNormals, z: Tensor, weights: Tensor) -> ShiftedNormals:
    """Each centre moves to its samples' mean, as far as that can be believed."""
    masses = normals.responsibilities(z) * weights[:, None]
    totals = masses.sum(0)
    shares = masses / totals.clamp(min=1e-300)
    belief = (totals > 1e-200) / (1 + z.shape[1] / 4 * shares.square().sum(0))
    centres = normals.centres.lerp(shares.T @ z, belief[:, None])
    # A mode that looks minor keeps a share, since it may only be unexplored.
    return ShiftedNormals.at(centres, totals + 0.25 / len(totals))


def _shapes(z: Tensor, weights: Tensor, generator: Generator) -> Ellipsoids:
    """As many normal densities as the samples can support, each a little wider than its own."""
    groups = int(1 / weights.square().sum() / (8 * z.shape[1] + 10))
    drawn = z[draws.resample(generator, weights, 400)]
    labels = k_means(drawn, min(max(groups, 1), _MOST_GROUPS), generator, 5)
    masses = one_hot(compact(nearest(z, group_means(drawn, labels)))) * weights[:, None]
    return _ellipsoids(z, masses[:, masses.sum(0) > 1e-200])


def _ellipsoids(z: Tensor, masses: Tensor, worth: float = 1.0) -> Ellipsoids:
    """One for each column of masses. A sample is ``worth`` so many independent ones."""
    shares = masses / masses.sum(0)
    means = shares.T @ z
    offsets = z - means[:, None]
    variances, axes = torch.linalg.eigh(offsets.mT * shares.T[:, None] @ offsets)
    stds = variances.clamp(min=1e-12).sqrt()
    # Chance alone scatters equal spreads this widely (Marchenko and Pastur 1967).
    by_chance = (z.shape[1] * shares.square().sum(0) / worth).sqrt()[:, None]
    bulk = variances.mean(1, keepdim=True).sqrt().where(by_chance > 1, stds.median(1, True).values)
    bulk = bulk.clamp(min=1) if z.shape[1] > 4 else torch.ones_like(bulk)
    stds = (stds * (1.1 + by_chance / 2)).where((stds / bulk - 1).abs() > by_chance, bulk)
    return Ellipsoids.at(means, axes, stds, masses.sum(0))
