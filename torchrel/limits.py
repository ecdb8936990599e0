"""Sizes far above real use, past which input is refused at once. The docs list them."""

import os
import sys
from contextlib import suppress

from torchrel.errors import InputError

DIMENSION = 100_000
CORRELATED_INPUTS = 5_000
NUMBERS_IN_A_BATCH = 1_000_000_000
FORMULA_CHARACTERS = 20_000
STUDY_BYTES = 2_000_000
YAML_DEPTH = 50
YAML_VALUES = 1_000_000
TABLE_BYTES = 50_000_000
UNPACKED_TABLE_BYTES = 200_000_000
TABLE_CELLS = 2_000_000
WORKERS = 1_024


def check(what: str, size: float, limit: int, mend: str) -> None:
    if size > limit:
        raise InputError(f"{what} is over the limit of {limit:,}. {mend}")


def numbers_in_a_batch(dim: int) -> int:
    """``NUMBERS_IN_A_BATCH``, or as many as this process has memory for."""
    memory = float("inf")
    if sys.platform != "win32":  # which cannot say
        import resource

        with suppress(ValueError, OSError):
            memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
            if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
                memory = min(memory, cap)
    # A method holds about four copies of its points, and eight more numbers for each.
    return int(min(NUMBERS_IN_A_BATCH, memory / (8 * (4 * dim + 8)) * dim))


def check_dimension(dim: int) -> None:
    check("The number of random inputs", dim, DIMENSION, "Use fewer, or a coarser field.")
