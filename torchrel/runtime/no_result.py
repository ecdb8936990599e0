"""What a point counts as when the model gives it no result."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from torchrel.errors import ModelError
from torchrel.problem.problem import Problem
from torchrel.problem.response import Response

NO_RESULT = "no result"

_TOLERATED_SHARE = 0.01


@dataclass
class ErrorPolicy:
    """Applies a problem's ``on_error``, and keeps count."""

    problem: Problem
    count: int = 0
    _first: str | None = None

    def settle(self, x: Tensor, response: Response, error: str | None, *, first: bool) -> Response:
        """With an infinite margin for each point that has none. ``first`` marks a first batch."""
        if not (missing := response.margins[:, 0].isnan()).any():
            return response
        if self._first is None:
            point = zip(self.problem.inputs.names, x[missing][0], strict=True)
            where = ", ".join([f"{name} = {value:.6g}" for name, value in point][:8])
            self._first = f"{error or 'it returned NaN or None'}, at {where}"
        policy, call = self.problem.on_error, self.problem.call
        if policy == "raise":
            raise ModelError(f"The model gave no result: {self._first}.")
        if policy == "report" and first and missing.all():
            suits = "" if call == "scalar" else f', and that call="{call}" suits it'
            raise ModelError(
                f"The model gave no result in its first {len(missing)} points: {self._first}. "
                f"Check the model{suits}."
            )
        self.count += int(missing.sum())
        margin = math.inf if policy == "safe" else -math.inf
        margins = response.margins.masked_fill(missing[:, None], margin)
        return replace(response, margins=margins, states=response.states | {NO_RESULT: missing})

    def warnings(self, share: float) -> list[str]:
        """For the share of pf that rests on such points."""
        if self.problem.on_error != "report" or share <= _TOLERATED_SHARE:
            return []
        return [
            f"{share:.0%} of pf rests on points where the model gave no result, which count as "
            f"failures. The first: {self._first}. Mend the model, or say what such points "
            'mean with on_error="fail" or "safe".'
        ]
