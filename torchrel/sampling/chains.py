"""Markov chains that move in lock step, with one batch of model calls a step."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count, islice
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchrel.numerics import draws
from torchrel.runtime.run import Run
from torchrel.sampling.kernels import Kernel
from torchrel.sampling.points import Margin, Points, Region

#: Which candidates replace the current states. With the kernel, it sets the target density.
Acceptance = Callable[[Points, Points], Tensor]


class Move(NamedTuple):
    """One step of every chain, and the scale for the next."""

    states: Points
    proposals: Points
    accepted: Tensor
    scale: Any


@dataclass(frozen=True)
class Chains:
    """States and proposals ``(steps, chains)``, rejected ones included. The seeds are left out."""

    states: Points
    proposals: Points
    acceptance: float
    scale: Any


def below(threshold: float | Tensor, within: Region | None = None) -> Acceptance:
    """Targets the inputs' density where ``g <= threshold``, and inside a region if one is given.

    The region may cost model calls, so it sees only the candidates that pass the threshold.
    """

    def accept(candidates: Points, _: Points) -> Tensor:
        passed = candidates.g <= threshold
        if within is not None and passed.any():
            return passed.masked_scatter(passed, within(candidates[passed]))
        return passed

    return accept


@dataclass(frozen=True)
class Walker:
    """Moves chains on one margin with one kernel.

    Attributes:
        unordered: The coordinates of Choices and Seeds. A small step means nothing there, so each
            is kept or drawn afresh: the more often afresh, the larger the scale.
    """

    margin: Margin
    kernel: Kernel
    generator: Generator
    unordered: tuple[int, ...] = ()

    @staticmethod
    def of(run: Run, kernel: Kernel) -> "Walker":
        inputs = run.problem.inputs
        return Walker(run.evaluate, kernel, run.generator, (*inputs.choices, *inputs.seeds))

    def own_scales(self, seeds: Points) -> Tensor:
        """The first scales of chains that each adapt their own."""
        return seeds.u.new_full((len(seeds), 1), self.kernel.scale)

    def candidates(self, states: Points, scale: Any) -> Tensor:
        """The point that each chain is to try next."""
        kernel = self.kernel
        u = kernel.propose(states.u, scale, self.generator).detach().to(states.u)
        if columns := [*self.unordered]:
            shape = (len(u), len(columns))
            u = u.clone()
            afresh = draws.uniform(self.generator, *shape) < scale / kernel.largest_scale / 2
            u[:, columns] = draws.normal(self.generator, *shape).where(afresh, states.u[:, columns])
        return u

    def step(self, states: Points, accept: Acceptance, scale: Any, index: int = 0) -> Move:
        """One step. With a tensor ``(chains, 1)`` of scales, each chain adapts its own."""
        u = self.candidates(states, scale)
        if self.kernel.may_stay:
            moved = (u != states.u).any(1)
            proposals = Points(u, states.g.masked_scatter(moved, self.margin(u[moved])))
        else:
            proposals = Points.at(u, self.margin)
        accepted = accept(proposals, states)
        if isinstance(scale, Tensor):
            rate: Any = accepted[:, None].double()
        else:
            rate = int(accepted.count_nonzero()) / len(states)
        scale = self.kernel.adapt(scale, rate, index)
        return Move(proposals.where(accepted, states), proposals, accepted, scale)

    def moves(self, states: Points, accept: Acceptance, scale: Any = None) -> Iterator[Move]:
        """Steps without end."""
        scale = self.kernel.scale if scale is None else scale
        for index in count():
            move = self.step(states, accept, scale, index)
            states = move.states
            scale = move.scale
            yield move

    def run(self, seeds: Points, accept: Acceptance, steps: int, scale: Any = None) -> Chains:
        moves = list(islice(self.moves(seeds, accept, scale), steps))
        return Chains(
            Points.stack(move.states for move in moves),
            Points.stack(move.proposals for move in moves),
            float(torch.stack([move.accepted for move in moves]).double().mean()),
            moves[-1].scale,
        )
