"""A user's own surrogate, as a candidate."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchrel.errors import InputError
from torchrel.estimators.surrogate.calls import Calls, Event
from torchrel.estimators.surrogate.fit import remoteness, thinned
from torchrel.estimators.surrogate.outputs import OfOutputs, OutputModel
from torchrel.models.surrogates.kriging import Kriging
from torchrel.models.user import UserModule
from torchrel.numerics import draws

_MOST_POINTS, _KRIGING_POINTS = 5000, 300


def as_surrogate(surrogate: object) -> nn.Module:
    if not (isinstance(surrogate, nn.Module) and callable(getattr(surrogate, "fit", None))):
        mend = " Pass an instance of it." if isinstance(surrogate, type) else ""
        raise InputError(
            "surrogate must be a torch module with fit(u, outputs), such as a tr.Surrogate or "
            f"tr.Kriging(), not {surrogate!r}.{mend}"
        )
    return surrogate


@dataclass
class Own(OfOutputs):
    """Each fit goes on from a copy of the last, which earlier checks still refer to."""

    module: UserModule

    def learn(self, calls: Calls, rows: Tensor, horizon: float) -> OutputModel:
        kriging, dim = isinstance(self.module.module, Kriging), calls.run.dim
        rows = thinned(
            rows, remoteness(calls, horizon), _KRIGING_POINTS if kriging else _MOST_POINTS
        )
        self.module = module = copy.deepcopy(self.module)
        u, outputs = calls.u[rows, :dim], calls.outputs[rows]
        width = outputs.shape[1]
        with module.training_on(u, draws.seed(calls.run.generator)):
            module.call("fit", *((u.expand(width, -1, -1), outputs.T) if kriging else (u, outputs)))

        def predicted(u: Tensor) -> list[Tensor]:
            with torch.no_grad():
                if kriging:
                    return [part.T for part in module.call("predict", u.expand(width, -1, -1))]
                return _checked(module, module.call("forward", u), u, width)

        # A surrogate cannot be surer than it is right about the points that it has seen.
        least = (predicted(u)[0] - outputs).abs().nanmedian(0).values.nan_to_num(0.0)

        def model(event: Event, u: Tensor) -> Callable[[float], Tensor]:
            mean, std = predicted(u[:, :dim]) if len(u) else (outputs[:0], outputs[:0])
            mean, std = (
                mean.where(mean.isfinite(), outputs[0]),
                std.abs().nan_to_num(0.0, 0.0).maximum(least),
            )
            return lambda reach: mean + reach * std

        return model


def _checked(module: UserModule, given: object, u: Tensor, width: int) -> list[Tensor]:
    parts: list[Any] = [*given] if isinstance(given, tuple | list) else [given]
    found = [
        tuple(part.shape) if isinstance(part, Tensor) else type(part).__name__ for part in parts
    ]
    if len(parts) != 2 or not {*found} <= {(len(u), width), *[(len(u),)] * (width == 1)}:
        raise InputError(
            f"{module.label('forward')} must return (mean, std), each of shape {(len(u), width)}, "
            f"not {', '.join(map(str, found))}."
        )
    return [part.detach().to(u).view(len(u), width) for part in parts]
