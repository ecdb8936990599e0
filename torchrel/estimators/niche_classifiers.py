"""Classifiers that are fitted niche by niche, as one density (Kinnear 5.2.2)."""

import copy

import torch
from torch import Tensor

from torchrel.estimators.classifier_mixture import ClassifierMixture
from torchrel.estimators.niche_densities import defended, niche_densities
from torchrel.models.classifiers.base import Classifier, log_loss
from torchrel.models.classifiers.svm import LinearSVM
from torchrel.models.densities.base import Density
from torchrel.models.densities.mixture import Blend
from torchrel.models.densities.restricted import EnvelopedRegion, HalfSpace, OutOfReach
from torchrel.models.densities.vmfn import VMFNMixture
from torchrel.niching.proposal import ProposalModel
from torchrel.runtime.run import Run

# Leaving out part of the failure region costs chain steps, which are dearer than samples.
_FAILURE_WEIGHT = 8.0
_LOOSEST_HALF_SPACE = 30.0
_GUARD_SHARES = (0.1, 0.7)
# A region's mass with a larger CoV puts a floor under that of pf. Where calls are cheap, the region
# saves too little to be worth that.
_ROUGH_MASS = 0.01


def guarded(run: Run, mixture: Blend, guard: Density, proposal: ProposalModel) -> Blend:
    """The mixture with a smooth density beside it, the larger the more states that it leaves out.

    Where the limit state is ragged, chains alone are too slow to measure what is left out.
    """
    states = proposal.data.states.u
    niche = proposal.data.niche
    outside = mixture.log_prob(states).isinf().double() @ niche / niche.sum(0) @ proposal.shares
    share = (3 * outside.sqrt()).clamp(*_GUARD_SHARES)
    smooth = defended(niche_densities(guard, proposal, run.generator), proposal)
    return Blend([mixture, smooth], torch.stack([1 - share, share]))


def niche_classifiers(run: Run, prototype: Classifier, proposal: ProposalModel) -> Blend:
    """A copy of the classifier for each niche, fitted to that niche's proposals."""
    points = proposal.data.proposals
    shares = proposal.mixture.responsibilities(points.u)
    parts = []
    losses = []
    for niche, share in enumerate(shares.T):
        rows = share >= 0.01 * share.max()
        own = points[rows]
        weights = share[rows]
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
    states = proposal.data.states.u
    weights = proposal.data.niche[:, niche]
    envelope = VMFNMixture().fit(proposal.data.proposals.u, share)
    if weights @ (classifier(states) > 0).double() < weights.sum() / 4:
        return envelope
    if type(classifier) is LinearSVM and classifier.slope.any():
        half_space = HalfSpace(classifier)
        rough = proposal.rough_pf * proposal.weights[niche]
        if half_space.log_mass.exp() < _LOOSEST_HALF_SPACE * rough:
            return half_space
    try:
        region = EnvelopedRegion(classifier, envelope).fit(states, weights, run.generator)
    except OutOfReach:
        return envelope
    return envelope if run.cheap and region.mass_cov > _ROUGH_MASS else region
