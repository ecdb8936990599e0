"""The order in which accounts are tried: each is dearer, and assumes less, than the one before."""

from collections.abc import Generator
from dataclasses import dataclass, field, replace
from functools import cached_property

from torchrel.methods.auto import opening
from torchrel.methods.auto.accounts import Account, Labels, Outputs, Values
from torchrel.methods.auto.calls import Event
from torchrel.methods.auto.frame import Frame, Ranks, Slopes
from torchrel.methods.auto.order import Order, find_order
from torchrel.methods.auto.rung import Blind, Lost, Rung, Stuck
from torchrel.methods.auto.sampler.sampling import sample
from torchrel.methods.auto.search import Search, what_may_be_missed
from torchrel.runtime.estimate import Estimate

# With fewer calls left than this, and a few for each input, the top rung would not get started.
_ROOM_TO_SAMPLE = 700
# The share of the values' spread that one gradient may leave unexplained.
_TOLERATED = 0.2
# Up to this many sorted inputs, a regression on all of them is the last account to try.
_MOST_REGRESSED = 128


@dataclass
class Ladder:
    """Estimates one event's probability. ``decisions`` says what was chosen, and why."""

    event: Event
    outputs: Outputs
    target_cov: float
    decisions: list[str] = field(default_factory=list)

    def estimates(self) -> Generator[Estimate, None, Estimate]:
        self._search, self._tried = Search(self.event, self.decisions), set[str]()
        account, fault, lost = self._first(), None, False
        while account is not None:
            rung = Rung(account, self._search, self.target_cov, self._sortable, fault)
            try:
                return (yield from self._described(rung))
            except Stuck as reason:
                self.decisions.append(f"Gave up {_name(account)}, since {reason}.")
                if self.event.evidence_alone and isinstance(reason, Blind):
                    return Estimate(0.0)
                lost = isinstance(reason, Lost) or self.outputs.pole is not None
                dearer = self._over_a_pole() if lost else self._next(account)
                if dearer is None and not self._room_to_sample():
                    dearer, fault = account, str(reason)
                account = dearer
        self.decisions.append("Turned to importance sampling, which trusts no surrogate.")
        return (yield from sample(self.event, self.target_cov, self.decisions, thin=lost))

    def _described(self, rung: Rung) -> Generator[Estimate, None, Estimate]:
        self.decisions.append(f"Tried {_name(rung.account)}.")
        for estimate in rung.estimates():
            tried, dear = self.event.known(), self.event.calls.dear
            details = {"search": what_may_be_missed(tried, dear, estimate.pf)} if len(tried) else {}
            yield (estimate := replace(estimate, details=details))
        return estimate

    def _first(self) -> Account | None:
        outputs, account = self.outputs, Values(self.event, self.outputs)
        if self.event.run.labelled or not outputs.fittable:
            return self._by_labels() if self._room_to_sample() or outputs.frame.few else None
        if outputs.frame.exact or opening.unexplained(outputs) < _TOLERATED:
            return account
        return self._next(account) or (None if self._room_to_sample() else account)

    def _next(self, account: Account) -> Account | None:
        """The first account after this one that has not been tried and may work."""
        steps = {"ridge": self._on_a_ridge, "labels": self._by_labels, "order": self._in_order}
        for name, step in steps.items():
            if name not in self._tried and (dearer := step()) is not None:
                return dearer
        return None

    def _over_a_pole(self) -> Account | None:
        search = self._search
        if search.pole is None or self.outputs.pole is not None:
            return None
        self.outputs.divide_by(search.pole)
        search.reached, search.rough = 0.0, False
        return Values(self.event, self.outputs)

    def _on_a_ridge(self) -> Account | None:
        self._tried.add("ridge")
        event, frame = self.event, self.outputs.frame
        if (
            not isinstance(frame, Slopes)
            or frame.exact
            or event.run.remaining < 2 * event.dim + 300
        ):
            return None
        if not opening.find_ridge(event, frame) and opening.unexplained(self.outputs) > _TOLERATED:
            return None
        self._search.reached = 0.0
        return Values(event, self.outputs)

    def _by_labels(self) -> Account | None:
        frame = self.outputs.frame
        if not frame.few or not frame.rank:
            return None
        self._tried |= {"labels", "order"}
        if not self._search.rough:
            self._search.closely(frame, max(self._search.reached, 6.0))
        failed = self.event.known().failed
        return Labels(self.event, frame) if failed.any() and not failed.all() else None

    def _in_order(self) -> Account | None:
        self._tried.add("order")
        if (order := self._order) is None:
            return None
        event, calls = self.event, self.event.calls
        self.decisions.append(
            f"Sorted {len(order.columns)} inputs, whose order makes no difference."
        )
        calls.sort(order)
        self.outputs.frame, self._search.reached = opening.first_frame(event), 0.0
        if not self.outputs.frame.exact and opening.unexplained(self.outputs) > _TOLERATED:
            if event.dim > _MOST_REGRESSED:
                return None
            opening.scatter(event)
            self.outputs.frame = Ranks(event, order.columns)
        return Values(event, self.outputs)

    @cached_property
    def _order(self) -> Order | None:
        event, calls = self.event, self.event.calls
        if calls.order is not None or not calls.dear.all() or event.run.remaining < 8 * event.dim:
            return None
        return find_order(event.problem, event.probe, event.known(), event.run.generator)

    def _sortable(self) -> bool:
        """Whether sorted inputs are the next account, and can be had."""
        frame = self.outputs.frame
        next_up = "order" not in self._tried and not (frame.few or isinstance(frame, Slopes))
        return next_up and self._order is not None

    def _room_to_sample(self) -> bool:
        return self.event.run.remaining > _ROOM_TO_SAMPLE + 4 * self.event.dim


def _name(account: Account) -> str:
    frame: Frame = account.frame
    kind = (
        "a surrogate of the values" if isinstance(account, Values) else "a boundary between labels"
    )
    if isinstance(account, Values) and account.outputs.pole is not None:
        return f"{kind} times their distance from the pole"
    if not isinstance(frame, Slopes):
        return kind
    return f"{kind} in {frame.rank} of {len(frame.dear)} directions" + " and a radius" * (
        not frame.exact
    )
