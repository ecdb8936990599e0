"""Widely spread points, which show failure modes that nothing else leads to.

A point of spread ``s`` lies beyond a plane at distance ``beta`` with the chance ``Phi(-beta / s)``,
whatever the dimension. So a few dozen points find any mode that is about flat.
"""

import math

import torch
from scipy import special
from torch import Generator, Tensor
from torch.nn.functional import normalize

from torchrel.niching.slopes import FEW, Slopes
from torchrel.numerics import draws
from torchrel.sampling.points import Margin, Points

# Modes with a smaller share of pf would not show beside a CoV of 5%.
_LEAST_SHARE = 0.1
# As a share of the horizon. A point then finds a flat mode there with a chance of 12%.
_SPREAD = 0.85
_CANDIDATES_A_POINT, _PLANES = 10, 1000
# The most calls that take single inputs to their extremes. Beyond that, inputs share a call.
_MOST_EXTREMES = 16
# As a share of the central margin: a point with more is clear of the known modes.
_CLEAR = 0.1


def horizon_for(pf: float) -> float:
    """The distance beyond which a flat mode would not matter."""
    return min(max(-float(special.ndtri(_LEAST_SHARE * pf)), 3.0), 8.0)


def wide_points(
    n: int, horizon: float, slopes: Slopes, margin: Margin, tried: Tensor, generator: Generator
) -> Tensor:
    """About ``n`` points that a surrogate's ``margin`` takes as safe.

    Most face the ways that the points ``tried`` have tested least. Some lie on the flanks of the
    known modes, where a corner of another would take much of the probability.
    """
    spread = draws.normal(generator, _CANDIDATES_A_POINT * n, len(slopes.inputs))
    # No input goes further than it would need to alone: solvers dislike absurd values.
    spread = (_SPREAD * horizon * spread).clamp(-horizon, horizon) * slopes.inputs
    if few := 0 < slopes.inputs.sum() <= FEW:
        spread = filling(len(spread), horizon + 2, slopes.every, generator)
    unordered = draws.normal(generator, *spread.shape) * ~(slopes.inputs | slopes.free)
    spread += unordered
    clear = margin(spread) > _CLEAR
    count, flanks = (
        n // 4 if clear.sum() > n else n,
        _drawn_in(spread[~clear][: 2 * n], margin, generator),
    )
    if few:
        return torch.cat([spread[clear][: n - len(flanks[:count])], flanks[:count]])
    flanks = flanks[
        _covering(flanks - flanks.mean(0), count + 2, horizon / 2, slopes.inputs, generator)
    ]
    wide = spread[clear][
        _covering(spread[clear], n - len(flanks), horizon, slopes.inputs, generator)
    ]
    extremes = _extremes(horizon, slopes, margin, torch.cat([tried, wide]))
    return torch.cat([wide, flanks, extremes])


def filling(n: int, radius: float, axes: Tensor, generator: Generator, beyond: float = 0) -> Tensor:
    """Even points in a ball, which holds a corner's tip. A quarter may lie ``beyond`` it."""
    uniform = draws.Sobol(generator, len(axes) + 1).uniform(n)
    if len(axes) == 2:
        angles = 2 * math.pi * uniform[:, 1]
        directions = torch.stack([angles.cos(), angles.sin()], 1)
    else:
        directions = normalize(torch.special.ndtri(uniform[:, 1:]), dim=1)
    levels = uniform[:, :1] / (0.75 if beyond else 1)
    inner = 1.5 + (radius - 1.5) * levels ** (1 / min(len(axes), 2))
    return directions * inner.where(levels < 1, radius + 3 * (levels - 1) * beyond) @ axes


def what_may_be_missed(tried: Points, inputs: Tensor, pf: float) -> str:
    """In a sentence, from the points that were tried and the inputs that the solver takes.

    Each point tests the planes that it lies beyond, so the share of planes tested is a count.
    """
    # In few coordinates each failure is followed inwards. In more it is put down to a known mode.
    u = (tried if inputs.sum() <= FEW else tried[~tried.failed]).u[:, inputs]
    directions = draws.directions(Generator(u.device).manual_seed(0), 2000, u.shape[1])
    horizon = -float(special.ndtri(_LEAST_SHARE * pf))
    tested = torch.stack([(rows @ directions.T >= horizon).any(0) for rows in u.split(1000)]).any(0)
    missed = math.ceil(100 * (1 + int((~tested).sum())) / (1 + len(tested)))
    return (
        f"The search may have missed a way to fail. For one with a flat limit state and a tenth of "
        f"pf, the chance of that is {missed}% at most. A small, isolated region is easier to miss."
    )


def _drawn_in(u: Tensor, margin: Margin, generator: Generator) -> Tensor:
    """Each point moved towards the origin, to a little short of where it would fail."""
    if not len(u):
        return u
    low, high = u.new_zeros(len(u), 1), u.new_ones(len(u), 1)
    for _ in range(6):
        safe = margin((middle := (low + high) / 2) * u)[:, None] > 0
        low, high = middle.where(safe, low), high.where(safe, middle)
    return (u * low * (0.85 + 0.15 * draws.uniform(generator, len(u), 1)))[low[:, 0] > 0]


def _covering(u: Tensor, n: int, horizon: float, inputs: Tensor, generator: Generator) -> list[int]:
    """Some rows, each chosen to test the planes that the others have tested least."""
    beyond = (
        u[:, inputs] @ draws.directions(generator, _PLANES, int(inputs.sum())).T >= horizon
    ).to(u)
    needs, rows = beyond.new_ones(_PLANES), list[int]()
    for _ in range(min(n, len(u))):
        gains = beyond @ needs
        gains[rows] = -1
        rows.append(int(gains.argmax()))
        needs = needs * (1 - 0.8 * beyond[rows[-1]])
    return rows


def _extremes(horizon: float, slopes: Slopes, margin: Margin, tried: Tensor) -> Tensor:
    """Points that take each input to each end of its range that no other has reached."""
    ends = horizon * torch.cat([slopes.every, -slopes.every])
    ends = ends[~(tried @ ends.T >= 0.999 * horizon**2).any(0)]
    if not len(ends) or not len(ends := ends[margin(ends) > _CLEAR]):
        return ends
    # An input's two ends are half the list apart, and must not cancel in one call.
    ends = torch.stack(
        [chunk.sum(0) for chunk in ends.tensor_split(min(len(ends), _MOST_EXTREMES))]
    )
    return ends[margin(ends) > _CLEAR]
