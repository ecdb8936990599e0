"""A reliability problem: a model, its uncertain inputs, and what counts as failure."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from torch import Tensor

from torchrel import options
from torchrel.errors import InputError
from torchrel.problem.inputs import Inputs
from torchrel.problem.response import Response, read_output


class Problem:
    """A model, its uncertain inputs, and what counts as failure.

    Args:
        limit_state: The model. It returns a number for each point, or else a label: ``True`` for
            failure, or the name of a state.
        inputs: A dict of marginals and constants, each passed by keyword with shape ``(n,)``. Or a
            list of marginals, or a number of standard normals, passed as one ``(n, d)`` array.
        correlation: The Pearson correlation of the physical variables, as a matrix or as
            ``{("a", "b"): rho}``.
        threshold: Failure is ``g <= threshold``.
        failure: ``"above"`` makes it ``g >= threshold``.
        call: Whether the model takes batched tensors, batched arrays, or one point at a time.
        on_error: What a point with no result means. ``"report"`` counts it as a failure, and
            warns if over 1% of the probability rests on such points.
    """

    def __init__(
        self,
        limit_state: Callable[..., Any],
        inputs: Any,
        *,
        correlation: Any = None,
        threshold: float = 0.0,
        failure: Literal["below", "above"] = "below",
        call: Literal["torch", "numpy", "scalar"] = "torch",
        on_error: Literal["report", "raise", "fail", "safe"] = "report",
    ) -> None:
        self.limit_state = limit_state
        self.inputs = Inputs(inputs, correlation)
        self.threshold = options.number("threshold", threshold)
        self.failure = options.one_of("failure", failure, ("below", "above"))
        self.call = options.one_of("call", call, ("torch", "numpy", "scalar"))
        self.on_error = options.one_of("on_error", on_error, ("report", "raise", "fail", "safe"))
        _check_signature(limit_state, self.inputs)

    @property
    def dim(self) -> int:
        """The dimension of standard normal space."""
        return self.inputs.dim

    def to_physical(self, u: Tensor) -> Tensor:
        """Points ``(n, dim)`` of standard normal space, in physical units."""
        return self.inputs.to_physical(u)

    def to_standard(self, x: Tensor) -> Tensor:
        """Points ``(n, dim)`` in physical units, in standard normal space."""
        return self.inputs.to_standard(x)

    def invoke(self, x: Tensor) -> Any:
        """Call the model once on physical points: a batch, or one row for a scalar model."""
        arguments = self.inputs.arguments(x)
        if isinstance(arguments, dict):
            return self.limit_state(**{k: self._converted(v) for k, v in arguments.items()})
        return self.limit_state(self._converted(arguments))

    def read(self, output: Any, x: Tensor) -> Response:
        """What ``invoke(x)`` returned, as a margin that is at most 0 on failure."""
        response = read_output(output, len(x), x.device)
        if response.labelled or (self.threshold == 0 and self.failure == "below"):
            return response
        margin = response.g - self.threshold
        return replace(response, g=margin if self.failure == "below" else -margin)

    def to_response(self, g: Tensor) -> Tensor:
        """Margins in the units of the model's own output."""
        return self.threshold + (g if self.failure == "below" else -g)

    def _converted(self, values: Tensor) -> Any:
        if self.call == "torch":
            return values
        array: np.ndarray[Any, Any] = values.numpy(force=True)
        if self.call == "numpy":
            return array
        return array[0] if array.ndim > 1 else float(array[0])

    def __repr__(self) -> str:
        relation = "<=" if self.failure == "below" else ">="
        return f"Problem({self.dim} random inputs, failure where g {relation} {self.threshold:g})"


def _check_signature(model: Any, inputs: Inputs) -> None:
    if not callable(model):
        raise InputError(f"limit_state must be a function, not {model!r}.")
    try:
        signature = inspect.signature(model)
    except ValueError:  # some built-in functions have none
        return
    names = [*inputs.names, *inputs.constants]
    try:
        signature.bind(**dict.fromkeys(names)) if inputs.by_keyword else signature.bind(None)
    except TypeError as error:
        given = f"the keywords {', '.join(names)}" if inputs.by_keyword else "one (n, d) array"
        raise InputError(
            f"The model takes {signature}, but these inputs give it {given} ({error}). "
            "Give inputs as a dict whose keys are the function's arguments."
        ) from None
