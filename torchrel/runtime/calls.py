"""Gets a batch's answers: from the journal, from workers, or from the model in this process."""

import re
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from functools import partial

import torch
from torch import Tensor

from torchrel.errors import ModelError
from torchrel.problem.problem import Problem
from torchrel.problem.response import Response
from torchrel.runtime.journal.store import Journal, as_bytes
from torchrel.runtime.workers.dispatch import Workers
from torchrel.runtime.workers.parcels import Parcel, Raised, attempt

# What torch and NumPy say when a batch meets ``if``, ``float`` or a function of ``math``.
_WRITTEN_FOR_ONE_POINT = re.compile(
    r"more than one (value|element) is ambiguous|can be converted to Python scalars"
    r"|cannot be converted to Scalar"
)
# A batched model's rounding may depend on the size of its batch. So the number of pieces is fixed,
# and does not follow the number of workers.
_PIECES = 64


class Caller:
    """Calls a problem's model.

    Args:
        charge: Told the size of each round before it starts. It returns the first call's number.

    Attributes:
        unanswered: The calls of the latest round that have not finished.
    """

    def __init__(
        self,
        problem: Problem,
        charge: Callable[[int], int],
        workers: Workers | None,
        journal: Journal | None,
    ) -> None:
        self._problem, self._charge = problem, charge
        self._workers, self._journal = workers, journal
        self._attempt = Parcel(partial(attempt, problem.limit_state))
        self._differentiate = Parcel(partial(_slopes, problem))
        self.unanswered = 0

    def respond(self, u: Tensor) -> Response:
        """The response at standard normal points. A batch that raises is asked point by point."""
        if self._problem.call != "scalar":
            response = self._round(u, singly=False)
            if response.error is None or len(u) == 1:
                return response
        return self._round(u, singly=True)

    def gradient(self, u: Tensor) -> Tensor | None:
        number, u = self._charge(len(u)), u.detach()
        if self._journal is not None:
            known, slopes = self._journal.recall_slopes(number, u)
            if known:
                return slopes
        if self._workers is None:
            slopes = _slopes(self._problem, u)
        else:
            ((_, slopes),) = self._workers.map(self._differentiate, [(0, u.clone())])
        if self._journal is not None:
            self._journal.record_slopes(number, u, slopes)
        return slopes

    def _round(self, u: Tensor, *, singly: bool) -> Response:
        problem, journal, n = self._problem, self._journal, u.shape[0]
        first = self._charge(n)
        self.unanswered = n
        x = problem.to_physical(u)
        if journal is None and self._workers is None and not singly:
            response = self._read(attempt(problem.limit_state, problem.arguments(x)), x)
            self.unanswered = 0
            return response

        points = [] if journal is None else as_bytes(x)
        parts = {} if journal is None else journal.recall(first, points, u.device)
        self.unanswered -= sum(len(part.g) for part in parts.values())
        size = 1 if singly else n if self._workers is None else -(-n // _PIECES)
        pieces = {start: x[start:stop].clone() for start, stop in _gaps(parts, n, size)}
        tasks = ((start, problem.arguments(piece)) for start, piece in pieces.items())
        if self._workers is None:
            outputs = ((start, self._attempt.value(arguments)) for start, arguments in tasks)
        else:
            outputs = self._workers.map(self._attempt, tasks)
        with closing(outputs):
            for start, output in outputs:
                parts[start] = part = self._read(output, pieces[start])
                if journal is not None:
                    journal.record(first + start, points[start : start + len(part.g)], part)
                self.unanswered -= len(part.g)
        return Response.join([parts[start] for start in sorted(parts)])

    def _read(self, output: object, x: Tensor) -> Response:
        if not isinstance(output, Raised):
            return self._problem.read(output, x)
        if len(x) > 1 and _WRITTEN_FOR_ONE_POINT.search(output.reason):
            raise ModelError(
                f"The model cannot take a batch of points ({output.reason}). If it is written for "
                'one point, with `if` or the math module, use call="scalar".'
            ) from output.error
        if self._problem.on_error == "raise":
            raise ModelError(f"The model raised {output.reason}") from output.error
        return Response.missing(len(x), x.device, output.reason)


def _gaps(known: dict[int, Response], n: int, size: int) -> Iterator[tuple[int, int]]:
    """What ``known`` leaves of ``n`` points, cut at each multiple of ``size``."""
    start = 0
    for end in [*sorted(known), n]:
        while start < end:
            yield start, (start := min(end, (start // size + 1) * size))
        start += len(known[end].g) if end in known else 0


def _slopes(problem: Problem, u: Tensor) -> Tensor | None:
    u = u.detach().requires_grad_()
    # A model that cannot be traced raises in ways of its own. ``evaluate`` reports real faults.
    with torch.enable_grad(), suppress(Exception):
        x = problem.to_physical(u).clone()
        return torch.autograd.grad(problem.read(problem.invoke(x), x).g.sum(), u)[0]
    return None
