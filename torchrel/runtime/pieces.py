"""Gives a model a bounded number of points at a time, and fewer if it runs out of memory."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any

from torch import Tensor

from torchrel.errors import ModelError
from torchrel.numerics.threads import users_threads
from torchrel.problem.problem import Problem
from torchrel.runtime.workers.dispatch import Workers
from torchrel.runtime.workers.parcels import Parcel, Raised

# The numbers take 16 MB, which the allocator reuses. It maps larger blocks afresh, which is slow.
_MOST_POINTS = 10_000
_MOST_NUMBERS = 2_000_000

#: Some rows of a batch, in rising order.
Piece = Sequence[int]


class Pieces:
    """Runs tasks on pieces of a batch, in this process or on workers.

    Attributes:
        most: The most points in a piece. It stays low once memory has run out.
    """

    def __init__(self, problem: Problem, workers: Workers | None) -> None:
        self.most = max(1, min(_MOST_POINTS, _MOST_NUMBERS // problem.dim))
        self._workers = workers
        self._skips = problem.on_error == "skip"

    def map(
        self, function: Parcel, points: Tensor, pieces: list[Piece], task: Callable[[Tensor], Any]
    ) -> Generator[tuple[Piece, Any, float]]:
        """Each piece as it finishes, with the output and the seconds that ``function`` gave.

        ``task`` makes the function's argument from a piece's rows of ``points``.
        """
        if self._workers is not None and not self._workers.share_memory:
            points = points.cpu()  # A forked process cannot use CUDA.
        while pieces:
            tasks = ((piece, task(_rows(points, piece))) for piece in self._bounded(pieces))
            pieces = []
            with closing(self._outcomes(function, tasks)) as outcomes:
                for piece, (output, seconds) in outcomes:
                    if isinstance(output, Raised) and output.out_of_memory:
                        if len(piece) > 1:
                            self.most = min(self.most, len(piece) // 2)
                            pieces.append(piece)
                            continue
                        if not self._skips:
                            raise ModelError(
                                f"The model ran out of memory on a single point ({output.reason})."
                            )
                    yield piece, output, seconds

    def _bounded(self, pieces: Iterable[Piece]) -> Iterator[Piece]:
        for piece in pieces:
            while piece:
                first = piece[: self.most]
                yield first
                piece = piece[len(first) :]

    def _outcomes(
        self, function: Parcel, tasks: Iterator[tuple[Piece, Any]]
    ) -> Generator[tuple[Piece, Any]]:
        if self._workers is not None:
            # The tasks are made first, since a transform's last bit may depend on the threads.
            made = list(tasks)
            with users_threads():
                yield from self._workers.map(function, made)
            return
        for piece, argument in tasks:
            with users_threads():
                outcome = function.value(argument)
            yield piece, outcome


def _rows(points: Tensor, piece: Piece) -> Tensor:
    if piece[-1] - piece[0] == len(piece) - 1:
        return points[piece[0] : piece[-1] + 1]
    return points[list(piece)]
