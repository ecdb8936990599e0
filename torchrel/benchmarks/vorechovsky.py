"""The problems of Vorechovsky's paper on psi sampling."""

import math
from functools import partial

from torch import Tensor

from torchrel.benchmarks.entry import Entry, entry
from torchrel.benchmarks.kinnear import black_swan
from torchrel.inputs.marginals.closed_form import Gumbel, Weibull
from torchrel.numerics.special import beta_of
from torchrel.problem.problem import Problem


def wavy_circle(u: Tensor) -> Tensor:
    return 4 + (7 * u[:, 1].atan2(u[:, 0])).sin() - u.square().sum(1).sqrt()


def wavy_line(u: Tensor) -> Tensor:
    return 5.5 - u[:, 0] / 4 - u[:, 1] + (5 * u[:, 0]).sin()


def four_branch(u: Tensor, gap: float = 7.0) -> Tensor:
    along = (u[:, 0] + u[:, 1]).abs()
    across = (u[:, 0] - u[:, 1]).abs()
    return (3 + across**2 / 10 - along / math.sqrt(2)).minimum(gap / math.sqrt(2) - across)


def rastrigin(u: Tensor) -> Tensor:
    return 10 - (u**2 - 5 * (2 * math.pi * u).cos()).sum(1)


def alternating(u: Tensor) -> Tensor:
    return (u[:, 0] * (-u[:, 0] - 4).exp()).cos()


def nataf(z1: Tensor, z2: Tensor) -> Tensor:
    return 7 - z1 - 2 * z2


def quartic(u: Tensor) -> Tensor:
    return 3 - u[:, 0] ** 4 / 33 - u[:, 1]


def linear(u: Tensor) -> Tensor:
    return beta_of(1e-6) - u[:, 0]


_NATAF = {"z1": Gumbel(loc=0, scale=1), "z2": Weibull(shape=1.5, scale=1)}

ENTRIES = {
    "wavy_circle": entry(wavy_circle, 2.582e-3, "Vorechovsky 49"),
    "wavy_line": entry(wavy_line, 1.217e-6, "Vorechovsky 50"),
    "four_branch": entry(four_branch, 2.223e-3, "Vorechovsky 52"),
    "black_swan_far": entry(partial(black_swan, switch=2, limit=5), 6.521e-9, "Vorechovsky 53"),
    "rastrigin": entry(rastrigin, 7.298e-2, "Vorechovsky 54"),
    "alternating": entry(alternating, 5.266e-4, "Vorechovsky 55"),
    "nataf": entry(nataf, 1.143e-3, "Vorechovsky 56", _NATAF, correlation={("z1", "z2"): -0.708}),
    "quartic": entry(quartic, 4.600e-3, "Vorechovsky, section 6"),
    "linear": Entry(lambda dim: Problem(linear, dim), {2: 1e-6}, "Vorechovsky 57", 1),
}
