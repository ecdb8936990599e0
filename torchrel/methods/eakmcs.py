"""eAK-MCS: active Kriging for very small probabilities (Razaaly and Congedo)."""

import numpy as np
import torch
from torch import Generator, Tensor

from torchrel.estimators.importance import log_weights
from torchrel.estimators.kriging.design import Surrogate
from torchrel.estimators.kriging.loop import ActiveKriging
from torchrel.estimators.kriging.pool import MARGIN_WIDTH, Pool
from torchrel.models.densities.base import Density
from torchrel.models.densities.centred import CentredNormal
from torchrel.models.densities.gaussian import GaussianMixture
from torchrel.models.densities.mixture import Blend, ShiftedNormals
from torchrel.numerics import draws
from torchrel.numerics.weights import effective_size
from torchrel.runtime.run import Run

_FIRST_SPREAD = 2.5
_SPREADS = np.linspace(1, 5, 15)  # Table 1
_COMMON = 0.1  # above this probability, the inputs' own density serves
_PILOT_SIZE = 4096
_PILOTS = 4
_ENOUGH_SAMPLES = 50
_FITTED = 500
_COMPONENTS = 8  # at most
_POINTS_AN_AXIS = 15  # that each component needs
# Of the mixture, its copy with the inputs' heavier tails, and the isotropic density.
_SHARES = (0.55, 0.25, 0.2)


class EAKMCS(ActiveKriging):
    """eAK-MCS refines a Kriging model near the limit state, and integrates it by sampling.

    For a smooth limit state in few dimensions it needs tens of calls, however small ``pf`` is.

    Source: Razaaly and Congedo, *Extension of AK-MCS for the efficient computation of very small
    failure probabilities*.

    Example::

        print(tr.estimate(problem, tr.EAKMCS(batch_size=4)).n_calls)

    Args:
        tolerance: The gap between the bounds on ``pf``, as a share of it, at which to stop.
        target_cov: The coefficient of variation of the integration, which costs no model calls.
        batch_size: The most points evaluated in a round.
        stopping: Whether the gap is narrowed by the integration's error (``"fast"``), taken as it
            is (``"basic"``), or widened by it (``"conservative"``).
        max_points: The most points evaluated in all. Time grows as its cube.
    """

    name = "eakmcs"

    most_draws = 400_000
    alternative = "auto"

    target_cov = 0.01

    def density(self, run: Run, surrogate: Surrogate, last: Density | None) -> Density:
        """A mixture fitted to the surrogate's failures, blended with the best isotropic density."""
        ones = torch.ones_like(run.origin[0])
        wide = CentredNormal(_FIRST_SPREAD * ones)
        density = last if isinstance(last, Blend) else wide
        for _ in range(_PILOTS):
            pilot = Pool(surrogate, density, _PILOT_SIZE, run.generator)
            # Both regions need draws: the predicted one, and the largest that is plausible.
            regions = [r for k in (0, MARGIN_WIDTH) if (r := pilot.scores <= k).any()]
            if not regions:
                return wide
            pf = pilot.probability()
            if pf.value - 2 * pf.error > _COMMON:
                return CentredNormal(ones)
            isotropic = _best_isotropic(pilot, regions[0])
            mixture = _fitted_mixture(pilot, regions, run.generator)
            defensive = ShiftedNormals.at(mixture.means, mixture.weights)
            density = Blend([mixture, defensive, isotropic], ones.new_tensor(_SHARES))
            if all(effective_size(pilot.weights[r].log()) >= _ENOUGH_SAMPLES for r in regions):
                break
        return density


def _best_isotropic(pool: Pool, region: Tensor) -> CentredNormal:
    """The spread of least variance for a region (Eq. 11 and 12), all judged from one pool."""
    u = pool.u[region]
    log_own = pool.weights[region].log()
    densities = [CentredNormal(torch.full_like(u[0], spread)) for spread in _SPREADS]
    return min(densities, key=lambda density: (log_own + log_weights(density, u)).logsumexp(0))


def _fitted_mixture(pool: Pool, regions: list[Tensor], generator: Generator) -> GaussianMixture:
    """A mixture for the inputs' density within each region, in equal shares."""
    samples = []
    for region in regions:
        # The largest weights are cut down, so that a few draws cannot take the whole fit.
        weights = pool.weights[region].clamp(min=1e-300)
        weights = weights.minimum(weights.topk(min(len(weights), 20)).values[-1])
        samples.append(region.nonzero()[draws.resample(generator, weights, _FITTED), 0])
    # Repeats become weights, so that the mixture knows how few points it has.
    drawn, repeats = torch.cat(samples).unique(return_counts=True)
    components = min(max(len(drawn) // (_POINTS_AN_AXIS * pool.u.shape[1]), 2), _COMPONENTS)
    return GaussianMixture(components).fit(pool.u[drawn], repeats.double(), generator)
