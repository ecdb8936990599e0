"""Points of standard normal space together with their margins."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

#: Margins ``(n,)`` at points ``(n, dim)``, with failure at 0 and below. ``Run.evaluate`` is one.
Margin = Callable[[Tensor], Tensor]

#: Which of the points ``(n, dim)`` lie in a set.
Region = Callable[["Points"], Tensor]


@dataclass(frozen=True, eq=False)
class Points:
    """Coordinates ``u`` of shape ``(..., dim)`` and margins ``g`` of shape ``(...)``."""

    u: Tensor
    g: Tensor

    @staticmethod
    def at(u: Tensor, margin: Margin) -> "Points":
        return Points(u, margin(u))

    @staticmethod
    def cat(parts: Iterable["Points"]) -> "Points":
        parts = list(parts)
        return Points(torch.cat([p.u for p in parts]), torch.cat([p.g for p in parts]))

    @staticmethod
    def stack(parts: Iterable["Points"]) -> "Points":
        return Points.cat(part[None] for part in parts)

    def __len__(self) -> int:
        return self.g.shape[0]

    def __getitem__(self, index: Any) -> "Points":
        return Points(self.u[index], self.g[index])

    @property
    def failed(self) -> Tensor:
        return self.g <= 0

    def flat(self) -> "Points":
        return Points(self.u.flatten(0, -2), self.g.flatten())

    def by_chain(self) -> "Points":
        """Points ``(steps, chains)`` in one list, with each chain's steps together."""
        return Points(self.u.transpose(0, 1), self.g.T).flat()

    def where(self, keep: Tensor, other: "Points") -> "Points":
        return Points(self.u.where(keep.unsqueeze(-1), other.u), self.g.where(keep, other.g))
