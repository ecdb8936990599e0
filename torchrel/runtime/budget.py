"""What a run has spent, and what it may spend."""

import math
import time

# Where the solver takes only discrete inputs every point may be free, and a budget must still end.
_MOST_FREE_POINTS = 20_000_000


class BudgetExhausted(Exception):
    """The next batch would exceed ``max_calls``. The run ends with its last estimate."""


class OutOfTime(BudgetExhausted):
    """``max_seconds`` have passed."""


class Budget:
    """Counts calls and rounds against ``max_calls``, and the wall time against ``max_seconds``."""

    def __init__(self, max_calls: int | None = None, max_seconds: float | None = None) -> None:
        self.max_calls = max_calls
        self.max_seconds = max_seconds
        self.deadline = time.monotonic() + (max_seconds or math.inf)
        self.n_calls = self.n_rounds = self._free_points = 0

    @property
    def remaining(self) -> float:
        return math.inf if self.max_calls is None else self.max_calls - self.n_calls

    def charge(self, paid: int, free: int = 0, pending: int = 0) -> None:
        """Count a round before it starts. ``free`` points are answered from memory.

        The caller counts the ``pending`` ones of the ``paid`` as they end, since some may not.
        """
        self._free_points += free
        if paid > self.remaining or (self.max_calls and self._free_points > _MOST_FREE_POINTS):
            raise BudgetExhausted
        self.n_calls += paid - pending
        if paid:
            self.n_rounds += 1

    def check_time(self) -> None:
        if time.monotonic() > self.deadline:
            raise OutOfTime
