"""Starts components of a mixture on failures, and on the modes that it is found to miss."""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize, one_hot

from torchrel.models.densities.low_rank import LowRankMixture
from torchrel.niching.pilot import FEWEST_HITS, Pilot
from torchrel.niching.wide_search import Found
from torchrel.niching.widths import narrowed
from torchrel.numerics.clusters import k_means
from torchrel.numerics.tensors import indices, rows_where
from torchrel.runtime.run import Run
from torchrel.sampling.chains import Walker, below
from torchrel.sampling.kernels import PCN
from torchrel.sampling.points import Points

_CLUSTER_COUNTS = (3, 10, 30, 80)
# The weight of the one broad component that stands beside the clusters.
_STRAYS = 0.1
# More components must raise the held-out log-likelihood of a point by this much.
_WORTHWHILE = 0.25
# A component's weights degenerate once its variance is off by this number over sqrt(dim).
_ODD_VARIANCE = 4.0
# A design point within this distance of a component's mean needs no component of its own.
_NEAR = 1.0
#: The chains that test whether modes are missed.
CHAINS = 500
# So many chains start from each uncovered failure.
_COPIES = 4
_LONGEST_CHAIN = 80


def clustered(u: Tensor, generator: Generator) -> LowRankMixture:
    """A mixture with as many components as held-out points bear out.

    It is never fitted to those points, so they can show later whether it truly covers their modes.
    """
    held_out = _held_out(u)
    training = u[~held_out]

    def fitted(labels: Tensor) -> LowRankMixture:
        members = one_hot(labels).to(u)
        sizes = members.sum(0)
        members = members[:, sizes >= sizes.max().clamp(max=FEWEST_HITS)]
        mixture = LowRankMixture.at(members.T @ training)
        mixture.maximise(training, normalize(members, p=1, dim=0))
        mixture.weights = normalize(members.sum(0), p=1, dim=0)
        return mixture

    best = whole = fitted(training.new_zeros(len(training)).long())
    best_score = best.log_prob(u[held_out]).mean()
    for count in _CLUSTER_COUNTS:
        if len(training) < FEWEST_HITS * count:
            break
        clusters = fitted(k_means(training, count, generator, iterations=6))
        # One broad component takes the points whose mode has no cluster.
        mixture = LowRankMixture.joined([clusters, whole], [1 - _STRAYS, _STRAYS])
        score = mixture.log_prob(u[held_out]).mean()
        if score > best_score + _WORTHWHILE:
            best = mixture
            best_score = score
    # In many dimensions chains settle slowly, so a cluster's true spread may be the inputs' own.
    odd = (best.spreads.square() - 1).abs() * math.sqrt(best.dim) > _ODD_VARIANCE
    if best.dim <= best.axes.shape[1] or not odd.any():
        return best
    return LowRankMixture.joined([best, best.select(odd).with_unit_spread()])


def _held_out(u: Tensor) -> Tensor:
    """A third of the rows, in whole blocks, so that few have a relative among the others."""
    return indices(u) * 12 // len(u) % 3 == 1


def missed_modes(run: Run, known: Tensor, pilot: Pilot, found: Found) -> tuple[Tensor, Tensor]:
    """Samples of the modes that a mixture misses, and the known failures to check next time.

    A failure may be uncovered by chance. Chains from it then return to where the mixture draws,
    whereas most chains from a failure in a missed mode stay uncovered.
    """
    uncovered = rows_where(~pilot.covers(known))
    if not len(uncovered):
        return known[:0], known
    tried = uncovered[:: len(uncovered) * _COPIES // narrowed(run, CHAINS) + 1]
    ends = _chain_ends(run, known[tried].repeat_interleave(_COPIES, 0), pilot, found)
    lost = ~pilot.covers(ends).view(-1, _COPIES)
    missed = ends[(lost & (lost.sum(1, keepdim=True) > _COPIES / 2)).flatten()]
    return missed, known.index_put((tried,), ends[::_COPIES])


def extended(
    run: Run, missed: Tensor, known: Tensor, pilot: Pilot, found: Found
) -> tuple[LowRankMixture, Tensor]:
    """The refitted mixture with components for some missed modes, and the known failures.

    Design points come first, since they are exact. Clusters of samples take what they leave.
    """
    mixture = pilot.refitted()
    if found.descend is not None:
        points = found.descend(torch.cat([missed[::_COPIES], known[~pilot.covers(known)]]))
        points = points[torch.cdist(points, mixture.means).amin(1) > _NEAR]
        if len(points):
            shares = [float(len(mixture.weights)), float(len(points))]
            mixture = LowRankMixture.joined([mixture, LowRankMixture.at(points)], shares)
        missed = missed[~replace(pilot, mixture=mixture).covers(missed)]
    if not len(missed):
        return mixture, known
    n = narrowed(run, CHAINS)
    if len(missed) < n / 2:
        copies = indices(missed, n) * len(missed) // n
        missed = _chain_ends(run, missed[copies], pilot, found)
    # Half of the draws go to the components, new or old, that best explain the missed failures.
    mixture = LowRankMixture.joined([mixture, clustered(missed, run.generator)], [1.0, 0.0])
    explained = mixture.component_log_probs(missed[_held_out(missed)]).softmax(1).sum(0)
    mixture.weights = (mixture.weights + normalize(explained, p=1, dim=0)) / 2
    return mixture, torch.cat([known, missed])


def _chain_ends(run: Run, seeds: Tensor, pilot: Pilot, found: Found) -> Tensor:
    """The ends of chains from some failures.

    In many dimensions one point is mostly noise, and says little of its mode's mean. A chain
    forgets that noise by a factor of e in about ``beta**2`` steps.
    """
    beta_squared = -2 * math.log(max(pilot.pf_and_cov[0], found.estimate.pf, 1e-15))
    steps = min(10 + 0.6 * beta_squared * math.log(max(run.dim / 4, 1)), _LONGEST_CHAIN)
    states = Points(seeds, seeds.new_zeros(len(seeds)))
    scales = torch.full_like(seeds[:, :1], 0.4)
    kernel = PCN()
    kernel.target_acceptance = 0.3
    moves = Walker.of(run, kernel).moves(states, below(0.0), scales)
    for _ in range(int(steps)):
        states = next(moves).states
    return states.u
