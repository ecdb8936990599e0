"""The flat faces of a limit state in many dimensions, from the margins that the chains have seen.

Two modes whose directions are close, such as two wrong classes of a network, have no ridge between
them, and so share a niche. One density or direction then serves one of them, or neither: the
weights get a heavy tail, and most runs read low with too small a variance. The margins show the
crease between the two far sooner than the samples' places do.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchrel.estimators.lowest_plane import Planes, fit_planes, refit_planes
from torchrel.models.densities.mixture import ShiftedNormals
from torchrel.niching.proposal import NicheData, ProposalModel
from torchrel.numerics import draws
from torchrel.numerics.regression import typical_size
from torchrel.numerics.special import log_ndtr, normal_log_prob
from torchrel.runtime.run import Run
from torchrel.sampling.chains import Chains, Walker, below
from torchrel.sampling.points import Points

# In fewer dimensions a fit to the samples finds both modes, and in more a plane takes too long.
_LEAST_DIM, _MOST_DIM = 20, 2000
_ALIKE = 0.8  # the cosine above which a face stands for a niche
_POOR_MOMENT, _LARGEST_MOMENT = 3.0, 100.0
_STRAY = 8.0  # in medians of the planes' errors
_MOST_FORAYS, _MOST_BARREN = 6, 2
_CHAINS, _FORAY_CALLS_A_SLOPE = 16, 4


@dataclass(frozen=True)
class Faceted(ProposalModel):
    """A proposal model whose niches are faces, with a unit normal on the mean failure of each."""

    mixture: ShiftedNormals


def centres(proposal: ProposalModel) -> Tensor:
    """The mean failure of each niche."""
    if isinstance(proposal, Faceted):
        return proposal.mixture.centres
    niche = proposal.data.niche
    return (niche / niche.sum(0)).T @ proposal.data.states.u


def split_at_creases(run: Run, proposal: ProposalModel, least_weight: float) -> ProposalModel:
    """A niche for each face, if the margins show faces that the present niches serve poorly."""
    if run.labelled or not _LEAST_DIM <= run.dim <= _MOST_DIM:
        return proposal
    data = proposal.data
    planes = fit_planes(data.proposals, data.niche.argmax(1))
    if planes is None or _moment(planes, proposal) < _POOR_MOMENT:
        return proposal
    walker, barren = Walker(run.evaluate, proposal.kernel, run.generator), 0
    for _ in range(_MOST_FORAYS):
        if barren == _MOST_BARREN or (chains := _foray(run, walker, planes, data)) is None:
            break
        labels = planes.lowest(data.proposals.u)
        data = data.with_niche(chains)
        labels = pad(labels, (0, len(data.proposals) - len(labels)), value=len(planes))
        known, planes = len(planes), refit_planes(data.proposals, labels) or planes
        barren += len(planes) <= known
    return _faceted(proposal, planes, data, least_weight)


def _half_spaces(planes: Planes) -> tuple[Tensor, Tensor]:
    """The mean failure beyond each plane, and its share of their probabilities."""
    log_masses = log_ndtr(-planes.distances)
    heights = (normal_log_prob(planes.distances[:, None]) - log_masses).exp()
    return heights[:, None] * planes.normals, log_masses.softmax(0)


def _moment(planes: Planes, proposal: ProposalModel) -> float:
    """The factor on the weights' second moment, from aiming at the niches and not the faces."""
    means, shares = _half_spaces(planes)
    gaps = torch.cdist(means, centres(proposal)).amin(1)
    return float(shares @ gaps.square().exp().clamp(max=_LARGEST_MOMENT))


def _foray(run: Run, walker: Walker, planes: Planes, data: NicheData) -> Chains | None:
    """Chains from a failure that lies below every plane: on a face with too few points to fit."""
    limit = -_STRAY * typical_size(planes.residuals(data.proposals))

    def stray(points: Points) -> Tensor:
        return (planes.residuals(points) < limit) & points.g.isfinite()

    evaluations = run.result().evaluations
    seen = Points(evaluations.u, evaluations.g)
    # The search's wide points lie too far out to say anything of the planes.
    near = seen.u.square().sum(1) <= data.states.u.square().sum(1).max()
    seeds, calls = seen[seen.failed & near & stray(seen)], _FORAY_CALLS_A_SLOPE * run.dim
    if not len(seeds) or run.remaining < 5 * calls:
        return None
    # One seed, so that the chains keep to one face.
    row = draws.choice(run.generator, -planes.residuals(seeds), 1)
    return walker.run(seeds[row.expand(_CHAINS)], below(0.0, stray), calls // _CHAINS)


def _faceted(
    proposal: ProposalModel, planes: Planes, data: NicheData, least_weight: float
) -> Faceted:
    (means, shares), known = _half_spaces(planes), centres(proposal)
    kept = (planes.normals @ normalize(known, dim=1).T).amax(0) < _ALIKE
    shares = torch.cat([shares, proposal.shares[kept]]).clamp(min=1e-12)
    mixture = ShiftedNormals.at(torch.cat([means, known[kept]]), shares)
    weights = mixture.weights.clamp(min=least_weight)
    return Faceted(
        mixture,
        replace(data, niche=mixture.responsibilities(data.states.u).clamp(min=1e-300)),
        mixture.weights,
        weights / weights.sum(),
        proposal.rough_pf,
        proposal.log_likelihood,
        proposal.kernel,
    )
