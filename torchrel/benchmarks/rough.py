"""Models as real solvers give them: noisy, kinked, the worst of many members, or with no result."""

import math
from itertools import product

import torch
from scipy import stats
from torch import Tensor

from torchrel.benchmarks.engineering import TRUSS, truss_sag
from torchrel.benchmarks.entry import Entry, entry, lognormals, normals
from torchrel.inputs.field import Field
from torchrel.inputs.marginals.closed_form import Gumbel, LogNormal, Normal, Uniform, Weibull
from torchrel.inputs.vector import Vector
from torchrel.numerics.special import ndtri
from torchrel.problem.problem import Problem


def _ranks(like: Tensor) -> Tensor:
    """1, 2, 3 and so on, one for each column."""
    return like.new_tensor(range(like.shape[1])) + 1


def noisy_sag(E1: Tensor, E2: Tensor, A1: Tensor, A2: Tensor, P: Tensor) -> Tensor:
    """With a repeatable noise of 3.5%, as remeshing gives."""
    return truss_sag(E1, E2, A1, A2, P) * (1 + 0.05 * P.sum(1).sin())


def stack(parts: Tensor) -> Tensor:
    """A stack of tolerances, which may be too long or too short."""
    return 6.5 - (parts @ _ranks(parts) / 25).abs()


def records(C: Tensor, S: Tensor, Y: Tensor, k: Tensor) -> Tensor:
    """The demand under one of twenty records, whose numbers say nothing of their strength."""
    return C - (0.5 * ndtri((7 * k % 20 + 0.5) / 20)).exp() * (S / Y) ** (0.8 + 0.03 * k)


def field_mean(K: Tensor) -> Tensor:
    return 1.1e-4 - K.mean(1)


def collapse(H: Tensor, P: Tensor, k: Tensor, Hy: Tensor) -> Tensor:
    """A column's sway, which has no result once it yields."""
    sway = H / (k - P / 4)
    return (0.06 - sway).where(k * sway < Hy, math.nan)


def losses(sizes: Tensor) -> Tensor:
    """It fails by all together, or by any large one alone."""
    return 65 - sizes @ _ranks(sizes) / 15


def yearly_margins(R: Tensor, S: Tensor) -> Tensor:
    return R[:, None] * (1 - 0.006 * _ranks(S)) - S


def ageing(R: Tensor, S: Tensor) -> Tensor:
    return yearly_margins(R, S).amin(1)


def link_margins(f: Tensor, size: Tensor, wear: Tensor, F: Tensor) -> Tensor:
    return f * math.pi / 4 * (size * (20 + _ranks(size) / 20) - wear).square() - F[:, None]


def chain(f: Tensor, size: Tensor, wear: Tensor, F: Tensor) -> Tensor:
    return link_margins(f, size, wear, F).amin(1)


def pushover(stiffness: Tensor, strength: Tensor, wind: Tensor, weight: Tensor) -> Tensor:
    """The worst drift of three storeys that yield, and that their own weight then pulls over."""
    shear = wind[:, None] * wind.new_tensor([1, 0.8, 0.45])
    capacity = strength * wind.new_tensor([1, 0.85, 0.55])
    leaning = weight[:, None] * wind.new_tensor([3, 2, 1]) / 3.5
    elastic = shear / (stiffness - leaning)
    hardening = 0.08 * stiffness - leaning
    plastic = ((shear - 0.92 * capacity) / hardening).where(hardening > 0, math.nan)
    return 0.07 - elastic.where(elastic * stiffness < capacity, plastic).amax(1)


#: Each pipe's ends. Water enters at 0 and leaves at 5.
_PIPES = ((0, 1), (0, 2), (1, 2), (1, 3), (2, 4), (3, 4), (3, 5), (4, 5))


def pipe_network(capacity: Tensor, demand: Tensor) -> Tensor:
    """Two mains with cross links. The most that they carry is what their weakest cut does."""
    sides = [(0, *inner, 1) for inner in product((0, 1), repeat=4)]
    cuts = capacity.new_tensor([[side[a] != side[b] for side in sides] for a, b in _PIPES])
    return (capacity @ cuts).amin(1) - demand


def hidden_corner(u: Tensor) -> Tensor:
    """A steep corner on the flank of a plane, with a quarter of the probability."""
    return (4 - u[:, 0]).minimum(10 * (3.3 - u[:, 0]).maximum(2 - u[:, 1]))


def switch(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    return torch.where(c <= 5, a - b - c, c - b)


def tube_capacities(E: Tensor, fy: Tensor, kd: Tensor, ki: Tensor) -> dict[str, Tensor]:
    """Against yield, local buckling and global buckling. The last root may have no result."""
    diameter = 1.4
    wall = 0.0103
    squash = math.pi * diameter * wall * fy
    critical = kd / (1 + 0.005 * diameter / wall) ** 0.5 * 2 * E * wall / (diameter * 2.73**0.5)
    local = 1.5 - (fy / critical).clamp(0.5, 2).where(critical > 0, math.nan).sqrt() / 2**0.5
    slender = 25 * (fy / E).sqrt() / (0.35 * math.pi * diameter)
    c = (slender**2 + ki * (slender - 0.2) + 0.8) / (2 * slender**2)
    overall = c - (c**2 - 1 / slender**2).sqrt()
    return {"squash": squash, "local": local * squash, "overall": overall * squash}


def tube(P: Tensor, squash: Tensor, local: Tensor, overall: Tensor) -> Tensor:
    return squash.minimum(local).minimum(overall) - P


def _field_mean(_: int) -> Problem:
    grid = [(5.0 * i, 5.0 * j) for i in range(10) for j in range(4)]
    return Problem(
        field_mean, {"K": Field(LogNormal(mean=2e-5, std=1.6e-5), grid, length=(50, 10))}
    )


_RECORDS = {
    **lognormals(C=(9, 1.8), S=(1, 0.35), Y=(1, 0.12)),
    "k": stats.randint(0, 20),
}
_COLUMN = {
    "H": Gumbel(mean=40, std=10),
    "P": Normal(mean=1000, std=100),
    **lognormals(k=(4000, 400), Hy=(150, 12)),
}
_YEARS = {"R": LogNormal(mean=400, std=40), "S": Vector(Gumbel(mean=100, std=20), 40)}
_LINKS = {
    "f": Vector(LogNormal(mean=400, std=32), 20),
    "size": Vector(Normal(mean=1, std=0.02), 20),
    "wear": Vector(LogNormal(mean=1, std=0.4), 20),
    "F": Gumbel(mean=5e4, std=5e3),
}
_STOREYS = {
    "stiffness": Vector(LogNormal(mean=2e4, cov=0.12), 3),
    "strength": Vector(LogNormal(mean=520, cov=0.1), 3),
    "wind": Gumbel(mean=150, cov=0.25),
    "weight": Normal(mean=1200, cov=0.1),
}
_TUBE = normals(P=(10, 2), E=(2.1e5, 1.05e4), fy=(650, 32.5), kd=(0.54, 0.0864), ki=(0.49, 0.049))
_MAINS = {"capacity": Vector(Weibull(shape=6, scale=100), 8), "demand": Gumbel(mean=50, std=7)}

_STACK = {"parts": Vector(Uniform(low=-1, high=1), 25)}
_LOSSES = {"sizes": Vector(LogNormal(mean=1, std=0.7), 30)}

ENTRIES = {
    "noisy_truss": entry(
        noisy_sag, 4.85e-5, "truss, with noise", TRUSS, threshold=0.14, failure="above"
    ),
    "stack": entry(stack, 7.156e-5, "25 tolerances", _STACK),
    "records": entry(records, 3.911e-4, "twenty records", _RECORDS),
    "field_mean": Entry(_field_mean, {40: 1.43e-4}, "a lognormal field's mean"),
    "collapse": entry(collapse, 3.644e-6, "a column's sway", _COLUMN, on_error="fail"),
    "losses": entry(losses, 5.06e-6, "30 losses", _LOSSES),
    "ageing": entry(ageing, 4.757e-5, "forty years of decay", _YEARS),
    "chain": entry(chain, 1.477e-5, "twenty worn links", _LINKS),
    "pushover": entry(pushover, 7.23e-6, "a yielding frame", _STOREYS, on_error="fail"),
    "hidden_corner": entry(hidden_corner, 4.195e-5, "a corner beside a plane", 10),
    "switch": entry(switch, 2.691e-7, "two regimes", normals(a=(10, 0.5), b=(0, 1), c=(4, 1))),
    "tube": entry(tube, 6.76e-6, "a buckling tube", _TUBE, solver=tube_capacities, on_error="fail"),
    "pipe_network": entry(pipe_network, 4.88e-6, "two mains with cross links", _MAINS),
}
