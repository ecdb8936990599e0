"""The proposal model: which niches there are, and how much each matters (Kinnear 5.1.1)."""

import copy
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor
from torch.nn.functional import one_hot, pad

from torchrel.models.densities.base import Density
from torchrel.models.densities.mixture import Blend, Mixture
from torchrel.models.densities.vmfn import VMFNMixture
from torchrel.niching.initial import Niches
from torchrel.numerics import draws
from torchrel.numerics.clusters import merge_aligned
from torchrel.numerics.special import normal_log_prob
from torchrel.sampling.chains import Chains, Walker, below
from torchrel.sampling.guided import GuidedPCN, binding_directions, may_guide
from torchrel.sampling.kernels import Kernel
from torchrel.sampling.points import Points

_CHAIN_STEPS = 120


@dataclass(frozen=True)
class NicheData:
    """Markov chain samples of the failure region, and the proposals that they came from.

    Rows of the two correspond, and those of one chain are consecutive. ``niche`` gives each row's
    share in each niche, ``(n, niches)``.
    """

    states: Points
    proposals: Points
    niche: Tensor

    @staticmethod
    def of(niches: Niches) -> "NicheData":
        """The generator chains, with a niche for each direction that they lie in.

        The hill-valley graph's own components can be too coarse for this: far from the origin, two
        modes may well be joined.
        """
        states = [chains.states.by_chain() for chains in niches.chains]
        joined = Points.cat(states)
        groups = torch.repeat_interleave(niches.labels.new_tensor([len(s) for s in states]))
        labels = merge_aligned(joined.u, groups)
        proposals = Points.cat(chains.proposals.by_chain() for chains in niches.chains)
        return NicheData(joined, proposals, one_hot(labels).to(joined.u))

    @staticmethod
    def of_failures(u: Tensor, labels: Tensor) -> "NicheData":
        """From failures that no chain led to, so that each stands for its own proposal."""
        points = Points(u, u.new_zeros(len(u)))
        return NicheData(points, points, one_hot(labels).to(u))

    def seeds(self, counts: Tensor, generator: Generator) -> tuple[Points, Tensor]:
        """So many states from each niche, and the niche of each."""
        rows = [draws.choice(generator, self.niche[:, k], n) for k, n in enumerate(counts.tolist())]
        return self.states[torch.cat(rows)], torch.repeat_interleave(counts)

    def extended(self, walker: Walker, weights: Tensor, size: int) -> "NicheData":
        """With about ``size`` more samples, shared among the niches by weight."""
        counts = (weights * size / _CHAIN_STEPS).ceil().long()
        seeds, labels = self.seeds(counts, walker.generator)
        steps = max(1, min(_CHAIN_STEPS, size // len(seeds)))
        scales = walker.own_scales(seeds)
        return self.joined(self.guide(walker, labels).run(seeds, below(0.0), steps, scales), labels)

    def guide(self, walker: Walker, labels: Tensor) -> Walker:
        """A walker for chains in these niches, guided by what their proposals have shown."""
        if not may_guide(walker.kernel, self.states.u.shape[1]):
            return walker
        members = self.niche >= self.niche.amax(0) / 2
        directions = torch.stack([binding_directions(self.proposals[rows]) for rows in members.T])
        return replace(walker, kernel=GuidedPCN(directions[labels]))

    def with_niche(self, chains: Chains) -> "NicheData":
        wider = replace(self, niche=pad(self.niche, (0, 1)))
        return wider.joined(chains, torch.full_like(chains.states.g[0], self.niche.shape[1]).long())

    def joined(self, chains: Chains, labels: Tensor) -> "NicheData":
        niche = one_hot(labels.repeat_interleave(len(chains.states)), self.niche.shape[1])
        return NicheData(
            Points.cat([self.states, chains.states.by_chain()]),
            Points.cat([self.proposals, chains.proposals.by_chain()]),
            torch.cat([self.niche, niche.to(self.niche)]),
        )


@dataclass(frozen=True)
class ProposalModel:
    """A mixture fitted to the chains' proposals, with one component a niche.

    Chains seldom cross between niches, so the share of samples in each says nothing of its share
    of the probability. Importance weights under the mixture do (Eq. 5.21).

    Attributes:
        data: The samples, shared among the mixture's components.
        shares: Each niche's estimated share of the failure probability.
        weights: The shares with a floor under each, so that none is starved (Eq. 5.22 and 5.23).
        rough_pf: The proposal estimator (Eq. 5.24), which has no error bar.
        log_likelihood: The mean over the proposals.
        kernel: What moves its chains.
    """

    mixture: Mixture
    data: NicheData
    shares: Tensor
    weights: Tensor
    rough_pf: float
    log_likelihood: float
    kernel: Kernel

    @staticmethod
    def fit(
        data: NicheData,
        least_weight: float,
        kernel: Kernel,
        family: Density | None,
        generator: Generator,
    ) -> "ProposalModel":
        proposals = data.proposals
        mixture = _mixture(data, family, generator)
        log_q = mixture.log_prob(proposals.u)
        log_weights = (normal_log_prob(proposals.u) - log_q).where(proposals.failed, -torch.inf)
        # If no proposal failed, all that is known is where the samples are.
        shares = log_weights.softmax(0).nan_to_num(1 / len(log_q)) @ mixture.responsibilities(
            proposals.u
        )
        niche = mixture.responsibilities(data.states.u).clamp(min=1e-300)
        weights = shares.clamp(min=least_weight)
        return ProposalModel(
            mixture,
            NicheData(data.states, proposals, niche),
            shares,
            weights / weights.sum(),
            float(log_weights.exp().mean()),
            float(log_q.mean()),
            kernel,
        )


def _mixture(data: NicheData, family: Density | None, generator: Generator) -> Mixture:
    u = data.proposals.u
    niche = data.niche
    if family is None:
        return VMFNMixture(niche.shape[1]).refine(u, niche)
    return Blend([copy.deepcopy(family).fit(u, own, generator) for own in niche.T], niche.sum(0))
