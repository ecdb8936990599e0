"""Niching bridge sampling (Kinnear 5.2.2)."""

import copy
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchrel.errors import InputError
from torchrel.estimators.bridge import Bridge
from torchrel.estimators.classifier_mixture import ClassifierMixture
from torchrel.estimators.framework import NichingFramework, defended, niche_densities
from torchrel.models.classifiers.base import Classifier, log_loss
from torchrel.models.classifiers.named import ClassifierSpec, as_classifier
from torchrel.models.classifiers.svm import LinearSVM
from torchrel.models.densities.base import Density
from torchrel.models.densities.mixture import Blend, ShiftedNormals
from torchrel.models.densities.named import DensitySpec, as_density
from torchrel.models.densities.restricted import EnvelopedRegion, HalfSpace, OutOfReach
from torchrel.models.densities.vmfn import VMFNMixture
from torchrel.niching.cells import CellChains, chain_counts
from torchrel.niching.initial import NichingInitialSampling
from torchrel.niching.proposal import ProposalModel
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.run import Run
from torchrel.sampling.chains import Walker

_BURN_IN = 10
# Leaving out part of the failure region costs chain steps, which are dearer than samples.
_FAILURE_WEIGHT = 8.0
_LOOSEST_HALF_SPACE = 30.0
_GUARD_SHARES = (0.1, 0.7)


class NichingBridgeSampling(NichingFramework):
    """Niching bridge sampling: finds every failure mode, then bridges a classifier's region to it.

    Args:
        classifier: The model of each niche: ``"svm"`` (the default), ``"neural"``, a
            ``Classifier``, a torch module or a scikit-learn classifier.
        density: A family to fit to each niche in place of a classifier: a name or a ``Density``.

    The other arguments are those of ``NichingFramework``.
    """

    name = "nbs"

    def __init__(
        self,
        target_cov: float = 0.05,
        classifier: ClassifierSpec | None = None,
        density: DensitySpec | None = None,
        search: NichingInitialSampling | dict[str, Any] | None = None,
        chain_budget: int = 40,
        batch_size: int = 500,
        max_batches: int = 20,
        max_fits: int = 5,
        least_weight: float = 0.05,
    ) -> None:
        super().__init__(
            target_cov, search, chain_budget, batch_size, max_batches, max_fits, least_weight
        )
        if classifier is not None and density is not None:
            raise InputError("Give nbs a classifier or a density, not both.")
        self.density = None if density is None else as_density(density)
        spec = "svm" if classifier is None else classifier
        self.classifier = as_classifier(spec) if density is None else None

    def forward(self, run: Run) -> Iterator[Estimate]:
        if self.classifier is not None:
            self.classifier.check(torch.zeros(3, run.dim, dtype=torch.float64, device=run.device))
        return super().forward(run)

    def failure_model(self, run: Run, proposal: ProposalModel) -> Bridge:
        if self.classifier is not None:
            density = _guarded(run, _classifier_mixture(run, self.classifier, proposal), proposal)
        else:
            assert self.density is not None
            density = defended(niche_densities(self.density, proposal, run.generator), proposal)
        seeds, cell = proposal.data.seeds(chain_counts(proposal.weights), run.generator)
        walker = proposal.data.guide(Walker(run.evaluate, self.search.kernel, run.generator), cell)
        chains = CellChains(walker, proposal.mixture, seeds, cell)
        # The model was fitted to the seeds, and fits them better than it does new states: the
        # more so, the more dimensions it has to fit them with.
        chains.burn_in(_BURN_IN + min(run.dim, 100) // 3)
        return Bridge(run, density, chains, proposal.shares)


def _guarded(run: Run, mixture: Blend, proposal: ProposalModel) -> Blend:
    """The mixture with a smooth density beside it, the larger the more states that it leaves out.

    Where the limit state is ragged, chains alone are too slow to measure what is left out.
    """
    states, niche = proposal.data.states.u, proposal.data.niche
    outside = mixture.log_prob(states).isinf().double() @ niche / niche.sum(0) @ proposal.shares
    share = (3 * outside.sqrt()).clamp(*_GUARD_SHARES)
    smooth = defended(niche_densities(ShiftedNormals(), proposal, run.generator), proposal)
    return Blend([mixture, smooth], torch.stack([1 - share, share]))


def _classifier_mixture(run: Run, prototype: Classifier, proposal: ProposalModel) -> Blend:
    """A copy of the classifier for each niche, fitted to that niche's proposals."""
    points = proposal.data.proposals
    shares = proposal.mixture.responsibilities(points.u)
    parts, losses = [], []
    for niche, share in enumerate(shares.T):
        rows = share >= 0.01 * share.max()
        own, weights = points[rows], share[rows]
        weights = weights.where(~own.failed, _FAILURE_WEIGHT * weights)
        classifier = copy.deepcopy(prototype)
        classifier.fit(own.u, own.failed, weights)
        classifier.requires_grad_(False)
        losses.append(log_loss(classifier(own.u), 2 * own.failed.double() - 1, weights))
        parts.append(_component(run, classifier, proposal, niche, share))
    run.log(classifier_loss=float(torch.stack(losses) @ proposal.shares))
    return ClassifierMixture(parts, proposal.weights)


def _component(
    run: Run, classifier: Classifier, proposal: ProposalModel, niche: int, share: Tensor
) -> Density:
    """The inputs' density in the classifier's region, as far as that region is of any use."""
    states, weights = proposal.data.states.u, proposal.data.niche[:, niche]
    envelope = VMFNMixture().fit(proposal.data.proposals.u, share)
    if weights @ (classifier(states) > 0).double() < weights.sum() / 4:
        return envelope
    if type(classifier) is LinearSVM and classifier.slope.any():
        half_space = HalfSpace(classifier)
        rough = proposal.rough_pf * proposal.weights[niche]
        if half_space.log_mass.exp() < _LOOSEST_HALF_SPACE * rough:
            return half_space
    try:
        return EnvelopedRegion(classifier, envelope).fit(states, weights, run.generator)
    except OutOfReach:
        return envelope
