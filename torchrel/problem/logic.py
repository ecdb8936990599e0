"""What the columns of a batch's numbers are, and how a system joins them into one margin."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchrel import options


@dataclass(frozen=True)
class Logic:
    """A system that fails when ``k`` of its ``parts`` do, or with no parts, one component.

    Attributes:
        start: Its first column. It has ``width`` in all.
        vector: Whether a component has a column for each time or place, and fails when any does.
        event: A component's bounds, and whether it fails inside them, if it is an interval.
        labelled: Whether a component's numbers are only labels, with -1 for failure.
    """

    name: str | None = None
    start: int = 0
    width: int = 1
    k: int = 1
    parts: tuple["Logic", ...] = ()
    vector: bool = False
    event: tuple[float, float, bool] | None = None
    labelled: bool = field(default=False, compare=False)

    @staticmethod
    def of(values: Tensor) -> "Logic":
        """That of numbers ``(n,)``, or of vectors ``(n, width)``."""
        return Logic(width=values.shape[1:].numel(), vector=values.ndim > 1)

    @staticmethod
    def system(k: int, names: Iterable[str | None], parts: Iterable["Logic"]) -> "Logic":
        placed = []
        width = 0
        for name, part in zip(names, parts, strict=True):
            placed.append(replace(part._shifted(width), name=name))
            width += part.width
        labelled = any(part.labelled for part in placed)
        return Logic(None, 0, width, k, tuple(placed), labelled=labelled)

    @staticmethod
    def from_json(fields: dict[str, Any]) -> "Logic":
        parts = tuple(map(Logic.from_json, fields.get("parts", ())))
        event = fields.get("event")
        nested: dict[str, Any] = {"parts": parts, "event": event and tuple(event)}
        return Logic(**fields | nested)

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.width)

    @property
    def names(self) -> list[str]:
        """One for each column."""
        return [
            f"{leaf.name or 'g'}[{i}]" if leaf.vector else leaf.name or "g"
            for leaf in self.leaves()
            for i in range(leaf.width)
        ]

    def nodes(self) -> Iterator["Logic"]:
        yield self
        for part in self.parts:
            yield from part.nodes()

    def leaves(self) -> list["Logic"]:
        return [node for node in self.nodes() if not node.parts]

    def named(self) -> dict[str, "Logic"]:
        return {node.name: node for node in self.nodes() if node.name is not None}

    def part(self, name: str) -> "Logic":
        named = self.named()
        return named[options.one_of("component", name, named)]

    def combine(self, margins: Tensor) -> Tensor:
        """Its margin ``(n,)``, from those of all the columns."""
        if not self.parts:
            return margins[:, self.columns].amin(1) if self.vector else margins[:, self.start]
        own = torch.stack([part.combine(margins) for part in self.parts])
        return own.amin(0) if self.k == 1 else own.sort(0).values[self.k - 1]

    def failed_parts(self, margins: Tensor) -> dict[str, Tensor]:
        return {name: node.combine(margins) <= 0 for name, node in self.named().items()}

    @cached_property
    def steps(self) -> int:
        """The most times or places that a component has, or 0 if none has any."""
        return max((leaf.width for leaf in self.leaves() if leaf.vector), default=0)

    def first_failure(self, margins: Tensor) -> Tensor:
        """The step by which it has failed, or infinity. Other components fail from the start."""
        return self.combine(self.step_of_columns(margins).where(margins <= 0, math.inf))

    def step_of_columns(self, like: Tensor) -> Tensor:
        widths = (leaf.width for leaf in self.leaves())
        return torch.cat([torch.arange(n, dtype=like.dtype, device=like.device) for n in widths])

    def _shifted(self, by: int) -> "Logic":
        parts = tuple(part._shifted(by) for part in self.parts)
        return replace(self, start=self.start + by, parts=parts)


#: A limit state that is one number.
SINGLE = Logic()
