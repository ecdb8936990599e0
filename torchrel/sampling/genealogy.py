"""The error of a product of ratios, from how its samples descend from each other."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrel.numerics.weights import sums_by
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.results.error_bars import Spread

_FEWEST_SURVIVORS = 3.0
_FEW_SURVIVORS = (
    "The failures descend from only one or two of the first samples, so the interval is "
    "unreliable and a mode may be missing. Raise level_size, or use auto."
)


@dataclass(frozen=True)
class Genealogy:
    """A running product of sample means, each from a population bred from the one before.

    Each sample adds a term to the error of the product's logarithm. Terms with one ancestor in the
    first population are summed before they are squared, which takes in the correlation between
    levels (after Chan and Lai, 2013). Once few ancestors survive that reads low, so the variance is
    never taken below the sum of each level's own, grouped by chain (Kinnear, Eq. 2.75).
    """

    probability: float
    ancestor: Tensor
    chain: Tensor
    error_by_ancestor: Tensor
    level_variances: float = 0.0
    #: The effective number of ancestors behind the latest ratio.
    survivors: float = torch.inf

    def times(self, ratios: Tensor) -> "Genealogy":
        """With the mean of the current population's ``ratios`` as a new factor."""
        total = float(ratios.sum())
        if total == 0:
            return replace(self, probability=0.0)
        shares = ratios.double() / total
        errors = shares - 1 / len(shares)
        founders = len(self.error_by_ancestor)
        by_chain = sums_by(self.chain, errors, len(errors))
        return replace(
            self,
            probability=self.probability * total / len(shares),
            error_by_ancestor=self.error_by_ancestor + sums_by(self.ancestor, errors, founders),
            level_variances=self.level_variances + float(by_chain.square().sum()),
            survivors=1 / float(sums_by(self.ancestor, shares, founders).square().sum()),
        )

    def bred(self, seeds: Tensor, chain: Tensor) -> "Genealogy":
        """For the next population, whose sample ``i`` descends from ``seeds[chain[i]]``."""
        return replace(self, ancestor=self.ancestor[seeds][chain], chain=chain)

    @property
    def cov(self) -> float:
        return float(max(float(self.error_by_ancestor.square().sum()), self.level_variances) ** 0.5)

    def estimate(self) -> Estimate:
        return bred_estimate(self.probability, self.cov, self.survivors)


def bred_estimate(pf: float, cov: float, survivors: float) -> Estimate:
    """An estimate whose CoV has as many degrees of freedom as there are surviving ancestors."""
    spread = Spread.from_cov(cov, max(survivors, _FEWEST_SURVIVORS))
    warnings = (_FEW_SURVIVORS,) if survivors < _FEWEST_SURVIVORS else ()
    return Estimate(pf, cov, spread, warnings=warnings)
