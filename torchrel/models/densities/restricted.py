"""The inputs' density inside a region: the components of a classifier mixture."""

import math
from typing import Self

import torch
from torch import Generator, Tensor

from torchrel.errors import InputError
from torchrel.models.base import normalised_weights, own_generator
from torchrel.models.classifiers.base import Classifier
from torchrel.models.classifiers.svm import LinearSVM
from torchrel.models.densities.base import Density
from torchrel.numerics import draws
from torchrel.numerics.half_spaces import moved_beyond
from torchrel.numerics.special import log_ndtr, normal_log_prob
from torchrel.numerics.weights import mean_and_cov

_NUMBERS_A_BATCH = 1_600_000
_MOST_BATCHES = 25
_FULL_HEIGHT = 0.995  # the share of the fitted points at which the density is not cut
_LARGEST_RATIO = 100.0  # of the ceiling to the median weight, which sets the cost of a sample
_LEAST_ACCEPTANCE = 1e-3
_MASS_COV = 0.005


class OutOfReach(InputError):
    """An envelope that fits a region too poorly for rejection to be practical."""


class Restriction(Density):
    """The standard normal density where a classifier's logit is positive, normalised.

    Attributes:
        log_mass: The logarithm of the region's probability (Kinnear, Eq. 5.40).
        mass_cov: Its coefficient of variation.
    """

    log_mass: Tensor
    mass_cov: Tensor

    def __init__(self, classifier: Classifier) -> None:
        super().__init__()
        self.classifier = classifier

    def log_height(self, x: Tensor) -> Tensor:
        """The logarithm of the density before it is restricted and normalised."""
        return normal_log_prob(x)

    def log_prob(self, x: Tensor) -> Tensor:
        return (self.log_height(x) - self.log_mass).where(self.classifier(x) > 0, -math.inf)


class HalfSpace(Restriction):
    """The restriction to a linear classifier's region, in closed form."""

    classifier: LinearSVM

    def __init__(self, classifier: LinearSVM) -> None:
        super().__init__(classifier)
        if classifier.slope.any():
            self.log_mass = log_ndtr(classifier.intercept / classifier.slope.norm())
            self.mass_cov = torch.zeros_like(self.log_mass)

    @property
    def dim(self) -> int:
        return len(self.classifier.slope)

    def sample(self, n: int, generator: Generator | None = None) -> Tensor:
        generator = own_generator(generator, self.log_mass)
        x = draws.normal(generator, n, self.dim)
        slope = self.classifier.slope
        distance = -self.classifier.intercept / slope.norm()
        return moved_beyond(x, 1 - draws.uniform(generator, n), slope / slope.norm(), distance)


class EnvelopedRegion(Restriction):
    """The restriction to any classifier's region, by rejection from an envelope that covers it.

    Rejection needs a bound, so the inputs' density ``f`` is cut to ``min(f, ceiling * envelope)``.
    Samples follow that exactly, and ``log_prob`` and the mass are those of the cut density. The cut
    also starves any stray part of the region that a classifier invents far from its data.
    """

    log_ceiling: Tensor

    def __init__(self, classifier: Classifier, envelope: Density) -> None:
        super().__init__(classifier)
        self.envelope = envelope

    @property
    def dim(self) -> int:
        return self.envelope.dim

    def fit(
        self, x: Tensor, weights: Tensor | None = None, generator: Generator | None = None
    ) -> Self:
        """Set the ceiling from samples of the region, then find the mass by importance sampling."""
        generator = generator or draws.fixed_generator(x)
        drawn = x[draws.resample(generator, normalised_weights(x, weights), 2000)]
        log_ratios = normal_log_prob(drawn) - self.envelope.log_prob(drawn)
        highest = log_ratios.median() + math.log(_LARGEST_RATIO)
        self.log_ceiling = log_ratios.quantile(_FULL_HEIGHT).minimum(highest)
        chances = x.new_empty(0)
        for _ in range(_MOST_BATCHES):
            _, more = self._candidates(self._largest_batch // 4, generator)
            chances = torch.cat([chances, more])
            acceptance, cov = mean_and_cov(chances)
            if acceptance < _LEAST_ACCEPTANCE:
                raise OutOfReach(
                    "The classifier's region cannot be sampled, since under one in 1,000 tries "
                    "is accepted. Use a classifier with a smoother boundary."
                )
            if cov <= _MASS_COV:
                break
        self.log_mass = self.log_ceiling + math.log(acceptance)
        self.mass_cov = x.new_tensor(cov)
        return self

    def log_height(self, x: Tensor) -> Tensor:
        return normal_log_prob(x).minimum(self.log_ceiling + self.envelope.log_prob(x))

    def sample(self, n: int, generator: Generator | None = None) -> Tensor:
        generator = own_generator(generator, self.log_mass)
        tries = float((self.log_ceiling - self.log_mass).exp())
        kept = self.log_mass.new_empty(0, self.dim)
        while (missing := n - len(kept)) > 0:
            size = min(math.ceil(1.2 * tries * (missing + 3)), self._largest_batch)
            x, chances = self._candidates(size, generator)
            kept = torch.cat([kept, x[draws.uniform(generator, size).log() < chances]])
        return kept[:n]

    @property
    def _largest_batch(self) -> int:
        return max(1000, _NUMBERS_A_BATCH // (self.dim + 20))

    def _candidates(self, n: int, generator: Generator) -> tuple[Tensor, Tensor]:
        """Points from the envelope, and the logarithm of the chance that each is accepted."""
        x = self.envelope.sample(n, generator)
        chances = (normal_log_prob(x) - self.envelope.log_prob(x) - self.log_ceiling).clamp(max=0)
        return x, chances.where(self.classifier(x) > 0, -math.inf)


def mass_cov(density: Density) -> float:
    """The largest relative error in the mass of any region within a density."""
    parts = [part for part in density.modules() if isinstance(part, Restriction)]
    return max((float(part.mass_cov) for part in parts), default=0.0)
