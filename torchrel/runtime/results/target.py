"""A probability of failure that must not be exceeded, and whether a result meets it."""

from collections.abc import Mapping, Sequence
from typing import Any

from scipy import special

from torchrel import options
from torchrel.errors import InputError
from torchrel.runtime.results.record import Record, Status


class Target(float):
    """A pf that must not be exceeded, with a label such as its reference period."""

    label = ""


def labelled(pf: float, label: Any) -> Target:
    if not isinstance(label, str):
        raise InputError(f'The label of a target is text, such as "50 years", not {label!r}.')
    target = Target(pf)
    target.label = label
    return target


def label_of(pf: float | None) -> str:
    return pf.label if isinstance(pf, Target) else ""


def target_pf(pf: Any = None, beta: Any = None, label: Any = "") -> Target:
    if (pf is None) == (beta is None):
        raise InputError("Give the target as one of pf and beta, such as beta=3.8.")
    if pf is None and not -8 < options.number("beta", beta) < 30:
        raise InputError(f"beta must lie between -8 and 30, not {beta!r}.")
    return labelled(special.ndtr(-beta) if pf is None else options.fraction("pf", pf), label)


def read_target(target: Any) -> float | None:
    """Read ``{"pf": ...}`` or ``{"beta": ...}``, which may also hold a ``"label"``."""
    if target is None:
        return None
    if not (isinstance(target, Mapping) and {*target} <= {"pf", "beta", "label"}):
        raise InputError(f"A target is {{pf: 1e-5}} or {{beta: 3.8}}, not {target!r}.")
    if any(isinstance(value, Mapping) for value in target.values()):
        raise InputError(
            "Each component needs an estimate of its own, which one run does not give. Ask "
            "torchrel.verify with these targets, and report its answer."
        )
    return target_pf(**target)


def in_words(pf: float) -> str:
    label = f", {label_of(pf)}" if label_of(pf) else ""
    return f"pf {pf:.2e} (beta {-special.ndtri(pf):.2f}{label})"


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
