"""The bridge sampling estimate, from a density and Markov chains (Kinnear 5.2.2)."""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchrel.estimators.importance import log_weights
from torchrel.models.densities.base import Density
from torchrel.models.densities.restricted import mass_cov
from torchrel.niching.cells import CellChains
from torchrel.numerics.weights import effective_size, variance_dof
from torchrel.runtime.estimate import Estimate, Failures
from torchrel.runtime.results.error_bars import Spread
from torchrel.runtime.run import Run

STEPS_A_SAMPLE = 8  # about how many steps a chain needs for one independent sample
# The bridge counts a chain for far less than that. A slow chain is wrong without showing it, so
# wherever the density's samples reach, they should decide.
_STEPS_TRUSTED = 100
_TOLERANCE = 1e-8
_ITERATIONS = 100


class Bridge:
    """Bridges a density to each cell of the failure region, and sums the cells (Eq. 5.31 to 5.37).

    ``shares`` are rough shares of the probability, which size the doubt about an unbridged cell.
    """

    def __init__(self, run: Run, density: Density, chains: CellChains, shares: Tensor) -> None:
        self.run = run
        self.density = density
        self.chains = chains
        self.shares = shares
        self.size = 0
        self.chain_share = 0.4
        self.failed = chains.states.u[:0]
        self.hits = torch.zeros_like(shares)
        self.path = chains.states.u[None][:0]
        # log(f * responsibility / density), of each failed sample in each cell and of each state.
        self.log_ratios = shares.new_empty(0, len(shares))
        self.path_log_ratios = shares.new_empty(0, len(chains.states))
        self.density_cov = mass_cov(density)

    def draw(self, n: int) -> Estimate:
        """The estimate after about ``n`` more model calls, or as many as the budget allows."""
        n = self.run.affordable(n)
        width = len(self.chains.states)
        steps = max(int(n * self.chain_share) // width, 0 if len(self.path) else 1)
        if steps:
            self._walk(steps)
        self._sample(max(1, n - steps * width))
        if not len(self.failed):
            return Estimate(0.0, model=self.density)
        return self._estimate(self._solve())

    def _walk(self, steps: int) -> None:
        path, acceptance = self.chains.advance(steps)
        self.run.log(acceptance=acceptance)
        log_ratios = log_weights(self.density, path.flatten(0, 1)).view(steps, -1)
        self.path = torch.cat([self.path, path])
        log_ratios = log_ratios + self.chains.own_share(path).log()
        self.path_log_ratios = torch.cat([self.path_log_ratios, log_ratios])

    def _sample(self, n: int) -> None:
        u = self.density.sample(n, self.run.generator)
        failed = u[self.run.evaluate(u) <= 0]
        shares = self.chains.cells.responsibilities(failed).clamp(min=1e-300)
        log_ratios = log_weights(self.density, failed)[:, None] + shares.log()
        self.hits = self.hits + shares.sum(0)
        self.size += n
        self.failed = torch.cat([self.failed, failed])
        self.log_ratios = torch.cat([self.log_ratios, log_ratios])

    def _terms(self, log_pf: Tensor) -> tuple[Tensor, Tensor]:
        """Eq. 5.35 for each failed sample and cell, and the mean of Eq. 5.36 for each chain.

        The best bridge weighs its two ends by their effective numbers of samples.
        """
        pivots = log_pf - self._balance().log()
        drawn = (self.log_ratios - pivots).sigmoid()
        return drawn, (pivots[self.chains.cell] - self.path_log_ratios).sigmoid().mean(0)

    def _balance(self) -> Tensor:
        return self.chains.members.sum(0) * len(self.path) / _STEPS_TRUSTED / self.size

    def _solve(self) -> Tensor:
        """The logarithm of each cell's probability (Eq. 5.33), from importance sampling's."""
        log_pf = self.log_ratios.logsumexp(0) - math.log(self.size)
        # With no state inside the density's support, that lower bound is all there is.
        bridged = self._overlaps() > 0
        for _ in range(_ITERATIONS):
            drawn, walked = self._terms(log_pf)
            change = (drawn.sum(0) / self.size / self._balance() / self.chains.means(walked)).log()
            change = change.where(bridged & change.isfinite(), 0.0)
            log_pf = log_pf + change
            if change.abs().max() < _TOLERANCE:
                break
        return log_pf

    def _estimate(self, log_pf: Tensor) -> Estimate:
        drawn, walked = self._terms(log_pf)
        shares = log_pf.softmax(0)
        sample_variance, sample_dof = self._sample_error(drawn, shares)
        chain_variance, chain_dof = self._chain_error(walked, shares)
        self._rebalance(sample_variance, chain_variance)
        joined = (self._overlaps() > 0) & (self.hits >= 0.5)
        doubt = self.density_cov**2 + float(self.shares[~joined].sum()) ** 2
        variance = sample_variance + chain_variance + doubt
        # Satterthwaite's degrees of freedom for a sum of variances.
        dof = variance**2 / (sample_variance**2 / sample_dof + chain_variance**2 / chain_dof)
        self.run.log(effective_size=effective_size((drawn @ shares).log()))
        pf = float(log_pf.exp().sum())
        cov = math.sqrt(variance)
        spread = Spread.from_cov(cov, dof)
        return Estimate(pf, cov, spread, False, self._failures(log_pf), self.density)

    def _overlaps(self) -> Tensor:
        """The share of each cell's states that lie where the density is not zero."""
        return self.chains.means(self.path_log_ratios.isfinite().double().mean(0))

    def _sample_error(self, drawn: Tensor, shares: Tensor) -> tuple[float, float]:
        """The relative variance from the density's samples, and its degrees of freedom."""
        terms = drawn / drawn.sum(0).clamp(min=1e-300) @ shares
        terms = torch.cat([terms, terms.new_zeros(self.size - len(terms))])
        return float((terms - terms.mean()).square().sum()), variance_dof(terms)

    def _chain_error(self, walked: Tensor, shares: Tensor) -> tuple[float, float]:
        """The same from the chains. Their means are independent, however their steps correlate."""
        cell = self.chains.cell
        counts = self.chains.members.sum(0)
        deviations = walked / self.chains.means(walked).clamp(min=1e-300)[cell] - 1
        errors = deviations * (shares / (counts * (counts - 1)).sqrt())[cell]
        # Chains that have yet to leave the density's support do not show that none will.
        unseen = shares * STEPS_A_SAMPLE / (counts * len(self.path))
        variance = float(errors.square().sum() + unseen.square().sum())
        return variance, 1 / float((shares.square() / (counts - 1)).sum())

    def _rebalance(self, sample_variance: float, chain_variance: float) -> None:
        """Split the next calls in proportion to each end's standard deviation a call."""
        chain_std = math.sqrt(chain_variance * self.path_log_ratios.numel())
        share = chain_std / (chain_std + math.sqrt(sample_variance * self.size))
        self.chain_share = min(max(share, 0.2), 0.8)

    def _failures(self, log_pf: Tensor) -> Failures:
        """Both ends' samples, each weighted by the balance heuristic."""
        scales = log_pf - self._balance().log()
        drawn = (logsigmoid(self.log_ratios - scales) + scales).logsumexp(1)
        own = scales[self.chains.cell]
        walked = logsigmoid(self.path_log_ratios - own) + own - math.log(_STEPS_TRUSTED)
        u = torch.cat([self.failed, self.path.flatten(0, 1)])
        # Correlated states would pass for modes of their own, so the cells name the modes.
        modes = torch.cat([self.log_ratios.argmax(1), self.chains.cell.repeat(len(self.path))])
        return Failures(u, torch.cat([drawn, walked.flatten()]), modes)
