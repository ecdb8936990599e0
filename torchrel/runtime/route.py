"""Decides whether a model is cheap enough to sample directly, or needs a surrogate."""

from collections.abc import Callable
from functools import cached_property

from torchrel.problem.model import is_pointwise
from torchrel.problem.problem import Problem

#: A smaller ``max_calls`` would cut the sampler short.
SAMPLER_BUDGET = 200_000
# The size of the sampler's usual run, and the most seconds that a cheap model may take over it.
_POINTS = 600_000
_ROUNDS = 200
_LONGEST_RUN = 60.0
# Over this share of the limit, a busier machine may well choose the other route.
_NEAR = 0.25
# A quick model is always timed on all of these, so that its count of calls does not vary.
_TIMING_SIZES = (2, 16, 256)
# Two timings may differ by so many seconds, plus this share, for no reason but the machine's load.
_JITTER_SECONDS = 0.005
_JITTER_SHARE = 0.25

_REPEATABLE = "Set expensive=True or False to make this choice repeatable."


def may_be_timed(problem: Problem) -> bool:
    """Whether nothing in the problem itself settles its route."""
    return problem.expensive is None and not (_signs(problem) or is_pointwise(problem.paid_model))


def _signs(problem: Problem) -> list[str]:
    signs = {
        "it has a solver": problem.solver is not None,
        "it takes one point at a time": problem.call == "scalar",
        "it has a guide": problem.guide is not None,
    }
    return [sign for sign, present in signs.items() if present]


class Route:
    """Chooses the route when it is first asked for, so that other methods pay for no timing.

    The first of these that applies decides: the problem's ``expensive``; a sign that calls are
    expensive; a formula, which is cheap; the clock.

    Args:
        time_batch: Calls the model on so many new points. It returns the seconds that the model
            took, or None if the model raised an error.

    Attributes:
        signs: What suggests that calls are expensive, as clauses such as "it has a guide".
    """

    def __init__(self, problem: Problem, time_batch: Callable[[int], float | None]) -> None:
        self._problem = problem
        self._time_batch = time_batch
        self.signs = _signs(problem)

    def note_sign(self, sign: str, present: bool) -> None:
        """Note a sign that calls are expensive. It counts only until the route is chosen."""
        if present:
            self.signs.append(sign)

    @property
    def cheap(self) -> bool:
        return self._choice[0]

    @property
    def details(self) -> dict[str, str]:
        """The route and its reason for a result, if a method has asked for it."""
        if "_choice" not in vars(self):
            return {}
        cheap, reason = self._choice
        return {"route": "cheap" if cheap else "expensive", "route_reason": reason}

    @cached_property
    def _choice(self) -> tuple[bool, str]:
        if self._problem.expensive is not None:
            return not self._problem.expensive, f"it has expensive={self._problem.expensive}."
        if self.signs:
            return False, f"{self.signs[0]}."
        if is_pointwise(self._problem.paid_model):
            return True, "it is a formula."
        seconds = self._predicted_seconds()
        if seconds is None:
            return False, "it raised an error on a batch, and so must be asked point by point."
        if seconds > _LONGEST_RUN:
            return False, f"sampling it directly would take over a minute. {_REPEATABLE}"
        if seconds > _NEAR * _LONGEST_RUN:
            return True, f"it was timed as just quick enough. {_REPEATABLE}"
        return True, "it was timed as quick."

    def _predicted_seconds(self) -> float | None:
        """The model's time in a run of the sampler, from a cost per round and a cost per point.

        It stops at the first size that shows the run to be too long, which spares a slow model.
        """
        per_round = None
        for size in _TIMING_SIZES:
            # The first batch of any size may load or compile, so the quicker of two counts.
            timings = [self._time_batch(size), self._time_batch(size)]
            if None in timings:
                return None
            seconds = min(timing for timing in timings if timing is not None)
            if per_round is None:
                per_round = seconds
            growth = seconds - (1 + _JITTER_SHARE) * per_round - _JITTER_SECONDS
            predicted = _ROUNDS * per_round + _POINTS * max(growth, 0.0) / size
            if predicted > _LONGEST_RUN:
                break
        return predicted
