"""Bisection, of one bracket or of many at once."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

Elementwise = Callable[[Any], Any]  # of a number, or of each entry of an array


def bisect(holds: Elementwise, low: Any, high: Any, halvings: int) -> tuple[Any, Any]:
    """Narrow the bracket of a condition that holds at ``low``, and not at ``high``.

    The ends may be numbers, arrays or tensors, and ``low`` need not be the smaller.
    """
    where: Any = torch.where if isinstance(low, torch.Tensor) else np.where
    for _ in range(halvings):
        middle = (low + high) / 2
        held = holds(middle)
        low = where(held, middle, low)
        high = where(held, high, middle)
    return low, high
