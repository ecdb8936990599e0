"""A design that grows where a point would classify the most probability (Vorechovsky 4)."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchrel.numerics import draws
from torchrel.numerics.special import LOG_2PI
from torchrel.numerics.tensors import rows_where, squared_norms
from torchrel.problem.response import Response
from torchrel.sampling.points import Points
from torchrel.sampling.psi.shells import shell

# The last shell leaves a probability of 1e-15 outside.
_LAST_SHELL = 15

_DOTS = 256
_POOL_SIZE = 12_000
# A dot's shell, for those that lie on none.
_EXPLOITING = 0


def log_psi(squares: Tensor, neighbour_squares: Tensor, gaps: Tensor, dim: int) -> Tensor:
    """The logarithm of Eq. 27, from squared distances: two to the origin, and the one between."""
    return dim / 2 * (gaps.log() - LOG_2PI) - (squares + neighbour_squares) / 4


class _Pool(NamedTuple):
    """Candidates, with the squared distances and the indices ``(n, 2)`` of their two neighbours."""

    u: Tensor
    squares: Tensor
    shells: Tensor
    gaps: Tensor
    neighbours: Tensor

    def take(self, rows: Tensor) -> "_Pool":
        return _Pool(*(column[rows] for column in self))

    def joined(self, other: "_Pool") -> "_Pool":
        return _Pool(*map(torch.cat, zip(self, other, strict=True)))


class PsiDesign:
    """The evaluated points, each with its state, and the candidates for the next.

    The first point is the origin. A candidate explores if it lies on a shell, and exploits if its
    two nearest points differ in state.
    """

    def __init__(self, u: Tensor, response: Response, generator: Generator) -> None:
        self.points = Points(u, response.g)
        self._generator = generator
        self._dim = u.shape[1]
        self._state_numbers: dict[tuple[str, ...] | None, int] = {}
        self.states = self._states(response)
        self._outermost = 1
        self._pool = self._candidates(u[:0], _EXPLOITING)
        self._open_shells(3)
        self._scatter(0)

    def best(self, n: int) -> tuple[Tensor, float]:
        """At most ``n`` points to evaluate next, and the first one's psi.

        Each later point is chosen as if the earlier ones were already in the design.
        """
        pool = self._pool.take(rows_where(self._eligible()))
        gaps = pool.gaps[:, 0]
        squares = squared_norms(self.points.u)[pool.neighbours[:, 0]]
        chosen: list[int] = []
        psi = 0.0
        while len(chosen) < n and gaps.any():
            largest, index = log_psi(pool.squares, squares, gaps, self._dim).max(0)
            chosen.append(int(index))
            psi = psi or math.exp(largest)
            new_gaps = _squared_distances(pool.u, pool.u[index])
            squares = squares.where(gaps <= new_gaps, pool.squares[index])
            gaps = gaps.minimum(new_gaps)
        self._open_shells(max(pool.shells[chosen].tolist(), default=0) + 2)
        return pool.u[chosen], psi

    def add(self, u: Tensor, response: Response) -> None:
        start = len(self.points)
        self.points = Points.cat([self.points, Points(u, response.g)])
        self.states = torch.cat([self.states, self._states(response)])
        for index in range(start, len(self.points)):
            self._meet(index)
        self._scatter(start)
        self._prune()

    def _states(self, response: Response) -> Tensor:
        """A number for each point: one for all that are safe, and one for each way to fail."""
        tags = {tag: mask.tolist() for tag, mask in sorted(response.tags.items())}
        keys = [
            tuple(tag for tag in tags if tags[tag][i]) if g <= 0 else None
            for i, g in enumerate(response.g.tolist())
        ]
        numbers = [self._state_numbers.setdefault(key, len(self._state_numbers)) for key in keys]
        return torch.tensor(numbers, device=response.g.device)

    def _eligible(self) -> Tensor:
        first, second = self.states[self._pool.neighbours].unbind(1)
        return (first != second) | (self._pool.shells != _EXPLOITING)

    def _candidates(self, u: Tensor, level: int) -> _Pool:
        distances, neighbours = torch.cdist(u, self.points.u).topk(2, largest=False)
        shells = neighbours.new_full((len(u),), level)
        return _Pool(u, squared_norms(u), shells, distances.square(), neighbours)

    def _open_shells(self, outermost: int) -> None:
        """Shells are made only as the design nears them: further ones have a smaller psi."""
        while self._outermost < min(outermost, _LAST_SHELL):
            self._outermost += 1
            u = shell(self._outermost, self._dim, self._generator)
            self._pool = self._pool.joined(self._candidates(u, self._outermost))

    def _scatter(self, start: int) -> None:
        """Dots round each new point whose state is not the origin's.

        Their spreads run from that of Eq. 26 down to the gap that is left to the boundary.
        """
        for index in rows_where(self.states[start:] != self.states[0]) + start:
            centre = self.points.u[index]
            others = self.points.u[self.states != self.states[index]]
            least = math.sqrt(float(_squared_distances(others, centre).min()) / self._dim) / 2
            most = math.sqrt(max(self._dim - 1, 1))
            spreads = least * (most / least) ** draws.uniform(self._generator, _DOTS, 1)
            dots = centre + spreads * draws.normal(self._generator, _DOTS, self._dim)
            self._pool = self._pool.joined(self._candidates(dots, _EXPLOITING))

    def _meet(self, index: int) -> None:
        """Let a new point displace the neighbours of the candidates that it is nearer to."""
        pool = self._pool
        gaps = _squared_distances(pool.u, self.points.u[index])
        rows = rows_where(gaps < pool.gaps[:, 1])
        pool.gaps[rows, 1] = gaps[rows]
        pool.neighbours[rows, 1] = index
        rows = rows[gaps[rows] < pool.gaps[rows, 0]]
        pool.gaps[rows] = pool.gaps[rows].flip(1)
        pool.neighbours[rows] = pool.neighbours[rows].flip(1)

    def _prune(self) -> None:
        """Keep the shells, the dots of largest psi on a boundary, and the latest others."""
        pool = self._pool
        if len(pool.u) <= _POOL_SIZE:
            return
        squares = squared_norms(self.points.u)[pool.neighbours[:, 0]]
        scores = log_psi(pool.squares, squares, pool.gaps[:, 0], self._dim)
        best = scores.masked_fill(~self._eligible(), -math.inf).topk(_POOL_SIZE // 3).indices
        kept = (pool.shells != _EXPLOITING).index_fill(0, best, True)
        kept[-_POOL_SIZE // 3 :] = True
        self._pool = pool.take(kept)


def _squared_distances(u: Tensor, point: Tensor) -> Tensor:
    return (u - point).square_() @ torch.ones_like(point)
