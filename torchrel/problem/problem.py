"""A reliability problem: a model, its uncertain inputs, and what counts as failure."""

from collections.abc import Callable, Collection
from typing import Any, Literal

import numpy as np
from torch import Tensor

from torchrel import options
from torchrel.errors import InputError
from torchrel.inputs.inputs import Inputs
from torchrel.problem.model import Model, check_model, invoke, named_by, only
from torchrel.problem.response import SAFE_STATES, Criterion, Response
from torchrel.problem.systems import Interval


class Problem:
    """A model, its uncertain inputs, and what counts as failure.

    Args:
        limit_state: The model. It returns a number for each point, or else a label: ``True`` for
            failure, or the name of a state. It may be a ``Command``, or a system.
        inputs: A dict of marginals and constants, each passed by keyword with shape ``(n,)``. Or a
            list of marginals, or a number of standard normals, passed as one ``(n, d)`` array. Or
            a ``Hierarchical`` model. A ``Vector`` in the dict has shape ``(n, size)``.
        correlation: The Pearson correlation of the physical variables, as a matrix or as
            ``{("a", "b"): rho}``. Wrap either in ``Spearman`` for a rank correlation.
        threshold: Failure is ``g <= threshold``.
        failure: ``"above"`` makes it ``g >= threshold``.
        call: Whether the model takes batched tensors, batched arrays, or one point at a time.
        on_error: What a point with no result means. ``"report"`` counts it as a failure, and
            warns if over 1% of the probability rests on such points.
        safe_states: The names of states that are not failures, in any letter case.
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
        safe_states: Collection[str] = SAFE_STATES,
    ) -> None:
        self.limit_state = limit_state
        self.inputs = Inputs(inputs, correlation)
        self.threshold = options.number("threshold", threshold)
        self.failure = options.one_of("failure", failure, ("below", "above"))
        self.call = options.one_of("call", call, ("torch", "numpy", "scalar"))
        self.on_error = options.one_of("on_error", on_error, ("report", "raise", "fail", "safe"))
        self.safe_states = _safe_states(safe_states)
        self._criterion = Criterion(self.threshold, failure == "above", self.safe_states)
        if isinstance(limit_state, Model) and limit_state.scalar:
            self.call = "scalar"
        if isinstance(limit_state, Interval) and (threshold != 0 or failure != "below"):
            raise InputError("between sets its own bounds. Leave threshold and failure out.")
        # A hierarchy has sites, such as a population's mean, that the model has no use for.
        self._wanted = named_by(limit_state) if self.inputs.hierarchy else None
        offered = self.inputs.offered
        check_model(
            limit_state, offered if isinstance(offered, int) else only(self._wanted, offered)
        )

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

    def arguments(self, x: Tensor) -> Any:
        """Physical points as the model takes them: a dict of keywords, or one array."""
        arguments = self.inputs.arguments(x)
        if isinstance(arguments, dict):
            return {k: self._converted(v) for k, v in only(self._wanted, arguments).items()}
        return self._converted(arguments)

    def invoke(self, x: Tensor) -> Any:
        """Call the model once on physical points: a batch, or one row for a scalar model."""
        return invoke(self.limit_state, self.arguments(x))

    def read(self, output: Any, x: Tensor) -> Response:
        """What ``invoke(x)`` returned, as a margin that is at most 0 on failure."""
        return self._criterion.read(output, x.shape[0], x.device)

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


def _safe_states(names: Any) -> frozenset[str]:
    listed = [names] if isinstance(names, str) else names
    if not (isinstance(listed, Collection) and listed and all(isinstance(n, str) for n in listed)):
        raise InputError(f"safe_states must list the names of states, not {names!r}.")
    return frozenset(name.strip().lower() for name in listed)
