"""A search for every failure mode of a cheap model, with a thousand points in each step."""

import math
from collections.abc import Callable, Iterator
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from torchrel.models.configured import Configured, Positive, Whole, at_least
from torchrel.niching.chain_audit import ChainAudit
from torchrel.niching.widths import narrowed
from torchrel.numerics import draws
from torchrel.numerics.tensors import indices, norms, rows_where, squared_norms
from torchrel.runtime.estimate import Estimate
from torchrel.runtime.run import Run, random_points
from torchrel.sampling.chains import Walker
from torchrel.sampling.differences import forward_differences
from torchrel.sampling.kernels import KernelSpec
from torchrel.sampling.levels import LevelSize
from torchrel.sampling.points import Points

# A walker has so many steps to reach failure, and then so many to settle there.
_DESCENT_STEPS = 60
_SETTLING_STEPS = 40
_SHRINKAGE = 0.93
# A random walk moves fastest at about this acceptance rate (Roberts, Gelman and Gilks, 1997).
_ACCEPTANCE = 0.25
# At most so many of a subset simulation's failures are taken from each first-level ancestor.
_RELATIVES = 10
_HLRF_STEPS = 20
# Without autograd there are fewer descents, so that a step takes about so many calls for each.
_DIFFERENCES_A_DESCENT = 20
# These four are distances in standard normal space. The first is long enough for float32.
_DIFFERENCE_STEP = 0.01
_FURTHEST = 10.0
_SETTLED = 0.05
_DISTINCT = 1.0
# A design point whose squared distance is so much more than the nearest one's cannot matter.
_TOO_FAR = 30.0


class Found(NamedTuple):
    """What a search has found so far, in standard normal space.

    Attributes:
        failures: Points ``(n, dim)`` in every mode, in any proportions. Related points, such as
            those of one chain, belong in consecutive rows.
        design_points: The locally likeliest failures ``(m, dim)``, if any are known.
        estimate: A first, rough estimate, if the search gives one.
        descend: Gives the design points that some failures lead to, if the search can.
    """

    failures: Tensor
    design_points: Tensor | None = None
    estimate: Estimate = Estimate(0.0)
    descend: Callable[[Tensor], Tensor] | None = None


class WideSearch(Configured):
    """Pools the failures of subset simulation, of independent walkers, and of gradient descents.

    Subset simulation finds the modes that the margin's slope leads to. The walkers start further
    out, and are never resampled, so a mode that one of them enters is kept. HL-RF finds design
    points, which are exact in any dimension. It uses autograd if it can, and else differences.

    Example::

        tr.NichingMixtureSampling(search=tr.WideSearch(walkers=10_000))

    Args:
        level_size: The samples of each level of subset simulation.
        walkers: The number of walkers.
        spread: The walkers start with 1 to so many times the inputs' spread.
        descents: The number of HL-RF descents. Without autograd, many inputs allow fewer.
        kernel: The proposal of the chains and the walkers.
    """

    level_size: LevelSize = 5000
    walkers: Whole = 1000
    spread: Positive = 4.5
    descents: Annotated[int, at_least(0)] = 200
    kernel: KernelSpec = "pcn"

    def __post_init__(self) -> None:
        self.chains = ChainAudit(self.level_size, self.kernel)

    def forward(self, run: Run) -> Iterator[Found]:
        """Yield all that has been found, after each stage."""
        rough = self.chains(run)
        reached = spaced(rough, narrowed(run, self.walkers / 2))
        yield Found(reached, estimate=rough)
        failures = torch.cat([reached, self._walk(run)])
        if not self.descents or run.labelled:
            yield Found(failures, estimate=rough)
            return
        n = narrowed(run, self.descents)
        traceable = run.linearise(random_points(run, 1)) is not None
        if not traceable:
            n = min(n, math.ceil(narrowed(run, _DIFFERENCES_A_DESCENT * n) / (run.dim + 1)))

        def some(u: Tensor, most: int) -> Tensor:
            return u[draws.permutation(run.generator, len(u))[:most]]

        def descend(u: Tensor) -> Tensor:
            return _design_points(run, some(u, n), traceable)

        known = some(failures, (n + 1) // 2)
        v, spreads = self._starts(run, n - len(known))
        yield Found(failures, descend(torch.cat([known, v * spreads])), rough, descend)

    def _starts(self, run: Run, n: int) -> tuple[Tensor, Tensor]:
        """Standard normal points, and the spread ``(n, 1)`` by which each is to be multiplied."""
        spreads = 1 + (self.spread - 1) * draws.uniform(run.generator, n, 1)
        return random_points(run, n), spreads

    def _walk(self, run: Run) -> Tensor:
        """The failures in which the walkers end.

        A walker takes any step that does not raise its margin. Once it has failed it stays in the
        failure region, and its spread shrinks to the inputs' own. Its state is kept in units of its
        spread, where the kernel applies as it is.
        """
        v, spreads = self._starts(run, narrowed(run, self.walkers))
        states = Points(v, run.evaluate(v * spreads))
        scales = torch.full_like(spreads, self.kernel.scale)
        steps_left = torch.full_like(states.g, _SETTLING_STEPS)
        walker = Walker.of(run, self.kernel)
        shorter, longer = (v.new_tensor([0, 1]) - _ACCEPTANCE).div(2).exp()
        ends = [v[:0]]
        for step in range(1, _DESCENT_STEPS + _SETTLING_STEPS + 1):
            v = walker.candidates(states, scales)
            proposals = Points(v, run.evaluate(v * spreads))
            accepted = proposals.g <= states.g.clamp(min=0)
            states = proposals.where(accepted, states)
            scales = scales * longer.where(accepted[:, None], shorter)
            scales = scales.clamp(max=self.kernel.largest_scale)
            failed = states.failed
            shrunk = (_SHRINKAGE * spreads).clamp(min=1).where(failed[:, None], spreads)
            states = Points(states.u * (spreads / shrunk), states.g)
            spreads = shrunk
            steps_left = steps_left - failed.double()
            if step >= _SETTLING_STEPS:
                ends.append((states.u * spreads)[steps_left == 0])
                walking = rows_where((steps_left > 0) & (failed | (step < _DESCENT_STEPS)))
                states = states[walking]
                spreads, scales, steps_left = (t[walking] for t in (spreads, scales, steps_left))
                if not len(states):
                    break
        return torch.cat(ends)


def spaced(chains: Estimate, n: int) -> Tensor:
    """At most ``n`` of some chains' failures, and only a few that descend from any one sample.

    Relatives are alike by chance, and in many dimensions would pass for a mode of their own.
    """
    assert chains.failures is not None
    u = chains.failures.u
    if chains.failures.ancestors is not None:
        ancestors, order = chains.failures.ancestors.sort(stable=True)
        first = torch.searchsorted(ancestors, ancestors)
        sizes = torch.searchsorted(ancestors, ancestors, right=True) - first
        ranks = indices(u) - first
        u = u[order[ranks % (sizes // _RELATIVES + 1) == 0]]
    return u[:: len(u) // (n + 1) + 1].contiguous()


def _design_points(run: Run, u: Tensor, traceable: bool) -> Tensor:
    """The distinct ends of HL-RF descents from some points.

    They only suggest where to sample, so a wrong gradient cannot bias the estimate.
    """
    rates = torch.ones_like(u[:, :1])
    previous = torch.zeros_like(u)
    ends = [u[:0]]
    for _ in range(_HLRF_STEPS):
        g, slopes = _linearised(run, u, traceable)
        steepness = slopes.norm(dim=1, keepdim=True)
        normals = slopes / steepness
        distances = (normals * u).sum(1, keepdim=True) - g[:, None] / steepness
        steps = normals * distances.clamp(-_FURTHEST, _FURTHEST) - u
        # A descent that turns back is straddling a crease, or a strongly curved surface.
        rates = rates.where((steps * previous).sum(1, keepdim=True) >= 0, rates / 2)
        u = u + rates * steps
        lengths = norms(rates * steps)
        ends.append(u[lengths < _SETTLED])
        going = lengths >= _SETTLED  # and so is not NaN
        if not going.any():
            break
        u, rates, previous = (t[going] for t in (u, rates, steps))
    return _distinct(torch.cat(ends))


def _linearised(run: Run, u: Tensor, traceable: bool) -> tuple[Tensor, Tensor]:
    """The margins and their gradients, by autograd or else by differences."""
    traced = run.linearise(u) if traceable else None
    if traced is not None:
        return traced[0].g, traced[1]
    points = Points.at(u, run.evaluate)
    return points.g, forward_differences(run.evaluate, points, _DIFFERENCE_STEP)


def _distinct(points: Tensor) -> Tensor:
    squares, order = squared_norms(points).sort(stable=True)
    points = points[order[squares < squares[:1] + _TOO_FAR]]
    kept: list[int] = []
    for row, near in enumerate((torch.cdist(points, points) < _DISTINCT).tolist()):
        if not any(near[other] for other in kept):
            kept.append(row)
    return points[kept]
