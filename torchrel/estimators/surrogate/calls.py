"""Every call that has been paid for, and the events whose probabilities are wanted of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.estimators import events
from torchrel.niching.slopes import MANY, Slopes
from torchrel.problem.evidence import Measured
from torchrel.problem.logic import Logic
from torchrel.problem.response import Response
from torchrel.runtime.run import Run
from torchrel.sampling.points import Points


class Calls:
    """The points ``u`` that surrogates learn from, their physical ``x``, and their ``outputs``.

    Each measurement among the evidence adds a coordinate to ``u``, which stands for its error.

    Attributes:
        expensive: The coordinates that the solver depends on. A move in the others costs no call.
        settings: For each point, the parameters of a question that reach the solver.
        wide: Which were spread to search for modes, or come from earlier runs.
        looks: For each part that has been searched for a pole, whether the surrogate was poor then.
        searches: When, and at which setting, each search started.
        collapsed: Which have no result and have failed, whatever ``on_error`` says.
        pole: If the output has one, points beside it, as u and as x, and about their distances.
    """

    logic: Logic
    pole: tuple[Tensor, Tensor, Tensor] | None

    def __init__(self, run: Run, settings: int = 0) -> None:
        errors = sum(isinstance(evidence, Measured) for evidence in run.problem.given)
        self.run, self.expensive = run, torch.cat([run.expensive, run.expensive.new_zeros(errors)])
        self.u = torch.empty(0, len(self.expensive), dtype=torch.float64, device=run.device)
        self.x, self.outputs, self.settings = self.u, self.u[:, :0], self.u.new_empty(0, settings)
        self.collapsed = self.wide = self.expensive[:0]
        self.pole, self.searches, self.looks = None, list[object](), dict[str | None, bool]()
        ordered = torch.cat([run.problem.inputs.ordered.to(run.device), ~self.expensive[run.dim :]])
        self.slopes = Slopes(self.expensive & ordered, ~self.expensive & ordered, self.u)

    def __len__(self) -> int:
        return len(self.u)

    @property
    def rank(self) -> int:
        """The inputs that the solver takes, and that have an order."""
        return int(self.slopes.inputs.sum())

    @property
    def seeded(self) -> bool:
        """Whether the solver takes a seed."""
        return bool(self.expensive[[*self.run.problem.inputs.seeds]].any())

    @property
    def noisy(self) -> bool:
        """Whether the solver takes a seed, or differences have shown noise."""
        return bool(self.slopes.noise) or self.seeded

    @property
    def softest(self) -> float:
        """How wide a soft label may be. What a guide leaves of many inputs acts as noise does."""
        if self.run.guide is not None and self.rank > MANY:
            return math.inf
        return 2 * (self.slopes.noise or 0.0)

    def mark_wide(self, u: Tensor) -> None:
        self.wide |= torch.isin(self.u.sum(1), u.sum(1))

    def solve(self, batches: Sequence[tuple["Event", Tensor]]) -> list[Response]:
        """Each event's points, in one round."""
        responses = self.run.respond_to([(e.problem, u[:, : self.run.dim]) for e, u in batches])
        self.logic = responses[0].logic
        return responses

    def add(self, event: "Event", u: Tensor, outputs: Tensor, failed: Tensor) -> None:
        self.collapsed = torch.cat([self.collapsed, failed & outputs.isnan().any(1)])
        self.wide = torch.cat([self.wide, torch.zeros_like(failed)])
        if self.outputs.shape[1] != outputs.shape[1]:  # no call before had a result
            self.outputs = outputs.new_full((len(self), outputs.shape[1]), math.nan)
        self.outputs = torch.cat([self.outputs, outputs])
        self.u, self.x = torch.cat([self.u, u]), torch.cat([self.x, event.physical(u)])
        self.settings = torch.cat([self.settings, event.setting.expand(len(u), -1)])


@dataclass(frozen=True, eq=False)
class Event(events.Event):
    """An event with the calls that its surrogates learn from.

    Attributes:
        setting: This problem's values of the parameters that reach the solver.
        negligible: A probability under which it need not be known closely.
    """

    calls: Calls
    setting: Tensor
    negligible: float = 0.0

    @property
    def run(self) -> Run:
        return self.calls.run

    def take(self, u: Tensor, response: Response, kept: Tensor | None = None) -> Points:
        """Keep some calls to learn from, or all. A lost job's margin is NaN, and is not kept."""
        kept = ~response.lost if kept is None else kept & ~response.lost
        self.calls.add(self, u[kept], response.outputs[kept], (response.g <= 0)[kept])
        return Points(u, self.margin_of(u, response).masked_fill(response.lost, math.nan))

    def margin_of(self, u: Tensor, response: Response) -> Tensor:
        """A point with no result is on the side that the run has put it."""
        missing = response.outputs.isnan().any(1)
        return self.margin(u, response.outputs).where(~missing, response.g)

    def every_call(self) -> Points:
        """With the margins that their outputs would give here, whatever their settings."""
        calls = self.calls
        return Points(
            calls.u, self.margin(calls.u, calls.outputs).masked_fill(calls.collapsed, -math.inf)
        )

    def known(self) -> Points:
        """The calls so far that say whether this event has happened."""
        return self.every_call()[(self.calls.settings == self.setting).all(1)]

    def physical(self, u: Tensor) -> Tensor:
        x = self.problem.to_physical(u[:, : self.run.dim])
        return torch.cat([x, u[:, self.run.dim :]], 1) if self.dim > self.run.dim else x

    def margin(self, u: Tensor, outputs: Tensor) -> Tensor:
        """The margin for true outputs or guessed ones. It costs no call."""
        return self.combine(self.margins(u, outputs)) if len(u) else u[:, 0]

    def margins(self, u: Tensor, outputs: Tensor) -> Tensor:
        """A column for each component, and then one for each piece of evidence."""
        if not self.units:
            self.learn_units(self.calls.u, self.own_margins(self.calls.u, self.calls.outputs))
        return self.own_margins(u, outputs) / self.units[0]

    def combine(self, margins: Tensor) -> Tensor:
        return self.join(margins, self.calls.logic)

    def own_margins(self, u: Tensor, outputs: Tensor) -> Tensor:
        """``margins``, each in its own units."""
        return self.columns(u, self.run.judge(u[:, : self.run.dim], outputs, self.problem))
