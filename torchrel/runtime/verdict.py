"""How a run ended, in a status and in words."""

from collections.abc import Iterable

from torchrel.runtime.estimate import Estimate
from torchrel.runtime.results.record import Status, Step

NEVER_SAFE = (
    "The model failed at every point. If that is a surprise, check the sign of the limit state and "
    "its threshold. As a label, True means failure."
)


def never_safe_states(seen: Iterable[str], safe: Iterable[str]) -> str:
    return (
        f"The model never gave a safe state, only {', '.join([*seen][:8])}, so every point counts "
        f"as a failure. The safe ones are {', '.join(sorted(safe))}: name your own with "
        "safe_states."
    )


def how_early(history: list[Step]) -> str:
    """When a run was cut short, and what is left of its answer, to end a sentence."""
    last = history[-1] if history else None
    if last and last.pf > 0:
        return "before the method converged"
    if last and last.high < 1:
        return "with no failure counted, so the interval gives only an upper bound on pf"
    return "before any estimate, so pf means nothing"


def verdict(estimate: Estimate, *, failure_seen: bool) -> tuple[Status, list[str]]:
    """The status, and the warning that goes with it if the method gave none."""
    if estimate.pf > 0 and estimate.converged:
        return Status.CONVERGED, []
    if estimate.pf > 0:
        return Status.NOT_CONVERGED, [
            "The method has not met its stopping rule. Allow it more samples, or try another."
        ]
    if failure_seen:
        return Status.NOT_CONVERGED, [
            "The model failed at some points, but the estimate holds none of them, so pf is not 0. "
            "Allow more calls, or try another method."
        ]
    return Status.NO_FAILURE_FOUND, [
        "No failure was found, which does not show that there is none. Check the sign of the "
        "limit state and its threshold, or try a method that searches further."
    ]
