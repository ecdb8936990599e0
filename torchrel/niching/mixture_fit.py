"""Fits a mixture to the failure region, from a search's failures and then from its own draws."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Generator, Tensor, nn
from torch.nn.functional import normalize, one_hot

from torchrel import options
from torchrel.models.base import describe_settings
from torchrel.models.densities.low_rank import LowRankMixture
from torchrel.niching.chain_audit import ChainAudit
from torchrel.niching.proposal import NicheData, ProposalModel
from torchrel.niching.wide_search import Found, spaced
from torchrel.niching.widths import narrowed
from torchrel.numerics import draws
from torchrel.numerics.clusters import compact, k_means
from torchrel.numerics.special import normal_log_prob
from torchrel.numerics.weights import effective_size, mean_and_cov
from torchrel.runtime.run import Run
from torchrel.sampling.chains import Walker, below
from torchrel.sampling.kernels import PCN, Kernel
from torchrel.sampling.points import Points

# A failure is uncovered if its importance weight is over so many times pf. The bound rises with the
# weights' variance, since a rough fit has such weights within its own modes too.
_UNCOVERED = (100.0, 1000.0)
_UNCOVERED_BY_VARIANCE = 10.0
# The share of the draws that is spread evenly over the components, so that no mode is starved.
_FLOOR = 0.2
# The old shares of the draws count for as much as so many independent failures.
_PRIOR_SIZE = 20
# A fit has settled once its divergence is this small, or a refit lowers it by less than this.
_GOOD_DIVERGENCE = 1.2
_STALLED = 0.15
_ROUNDS_BETWEEN_CHECKS = 3
_CLUSTER_COUNTS = (3, 10, 30, 80)
_STRAYS = 0.1
# More components must raise the held-out log-likelihood of a point by this much.
_WORTHWHILE = 0.25
# A variance that is off by this over the root of the dimension spoils a component's weights.
_ODD_VARIANCE = 4.0
_HEAVIEST = 5
_CHAINS = 500
_COPIES = 4
_LONGEST_CHAIN = 80
_FEWEST_HITS = 8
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
        joint = mixture.component_log_probs(failed) + mixture.weights.log()
        log_weights = normal_log_prob(failed) - joint.logsumexp(1)
        return Pilot(mixture, points, components, log_weights, joint.softmax(1))

    @cached_property
    def pf_and_cov(self) -> tuple[float, float]:
        return mean_and_cov(self.log_weights, len(self.points))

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
        rows = self.points.failed.nonzero()[:, 0]
        return self.points.u[rows[self.log_weights.argsort(descending=True)[:n]]]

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
        active = hits >= _FEWEST_HITS
        if not active.any():
            return old
        shares = _tempered(members[:, active], self.log_weights, old.dim)
        new = LowRankMixture.at(old.means[active])
        new.maximise(self.points.u[self.points.failed], shares, prior=old.select(active))
        parts = [new] if active.all() else [new, old.select(~active)]
        mixture = LowRankMixture.joined(parts)
        # These shares of the draws would give the least variance, if the modes lay well apart.
        moments = (2 * self.log_weights).softmax(0) @ self.responsibilities
        best = normalize((old.weights * moments).sqrt(), p=1, dim=0)
        trust = 1 / (1 + _PRIOR_SIZE / effective_size(self.log_weights))
        best = trust * best + (1 - trust) * old.weights
        mixture.weights = _floored(torch.cat([best[active], best[~active]]))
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
            normal_log_prob(self.points.u[failed]) - self.log_weights
        )
        pf = self.pf_and_cov[0]
        return ProposalModel(
            mixture, data, shares[kept], mixture.weights, pf, float(likelihood), kernel
        )


class MixtureFit(nn.Module):
    """Fits a ``LowRankMixture`` to the failure region by weighted EM on its own draws.

    It starts with components on the design points and on clusters of the search's failures. After
    each round, known failures that the mixture does not cover start new components. If there were
    any, the failures of a new subset simulation must be covered too.

    Example::

        tr.NichingMixtureSampling(fit=tr.MixtureFit(round_size=50_000))

    Args:
        round_size: The draws of a round. A large mixture in many dimensions gets up to four times
            as many.
        max_rounds: The most rounds.
        max_components: The most components. Past that, those with the least weight are dropped.
        audit: Gives the failures of a new subset simulation. If None, a ``ChainAudit``.
    """

    def __init__(
        self,
        round_size: int = 8000,
        max_rounds: int = 10,
        max_components: int = 300,
        audit: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.round_size = options.count("round_size", round_size, 2)
        self.max_rounds = options.count("max_rounds", max_rounds)
        self.max_components = options.count("max_components", max_components)
        self.audit = ChainAudit() if audit is None else audit

    def forward(
        self, run: Run, found: Found, start: LowRankMixture | None = None
    ) -> Iterator[Pilot]:
        """Yield each round's draws. The last round's mixture is the proposal.

        Args:
            start: A mixture for a region like this one. The modes that it still reaches are kept.
        """
        parts = []
        known = found.failures
        if start is not None:  # its own components would pile up from one fit to the next
            earlier = Pilot.drawn(run, start, narrowed(run, 2 * _CHAINS)).points
            known = torch.cat([known, earlier.u[earlier.failed]])
        if found.design_points is not None:
            known = torch.cat([known, found.design_points])
            parts.append(LowRankMixture.at(found.design_points))
        if len(found.failures):
            parts.append(clustered(found.failures, run.generator))
        elif start is not None and len(known):
            parts.append(start)
        if not parts:
            return
        mixture = self._limited(LowRankMixture.joined(parts))
        previous = math.inf
        audit_due = False
        checked = 0
        for index in range(self.max_rounds):
            size = min(max(self.round_size, 4 * mixture.means.numel()), 4 * self.round_size)
            pilot = Pilot.drawn(run, mixture, narrowed(run, size))
            run.log(components=len(mixture.weights), divergence=pilot.divergence)
            yield pilot
            if index + 1 == self.max_rounds:
                return
            known = torch.cat([known, pilot.heaviest(_HEAVIEST)])
            improving = _GOOD_DIVERGENCE < pilot.divergence < previous - _STALLED
            previous = pilot.divergence
            if improving and index - checked < _ROUNDS_BETWEEN_CHECKS:
                mixture = pilot.refitted()
                continue
            missed, known = _missed_modes(run, known, pilot, found)
            if audit_due and not len(missed):
                audited = spaced(self.audit(run), narrowed(run, _CHAINS))
                missed, known = _missed_modes(run, torch.cat([known, audited]), pilot, found)
            if not (len(missed) or improving):
                return
            checked = index
            audit_due = len(missed) > 0
            mixture = pilot.refitted()
            if len(missed):
                mixture = self._limited(_extended(mixture, missed, run.generator))

    def _limited(self, mixture: LowRankMixture) -> LowRankMixture:
        heaviest = mixture.weights.argsort(descending=True, stable=True)
        mixture = mixture.select(heaviest[: self.max_components])
        mixture.weights = _floored(mixture.weights)
        return mixture

    def extra_repr(self) -> str:
        return describe_settings(self)


def clustered(u: Tensor, generator: Generator) -> LowRankMixture:
    """A mixture with as many components as held-out points bear out.

    It is never fitted to those points, so they can show later whether it truly covers their modes.
    """
    held_out = _held_out(u)
    training = u[~held_out]

    def fitted(labels: Tensor) -> LowRankMixture:
        members = one_hot(labels).to(u)
        sizes = members.sum(0)
        members = members[:, sizes >= sizes.max().clamp(max=_FEWEST_HITS)]
        mixture = LowRankMixture.at(members.T @ training)
        mixture.maximise(training, normalize(members, p=1, dim=0))
        mixture.weights = normalize(members.sum(0), p=1, dim=0)
        return mixture

    best = whole = fitted(torch.zeros_like(training[:, 0]).long())
    best_score = best.log_prob(u[held_out]).mean()
    for count in _CLUSTER_COUNTS:
        if len(training) < _FEWEST_HITS * count:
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
    return torch.arange(len(u), device=u.device) * 12 // len(u) % 3 == 1


def _extended(mixture: LowRankMixture, missed: Tensor, generator: Generator) -> LowRankMixture:
    """With half of the draws for the components, new or old, that best explain missed failures."""
    both = LowRankMixture.joined([mixture, clustered(missed, generator)], [1.0, 0.0])
    explained = both.component_log_probs(missed[_held_out(missed)]).softmax(1).sum(0)
    both.weights = (both.weights + normalize(explained, p=1, dim=0)) / 2
    return both


def _missed_modes(run: Run, known: Tensor, pilot: Pilot, found: Found) -> tuple[Tensor, Tensor]:
    """Samples of the modes that a mixture misses, and the known failures to check next time.

    A failure may be uncovered by chance. Chains from it then return to where the mixture draws,
    whereas most chains from a failure in a missed mode stay uncovered.
    """
    uncovered = (~pilot.covers(known)).nonzero()[:, 0]
    if not len(uncovered):
        return known[:0], known
    n = narrowed(run, _CHAINS)
    tried = uncovered[:: len(uncovered) * _COPIES // n + 1]
    ends = _stirred(run, known[tried].repeat_interleave(_COPIES, 0), pilot, found)
    lost = ~pilot.covers(ends).view(-1, _COPIES)
    missed = ends[(lost & (lost.sum(1, keepdim=True) > _COPIES / 2)).flatten()]
    known = known.index_put((tried,), ends[::_COPIES])
    # A covariance needs several points for each dimension.
    n = narrowed(run, min(max(_CHAINS, 5 * run.dim), 2 * _CHAINS))
    if 0 < len(missed) < n / 2:
        copies = torch.arange(n, device=known.device) * len(missed) // n
        missed = _stirred(run, missed[copies], pilot, found)
    return missed, torch.cat([known, missed])


def _stirred(run: Run, seeds: Tensor, pilot: Pilot, found: Found) -> Tensor:
    """The ends of chains from some failures.

    In many dimensions one point is mostly noise, and says little of its mode's mean. A chain
    forgets that noise by a factor of e in about ``beta**2`` steps.
    """
    beta_squared = -2 * math.log(max(pilot.pf_and_cov[0], found.estimate.pf, 1e-15))
    steps = min(10 + 0.6 * beta_squared * math.log(max(run.dim / 4, 1)), _LONGEST_CHAIN)
    states = Points(seeds, torch.zeros_like(seeds[:, 0]))
    scales = torch.full_like(seeds[:, :1], 0.4)
    kernel = PCN()
    kernel.target_acceptance = 0.3
    moves = Walker.of(run, kernel).moves(states, below(0.0), scales)
    for _ in range(int(steps)):
        states = next(moves).states
    return states.u


def _floored(weights: Tensor) -> Tensor:
    return normalize(weights.clamp(min=_FLOOR / len(weights)), p=1, dim=0)


def _tempered(members: Tensor, log_weights: Tensor, dim: int) -> Tensor:
    """Each component's weights on the points, raised to a power that leaves enough of them in play.

    A component that is far from its mode then moves towards it, and does not collapse on one point.
    """
    squares = members.square()
    wanted = (members.sum(0).square() / squares.sum(0) / 3).clamp(max=3 * dim + 20)
    powers = 2 ** -torch.arange(8, dtype=log_weights.dtype, device=log_weights.device)
    weights = (powers[:, None] * (log_weights - log_weights.max())).exp()
    enough = (weights @ members).square() > wanted * (weights.square() @ squares)
    enough[-1] = True
    shares = members * weights[enough.long().argmax(0)].T
    return shares / shares.sum(0)
