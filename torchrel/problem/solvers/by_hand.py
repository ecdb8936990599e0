"""A solver whose jobs the user submits."""

from collections.abc import Mapping, Sequence
from typing import Any

from torchrel import options
from torchrel.errors import InputError
from torchrel.problem.model import CannotCall, Model, Offered, by_name


class ByHand(Model):
    """Only the names of its inputs, or None for all, and of its outputs, with their sizes."""

    scalar = True

    def __init__(self, inputs: Sequence[str] | None, outputs: Mapping[str, int | None]) -> None:
        self.names = inputs
        self.outputs = dict(outputs)

    def __call__(self, /, *array: Any, **inputs: Any) -> Any:
        raise NotRunnable(
            "This study's solver is run by hand. Get its next points with `torchrel ask`, and give "
            "their results back with `torchrel tell`."
        )

    def check(self, offered: Offered) -> None:
        for name in self.names or ():
            options.one_of("input of the solver:", name, by_name(offered))

    def identity(self) -> Any:
        return {"solver": "by hand"}


class NotRunnable(CannotCall, InputError):
    pass
