"""Presents a fitted density as a Pyro distribution."""

from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from torchrel.numerics import draws


class DensityDistribution(TorchDistribution):  # type: ignore[misc]
    """Like every Pyro distribution, and unlike the density itself, it follows the global seed."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real_vector

    def __init__(self, density: Any) -> None:
        self.density = density
        dim = getattr(density, "dim", None) or density.sample(1).shape[1]
        super().__init__(torch.Size(), torch.Size([dim]), validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        device = next((tensor.device for tensor in self.density.state_dict().values()), "cpu")
        generator = torch.Generator(device).manual_seed(draws.seed(torch.default_generator))
        x: Tensor = self.density.sample(torch.Size(sample_shape).numel(), generator)
        return x.reshape(*sample_shape, *self.event_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        log_probs: Tensor = self.density.log_prob(value.reshape(-1, value.shape[-1]))
        return log_probs.reshape(value.shape[:-1])
