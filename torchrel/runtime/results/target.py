"""A probability of failure that must not be exceeded, and whether a result meets it."""

from collections.abc import Mapping, Sequence
from typing import Any

from scipy import special

from torchrel import options
from torchrel.errors import InputError
from torchrel.runtime.results.record import Record, Status


def target_pf(pf: Any = None, beta: Any = None) -> float:
    if (pf is None) == (beta is None):
        raise InputError("Give the target as one of pf and beta, such as beta=3.8.")
    if pf is None and not -8 < options.number("beta", beta) < 30:
        raise InputError(f"beta must lie between -8 and 30, not {beta!r}.")
    return float(special.ndtr(-beta)) if pf is None else options.fraction("pf", pf)


def read_target(target: Any) -> float | None:
    """From ``{"pf": ...}`` or ``{"beta": ...}``, or None for no target."""
    if target is not None and not (isinstance(target, Mapping) and {*target} <= {"pf", "beta"}):
        raise InputError(f"A target is {{pf: 1e-5}} or {{beta: 3.8}}, not {target!r}.")
    if target and any(isinstance(value, Mapping) for value in target.values()):
        raise InputError(
            "Each component needs an estimate of its own, which one run does not give. Ask "
            "torchrel.verify with these targets, and report its answer."
        )
    return None if target is None else target_pf(**target)


def in_words(pf: float) -> str:
    return f"pf {pf:.2e} (beta {-special.ndtri(pf):.2f})"


def meets(interval: tuple[float, float], target: float) -> bool | None:
    """None if the interval holds the target, and so leaves it open."""
    low, high = interval
    return True if high <= target else False if low > target else None


def judgement(result: Record, target: float) -> tuple[bool | None, str]:
    """Whether the target is met, or None if that is open, and a sentence that says why."""
    clean = result.status == Status.CONVERGED and not result.warnings
    return judged(result.pf, result.interval(), target, clean=clean)


def judged(
    pf: float, interval: Sequence[float], target: float, *, clean: bool
) -> tuple[bool | None, str]:
    """``judgement`` of one estimate, which is ``clean`` if it converged with no warning."""
    low, high = interval
    if (low, high) == (0, 1):
        side = "under" if 0 < pf <= target else "not under"
        return None, f"Undecided: the estimate is {side} the target, but it has no interval."
    match meets((low, high), target):
        case None:
            return None, "Undecided: the target lies within the 95% interval. Lower target_cov."
        case False:
            return False, "Not met: the whole 95% interval lies above the target."
    if not clean:
        return None, "Undecided: the interval lies under the target, but the run has doubts."
    return True, "Met: the whole 95% interval lies under the target."
