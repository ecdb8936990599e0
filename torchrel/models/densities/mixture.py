"""Mixtures: what they share, their EM loop, and a blend of any densities."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Generator, Tensor, nn

from torchrel import options
from torchrel.models.base import normalised_weights, own_generator
from torchrel.models.densities.base import Density
from torchrel.numerics import draws
from torchrel.numerics.clusters import k_means
from torchrel.numerics.special import LOG_2PI

_EM_TOLERANCE = 1e-3  # in mean log-likelihood, which no importance sampler would notice
_EM_ITERATIONS = 100
_POINTS_A_COORDINATE = 3


class Mixture(Density):
    """A weighted sum of components."""

    weights: Tensor

    def component_log_probs(self, x: Tensor) -> Tensor:
        """Each component's own log-density, ``(n, components)``."""
        raise NotImplementedError

    def sample_components(self, components: Tensor, generator: Generator) -> Tensor:
        """One point from each of the listed components."""
        raise NotImplementedError

    def log_prob(self, x: Tensor) -> Tensor:
        return self.joint_log_probs(x).logsumexp(1)

    def joint_log_probs(self, x: Tensor) -> Tensor:
        """Each component's log-density times its weight, ``(n, components)``."""
        return self.component_log_probs(x) + self.weights.log()

    def responsibilities(self, x: Tensor) -> Tensor:
        """The posterior probability of each component, ``(n, components)``."""
        return self.joint_log_probs(x).softmax(1)

    def sample(self, n: int, generator: Generator | None = None) -> Tensor:
        generator = own_generator(generator, self.weights)
        return self.sample_components(draws.choice(generator, self.weights, n), generator)


class EMMixture(Mixture):
    """A mixture fitted by weighted expectation-maximisation.

    Components that the points do not support are dropped, so fewer than asked for may remain.
    """

    def __init__(self, components: int = 1) -> None:
        super().__init__()
        self.components = options.count("components", components)

    def maximise(self, x: Tensor, shares: Tensor) -> None:
        """Fit the components, each to its column of ``shares``. Each column sums to 1."""
        raise NotImplementedError

    def fit(
        self, x: Tensor, weights: Tensor | None = None, generator: Generator | None = None
    ) -> Self:
        """Fit from a k-means start."""
        weights = normalised_weights(x, weights)
        generator = generator or draws.fixed_generator(x)
        # Each component needs a few points for each coordinate of its centre.
        supported = int(1 / weights.square().sum() / (_POINTS_A_COORDINATE * x.shape[1]))
        if (components := min(self.components, supported)) <= 1:
            return self.refine(x, weights[:, None])
        drawn = draws.resample(generator, weights, min(len(x), 1000))
        labels = k_means(x[drawn], components, generator)
        start = x.new_zeros(len(x), int(labels.max()) + 1)
        start[drawn, labels] = weights[drawn]
        self._update(x, start)
        return self.refine(x, self.responsibilities(x) * weights[:, None])

    def refine(self, x: Tensor, masses: Tensor) -> Self:
        """Fit from a first split of each point's weight among components, ``(n, components)``."""
        weights = masses.sum(1) / masses.sum()
        likelihood = -math.inf
        for _ in range(_EM_ITERATIONS):
            self._update(x, masses)
            if len(self.weights) == 1:
                break
            joint = self.joint_log_probs(x)
            previous = likelihood
            likelihood = float(weights @ joint.logsumexp(1))
            if abs(likelihood - previous) < _EM_TOLERANCE:
                break
            masses = joint.softmax(1) * weights[:, None]
        return self

    def _update(self, x: Tensor, masses: Tensor) -> None:
        totals = masses.sum(0)
        shares = masses / totals.clamp(min=1e-300)
        # A component that rests on a point or two would collapse onto them.
        kept = (totals > 0) & (shares.square().sum(0) < 1 / 3) | (totals == totals.max())
        self.weights = totals[kept] / totals[kept].sum()
        self.maximise(x, shares[:, kept])


class ShiftedNormals(EMMixture):
    """Copies of the standard normal density, moved to other centres.

    Its tails are as heavy as those of the inputs, which makes it a safe importance density.
    """

    centres: Tensor

    @classmethod
    def at(cls, centres: Tensor, weights: Tensor | None = None) -> Self:
        mixture = cls(len(centres))
        mixture.centres = centres
        mixture.weights = normalised_weights(centres, weights)
        return mixture

    @property
    def dim(self) -> int:
        return self.centres.shape[1]

    def maximise(self, x: Tensor, shares: Tensor) -> None:
        self.centres = shares.T @ x

    def component_log_probs(self, x: Tensor) -> Tensor:
        squares = x.square().sum(1, keepdim=True) + self.centres.square().sum(1)
        return x @ self.centres.T - (squares + self.dim * LOG_2PI) / 2

    def sample_components(self, components: Tensor, generator: Generator) -> Tensor:
        return self.centres[components] + draws.normal(generator, len(components), self.dim)


class Blend(Mixture):
    """A mixture of fitted densities of any kind."""

    def __init__(self, parts: Sequence[Density], weights: Tensor | None = None) -> None:
        super().__init__()
        self.parts = nn.ModuleList(parts)
        if weights is not None:
            self.weights = weights / weights.sum()

    @property
    def densities(self) -> list[Density]:
        return list(self.parts)  # type: ignore[arg-type]

    @property
    def dim(self) -> int:
        return self.densities[0].dim

    def component_log_probs(self, x: Tensor) -> Tensor:
        return torch.stack([part.log_prob(x) for part in self.densities], dim=1)

    def sample_components(self, components: Tensor, generator: Generator) -> Tensor:
        x = self.weights.new_empty(len(components), self.dim)
        for index, part in enumerate(self.densities):
            if n := int((chosen := components == index).sum()):
                x[chosen] = part.sample(n, generator)
        return x
