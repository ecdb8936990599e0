"""Work that asks for points and is told their margins, so that several can share a round."""

from collections.abc import Generator, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from torchrel.sampling.points import Points

T = TypeVar("T")

#: Yields points ``(n, dim)``, is sent them with their margins, and returns its result. The margin
#: of a point whose job was lost is NaN.
Steps = Generator[Tensor, Points, T]


def together(works: Sequence[Steps[T]]) -> Steps[list[T]]:
    """Run some works side by side, and return their results in the order in which they end."""
    results: list[T] = []
    answers: dict[Steps[T], Points | None] = dict.fromkeys(works)
    while True:
        asked = {}
        for work, answer in answers.items():
            try:
                asked[work] = work.send(answer)  # type: ignore[arg-type]
            except StopIteration as end:
                results.append(end.value)
        if not asked:
            return results
        points = yield torch.cat(list(asked.values()))
        sizes = [len(u) for u in asked.values()]
        parts = map(Points, points.u.split(sizes), points.g.split(sizes))
        answers = dict(zip(asked, parts, strict=True))
