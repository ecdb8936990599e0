"""Every call that has been paid for, and the events whose probabilities are wanted of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchrel.methods.auto.order import Order
from torchrel.numerics.regression import typical_size
from torchrel.numerics.special import log_ndtr
from torchrel.problem.evidence import Measured
from torchrel.problem.logic import Logic
from torchrel.problem.problem import Problem
from torchrel.runtime.run import Run
from torchrel.sampling.points import Points


class Calls:
    """The points ``u`` that the solver has seen, their physical ``x``, and its ``outputs``.

    Each measurement among the evidence adds a coordinate to ``u``, which stands for its error.

    Attributes:
        dear: The coordinates that the solver depends on. A move in the others costs no call.
        settings: For each point, the parameters of a question that reach the solver.
        inherited: How many of the points come from earlier runs.
        warm: Whether they say enough for an event to be searched around at once.
        order: If some inputs have been sorted, how. ``u`` is then in its coordinates.
    """

    logic: Logic

    def __init__(self, run: Run, settings: int = 0) -> None:
        errors = sum(isinstance(evidence, Measured) for evidence in run.problem.given)
        self.run, self.dear = run, torch.cat([run.dear, run.dear.new_zeros(errors)])
        self.u = torch.empty(0, len(self.dear), dtype=torch.float64, device=run.device)
        self.x, self.outputs, self.settings = self.u, self.u[:, :0], self.u.new_empty(0, settings)
        self.order: Order | None = None
        self.inherited, self.warm = 0, False

    def __len__(self) -> int:
        return len(self.u)

    @property
    def paid(self) -> int:
        return len(self) - self.inherited

    def solve(self, batches: Sequence[tuple["Event", Tensor]]) -> list[Tensor]:
        """The outputs for each event's points, in one round. Nothing learns from them."""
        responses = self.run.respond_to([(e.problem, self.inputs(u)) for e, u in batches])
        self.logic = responses[0].logic
        return [response.outputs for response in responses]

    def inputs(self, u: Tensor) -> Tensor:
        """Points of the problem's own standard normal space. Sorted inputs are shuffled again."""
        u = u[:, : self.run.dim]
        order = self.order
        return u if order is None else order.shuffled(order.sorted(u), self.run.generator)

    def add(self, event: "Event", u: Tensor, outputs: Tensor) -> None:
        self.outputs = torch.cat([self.outputs, outputs]) if len(self) else outputs
        self.u, self.x = torch.cat([self.u, u]), torch.cat([self.x, event.physical(u)])
        self.settings = torch.cat([self.settings, event.setting.expand(len(u), -1)])

    def sort(self, order: Order) -> None:
        self.order, self.u, columns = order, order.coordinates(self.u), order.columns
        self.x = self.x.index_copy(1, columns, self.x[:, columns].sort(1).values)


@dataclass
class Event:
    """That a problem, or one ``part`` of its system, fails and that its evidence is seen.

    Its margins are in units of each component's own usual size.

    Attributes:
        setting: This problem's values of the parameters that reach the solver.
        evidence_alone: Whether failure is left out.
        units: Holds the components' sizes once they are known. Events may share it.
    """

    calls: Calls
    problem: Problem
    setting: Tensor
    part: str | None = None
    evidence_alone: bool = field(default=False, kw_only=True)
    units: list[Tensor] = field(default_factory=list, kw_only=True)
    _last_sorted: tuple[Tensor, Tensor] | None = field(default=None, init=False)

    @property
    def run(self) -> Run:
        return self.calls.run

    @property
    def dim(self) -> int:
        return len(self.calls.dear)

    def solve(self, u: Tensor) -> Tensor:
        return self.calls.solve([(self, u)])[0] if len(u) else self.calls.outputs[:0]

    def probe(self, u: Tensor) -> Tensor:
        """Pay for the margins at points that are not worth learning from."""
        return self.margin(u, self.solve(u))

    def evaluate(self, u: Tensor) -> Points:
        """Pay for some points, and keep them."""
        return self.keep(u, self.solve(u))

    def keep(self, u: Tensor, outputs: Tensor) -> Points:
        self.calls.add(self, u, outputs)
        return Points(u, self.margin(u, outputs))

    def known(self) -> Points:
        """The calls so far that say whether this event has happened."""
        rows = (self.calls.settings == self.setting).all(1)
        return Points(self.calls.u[rows], self.margin(self.calls.u[rows], self.calls.outputs[rows]))

    def physical(self, u: Tensor) -> Tensor:
        x = self.problem.to_physical(self._sorted(u))
        return torch.cat([x, u[:, self.run.dim :]], 1) if self.dim > self.run.dim else x

    def margin(self, u: Tensor, outputs: Tensor) -> Tensor:
        """The margin for true outputs or guessed ones. It costs no call."""
        return self.combine(self.margins(u, outputs)) if len(u) else u[:, 0]

    def margins(self, u: Tensor, outputs: Tensor) -> Tensor:
        """A column for each component, and then one for each piece of evidence."""
        return self.own_margins(u, outputs) / self._scales

    def combine(self, margins: Tensor) -> Tensor:
        logic = self.calls.logic
        own, evidence = margins.tensor_split([logic.width], 1)
        failure = logic.combine(own) if self.part is None else logic.part(self.part).combine(own)
        if not self.problem.given:
            return failure
        return evidence.amax(1) if self.evidence_alone else evidence.amax(1).maximum(failure)

    def own_margins(self, u: Tensor, outputs: Tensor) -> Tensor:
        """``margins``, each in its own units."""
        response = self.run.judge(self._sorted(u), outputs, self.problem)
        errors = iter(u[:, self.run.dim :].T)
        columns = [response.margins]
        for evidence, seen in zip(self.problem.given, response.observed.T, strict=True):
            if isinstance(evidence, Measured):
                # It is seen with a chance in proportion to its likelihood (Straub 2011).
                allowed = (-2 * log_ndtr(next(errors))).sqrt()
                columns.append((seen - evidence.value).abs() / evidence.std - allowed)
            else:
                columns.append(-seen.where(seen != 0, -1e-300))
        no_result = math.inf if self.problem.on_error == "safe" else -math.inf
        return torch.column_stack(columns).nan_to_num(no_result, math.inf, -math.inf)

    @property
    def _scales(self) -> Tensor:
        if not self.units:
            self.units.append(self._sizes())
        return self.units[0]

    def _sizes(self) -> Tensor:
        """Those at the most central call, or the typical ones where they are larger."""
        margins = self.own_margins(self.calls.u, self.calls.outputs)
        central = margins[self.calls.u.norm(dim=1).argmin()].abs().nan_to_num(posinf=0.0)
        return torch.stack([typical_size(column) for column in margins.T]).maximum(central)

    def _sorted(self, u: Tensor) -> Tensor:
        if (order := self.calls.order) is None:
            return u[:, : self.run.dim]
        # A guess asks for the same points several times in a row, and sorting them is slow.
        if self._last_sorted is None or self._last_sorted[0] is not u:
            self._last_sorted = u, order.sorted(u[:, : self.run.dim])
        return self._last_sorted[1]
