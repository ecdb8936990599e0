"""One round of draws from a mixture: what it says of the mixture, and the refit that it gives."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize, one_hot

from torchrel.models.densities.low_rank import LowRankMixture
from torchrel.niching.proposal import NicheData, ProposalModel
from torchrel.numerics import draws
from torchrel.numerics.clusters import compact
from torchrel.numerics.special import normal_log_prob
from torchrel.numerics.weights import effective_size, mean_and_cov
from torchrel.runtime.run import Run
from torchrel.sampling.kernels import Kernel
from torchrel.sampling.points import Points

# A failure is uncovered if its importance weight is over so many times pf. The bound rises with the
# weights' variance, since a rough fit has such weights within its own modes too.
_UNCOVERED = (100.0, 1000.0)
_UNCOVERED_BY_VARIANCE = 10.0
# The share of the draws that is spread evenly over the components, so that no mode is starved.
_FLOOR = 0.2
# The old shares of the draws count for as much as so many independent failures.
_PRIOR_SIZE = 20
#: A component is fitted only if it has so many failures.
FEWEST_HITS = 8
_LEAST_RESPONSIBILITY = 1e-3
_NEGLIGIBLE_SHARE = 1e-6


@dataclass(frozen=True)
class Pilot:
    """One round of draws from a mixture.

    Attributes:
        components: The component that drew each point, in rising order.
        log_weights: The importance weight of each point that failed.
        responsibilities: The share of each component in each point that failed.
    """

    mixture: LowRankMixture
    points: Points
    components: Tensor
    log_weights: Tensor
    responsibilities: Tensor

    @staticmethod
    def drawn(run: Run, mixture: LowRankMixture, n: int) -> "Pilot":
        components = draws.resample(run.generator, mixture.weights, n)
        points = Points.at(mixture.sample_components(components, run.generator), run.evaluate)
        failed = points.u[points.failed]
        joint = mixture.joint_log_probs(failed)
        log_weights = normal_log_prob(failed) - joint.logsumexp(1)
        return Pilot(mixture, points, components, log_weights, joint.softmax(1))

    @cached_property
    def pf_and_cov(self) -> tuple[float, float]:
        return mean_and_cov(self.log_weights, len(self.points))

    @cached_property
    def failures(self) -> Tensor:
        return self.points.u[self.points.failed]

    @property
    def variance(self) -> float:
        """The relative variance of one draw."""
        return len(self.points) * self.pf_and_cov[1] ** 2

    @property
    def divergence(self) -> float:
        """The Kullback-Leibler divergence of the mixture from the failure distribution."""
        if not len(self.log_weights):
            return math.inf
        shares = self.log_weights.softmax(0)
        return float(shares.xlogy(shares * len(self.points)).sum())

    def heaviest(self, n: int) -> Tensor:
        """The failures with the largest weights, which lie where the mixture is thinnest."""
        return self.failures[self.log_weights.argsort(descending=True)[:n]]

    def covers(self, u: Tensor) -> Tensor:
        """Whether the mixture draws points like each of these failures often enough."""
        least, most = _UNCOVERED
        bound = min(max(_UNCOVERED_BY_VARIANCE * self.variance, least), most) * self.pf_and_cov[0]
        return (normal_log_prob(u) - self.mixture.log_prob(u)).exp() < bound

    def refitted(self) -> LowRankMixture:
        """The mixture after one step of weighted EM (Cappé et al., 2008)."""
        old = self.mixture
        members = self.responsibilities * (self.responsibilities > _LEAST_RESPONSIBILITY)
        hits = members.sum(0)
        active = hits >= FEWEST_HITS
        if not active.any():
            return old
        shares = _tempered(members[:, active], self.log_weights, old.dim)
        new = LowRankMixture.at(old.means[active])
        new.maximise(self.failures, shares, prior=old.select(active))
        parts = [new] if active.all() else [new, old.select(~active)]
        mixture = LowRankMixture.joined(parts)
        # These shares of the draws would give the least variance, if the modes lay well apart.
        moments = (2 * self.log_weights).softmax(0) @ self.responsibilities
        best = normalize((old.weights * moments).sqrt(), p=1, dim=0)
        trust = 1 / (1 + _PRIOR_SIZE / effective_size(self.log_weights))
        best = trust * best + (1 - trust) * old.weights
        mixture.weights = floored(torch.cat([best[active], best[~active]]))
        return mixture

    def proposal_model(self, kernel: Kernel, generator: Generator) -> ProposalModel:
        """What a failure model is given: the components that matter, and samples of each."""
        failed = self.points.failed
        members = one_hot(self.components[failed], len(self.mixture.weights))
        shares = self.log_weights.softmax(0) @ self.responsibilities
        kept = members.any(0) & (shares > _NEGLIGIBLE_SHARE)
        # Each component's failures are resampled by weight, to as many as it drew in all.
        within = self.log_weights[:, None].where(members[:, kept] > 0, -math.inf).softmax(0)
        drawn = kept[self.components]
        niche = one_hot(compact(self.components[drawn])).to(within)
        rows = draws.resample(generator, within @ niche.sum(0), len(niche))
        data = NicheData(self.points[failed.nonzero()[rows, 0]], self.points[drawn], niche)
        mixture = self.mixture.select(kept)
        likelihood = self.log_weights.softmax(0) @ (
            normal_log_prob(self.failures) - self.log_weights
        )
        pf = self.pf_and_cov[0]
        return ProposalModel(
            mixture, data, shares[kept], mixture.weights, pf, float(likelihood), kernel
        )


def floored(weights: Tensor) -> Tensor:
    """The shares of the draws, with none under its part of the floor."""
    return normalize(weights.clamp(min=_FLOOR / len(weights)), p=1, dim=0)


def _tempered(members: Tensor, log_weights: Tensor, dim: int) -> Tensor:
    """Each component's weights on the points, raised to a power that leaves enough of them in play.

    A component that is far from its mode then moves towards it, and does not collapse on one point.
    """
    squares = members.square()
    wanted = (members.sum(0).square() / squares.sum(0) / 3).clamp(max=3 * dim + 20)
    powers = 2 ** -log_weights.new_tensor(range(8))
    weights = (powers[:, None] * (log_weights - log_weights.max())).exp()
    enough = (weights @ members).square() > wanted * (weights.square() @ squares)
    enough[-1] = True
    shares = members * weights[enough.long().argmax(0)].T
    return shares / shares.sum(0)
