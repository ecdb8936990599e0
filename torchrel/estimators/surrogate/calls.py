"""The record of the calls that were paid for, and the events that are estimated from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchrel.estimators import events
from torchrel.problem.logic import Logic
from torchrel.problem.problem import Problem
from torchrel.runtime.run import Run
from torchrel.sampling.points import Points


class Roles(NamedTuple):
    """Masks ``(dim,)`` of what the loop does with each coordinate.

    Attributes:
        learnt: The solver takes it and it has an order, so surrogates learn a slope along it.
        free: Only the cheap limit state takes it, so a move along it costs no call.
        noise: A seed, or a minor coefficient of a field. It is always drawn as the inputs are.
    """

    learnt: Tensor
    free: Tensor
    noise: Tensor

    @property
    def movable(self) -> Tensor:
        """The coordinates along which a search may step."""
        return self.learnt | self.free


def axes_of(mask: Tensor) -> Tensor:
    """A unit row for each coordinate in a mask."""
    return one_hot(mask.nonzero()[:, 0], len(mask)).double()


class Places(NamedTuple):
    """Points in standard normal space and in physical units, with their events' ``settings``."""

    u: Tensor
    x: Tensor
    settings: Tensor

    def rows(self, index: Any) -> "Places":
        return Places(*(part[index] for part in self))


class Calls:
    """The calls that surrogates learn from. All the events of a run share them.

    Args:
        settings: The number of a question's parameters that reach the solver.

    Attributes:
        places: Where each call was made.
        outputs: What the solver gave, ``(n, m)``.
        collapsed: Which calls gave no result and count as failures.
        problems: The problem that each setting stands for.
        gradients: Unit rows along which an output or a failure mode is known to vary.
        traced: Whether autograd has been found to give the model's true gradient.
        latest_search: When, and at which setting, the latest search was asked for.
    """

    logic: Logic

    def __init__(self, run: Run, settings: int = 0) -> None:
        self.run = run
        dim = events.Event(run.problem).dim
        none = torch.empty(0, dim, dtype=torch.float64, device=run.device)
        self.places = Places(none, none, none.new_empty(0, settings))
        self.outputs = none[:, :0]
        self.collapsed = run.expensive[:0]
        self.problems: dict[tuple[float, ...], Problem] = {}
        self.gradients = none
        self.traced = False
        self.latest_search: object = None

        inputs = run.problem.inputs
        # The coordinates past the run's own stand for the errors of measurements.
        expensive = pad(run.expensive, (0, dim - run.dim))
        ordered = pad(inputs.ordered.to(run.device), (0, dim - run.dim), value=True)
        seeds = torch.zeros_like(ordered)
        seeds[[*inputs.seeds]] = True
        self.roles = Roles(expensive & ordered, ~expensive & ordered, seeds)
        self.seeded = bool((seeds & expensive).any())

    def __len__(self) -> int:
        return len(self.outputs)

    @property
    def u(self) -> Tensor:
        return self.places.u

    @property
    def rank(self) -> int:
        """The number of coordinates that are learnt."""
        return int(self.roles.learnt.sum())

    def solve(self, batches: Sequence[tuple["Event", Tensor]]) -> list[Points]:
        """Call each event's points in one round, and record them. A lost job's margin is NaN."""
        if not any(len(u) for _, u in batches):
            return [Points(u, u[:, 0]) for _, u in batches]
        responses = self.run.respond_to([(e.problem, u[:, : self.run.dim]) for e, u in batches])
        self.logic = max(responses, key=lambda response: len(response.g)).logic
        found = []
        for (event, u), response in zip(batches, responses, strict=True):
            kept = ~response.lost
            collapsed = (response.g <= 0) & response.outputs.isnan().any(1)
            if len(u):
                self.add(event, u[kept], response.outputs[kept], collapsed[kept])
            g = event.margin(u, response.outputs, collapsed)
            found.append(Points(u, g.where(kept, math.nan)))
        return found

    def add(self, event: "Event", u: Tensor, outputs: Tensor, collapsed: Tensor) -> None:
        if self.outputs.shape[1] != outputs.shape[1]:  # no earlier call had a result
            self.outputs = outputs.new_full((len(self), outputs.shape[1]), math.nan)
        self.outputs = torch.cat([self.outputs, outputs])
        self.collapsed = torch.cat([self.collapsed, collapsed])
        self.places = Places(*map(torch.cat, zip(self.places, event.placed(u), strict=True)))
        self.problems[tuple(event.setting.tolist())] = event.problem


@dataclass(frozen=True, eq=False)
class Event(events.Event):
    """An event, with the calls that its surrogates learn from.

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

    def placed(self, u: Tensor) -> Places:
        x = self.problem.to_physical(u[:, : self.run.dim])
        if self.dim > self.run.dim:
            x = torch.cat([x, u[:, self.run.dim :]], 1)
        return Places(u, x, self.setting.expand(len(u), -1))

    def every_call(self) -> Points:
        """All calls, with the margins that their outputs give here, whatever their settings."""
        calls = self.calls
        return Points(calls.u, self.margin(calls.u, calls.outputs, calls.collapsed))

    def known(self) -> Points:
        """The calls that say whether this event has happened."""
        return self.every_call()[(self.calls.places.settings == self.setting).all(1)]

    def margin(self, u: Tensor, outputs: Tensor, collapsed: Tensor | None = None) -> Tensor:
        """The margin for true outputs or predicted ones. It costs no call."""
        return self.combine(self.margins(u, outputs, collapsed)) if len(u) else u[:, 0]

    def margins(self, u: Tensor, outputs: Tensor, collapsed: Tensor | None = None) -> Tensor:
        """A column for each component, and then one for each piece of evidence."""
        if not self.units:
            self.learn_units(self.calls.u, self.own_margins(self.calls.u, self.calls.outputs))
        return self.own_margins(u, outputs, collapsed) / self.units[0]

    def own_margins(self, u: Tensor, outputs: Tensor, collapsed: Tensor | None = None) -> Tensor:
        """``margins``, each in its own units."""
        response = self.run.judge(u[:, : self.run.dim], outputs, self.problem)
        if collapsed is not None:
            margins = response.margins.masked_fill(collapsed[:, None], -math.inf)
            response = replace(response, margins=margins)
        return self.columns(u, response)

    def combine(self, margins: Tensor) -> Tensor:
        return self.join(margins, self.calls.logic)
