"""The importance, bridge and line estimators, as failure models (Kinnear 5.2.1 to 5.2.3)."""

from collections.abc import Iterator
from typing import Any

import torch
from torch.nn.functional import normalize, pad

from torchrel import options
from torchrel.errors import InputError
from torchrel.estimators.batches import Sampler
from torchrel.estimators.bridge import Bridge
from torchrel.estimators.framework import FailureModel, check_parts
from torchrel.estimators.importance import ImportanceSampler
from torchrel.estimators.lines import LineSampler
from torchrel.estimators.niche_classifiers import guarded, niche_classifiers
from torchrel.estimators.niche_densities import centres, defended, niche_densities
from torchrel.models.classifiers.named import ClassifierSpec, as_classifier
from torchrel.models.configured import Configured
from torchrel.models.densities.base import Density
from torchrel.models.densities.low_rank import LowRankMixture
from torchrel.models.densities.mixture import Blend, ShiftedNormals
from torchrel.models.densities.named import DensitySpec
from torchrel.models.densities.restricted import Restriction
from torchrel.models.densities.vmfn import VMFNMixture
from torchrel.niching.cells import CellChains, chain_counts
from torchrel.niching.proposal import ProposalModel
from torchrel.niching.widths import narrowed
from torchrel.numerics import draws
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.run import Run
from torchrel.sampling.chains import Walker

_BURN_IN = 10
_HEIGHTS = 64
# Enough that a direction's error is small beside that of the fit which the samples come from.
_AIMING_SAMPLES = 4096
# A wide search sees so many failures that some would outweigh the sum of fewer draws by chance.
_WIDE_BATCH = 10_000
_DROPPED = (
    "The classifier was not used in {} of {} niches, since its region held too few of their "
    "failures or was out of reach. A smooth density stood in for it, so pf is sound."
)


class _FittedModel(Configured, FailureModel):
    """What the built-in failure models share.

    Args:
        density: The family to fit to each niche: a name or a ``Density``.
        classifier: A model of each niche's region. A ``density`` then covers what it leaves out.
    """

    density: DensitySpec = None
    classifier: ClassifierSpec = None

    def __post_init__(self) -> None:
        self._classifier_given = self.classifier is not None

    def check(self, run: Run) -> None:
        check_parts(run, self.density, self.classifier)

    def forward(self, run: Run, proposal: ProposalModel, batch_size: int) -> Iterator[Estimate]:
        regions = None
        details = {}
        if self.classifier is not None:
            regions = niche_classifiers(run, self.classifier, proposal)
            dropped = sum(not isinstance(part, Restriction) for part in regions.parts)
            if dropped and self._classifier_given:
                details["unused"] = [_DROPPED.format(dropped, len(regions.parts))]
        sampler = self._sampler(run, proposal, regions)
        if self.weighted and _is_wide(run, proposal):
            batch_size = max(batch_size, narrowed(run, _WIDE_BATCH))
        while True:
            estimate = sampler.draw(batch_size)
            yield estimate.with_details(**details)

    def _sampler(self, run: Run, proposal: ProposalModel, regions: Blend | None) -> Sampler:
        raise NotImplementedError

    def _density(self, run: Run, proposal: ProposalModel, regions: Blend | None) -> Density:
        """One that is positive everywhere."""
        if regions is not None:
            guard = ShiftedNormals() if self.density is None else self.density
            blend = guarded(run, regions, guard, proposal)
        else:
            family = VMFNMixture() if self.density is None else self.density
            blend = defended(niche_densities(family, proposal, run.generator), proposal)
        if not _is_wide(run, proposal):
            return blend
        # A wide fit has many niches with few samples each, so a family fits them poorly in many
        # dimensions. With half of the draws, its own mixture bounds the weights at twice its own.
        return Blend([*blend.densities, proposal.mixture], pad(blend.weights, (0, 1), value=1))


class ImportanceModel(_FittedModel):
    """Importance sampling from a ``density``, or a ``classifier``'s region, for each niche.

    Source: Kinnear's thesis, section 5.2.1.

    Example::

        tr.NichingFramework(tr.ImportanceModel(density="gaussian"))
    """

    weighted = True

    def _sampler(self, run: Run, proposal: ProposalModel, regions: Blend | None) -> Sampler:
        return ImportanceSampler(run, self._density(run, proposal, regions))


class BridgeModel(_FittedModel):
    """Bridge sampling from a ``classifier``'s region or a ``density``. With neither, an SVM's.

    Source: Kinnear's thesis, section 5.2.2.

    Example::

        tr.NichingFramework(tr.BridgeModel(classifier="neural"))
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.density is None and self.classifier is None:
            self.classifier = as_classifier("svm")

    def _sampler(self, run: Run, proposal: ProposalModel, regions: Blend | None) -> Sampler:
        density = self._density(run, proposal, regions)
        seeds, cell = proposal.data.seeds(chain_counts(proposal.weights), run.generator)
        walker = proposal.data.guide(Walker(run.evaluate, proposal.kernel, run.generator), cell)
        chains = CellChains(walker, proposal.mixture, seeds, cell)
        # The model was fitted to the seeds, and fits them better than it does new states: the
        # more so, the more dimensions it has to fit them with.
        chains.burn_in(_BURN_IN + min(run.dim, 100) // 3)
        return Bridge(run, density, chains, proposal.shares)


class LineModel(_FittedModel):
    """Line sampling towards each niche's mean: that of its samples, or of any fitted parts.

    Source: Kinnear's thesis, section 5.2.3.

    Example::

        tr.NichingFramework(tr.LineModel())
    """

    def _sampler(self, run: Run, proposal: ProposalModel, regions: Blend | None) -> Sampler:
        states = proposal.data.states.u
        niche = proposal.data.niche
        cells = proposal.mixture
        fits = [] if regions is None else [regions]
        if self.density is not None:
            fits.append(niche_densities(self.density, proposal, run.generator))
        means = centres(proposal)
        if fits:
            parts = [part for fit in fits for part in fit.densities]
            drawn = [part.sample(_AIMING_SAMPLES, run.generator).mean(0) for part in parts]
            means = torch.stack(drawn).view(-1, *means.shape).sum(0)
        directions = normalize(means)
        rows = torch.stack([draws.resample(run.generator, share, _HEIGHTS) for share in niche.T])
        heights = (states[rows] * directions[:, None]).sum(2)
        across = (states[rows].square().sum(2) - heights.square()).mean(1) / max(run.dim - 1, 1)
        starts = heights.quantile(0.4, dim=1)
        across = across.clamp(min=0.01)
        return LineSampler(
            run,
            directions,
            proposal.weights,
            starts,
            heights,
            across,
            cells.responsibilities,
            cells,
        )


def _is_wide(run: Run, proposal: ProposalModel) -> bool:
    """Whether calls are cheap, and the proposal is the mixture of a ``MixtureFit``."""
    return run.cheap and isinstance(proposal.mixture, LowRankMixture)


def as_failure_model(spec: Any, density: DensitySpec, classifier: ClassifierSpec) -> FailureModel:
    parts = {"density": density, "classifier": classifier}
    parts = {name: part for name, part in parts.items() if part is not None}
    if isinstance(spec, FailureModel) and parts:
        raise InputError(f"Give the {next(iter(parts))} to the failure model that is to use it.")
    named = {"importance": ImportanceModel, "bridge": BridgeModel, "line": LineModel}
    if isinstance(spec, str | dict):
        spec = ({"name": spec} if isinstance(spec, str) else spec) | parts
    model = options.part("failure_model", spec, named)
    if not isinstance(model, FailureModel):
        raise InputError(f"failure_model must be a name or a torchrel.FailureModel, not {spec!r}.")
    return model
