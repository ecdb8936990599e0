"""Reads what a model returned: numbers, booleans or the names of states."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.errors import ModelError
from torchrel.problem.systems import IntervalOutput, SystemOutput

#: The names of states that are not failures, in any letter case, unless a problem has its own.
SAFE_STATES = ("safe", "ok", "success")


@dataclass(frozen=True)
class Response:
    """The model's answer for a batch of points.

    Attributes:
        g: The margin, which is at most 0 on failure and NaN where there is no result.
        labelled: Whether the model gave labels only, so that ``g`` is just -1 or 1.
        tags: For each state or component that the model named, the points it applies to.
        error: What went wrong at the first point with no result, if the model said.
        system: Whether the tags are components that have failed, and not states.
    """

    g: Tensor
    labelled: bool = False
    tags: dict[str, Tensor] = field(default_factory=dict)
    error: str | None = None
    system: bool = False

    @staticmethod
    def missing(n: int, device: torch.device, error: str) -> "Response":
        return Response(torch.full((n,), math.nan, dtype=torch.float64, device=device), error=error)

    @staticmethod
    def join(parts: Sequence["Response"]) -> "Response":
        if len(parts) == 1:
            return parts[0]

        def tagged(part: Response, tag: str) -> Tensor:
            return part.tags.get(tag, torch.zeros_like(part.g, dtype=torch.bool))

        tags = sorted({tag for part in parts for tag in part.tags})
        return Response(
            torch.cat([part.g for part in parts]),
            any(part.labelled for part in parts),
            {tag: torch.cat([tagged(part, tag) for part in parts]) for tag in tags},
            next((part.error for part in parts if part.error), None),
            any(part.system for part in parts),
        )


@dataclass(frozen=True)
class Criterion:
    """What counts as failure: a side of a threshold, or any state but the safe ones."""

    threshold: float
    above: bool
    safe_states: frozenset[str]

    def read(self, output: Any, n: int, device: torch.device) -> Response:
        """A model's output for ``n`` points. A dict is a series system of named components."""
        if isinstance(output, dict) and output:
            output = SystemOutput(1, [(str(name), part) for name, part in output.items()])
        if isinstance(output, SystemOutput):
            parts = [(name, self.read(part, n, device)) for name, part in output.parts]
            return _system(output.k, parts)
        if isinstance(output, IntervalOutput):
            return _interval(output, _read_values(output.output, n, device, self.safe_states))
        response = _read_values(output, n, device, self.safe_states)
        if response.labelled or (self.threshold == 0 and not self.above):
            return response
        margin = response.g - self.threshold
        return replace(response, g=-margin if self.above else margin)


def _system(k: int, parts: list[tuple[str | None, Response]]) -> Response:
    """Its tags say where each component has failed. It has no result where any has none."""
    margins = torch.stack([part.g for _, part in parts])
    g = margins.sort(0).values[k - 1]
    if labelled := any(part.labelled for _, part in parts):
        g = 1 - 2 * (g <= 0).double()
    tags = {tag: mask for _, part in parts if part.system for tag, mask in part.tags.items()}
    tags |= {name: part.g <= 0 for name, part in parts if name is not None}
    return Response(g.masked_fill(margins.isnan().any(0), math.nan), labelled, tags, system=True)


def _interval(event: IntervalOutput, response: Response) -> Response:
    if response.labelled:
        raise ModelError("between needs a response that is a number, but it gave labels.")
    # fmax, since an infinite response less an infinite bound is NaN.
    distance = torch.fmax(event.low - response.g, response.g - event.high)
    return Response(distance if event.inside else -distance)


def _read_values(output: Any, n: int, device: torch.device, safe: frozenset[str]) -> Response:
    """A response whose ``g`` is still the model's own value. ``True`` means failure."""
    values = output if isinstance(output, Tensor) else _as_array(output)
    if tuple(values.shape) not in {(n,), (n, 1)} and (n > 1 or values.shape != ()):
        got = "None" if output is None else f"shape {tuple(values.shape)}"
        raise ModelError(
            f"The model returned {got} for {n} points. It must return one value a point, shape "
            f'({n},). If it takes one point at a time, use call="scalar".'
        )
    values = values.reshape(n)
    if not isinstance(values, Tensor):
        if values.dtype.kind in "OUS":
            return _read_objects(values.tolist(), device, safe)
        values = torch.from_numpy(values.astype(values.dtype.newbyteorder("=")))
    if values.dtype == torch.bool:
        return Response(1 - 2 * values.to(device, torch.float64), labelled=True)
    if values.is_complex():  # such as the root of a negative number
        values = values.real.where(values.imag == 0, math.nan)
    return Response(values.to(device, torch.float64, copy=True))


def _as_array(output: Any) -> Any:
    try:
        if isinstance(output, np.ma.MaskedArray):
            return np.ma.filled(output.astype(float), math.nan)
        # As objects, so that a NaN among the names of states does not become the text "nan".
        return np.array(output, dtype=object if isinstance(output, list | tuple) else None)
    except (ValueError, RuntimeError) as error:
        raise ModelError(f"The model must return one value a point: {error}") from error


def _read_objects(values: list[Any], device: torch.device, safe: frozenset[str]) -> Response:
    values = [value.item() if hasattr(value, "item") else value for value in values]
    states = sorted({value for value in values if isinstance(value, str)})
    g = torch.tensor([_margin(v, safe) for v in values], dtype=torch.float64, device=device)
    tags = {state: torch.tensor([v == state for v in values], device=device) for state in states}
    return Response(g, any(isinstance(value, str | bool) for value in values), tags)


def _margin(value: Any, safe: frozenset[str]) -> float:
    if isinstance(value, str):
        return 1.0 if value.strip().lower() in safe else -1.0
    if isinstance(value, bool):
        return -1.0 if value else 1.0
    if value is None or isinstance(value, complex):
        return math.nan
    try:
        return float(value)
    except (TypeError, ValueError):
        raise ModelError(
            f"The model returned a {type(value).__name__}. It must return a number, a boolean "
            "or the name of a state for each point."
        ) from None
