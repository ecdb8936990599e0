"""Calls a model on a batch, and confines an exception to the points that cause it."""

import re
from collections.abc import Callable

from torch import Tensor

from torchrel.errors import ModelError
from torchrel.problem.problem import Problem
from torchrel.problem.response import Response

# What torch and NumPy say when a batch meets ``if``, ``float`` or a function of ``math``.
_WRITTEN_FOR_ONE_POINT = re.compile(
    r"more than one (value|element) is ambiguous|can be converted to Python scalars"
    r"|cannot be converted to Scalar"
)


def respond(problem: Problem, u: Tensor, charge: Callable[[int], None]) -> Response:
    """The model's response at standard normal points. ``charge`` is told of each call before it."""
    charge(len(u))
    if problem.call != "scalar":
        response = _attempt(problem, problem.to_physical(u))
        if response.error is None or len(u) == 1:
            return response
        charge(len(u))
    return Response.join([_attempt(problem, x) for x in problem.to_physical(u).split(1)])


def _attempt(problem: Problem, x: Tensor) -> Response:
    try:
        output = problem.invoke(x)
    except Exception as error:
        reason = f"{type(error).__name__}: {error}"
        if problem.call != "scalar" and len(x) > 1 and _WRITTEN_FOR_ONE_POINT.search(reason):
            raise ModelError(
                f"The model cannot take a batch of points ({reason}). If it is written for one "
                'point, with `if` or the math module, use call="scalar".'
            ) from error
        if problem.on_error == "raise":
            raise ModelError(f"The model raised {reason}") from error
        return Response.missing(len(x), x.device, reason)
    return problem.read(output, x)
