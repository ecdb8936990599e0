"""Reads what a solver or a limit state returned into columns of numbers."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel import options
from torchrel.errors import ModelError
from torchrel.problem import evidence, systems
from torchrel.problem.logic import SINGLE, Logic
from torchrel.problem.systems import PartOutputs

#: The tag of a point at which the model raised ``Collapse``.
COLLAPSE = "collapse (no result)"


@dataclass(frozen=True)
class Solved:
    """A batch's raw numbers ``(n, k)``, with NaN for no result. It is what a journal keeps.

    Attributes:
        logic: What the first columns are. Any others are the values of evidence.
        tags: For each state that was named, the points it applies to.
        error: What went wrong, if no point has a result and the cause is known.
        system: Whether the tags are components that have failed, and not states.
    """

    values: Tensor
    logic: Logic = SINGLE
    tags: dict[str, Tensor] = field(default_factory=dict)
    error: str | None = None
    system: bool = False

    @staticmethod
    def missing(n: int, device: torch.device, error: str | None) -> "Solved":
        return Solved(torch.full((n, 1), math.nan, dtype=torch.float64, device=device), error=error)

    @staticmethod
    def collapse(n: int, device: torch.device) -> "Solved":
        everywhere = torch.ones(n, dtype=torch.bool, device=device)
        return replace(Solved.missing(n, device, None), tags={COLLAPSE: everywhere})

    def __getitem__(self, rows: Any) -> "Solved":
        tags = {tag: mask[rows] for tag, mask in self.tags.items()}
        return replace(self, values=self.values[rows], tags=tags)

    @cached_property
    def complete(self) -> bool:
        """Whether no number is missing."""
        return not self.values.isnan().any()

    @property
    def blank(self) -> bool:
        return not self.complete and bool(self.values.isnan().all())

    def tagged(self, tag: str) -> Tensor:
        """The points that a tag applies to."""
        return self.tags.get(tag, torch.zeros_like(self.values[:, 0], dtype=torch.bool))

    @property
    def collapsed(self) -> Tensor:
        return self.tagged(COLLAPSE)

    @property
    def unanswered(self) -> Tensor:
        """The points with no result, other than collapses."""
        return self.values.isnan().any(1) & ~self.collapsed

    def named(self) -> dict[str, Tensor]:
        """A solver's outputs, each ``(n,)`` or ``(n, size)``."""
        return {
            name: self.values[:, part.columns if part.vector else part.start]
            for name, part in self.logic.named().items()
        }

    def only(self, names: Collection[str] | None) -> "Solved":
        """A solver's outputs of these names, or all of them."""
        if names is None or self.blank:
            return self
        named = self.named()
        for name in sorted(set(names) - named.keys()):
            unknown = options.unknown("input or output of the solver:", name, named)
            raise ModelError(f"The limit state needs a value that it is not given. {unknown}")
        return replace(of_outputs({name: named[name] for name in names}), tags=self.tags)


def of_outputs(outputs: Mapping[str, Tensor]) -> Solved:
    names = sorted(outputs)
    columns = [outputs[name] for name in names]
    return Solved(torch.column_stack(columns), Logic.system(1, names, map(Logic.of, columns)))


def read_solver(output: Any, n: int, device: torch.device, only: str | None) -> Solved:
    """A dict of numbers and vectors. A bare value will do where ``only`` one output is wanted."""
    if output is None:
        return Solved.missing(n, device, None)
    if not isinstance(output, Mapping) and only is not None:
        output = {only: output}
    if not isinstance(output, Mapping) or not output:
        raise ModelError(
            f"The solver returned a {type(output).__name__}. It must return a dict of named "
            'outputs, such as {"stress": ..., "sag": ...}.'
        )
    rows = {str(name): _rows(value, n, device, f"output {name}") for name, value in output.items()}
    return of_outputs({name: values.double().squeeze(1) for name, values in rows.items()})


def read_limit_state(output: Any, n: int, device: torch.device, safe: frozenset[str]) -> Solved:
    """Numbers, booleans or the names of states. A dict is a series system of named components."""
    if isinstance(output, dict) and output:
        output = PartOutputs(systems.System, (1, map(str, output)), [*output.values()])
    match output:
        case PartOutputs(evidence.Observing, _, [limit_state, *observed]):
            own = read_limit_state(limit_state, n, device, safe)
            seen = [_read_values(value, n, device, safe) for value in observed]
            if any(part.logic.labelled for part in seen):
                raise ModelError("Evidence needs a function that gives numbers, and not labels.")
            return replace(own, values=torch.cat([part.values for part in (own, *seen)], 1))
        case PartOutputs(systems.System, (k, names), outputs):
            parts = [read_limit_state(part, n, device, safe) for part in outputs]
            logic = Logic.system(k, names, [part.logic for part in parts])
            return Solved(torch.cat([part.values for part in parts], 1), logic, system=True)
        case PartOutputs(systems.Interval, event, [response]):
            own = _read_values(response, n, device, safe)
            if own.logic.labelled:
                raise ModelError("between needs a response that is a number, but it gave labels.")
            return Solved(own.values, Logic(event=event))
        case PartOutputs(systems.AnyOf, _, [None]):
            return Solved.missing(n, device, None)
        case PartOutputs(systems.AnyOf, _, [margins]):
            values = _rows(margins, n, device, "any_of")
            labelled = values.dtype == torch.bool
            logic = Logic(width=values.shape[1], vector=True, labelled=labelled)
            return Solved(1 - 2 * values.double() if labelled else values, logic)
    return _read_values(output, n, device, safe)


def _rows(output: Any, n: int, device: torch.device, what: str) -> Tensor:
    """Numbers or booleans ``(n, width)``. One point's may come without their first axis."""
    values = output
    if not isinstance(values, Tensor):
        try:
            values = np.asarray(np.ma.filled(values, math.nan) if np.ma.isMA(values) else values)
            values = torch.from_numpy(values.astype(bool if values.dtype == bool else float))
        except (TypeError, ValueError) as error:
            raise ModelError(f"The model's {what} must hold numbers: {error}.") from None
    if (n and not values.numel()) or values.ndim > 2 or (n > 1 and values.shape[:1] != (n,)):
        raise ModelError(
            f"The model's {what} has shape {tuple(values.shape)} for {n} points. It must be ({n},) "
            f'or ({n}, size). If the model takes one point at a time, use call="scalar".'
        )
    dtype = torch.bool if values.dtype == torch.bool else torch.float64
    return values.reshape(n, -1 if n else math.prod(values.shape[1:])).to(device, dtype, copy=True)


def _read_values(output: Any, n: int, device: torch.device, safe: frozenset[str]) -> Solved:
    """One value a point. ``True`` means failure."""
    values = output if isinstance(output, Tensor) else _as_array(output)
    if tuple(values.shape) not in {(n,), (n, 1)} and (n > 1 or values.shape != ()):
        got = "None" if output is None else f"shape {tuple(values.shape)}"
        mend = 'If it takes one point at a time, use call="scalar".'
        if values.shape[:-1] == (n,) or (n == 1 and values.ndim == 1):
            mend = f"If it fails when any of several margins does, put it in any_of. {mend}"
        raise ModelError(
            f"The model returned {got} for {n} points. It must return one value a point, shape "
            f"({n},). {mend}"
        )
    values = values.reshape(n)
    if not isinstance(values, Tensor):
        if values.dtype.kind in "OUS":
            return _read_objects(values.tolist(), device, safe)
        values = torch.from_numpy(values.astype(values.dtype.newbyteorder("=")))
    if values.dtype == torch.bool:
        return Solved(1 - 2 * values.to(device, torch.float64)[:, None], Logic(labelled=True))
    if values.is_complex():  # such as the root of a negative number
        values = values.real.where(values.imag == 0, math.nan)
    return Solved(values.to(device, torch.float64, copy=True)[:, None])


def _as_array(output: Any) -> Any:
    try:
        if isinstance(output, np.ma.MaskedArray):
            return np.ma.filled(output.astype(float), math.nan)
        # As objects, so that a NaN among the names of states does not become the text "nan".
        return np.array(output, dtype=object if isinstance(output, list | tuple) else None)
    except (ValueError, RuntimeError) as error:
        raise ModelError(f"The model must return one value a point: {error}") from error


def _read_objects(values: list[Any], device: torch.device, safe: frozenset[str]) -> Solved:
    values = [value.item() if hasattr(value, "item") else value for value in values]
    states = sorted({value for value in values if isinstance(value, str)})
    g = torch.tensor([_margin(v, safe) for v in values], dtype=torch.float64, device=device)
    tags = {state: torch.tensor([v == state for v in values], device=device) for state in states}
    labelled = any(isinstance(value, str | bool) for value in values)
    return Solved(g[:, None], Logic(labelled=labelled), tags)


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
