"""A user's own surrogate, as a candidate."""

import copy
import inspect
import random
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchrel.errors import InputError
from torchrel.estimators.surrogate.calls import Calls, Event
from torchrel.estimators.surrogate.outputs import OfOutputs, OutputModel
from torchrel.estimators.surrogate.settings import SETTINGS
from torchrel.models.surrogates.base import Surrogate
from torchrel.models.surrogates.kriging import Kriging
from torchrel.models.user import UserModule, own_randomness
from torchrel.numerics import draws


def as_surrogate(surrogate: object) -> nn.Module:
    """Refuse what cannot serve as a surrogate, before any call is paid for."""
    if not (isinstance(surrogate, nn.Module) and callable(getattr(surrogate, "fit", None))):
        mend = " Pass an instance of it." if isinstance(surrogate, type) else ""
        raise InputError(
            "surrogate must be a torch module with fit(u, outputs), such as a tr.Surrogate or "
            f"tr.Kriging(), not {surrogate!r}.{mend}"
        )
    if isinstance(surrogate, Kriging):
        return surrogate
    name = type(surrogate).__name__
    if "_modules" not in vars(surrogate):
        raise InputError(f"{name}.__init__ must start with super().__init__().")
    called = "forward" if type(surrogate).__call__ is nn.Module.__call__ else "__call__"
    for method, arguments in {"fit": ("u", "outputs"), called: ("u",)}.items():
        own = getattr(surrogate, method)
        usage = f"{method}({', '.join(arguments)})"
        if getattr(own, "__func__", own) in (Surrogate.fit, Surrogate.forward, nn.Module.forward):
            raise InputError(f"{name} has no {method} of its own. Write {usage}.")
        try:
            with suppress(ValueError):  # compiled code has no signature
                inspect.signature(own).bind(*arguments)
        except TypeError as error:
            raise InputError(f"{name}.{method} is called as {usage}: {error}.") from None
    try:
        copy.deepcopy(UserModule(surrogate))
    except Exception as error:
        raise InputError(
            f"A copy of {name} is fitted each round, but it cannot be copied ({error}). Keep open "
            "files, loggers and locks outside it."
        ) from error
    return surrogate


@contextmanager
def _seeded(device: torch.device, seed: int) -> Iterator[None]:
    """A run that is resumed, as by each ``ask``, must choose the same points again."""
    pythons = random.getstate()
    numpys = np.random.get_state()
    try:
        random.seed(seed)
        np.random.seed(seed % 2**32)
        with own_randomness(device, seed):
            yield
    finally:
        random.setstate(pythons)
        np.random.set_state(numpys)


@dataclass
class Own(OfOutputs):
    """A user's module. Each fit goes on from a copy of the last, which may still be in use."""

    module: UserModule

    def most_points(self) -> int:
        kriging = isinstance(self.module.module, Kriging)
        return SETTINGS.process_points if kriging else SETTINGS.most_points

    def learn(self, calls: Calls, rows: Tensor, remote: Tensor) -> OutputModel:
        kriging = isinstance(self.module.module, Kriging)
        self.module = module = copy.deepcopy(self.module)
        u = calls.u[rows, : calls.run.dim]
        outputs = calls.outputs[rows]
        width = outputs.shape[1]
        seed = draws.seed(calls.run.generator)
        with _seeded(u.device, seed), module.training_on(u, seed):
            module.call("fit", *((u.expand(width, -1, -1), outputs.T) if kriging else (u, outputs)))

        @torch.no_grad()
        def predicted(u: Tensor) -> list[Tensor]:
            if kriging:
                return [part.T for part in module.call("predict", u.expand(width, -1, -1))]
            with _seeded(u.device, seed):  # dropout may stay on, to give the std
                return _checked(module, module.call("forward", u), u, width)

        # A surrogate cannot be surer than it is right about the points that it has seen.
        least = (predicted(u)[0] - outputs).abs().nanmedian(0).values.nan_to_num(0.0)

        def model(_: Event, u: Tensor, shifts: tuple[float, ...]) -> list[Tensor]:
            means, stds = predicted(u[:, : calls.run.dim])
            means = means.where(means.isfinite(), outputs[0])
            stds = stds.abs().nan_to_num(0.0, 0.0).maximum(least)
            return [means + shift * stds for shift in shifts]

        return model


def _checked(module: UserModule, given: object, u: Tensor, width: int) -> list[Tensor]:
    """The mean and the std that a module gave, as tensors or arrays. One std may serve all."""
    parts: list[Any] = [*given] if isinstance(given, tuple | list) else [given]
    found = [
        tuple(np.shape(part))
        if isinstance(part, Tensor | np.ndarray | np.floating | float | int)
        else type(part).__name__
        for part in parts
    ]
    shapes = {(len(u), width), (len(u),)} if width == 1 else {(len(u), width)}
    if (
        len(parts) != 2
        or found[0] not in shapes
        or found[1] not in {*shapes, (), (width,), (1, width)}
    ):
        raise InputError(
            f"{module.label('forward')} must return (mean, std), each of shape {(len(u), width)}, "
            f"not {'only ' if len(parts) == 1 else ''}{', '.join(map(str, found))}."
        )
    tensors = (part if isinstance(part, Tensor) else torch.tensor(np.array(part)) for part in parts)
    columns = (part.detach().to(u).reshape(-1, width if part.ndim else 1) for part in tensors)
    return [part.expand(len(u), width) for part in columns]
