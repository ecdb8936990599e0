"""Reads the arrays of numbers that users give."""

import math
from typing import Any

import numpy as np
from torch import Tensor


def as_floats(given: Any) -> Any:
    """A NumPy copy. What is no array of numbers gives one NaN, which the caller's checks refuse."""
    try:
        return np.array(given.tolist() if isinstance(given, Tensor) else given, dtype=float)
    except (TypeError, ValueError):
        return np.array(math.nan)
