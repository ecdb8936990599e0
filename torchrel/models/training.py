"""Networks that take their shape from the data, and the optimiser that trains them."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import torch
from torch import Generator, Tensor, nn
from torch.nn.utils import parameters_to_vector

from torchrel.models.base import Model, centre_and_scale
from torchrel.models.configured import Configured
from torchrel.numerics import draws

_PATIENCE = 6


class Network(Configured, Model):
    """A model with layers that see standardised points, and are built once their width is known."""

    centre: Tensor
    scale: Tensor
    layers: nn.Module

    def build(self, dim: int) -> nn.Module:
        """New layers, whose values do not matter."""
        raise NotImplementedError

    def start(self, x: Tensor, weights: Tensor, generator: Generator) -> None:
        """Standardise on these points, and draw new layers."""
        self.centre, self.scale = centre_and_scale(x, weights)
        self._build_like(self.centre)
        with torch.no_grad():
            for parameter in self.layers.parameters():
                noise = draws.normal(generator, *parameter.shape)
                parameter.copy_(noise / parameter.shape[-1] ** 0.5)

    def standardised(self, x: Tensor) -> Tensor:
        return (x - self.centre) / self.scale

    def _build_like(self, point: Tensor) -> None:
        # Layers draw their first values from the global generator, which must not move.
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            self.layers = self.build(len(point)).to(point).requires_grad_(False)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        state, prefix = args[:2]
        if len(centre := state.get(prefix + "centre", ())):
            self._build_like(centre.to(self.centre.device))
        super()._load_from_state_dict(*args, **kwargs)


def minimise(
    loss: Callable[[], Tensor],
    parameters: list[nn.Parameter],
    iterations: int,
    held_out: Callable[[], Tensor] | None = None,
) -> None:
    """Move the parameters to a minimum of the loss, by L-BFGS, and leave them frozen.

    With a held-out loss, they end where that was least. SciPy's optimiser is used because
    ``torch.optim`` loads the compiler, which takes longer than a fit.
    """
    from scipy import optimize

    visited: list[tuple[float, Any]] = []

    def load(values: Any) -> None:
        flat = torch.as_tensor(values, device=parameters[0].device)
        parts = flat.split([parameter.numel() for parameter in parameters])
        for parameter, part in zip(parameters, parts, strict=True):
            parameter.requires_grad_(False).copy_(part.view_as(parameter))

    def value_and_slope(values: Any) -> tuple[float, Any]:
        load(values)
        with torch.enable_grad():
            traced = [parameter.requires_grad_() for parameter in parameters]
            value = loss()
            slopes = torch.autograd.grad(value, traced, materialize_grads=True)
        return value.item(), torch.cat([s.flatten() for s in slopes]).double().numpy(force=True)

    def watch(values: Any) -> None:
        load(values)
        visited.append((float(held_out()) if held_out else -len(visited), values.copy()))
        scores = [score for score, _ in visited]
        if min(scores[-_PATIENCE:]) > min(scores):
            raise StopIteration

    start = parameters_to_vector(parameters).double().numpy(force=True)
    watch(start)
    settings = {"maxiter": iterations, "ftol": 1e-7}
    optimize.minimize(
        value_and_slope, start, jac=True, method="L-BFGS-B", callback=watch, options=settings
    )
    load(min(visited, key=itemgetter(0))[1])
