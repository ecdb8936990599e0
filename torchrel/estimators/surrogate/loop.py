"""The rounds in which some events share their calls. Other layers come in through here."""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace

from torch import Tensor, nn

from torchrel.errors import InputError
from torchrel.estimators import evidence
from torchrel.estimators.audit import LOST_REGION, exceeds
from torchrel.estimators.surrogate.calls import Event
from torchrel.estimators.surrogate.chains import chains
from torchrel.estimators.surrogate.fit import Fit
from torchrel.estimators.surrogate.opening import Opening
from torchrel.estimators.surrogate.search import FIRST_HORIZON
from torchrel.estimators.surrogate.target import Target
from torchrel.runtime.estimate import Estimate

_ONE_SLOPE = (
    "No surrogate would serve, and subset simulation follows only the margin's slope. If there are "
    "several failure modes, pf may be too low: give them as a system, or give a guide."
)


class Loop:
    """One set of calls and surrogates, for any number of events. It makes its first calls at once.

    Attributes:
        decisions: What it has chosen, and why.
    """

    def __init__(self, event: Event, surrogate: nn.Module | None = None) -> None:
        self.calls, self.run, self.decisions = event.calls, event.run, list[str]()
        self._opening = Opening(event, surrogate)

    def estimates(
        self, events: Sequence[Event], target_cov: float
    ) -> Generator[list[Estimate], None, list[Estimate]]:
        """Ever better ones of each event, given its evidence. They share their rounds.

        The first event's search stands in for part of the others', so put the rarest first.
        """
        if not self.run.problem.given:
            return (yield from self.settle([self.target(event, target_cov) for event in events]))
        # The evidence is one event for all that have the same parameters.
        alone = {id(e.problem): replace(e, part=None, evidence_alone=True) for e in events}
        targets = [self.target(event, evidence.OF_BOTH * target_cov) for event in events]
        targets += [self.target(e, evidence.OF_EVIDENCE * target_cov) for e in alone.values()]
        places = [len(events) + [*alone].index(id(event.problem)) for event in events]
        for found in self.settle(targets):
            yield (ratios := [evidence.ratio(found[i], found[j]) for i, j in enumerate(places)])
        if any(found[place].pf == 0 for place in places):
            raise InputError(evidence.RULED_OUT)
        return ratios

    def settle(self, targets: Sequence[Target]) -> Generator[list[Estimate], None, list[Estimate]]:
        """Work until all are done, with their estimates before each round and at the end."""
        while not all(target.done for target in targets):
            working, batches = [t for t in targets if not t.done], list[tuple[Target, Tensor]]()
            for place, target in enumerate(working):
                taken = sum(len(u) for _, u in batches)
                batches.append((target, target.ask(taken, len(working) - place)))
            yield [target.estimate for target in targets]
            self.spend(batches)
        if guidance := self._opening.guidance:  # also one that was set aside early
            guidance.compare(targets[0].event)
        for target in (target for target in targets if target.hopeless and not self.run.labelled):
            self.decisions.append("Turned to subset simulation, since no surrogate would serve.")
            for estimate in self._chains(target):
                target.estimate = estimate
                yield [other.estimate for other in targets]
        yield (estimates := [target.estimate for target in targets])
        return estimates

    def target(self, event: Event, target_cov: float) -> Target:
        """Its probability is that of the event and its evidence together."""
        return Target(event, self._opening.candidates(), target_cov, self.decisions)

    def fit(self, event: Event) -> Fit | None:
        """The surrogate with which a new target would start. It costs less than a sketch."""
        fits = (candidate.fit(event, FIRST_HORIZON) for candidate in self._opening.candidates())
        return next(filter(None, fits), None)

    def spend(self, batches: Sequence[tuple[Target, Tensor]]) -> None:
        """One round, on the points that some targets have asked for."""
        if batches := [(target, u) for target, u in batches if len(u)]:
            responses = self.calls.solve([(target.event, u) for target, u in batches])
            for (target, u), response in zip(batches, responses, strict=True):
                target.tell(u, response)

    def _chains(self, target: Target) -> Iterator[Estimate]:
        event, run, before = target.event, self.run, target.estimate

        def margin(u: Tensor) -> Tensor:
            return event.margin_of(u, *self.calls.solve([(event, u)]))

        strays = bool(event.every_call().failed[self.calls.wide].any())
        pf = min(max(before.pf, 1e-9), 1e-3) if before.pf else 1e-6
        for estimate in chains(run, margin, event.dim, pf, target.target_cov):
            if (failures := estimate.failures) is not None:
                estimate = replace(estimate, failures=failures._replace(u=failures.u[:, : run.dim]))
            if estimate.pf or not before.pf:
                lost = (LOST_REGION,) * exceeds(before, estimate)
                yield replace(estimate, warnings=lost or (_ONE_SLOPE,) * strays)
