"""Targets, and how far to their safe side a design must aim for an estimate to show them met."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from torchrel import options
from torchrel.problem.problem import Problem
from torchrel.problem.systems import System
from torchrel.questions.beta import index_of
from torchrel.questions.family import Part, Reading
from torchrel.runtime.results.target import target_pf

Targets = float | Mapping[str, float] | None
Labels = str | Mapping[str, str]

# In CoVs under the target. At about 2, the whole 95% interval is under it.
_AIMED = 3.2
_WASTEFUL = 4.2
# So far under the target is never wasteful.
_SLACK = 0.14
# An estimate ends with about this share of the CoV that was asked for.
_USUAL_SHARE = 0.9
_TIGHTENING = 3
_ONE_SIGMA = 0.6827


def read_targets(pf: Targets, beta: Targets, label: Labels = "") -> dict[Part, float]:
    """Each component's pf, and under None the whole's, which a user calls the system."""
    given = {"system": {"pf": pf, "beta": beta}}
    for key, own, other in (("pf", pf, beta), ("beta", beta, pf)):
        if isinstance(own, Mapping) and own and other is None:
            given = {name: {key: own[name]} for name in own}
    labels = label if isinstance(label, Mapping) else dict.fromkeys(given, label)
    for name in labels:
        options.one_of("target to label:", name, given)
    return {
        None if name == "system" else name: target_pf(**given[name], label=labels.get(name, ""))
        for name in given
    }


def check_parts(problem: Problem, parts: Iterable[Part]) -> None:
    if isinstance(problem.limit_state, System):
        for part in set(parts) - {None}:
            options.one_of("component", part, dict(problem.limit_state.named()))


@dataclass
class Aim:
    """Some targets, and how sharply estimates are to test them.

    Attributes:
        target_cov: That of an estimate which decides. A reading with a larger one is coarse.
    """

    targets: dict[Part, float]
    target_cov: float

    def __post_init__(self) -> None:
        self._covs = dict.fromkeys(self.targets, _USUAL_SHARE * self.target_cov)
        self._slack = _SLACK

    def wanted(self, part: Part) -> float:
        """The index to aim for."""
        return index_of(self.targets[part] * math.exp(-_AIMED * self._covs[part]))

    def binding(self, reading: Reading) -> Part:
        return min(self.targets, key=lambda part: reading.betas[part] - self.wanted(part))

    def excess(self, reading: Reading) -> float:
        """How far the indices lie above the aim, at the least."""
        return min((reading.betas[p] - self.wanted(p) for p in self.targets), default=math.inf)

    def precise(self, reading: Reading) -> bool:
        return reading.target_cov <= self.target_cov

    def met(self, reading: Reading) -> bool:
        return self.precise(reading) and self.under(reading)

    def under(self, reading: Reading) -> bool:
        """Whether every interval lies under its target. A part that never failed has met it."""
        found = reading.estimates
        return all(
            not found[part].pf or found[part].interval()[1] <= target
            for part, target in self.targets.items()
        )

    def undecided(self, reading: Reading) -> bool:
        return not (self.met(reading) or self.missed(reading))

    def missed(self, reading: Reading) -> bool:
        """Whether some interval lies over its target."""
        return any(reading.estimates[p].interval()[0] > pf for p, pf in self.targets.items())

    def wasteful(self, reading: Reading, part: Part) -> bool:
        return reading.betas[part] > index_of(
            self.targets[part] * math.exp(-max(_WASTEFUL * self._covs[part], self._slack))
        )

    def hit(self, reading: Reading) -> bool:
        """Whether the targets are met, and one of them narrowly."""
        return self.met(reading) and not self.wasteful(reading, self.binding(reading))

    def note(self, reading: Reading) -> None:
        """Learn the CoV that estimates near the targets come out with, as their intervals show."""
        for part in self.targets if self.precise(reading) else ():
            if abs(reading.betas[part] - self.wanted(part)) < 0.5:
                low, high = reading.estimates[part].interval(_ONE_SIGMA)
                cov = math.log(high / low) / 2 if 0 < low < high else self._covs[part]
                self._covs[part] = min(cov, 2 * self.target_cov)

    def tighten(self) -> bool:
        """Ask for sharper estimates, where these cannot decide. Returns False the second time."""
        if self._slack < _SLACK:
            return False
        self.target_cov /= _TIGHTENING
        self._slack /= _TIGHTENING
        self._covs = {part: cov / _TIGHTENING for part, cov in self._covs.items()}
        return True
