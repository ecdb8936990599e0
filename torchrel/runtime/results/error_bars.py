"""How sure an estimate is, in a form that gives an interval at any level."""

import math
from dataclasses import dataclass
from typing import Self

from scipy import special


@dataclass(frozen=True)
class Spread:
    """The standard deviations of ``log pf`` on either side, with Student's degrees of freedom."""

    below: float
    above: float
    dof: float = 1e9

    @classmethod
    def from_cov(cls, cov: float, dof: float = math.inf) -> Self:
        std = math.sqrt(math.log1p(min(cov, 1e100) ** 2))
        return cls(std, std, min(max(dof, 1.0), cls.dof))

    @classmethod
    def from_bounds(cls, pf: float, low: float, high: float) -> Self:
        """The spread whose 95% interval is ``(low, high)``."""
        z = float(special.ndtri(0.975))
        below = math.log(pf / max(low, 1e-300))
        above = math.log(max(high, pf) / pf)
        return cls(max(below, 0.0) / z, above / z)

    def interval(self, pf: float, level: float) -> tuple[float, float]:
        z = float(special.stdtrit(self.dof, (1 + level) / 2))
        return pf * math.exp(-z * self.below), min(1.0, pf * math.exp(min(z * self.above, 700)))


@dataclass(frozen=True)
class Count:
    """Failures among independent draws from the inputs, with Clopper and Pearson's interval."""

    hits: int
    trials: int

    def interval(self, pf: float, level: float) -> tuple[float, float]:
        tail = (1 - level) / 2
        misses = self.trials - self.hits
        low = special.betaincinv(self.hits, misses + 1, tail) if self.hits else 0.0
        high = special.betainccinv(self.hits + 1, misses, tail) if misses else 1.0
        return float(low), float(high)


ErrorBar = Spread | Count

#: Nothing can be said: the interval is (0, 1).
UNKNOWN = Count(0, 0)
